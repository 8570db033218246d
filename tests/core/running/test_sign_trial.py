"""The trial of a sign goes on only while that could change the choice of a method."""

from types import SimpleNamespace

import numpy as np
import pytest

from pmrqmc_core.running.sampler import Step
from pmrqmc_core.running.sign_trial import assured_sign
from pmrqmc_core.statistics.columns import FIRST_VALUE, NORM, SIGN

pytestmark = pytest.mark.quick


def trial(needed, work):
    """Return the bound on a sign of 1/2, and the steps that it took."""
    rng, steps = np.random.default_rng(0), []

    def advance(state, order):
        rows = np.zeros((order.bins, FIRST_VALUE))
        rows[:, NORM], rows[:, SIGN] = 1, rng.choice([1, 1, 1, -1], order.bins)
        steps.append(order)
        return Step(state, rows, 1)

    sampler = SimpleNamespace(start=lambda seed, chain: None, advance=advance)
    return assured_sign(sampler, needed, work), len(steps)


def test_it_ends_once_the_sign_is_known_to_suffice():
    sign, steps = trial(0.4, 1000)
    assert 0.4 <= sign < 0.5
    assert 3 < steps < 200


def test_it_ends_when_its_work_is_spent_or_the_sign_cannot_suffice():
    assert trial(0.49, 5)[1] == 7
    assert trial(2, 1000)[1] == 3
