"""The oracle's draws and its probabilities are worked out separately, so they check each other."""

import numpy as np
import pytest

from worldline_oracle import Oracle

pytestmark = pytest.mark.quick

MATRIX = np.array([[0.3, 0.8j, -0.5], [-0.8j, -0.9, 0.6], [-0.5, 0.6, 1.1]])


def test_draws_follow_the_probabilities():
    oracle = Oracle(MATRIX, 1.5)
    oracle.assert_exact(oracle.draw(100_000, np.random.default_rng(0)))


def test_draws_that_are_three_percent_too_cold_are_refused():
    paths = Oracle(MATRIX, 1.5 * 1.03).draw(40_000, np.random.default_rng(0))
    with pytest.raises(AssertionError, match="σ"):
        Oracle(MATRIX, 1.5).assert_exact(paths)
