"""Harmonic modes, large baths and continuous leads around interacting fermions."""

import numpy as np
import pytest
import qutip as qt
from qutip.solver.heom import HEOMSolver
from scipy import integrate, linalg, special

import pmrqmc_plugin as pmr
from differential.oracle import Thermal
from fermion_models import hubbard, modes
from models import Dense, Lazy, assert_agrees, plus_hc
from pmrqmc_adapters import to_terms
from pmrqmc_core.backends.determinant.flavours import Flavours
from pmrqmc_core.backends.determinant.phonons import hybrid
from pmrqmc_core.backends.determinant.phonons.kicks import phonon_engines
from pmrqmc_core.backends.determinant.sampler import _FOURTH_ORDER
from pmrqmc_core.backends.determinant.signs import gauged
from pmrqmc_core.backends.determinant.translation import fermion_model
from pmrqmc_core.problem.problem import Operand, Problem

RUN, BETA = {"method": "determinant", "seeds": 1, "chains": 4, "num_cpus": 1}, 1.5


def coupled_dimer(sites, U):
    """One mode pulls on a density, the other on a hop, and a spring joins them."""
    (H, c, n, _), a, b = hubbard(sites, [(0, 1)], U, 0.2), sites.b(0), sites.b(1)
    hop, x, y = plus_hc(c[0].dag() * c[2] + c[1].dag() * c[3]), plus_hc(a), plus_hc(b)
    H += (
        1.5 * a.dag() * a
        + 2 * b.dag() * b
        + 0.6 * (n[0] + n[1] - 1) * x
        + 0.3 * hop * y
        + 0.2 * x * y
    )
    return H, [H, n[0] * n[1], a.dag() * a, y, x * n[0]], x


@pytest.mark.parametrize("U", [0, 1.5])
def test_phonons(U):
    (H, ops, _), (dense, matrices, _) = coupled_dimer(Lazy(), U), coupled_dimer(Dense(4, 2, 8), U)
    result, thermal = pmr.thermal_solve(H, BETA, ops, target_tol=0.04, **RUN), Thermal(dense)
    for value, op in zip(result.expect, matrices, strict=True):
        assert_agrees(value, thermal.expect(op, BETA), 0.04)
    assert np.isnan(result.specific_heat)


def test_a_bipolaron_tunnels_with_the_right_weight():
    """An empty and a full site lie far apart in x, so only a jump leads from one to the other."""
    (_, n), b, count = modes(Lazy(), 2), Lazy().b(0), np.array([0, 1, 1, 2])
    H = 0.4 * sum(n) + b.dag() * b + 2.5 * (sum(n) - 1) * plus_hc(b)
    weights = np.exp(-BETA * (0.4 * count - 2.5**2 * (count - 1) ** 2))
    found = pmr.thermal_expect(sum(n), H, BETA, target_tol=0.03, **RUN)
    assert_agrees(found, np.average(count, weights=weights), 0.03)


def test_a_coarse_trajectory_leaves_no_bias(monkeypatch):
    """Its steps are too long to follow the force, so only its acceptance keeps the weights."""
    monkeypatch.setattr(hybrid, "_ACCEPTANCE", 0.0)

    def model(sites):
        (_, n), b = modes(sites, 2), sites.b(0)
        return b.dag() * b + (sum(n) - 0.5) * plus_hc(b) + 2 * sum(n), plus_hc(b) ** 2

    (H, squared), (dense, matrix) = model(Lazy()), model(Dense(2, 1, 30))
    found = pmr.thermal_expect(squared, H, BETA, target_tol=0.05, **RUN)
    assert_agrees(found, Thermal(dense).expect(matrix, BETA), 0.05)


def test_a_phonon_propagator():
    (H, _, x), (dense, _, y) = coupled_dimer(Lazy(), 0), coupled_dimer(Dense(4, 2, 8), 0)
    found = pmr.thermal_correlation(x, x, H, BETA, BETA / 3, target_tol=0.08, **RUN)
    assert_agrees(found, Thermal(dense).correlation(y, y, BETA, BETA / 3), 0.08)
    with pytest.raises(ValueError, match="multiples of beta/n"):
        pmr.thermal_correlation(x, x, H, BETA, 1 / np.pi, **RUN)


def star(sites, levels, amplitudes):
    c, n = modes(sites, 2 * len(levels) + 2)
    H = 2 * n[0] * n[1] - 0.7 * (n[0] + n[1])
    for k, (level, amplitude) in enumerate(zip(levels, amplitudes, strict=True), 1):
        H += sum(
            level * n[2 * k + s] + amplitude * plus_hc(c[s].dag() * c[2 * k + s]) for s in (0, 1)
        )
    return H, n[0] * n[1]


def test_a_cold_impurity_has_no_sign_problem_at_any_filling():
    H, _ = star(Lazy(), np.linspace(-2, 1.5, 30), np.full(30, 0.2))
    assert "bath of its own" in pmr.sign_problem(H, method="auto").reason
    result = pmr.thermal_solve(H, 20, target_tol=1, seeds=1, chains=2)
    assert result.stats["method"] == "determinant"
    assert result.sign == 1


def test_a_large_bath():
    """Of the copies of a level, one combination couples and the others are free."""
    levels, amplitudes, copies = np.array([-0.5, 0.8]), np.array([0.6, 0.4]), 20
    dense, pair = star(Dense(6), levels, amplitudes)
    H, op = star(Lazy(), np.repeat(levels, copies), np.repeat(amplitudes, copies) / copies**0.5)
    result, thermal = pmr.thermal_solve(H, BETA, [H, op], target_tol=0.02, **RUN), Thermal(dense)
    free, filled = 2 * (copies - 1), special.expit(-BETA * levels)
    assert_agrees(result.energy, thermal.expect(dense, BETA) + free * levels @ filled, 0.02)
    assert_agrees(result.expect[1], thermal.expect(pair, BETA), 0.005)
    heat = free * (BETA * levels) ** 2 @ (filled * (1 - filled))
    assert_agrees(result.specific_heat, thermal.specific_heat(BETA) + heat, 0.2)


@pytest.mark.quick
@pytest.mark.parametrize("beta", [0.5, 40])
def test_a_resonant_level_is_exact(beta):
    lead, c = qt.LorentzianEnvironment(1 / beta, 0.3, 0.6, 2.0), Lazy().c(0)

    def occupied(omega):
        green = 1 / (omega - 0.1 - 0.6 * 2.0 / 2 / (omega - 0.3 + 2.0j))
        return -green.imag / np.pi * special.expit(-beta * (omega - 0.3))

    exact = sum(
        integrate.quad(occupied, *ends, epsabs=1e-11)[0] for ends in [(-np.inf, 0.3), (0.3, np.inf)]
    )
    assert_agrees(
        pmr.thermal_expect(c.dag() * c, 0.1 * c.dag() * c, beta, baths=[(lead, c)]), exact, 1e-5
    )


def test_a_quantum_dot_of_qobjs_agrees_with_the_hierarchy():
    lead, c = qt.LorentzianEnvironment(1 / BETA, 0.3, 0.3, 2.0), [qt.fdestroy(2, k) for k in (0, 1)]
    n = [x.dag() * x for x in c]
    H, ops = 2 * n[0] * n[1] - 0.4 * n[0] - 0.2 * n[1], [n[0], n[0] * n[1]]
    state = HEOMSolver(H, [(lead.approx_by_pade(3), x) for x in c], 2).steady_state()[0]
    result = pmr.thermal_solve(
        H, BETA, [H, *ops], baths=[(lead, x) for x in c], target_tol=0.01, seeds=1, chains=4
    )
    assert result.stats["method"] == "determinant"
    for value, op in zip(result.expect, [H, *ops], strict=True):
        assert_agrees(value, qt.expect(op, state).real, 0.01)


@pytest.mark.quick
def test_leads_that_have_no_thermal_state_are_refused():
    left, right = (qt.LorentzianEnvironment(1, mu, 0.3, 2.0) for mu in (0.3, -0.3))
    c = Lazy().c(0)
    with pytest.raises(ValueError, match="one mu"):
        pmr.thermal_solve(c.dag() * c, 1, baths=[(left, c), (right, c)])
    with pytest.raises(ValueError, match="must be an annihilator"):
        pmr.thermal_solve(c.dag() * c, 1, baths=[(left, c.dag())])
    with pytest.raises(ValueError, match='needs method="determinant"'):
        pmr.thermal_solve(c.dag() * c, 1, baths=[(left, c)], method="worldline")


@pytest.mark.parametrize(("omega", "g", "beta"), [(1, 1, 6), (0.5, 0.5, 4), (4, 2, 2), (1, 0.3, 1)])
def test_the_extrapolation_leaves_less_than_its_bound(omega, g, beta):
    """Dense products of the same kicks, with the operator at evenly spread places between two."""

    def model(sites):
        (H, _, n, _), b = hubbard(sites, [(0, 1)], 0, 0.2), sites.b(0)
        return H + omega * b.dag() * b, g * (n[0] + n[1] - 1) * plus_hc(b), n[0] * n[1]

    def kicked(slices):
        step, (nodes, weights) = beta / slices, special.roots_sh_legendre(6)
        kick = linalg.expm(-step * coupling)
        rest = np.linalg.matrix_power(kick @ linalg.expm(-step * free), slices - 1) @ kick
        around = [
            linalg.expm(-u * step * free) @ rest @ linalg.expm((u - 1) * step * free) for u in nodes
        ]
        return weights @ [np.trace(op @ rho) / np.trace(rho) for rho in around]

    (terms,), space = to_terms([sum(model(Lazy())[:2])], None)
    flavours = Flavours(gauged(fermion_model(Problem(Operand(terms), space.labels))[0]))
    engines = phonon_engines(flavours, flavours.model.phonons, beta, ())
    dense = model(Dense(4, 1, 14))
    free, coupling, op = (x.full().real for x in dense)
    fine, coarse = (kicked(engine.slices) for engine in engines)
    left = (4 * fine - coarse) / 3 - Thermal(dense[0] + dense[1]).expect(dense[2], beta).real
    assert abs(left) < _FOURTH_ORDER / 3 * abs(fine - coarse)
