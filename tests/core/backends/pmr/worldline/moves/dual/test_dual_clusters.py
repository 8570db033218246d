"""Clusters of dual spins keep the exact distribution of worldlines, and measure Wilson loops."""

import math

import pytest

import pmrqmc_plugin as pmr
from differential.oracle import Thermal
from models import Dense, Lazy, assert_agrees
from worldline_alone import run_alone
from worldline_oracle import SIGMAS, sigmas
from worldline_support import X, Z

pytestmark = pytest.mark.quick

STARS = [(0, 1, 2), (2, 3), (1, 4), (0, 3, 4)]
"""The edges at each corner of a square with one diagonal. Their product is 1."""


def product(s, matrix, sites):
    return math.prod(s.s(site, matrix) for site in sites)


def gauge_theory(s, field=0.3):
    """One of its two faces prefers a flux, which frustrates the dual spins."""
    H = -sum((0.4 + 0.1 * k) * product(s, X, star) for k, star in enumerate(STARS))
    H += 0.6 * product(s, Z, (0, 2, 3)) - 0.5 * product(s, Z, (0, 1, 4))
    return H - sum((0.3 + 0.1 * k) * s.s(k, Z) + field * s.s(k, X) for k in range(5))


def loops(s):
    return [product(s, X, (0, 1, 3)), 0.5 * product(s, X, (1, 2, 3, 4))]


@pytest.mark.parametrize("field", [0, 0.3])
def test_the_distribution_and_the_loops_are_exact(field):
    def model(s):
        return gauge_theory(s, field)

    outcome = run_alone(model, [2] * 5, {"dual": 1}, observables=loops)
    outcome.assert_exact(changed=0.7)
    dense = Dense(spins=[2] * 5)
    for found, op in zip(outcome.values.T, loops(dense), strict=True):
        assert abs(sigmas(found, Thermal(model(dense)).expect(op, 1.5).real)) < SIGMAS
        assert found.std() / len(found) ** 0.5 < 0.01 * found.mean()


def test_lines_are_reflected_under_wide_kinks():
    outcome = run_alone(gauge_theory, [2] * 5, {"classical": 1e-9})
    outcome.assert_exact(changed=0.5)
    assert outcome.acceptance["reflection"] > 0.1


def test_the_walks_with_a_kink_on_every_star_are_reached():
    """They remove the states with one charge, and no pair of kinks leads to them."""
    H, dense = gauge_theory(Lazy(), 0), gauge_theory(Dense(spins=[2] * 5), 0)
    result = pmr.thermal_solve(H, 3, method="worldline", basis="given", seeds=1, chains=4)
    assert "dual cluster" in result.stats["acceptance"]
    assert_agrees(result.energy, Thermal(dense).expect(dense, 3), 0.01)
