"""A short run that tells how bad a sign problem is."""

from typing import Any

import numpy as np

from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.running.sampler import Order, Sampler
from pmrqmc_core.statistics.columns import NORM, SIGN

_STAGES = (Order(32, 1, True, 1e8), Order(32, 2, True, 1e8), Order(32, 16, True, 1e8))
"""Two of warm-up, and one that counts."""
_SIGMAS = 3


def assured_sign(sampler: Sampler[Any]) -> float:
    """Return a lower bound on the average sign. The seed is fixed, so a model has only one."""
    state = sampler.start(np.random.SeedSequence(0), 0)
    for order in _STAGES:
        check_deadline("comparing the signs of two methods", "or name a method")
        step = sampler.advance(state, order)
        assert step
        state, rows = step.state, step.bins
    signs, norm = rows[:, SIGN], rows[:, NORM].sum()
    if len(rows) < 2 or not norm:
        return 0.0
    spread = np.std(signs - signs.sum() / norm * rows[:, NORM], ddof=1) * np.sqrt(len(rows))
    return max(float((signs.sum() - _SIGMAS * spread) / norm), 0.0)
