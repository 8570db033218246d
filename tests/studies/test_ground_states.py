"""Ground states by sampling."""

import math

import numpy as np
import pytest

import pmrqmc_plugin as pmr
from differential.oracle import Thermal
from models import Dense, Lazy, assert_agrees, grid, heisenberg, plus_hc
from pmrqmc_core.backends.determinant.lattice import walker
from pmrqmc_core.cooling import limit, series
from pmrqmc_core.cooling.probes import slow_patterns
from pmrqmc_core.cooling.series import RunSeries
from pmrqmc_plugin._solvers.call import calling
from study_models import SAMPLED, X, Z, both, hubbard, ring


def test_a_ground_state_beside_a_finite_temperature(tmp_path):
    H, op, exact, dense = both()
    settings = SAMPLED | {"target_tol": 0.03, "checkpoint": tmp_path / "run.h5"}
    result = pmr.thermal_solve(H, [math.inf, 1], [op * op], **settings)
    assert (result.stats["method"], result.specific_heat[0]) == ("worldline", 0)
    assert result.stats["beta reached"] >= 16
    assert_agrees(result.energy[0], exact.ground, 0.01)
    for found, beta in zip(result.expect[0], (math.inf, 1), strict=True):
        assert_agrees(found, exact.expect(dense * dense, beta), 0.03)
    again = pmr.thermal_solve(H, [math.inf, 1], [op * op], **settings | {"seeds": None})
    assert np.array_equal(again.expect[0], result.expect[0])


def test_a_scale_that_no_coupling_shows_is_reached():
    """Two end spins, on a chain of singlets, are bound only in a high order."""

    def write(sites):
        H = heisenberg(sites, 0.5, [(1, 2), (3, 4)]) + heisenberg(
            sites, 0.5, [(0, 1), (2, 3), (4, 5)], 0.25
        )
        return H, sites.s(0, Z) * sites.s(5, Z)

    (H, ends), (h, dense) = write(Lazy()), write(Dense(spins=[2] * 6))
    assert abs(Thermal(h).expect(dense, 30)) < 0.1
    found = pmr.thermal_expect(ends, H, math.inf, target_tol=0.02, **SAMPLED)
    assert_agrees(found, Thermal(h).expect(dense, math.inf), 0.02)


def test_a_limit_that_is_out_of_reach_is_warned_of(monkeypatch):
    monkeypatch.setattr(series, "_SECONDS", 0.01)
    weak = heisenberg(Lazy(), 0.5, [(5, 6), (6, 7)])
    with pytest.warns(pmr.ConvergenceWarning, match=r"may not have been reached.*beta = \d"):
        pmr.thermal_expect(weak, ring(Lazy())[0] + 1e-5 * weak, math.inf, **SAMPLED)


def test_degenerate_ground_states_are_averaged():
    H = heisenberg(Lazy(), 0.5, grid(3), -1)
    found = pmr.thermal_expect(Lazy().s(0, Z) * Lazy().s(2, Z), H, math.inf, **SAMPLED)
    assert_agrees(found, 1 / 3, 0.03)


def test_free_fermions_and_determinants():
    def write(sites, U):
        c = [sites.c(k) for k in range(4)]
        n = [x.dag() * x - 0.5 for x in c]
        return -plus_hc(c[0].dag() * c[2] + c[1].dag() * c[3]) + U * (n[0] * n[1] + n[2] * n[3])

    for U, method, error in ((0, "wick", 1e-9), (2, "determinant", 0.02)):
        H = write(Lazy(), U)
        found = pmr.thermal_expect(H, H, math.inf, method=method, seeds=1, target_tol=error)
        assert_agrees(found, Thermal(write(Dense(fermions=4), U)).ground, error)


def test_a_part_that_nothing_joins_to_the_operator_is_left_out():
    weak = heisenberg(Lazy(), 0.5, [(6, 7)])
    found = pmr.thermal_expect(weak, ring(Lazy())[0] + 1e-7 * weak, math.inf, **SAMPLED)
    assert_agrees(found, -0.75, 0.01)


SQUARE, TRIANGLE = [(0, 1), (1, 2), (2, 3), (0, 3)], [(0, 1), (1, 2), (0, 2)]


@pytest.mark.parametrize(
    ("bonds", "U", "numbers", "projected"),
    [
        (SQUARE, 4, (), True),
        (TRIANGLE, -3, (2, 2), True),
        (grid(3), 2, (), False),  # Its ground states are a doublet.
    ],
)
def test_determinants_project_where_the_ground_state_is_sure_to_be_unique(
    monkeypatch, bonds, U, numbers, projected
):
    calls, middle = [], walker.middle_weights
    monkeypatch.setattr(walker, "middle_weights", lambda x: calls.append(0) or middle(x))

    def write(sites):
        H, c, counts = hubbard(sites, bonds, U)
        n = [x.dag() * x for x in c]
        return H, [H, n[0] * n[1], (n[0] - n[1]) * (n[2] - n[3])], counts

    modes = 2 * max(map(max, bonds)) + 2
    (H, ops, counts), (h, dense, own) = write(Lazy()), write(Dense(fermions=modes))
    sector, inside = (list(zip(x, numbers, strict=False)) for x in (counts, own))
    settings = SAMPLED | {"method": "determinant", "sector": sector, "target_tol": 0.015}
    found = pmr.thermal_expect(ops, H, math.inf, **settings)
    assert bool(calls) == projected
    for value, op in zip(found, dense, strict=True):
        assert_agrees(value, Thermal(h, inside).expect(op, math.inf), 0.015)


def test_a_short_projection_is_measured_far_from_the_trial_state(monkeypatch):
    """The climb and the drift are left out, as they would make up for samples near the ends."""

    def one_run(runs, quantity, *_):
        return runs.run(quantity, [6.0], runs.settings.goal)

    def write(sites):
        H, c, _ = hubbard(sites, [(0, 1)], 6)
        return H, c[0].dag() * c[0] * c[1].dag() * c[1]

    monkeypatch.setattr(limit, "_limit", one_run)
    (H, op), (h, dense) = write(Lazy()), write(Dense(fermions=4))
    settings = SAMPLED | {"method": "determinant", "target_tol": 0.0007}
    found = pmr.thermal_expect(op, H, math.inf, **settings)
    assert_agrees(found, Thermal(h).expect(dense, math.inf), 0.0007)


@pytest.mark.parametrize(("coupling", "least", "most"), [(1, 1, 3), (0, 12, 30)])
def test_an_ordered_phase_counts_as_few_slow_patterns_and_free_spins_as_many(coupling, least, most):
    z, x = ([Lazy().s(i, m) for i in range(24)] for m in (Z, X))
    H = -sum(coupling * z[i] * z[i - 1] + 0.01 * x[i] for i in range(24))
    with calling(H, math.inf, SAMPLED | {"basis": "given"}) as call:
        call.convert([])
        found = slow_patterns(RunSeries(call.problem, None, call.settings, call.clock), 8, 1)
    assert least <= found <= most


def test_the_energy_of_an_ordered_phase_needs_no_huge_beta():
    z, x = ([Lazy().s(i, m) for i in range(32)] for m in (Z, X))
    H = -sum(z[i] * z[i - 1] + 0.5 * x[i] for i in range(32))
    exact = -np.abs(1 + 0.5 * np.exp(1j * np.pi * np.arange(1, 64, 2) / 32)).sum()
    result = pmr.thermal_solve(H, math.inf, target_tol=0.02, **SAMPLED)
    assert_agrees(result.energy, exact, 0.02)
    assert result.stats["beta reached"] <= 256
