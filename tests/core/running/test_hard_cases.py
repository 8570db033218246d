"""Models that tempt a sampler into a confident wrong number: each is right, or warned about."""

import warnings

import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Dense, Lazy, assert_agrees, exact_expect, grid, heisenberg

pytestmark = pytest.mark.parametrize("method", ["worldline", "walk"])


def solve(op, H, beta, **settings):
    with warnings.catch_warnings(record=True, action="always") as caught:
        value = pmr.thermal_expect(op, H, beta, seeds=1, chains=4, **settings)
    return value, [warning.category for warning in caught]


def test_an_ordered_magnet_has_no_magnetisation(method):
    x, z = ([pmr.local(m, i) for i in range(64)] for m in (qt.sigmax(), qt.sigmaz()))
    H = -sum(z[i] * z[j] for i, j in grid(8, 8, False)) - 0.1 * sum(x)
    value, warned = solve(sum(z), H, 2, method=method)
    assert abs(value) <= 4 * value.stderr < 16
    assert not warned


def potts_magnet(**settings):
    colours = [[pmr.local(qt.fock_dm(3, k), i) for i in range(9)] for k in range(3)]
    field = sum(pmr.local(qt.Qobj([[0, 1, 1], [1, 0, 1], [1, 1, 0]]), i) for i in range(9))
    H = -sum(p[i] * p[j] for p in colours for i, j in grid(3, 3, True)) - 0.1 * field
    return solve(sum(colours[1]) / 9, H, 4, **settings)


def test_a_ladder_takes_a_magnet_through_its_three_ordered_states(method):
    value, warned = potts_magnet(method=method, target_tol=0.04)
    assert_agrees(value, 1 / 3, 0.04)
    assert not warned


def test_without_a_ladder_that_magnet_is_warned_about(method):
    assert pmr.ConvergenceWarning in potts_magnet(method=method, tempering=False)[1]


def test_a_frustrated_magnet_is_right_when_warm_and_warned_about_when_cold(method):
    steps = [(x, y, u, v) for x in range(3) for y in range(3) for u, v in ((1, 0), (0, 1), (1, 1))]
    bonds = [(3 * x + y, 3 * ((x + u) % 3) + (y + v) % 3) for x, y, u, v in steps]
    H, dense = (heisenberg(sites, 0.5, bonds, 1) for sites in (Lazy(), Dense(spins=[2] * 9)))
    value, warned = solve(H, H, 0.8, method=method, target_tol=0.1)
    assert_agrees(value, exact_expect([dense], dense, 0.8)[0], 0.1)
    assert not warned
    assert pmr.SignProblemWarning in solve(H, H, 8, method=method)[1]
