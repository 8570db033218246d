"""Wick's theorem gives every quantity of a quadratic H, to rounding."""

from functools import partial

import numpy as np
import pytest

import pmrqmc_plugin as pmr
from fermion_models import TRIANGLE, both, hubbard, in_sector, paired

pytestmark = pytest.mark.quick

BETA = 1.7
MODELS = {
    "flux": (partial(hubbard, bonds=TRIANGLE, U=0, mu=0.2, flux=np.exp(0.4j)), 6),
    "pairing": (partial(paired, V=0), 4),
    "sector": (partial(in_sector, U=0), 6),
}


def assert_exact(found, exact):
    assert np.max(found.stderr) < 1e-9
    assert np.all(np.abs(np.asarray(found) - exact) <= 4 * np.asarray(found.stderr) + 1e-13)


@pytest.fixture(params=MODELS)
def case(request):
    x, y, thermal = both(*MODELS[request.param])
    return x, y, thermal, {"sector": x.sector or None}


@pytest.mark.parametrize("beta", [1e-9, BETA, 200])
def test_averages(case, beta):
    x, y, thermal, settings = case

    def operators(z):
        return [
            z.n[0] + 2 * z.n[2],
            z.n[0] * z.n[1] * z.n[2],
            z.c[0].dag() * z.c[2],
            z.c[0] * z.c[1],
        ]

    result = pmr.thermal_solve(x.H, beta, operators(x), **settings)
    assert result.stats["method"] == "wick"
    assert "Wick" in repr(result)
    assert_exact(result.energy, thermal.expect(y.H, beta))
    assert result.specific_heat == pytest.approx(thermal.specific_heat(beta), abs=1e-8)
    assert result.variance(0) == pytest.approx(thermal.variance(operators(y)[0], beta), abs=1e-9)
    for value, op in zip(result.expect, operators(y), strict=True):
        assert_exact(value, thermal.expect(op, beta))


def test_responses(case):
    x, y, thermal, settings = case
    taus, pair = [0, 0.4, BETA], lambda z: (z.n[0] + z.c[0].dag() * z.c[2], z.n[2] + 0.5)
    for ops in (pair, lambda z: (z.c[0], z.c[2].dag())):
        found = pmr.thermal_correlation(*ops(x), x.H, BETA, taus, **settings)
        assert_exact(found, [thermal.correlation(*ops(y), BETA, tau) for tau in taus])
    found = pmr.thermal_susceptibility(*pair(x), x.H, BETA, **settings)
    assert_exact(found, thermal.susceptibility(*pair(y), BETA))
    found = pmr.fidelity_susceptibility(x.n[0], x.H, BETA, **settings)
    assert_exact(found, thermal.fidelity_susceptibility(y.n[0], BETA))


def test_entropies_and_reduced_states(case):
    x, _, thermal, settings = case
    assert_exact(
        pmr.thermal_free_energy(x.H, BETA, **settings), -thermal.log_partition(BETA) / BETA
    )
    assert_exact(pmr.thermal_entropy(x.H, BETA, **settings), thermal.entropy(BETA))
    rho = thermal.reduced([0, 1, 2], BETA)
    assert (pmr.thermal_ptrace(x.c[:3], x.H, BETA, **settings) - rho).norm() < 1e-10
    assert_exact(pmr.thermal_renyi_entropy(x.c[:3], x.H, BETA, **settings), -np.log(rho.purity()))


def test_the_stiffness():
    x, y, thermal = both(*MODELS["flux"])
    first, second = (sum(k // 2 * n for k, n in enumerate(z.n) if not k % 2) for z in (x, y))
    assert_exact(pmr.thermal_stiffness(first, 3, x.H, BETA), thermal.stiffness(second, 3, BETA))


def test_an_interaction_is_refused():
    with pytest.raises(ValueError, match="quadratic"):
        pmr.thermal_solve(both(paired, 4)[0].H, 1, method="wick")
