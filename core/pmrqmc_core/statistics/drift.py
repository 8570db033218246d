"""How far the values moved from one β to a larger one, and what that leaves up to β = ∞."""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.statistics.jackknife import Estimates, Flags
from pmrqmc_core.statistics.known import AVERAGE_SIGN, THERMODYNAMICS

SIGMAS = 3.0
"""A change between two temperatures is clear from so many errors. Fewer would chase noise."""
_POWER, _ENERGY_POWER, _NOISE_POWER = 1.0, 1.5, 2.0
"""A first drift is taken to fall as this power of 1/β. An energy falls no more slowly than that of
a ferromagnetic chain. A drift that may be noise falls as most gapless energies do."""
_SLOWEST = 0.75
"""The largest ratio of two drifts with which a series is summed. Slower ones end in a warning."""


class Drift(NamedTuple):
    size: Reals
    is_clear: Flags
    ratio: Reals
    """That of the next drift to this one: as it was before, or else by a power law."""

    @classmethod
    def between(
        cls, warm: Estimates, cold: Estimates, step: float, is_energy: bool, earlier: "Drift | None"
    ) -> "Drift":
        """``step`` is the ratio of the two β.

        Only the energy is compared if the values are laid out differently, as levels can be.
        """
        size, noise = np.zeros((2, len(cold.value)))
        own = slice(AVERAGE_SIGN + 1, None if len(warm.value) == len(size) else THERMODYNAMICS)
        size[own] = np.nan_to_num(np.abs(cold.value[own] - warm.value[own]))
        noise[own] = np.hypot(cold.stderr[own], warm.stderr[own]) + 1e-13 * np.abs(cold.value[own])
        ratio = np.full(len(size), float(step) ** -(_ENERGY_POWER if is_energy else _POWER))
        if earlier and len(earlier.size) == len(size):
            ratio = size / np.maximum(earlier.size, np.maximum(size / _SLOWEST, 1e-300))
        is_clear = size > SIGMAS * noise
        return cls(size, is_clear, np.where(is_clear, ratio, float(step) ** -_NOISE_POWER))

    @property
    def remainder(self) -> Reals:
        """The drift is continued as a geometric series."""
        return np.asarray(self.size * self.ratio / (1 - self.ratio))
