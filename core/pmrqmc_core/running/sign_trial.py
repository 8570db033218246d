"""A short run that tells how bad a sign problem is."""

import itertools
from typing import Any

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.running.sampler import Order, Sampler
from pmrqmc_core.statistics.columns import NORM, SIGN

_WARM_UP, _COUNTED = (Order(32, 1, True, 1e8), Order(32, 2, True, 1e8)), Order(32, 16, True, 1e8)
_SIGMAS = 3


def assured_sign(sampler: Sampler[Any], needed: float = 0.0, work: float = 0.0) -> float:
    """Return a lower bound on the average sign. The seed is fixed, so a model has only one.

    While the sign may lie on either side of the ``needed`` one, spend up to so much more ``work``.
    """
    state, counted = sampler.start(np.random.SeedSequence(0), 0), []
    for order in itertools.chain(_WARM_UP, itertools.repeat(_COUNTED)):
        check_deadline("comparing the signs of two methods", "or name a method")
        step = sampler.advance(state, order)
        assert step
        state = step.state
        if order is _COUNTED:
            counted.append(step.bins)
            (low, high), work = _bounds(np.concatenate(counted)), work - step.work
            if not low < needed < high or work <= 0:
                break
    return max(low, 0.0)


def _bounds(rows: Reals) -> tuple[float, float]:
    signs, norm = rows[:, SIGN], rows[:, NORM].sum()
    if len(rows) < 2 or not norm:
        return 0.0, 1.0
    spread = np.std(signs - signs.sum() / norm * rows[:, NORM], ddof=1) * np.sqrt(len(rows))
    return (signs.sum() - _SIGMAS * spread) / norm, (signs.sum() + _SIGMAS * spread) / norm
