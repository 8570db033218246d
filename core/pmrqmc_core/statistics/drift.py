"""How far the values moved from β/2 to β, and what that leaves on the way to β = ∞."""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.statistics.jackknife import Estimates, Flags
from pmrqmc_core.statistics.known import AVERAGE_SIGN, THERMODYNAMICS

SIGMAS = 3.0
"""A change between two temperatures is clear from so many errors. Fewer would chase noise."""
_LEFT_OF_NOISE = 1 / 3
"""What is left of a drift that falls as 1/β², as a gapless energy does. Under a gap it is less."""
_SLOWEST = 0.75
"""The largest ratio of two drifts with which a series is summed. Slower ones end in a warning."""


class Drift(NamedTuple):
    size: Reals
    is_clear: Flags
    ratio: Reals
    """To the drift before it, or 1/2 if there was none."""

    @classmethod
    def between(cls, warm: Estimates, cold: Estimates, earlier: "Drift | None") -> "Drift":
        """Only the energy is compared if the values are laid out differently, as levels can be."""
        size, noise = np.zeros((2, len(cold.value)))
        own = slice(AVERAGE_SIGN + 1, None if len(warm.value) == len(size) else THERMODYNAMICS)
        size[own] = np.nan_to_num(np.abs(cold.value[own] - warm.value[own]))
        noise[own] = np.hypot(cold.stderr[own], warm.stderr[own]) + 1e-13 * np.abs(cold.value[own])
        ratio = np.full(len(size), 0.5)
        if earlier and len(earlier.size) == len(size):
            ratio = size / np.maximum(earlier.size, np.maximum(size / _SLOWEST, 1e-300))
        return cls(size, size > SIGMAS * noise, ratio)

    @property
    def remainder(self) -> Reals:
        """A clear drift is continued as a geometric series."""
        share = np.where(self.is_clear, self.ratio / (1 - self.ratio), _LEFT_OF_NOISE)
        return np.asarray(self.size * share)
