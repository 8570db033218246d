"""Green matrices between two times, and the rule of integration, against plain formulas."""

import numpy as np
import pytest
from scipy import linalg

from pmrqmc_core.backends.determinant.integration import _rule
from pmrqmc_core.backends.determinant.lattice.displaced import displaced_greens
from pmrqmc_core.backends.determinant.lattice.vertices import Fields, Vertices

BETA, ORIGINS = 2.0, np.array([0.45, 0.6])


def test_displaced_green_matrices():
    """The first origin is a vertex, which is taken out. The second lies between two."""
    rng, ones = np.random.default_rng(0), np.ones(2)
    levels, orbitals = rng.normal(size=3), np.linalg.qr(rng.normal(size=(3, 2)))[0].T.copy()
    legs = np.arange(3), np.zeros(2, np.int64), ones, orbitals
    vertices = Vertices(
        levels[None], *legs, ones, ones, ones, ones, False, np.eye(len(levels)), 0 * levels
    )
    fields = Fields(np.array([0.1, 0.45, 0.5, 0.9]), np.array([0, 1, 0, 1]), rng.normal(size=4))
    twice, lags = Fields(*(np.tile(x, 2) for x in fields)), np.array([0, 0.7, 0.2, 1])
    origins = np.array([0, 4, 8]), np.array([1, -1]), ORIGINS
    found = displaced_greens(vertices, twice, origins, lags, BETA, 2)

    def propagator(origin, start, end):
        product, now = np.eye(3), start
        for time, kind, value in sorted(zip((fields.times - origin) % 1, *fields[1:], strict=True)):
            if start < time < end:
                vertex = linalg.expm(value * np.outer(orbitals[kind], orbitals[kind]))
                product, now = vertex * np.exp(-BETA * (time - now) * levels) @ product, time
        return np.diag(np.exp(-BETA * (end - now) * levels)) @ product

    for s, origin in enumerate(ORIGINS):
        green = np.linalg.inv(np.eye(3) + propagator(origin, 0, 1))
        for k, lag in enumerate(lags):
            ahead = propagator(origin, 0, lag)
            back = np.linalg.inv(ahead)
            exact = ahead @ green, (green - np.eye(3)) @ back, ahead @ green @ back
            np.testing.assert_allclose(found[:, k, s, 0], exact, atol=1e-10)


@pytest.mark.quick
@pytest.mark.parametrize("steepness", [1e-9, 0.3, 3, 30, 3000])
def test_the_rule_integrates_one_site(steepness):
    shares, to_series = _rule(steepness, 1)
    exact = (np.logaddexp(steepness, -steepness) - np.log(2)) / steepness
    assert shares[0] == 1
    assert to_series[0] @ np.tanh(steepness * shares) == pytest.approx(exact, abs=1e-4)
