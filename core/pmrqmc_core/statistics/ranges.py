"""The values that a quantity can have at all, as a last check on a result."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.statistics.jackknife import Flags


class Range(NamedTuple):
    least: float = -math.inf
    most: float = math.inf

    def excludes(self, value: Reals, stderr: Reals) -> Flags:
        """An exact value may be outside by rounding. A sampled one is held to the bounds."""
        slack = np.where(stderr > 0, 0, 1e-9 * np.maximum(np.abs(value), 1))
        return np.asarray((value < self.least - slack) | (value > self.most + slack))


NOT_NEGATIVE = Range(0.0)


def entropy_range(dims: Sequence[int]) -> Range:
    """``dims`` has the dimension of each site, or 0 for an uncut mode."""
    return Range(0.0, float(np.log(dims).sum()) if all(dims) else math.inf)
