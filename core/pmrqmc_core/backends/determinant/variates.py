"""Control variates: subtract from each column the multiples that explain most of its noise.

The multiples are fitted in the warm-up and then stay fixed, so they change no mean.
"""

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.statistics.columns import ENERGY, MONITOR, NORM, SIGN

_MEMORY = 2000
"""Sweeps over which the fit averages, once it has had as many."""
_SWEEPS_PER_VARIATE = 30
"""Of all chains. With fewer, the fit's own noise could outweigh its gain, so some go unused."""


def pooled(all_moments: list[Reals]) -> Reals:
    """Return one fit for all chains."""
    moments: Reals = np.mean(all_moments, axis=0)
    moments[:1, :1] *= len(all_moments)
    return moments


class Regression:
    """``moments`` holds the running means of (1, variates) times (1, variates, columns).

    Its first entry counts the sweeps, as the mean of 1 · 1 needs no place.
    """

    def __init__(self, moments: Reals) -> None:
        self.moments, self._multiples = moments, None if moments.size else np.zeros((0, 0))

    @property
    def centre(self) -> float:
        """Roughly the energy."""
        means = self.moments[0, len(self.moments) :] if self.moments.size else None
        return float(means[ENERGY] / means[SIGN]) if means is not None and means[SIGN] else 0.0

    def learn(self, variates: Reals, row: Reals) -> None:
        left = np.append(1, variates)
        seen = np.outer(left, np.append(left, row))
        sweeps = self.moments[0, 0] + 1 if self.moments.size else 1
        gain = max(4 / (sweeps + 3), 1 / _MEMORY)
        self.moments = self.moments + gain * (seen - self.moments) if sweeps > 1 else seen
        self.moments[0, 0], self._multiples = sweeps, None

    def correction(self, variates: Reals) -> Reals | float:
        if self._multiples is None:
            self._multiples = self._fitted()
        return variates[: len(self._multiples)] @ self._multiples if self._multiples.size else 0.0

    def _fitted(self) -> Reals:
        count, means = len(self.moments) - 1, self.moments[0, 1:]
        used = min(count, int(self.moments[0, 0] // _SWEEPS_PER_VARIATE))
        if not used or not means[count + SIGN]:
            return np.zeros((0, 0))
        own, shared = np.hsplit(self.moments[1:, 1:] - np.outer(means[:count], means), [count])
        own, shared = own[:used, :used], shared[:used]
        shared = shared - np.outer(shared[:, SIGN], means[count:] / means[count + SIGN])
        shared[:, [SIGN, NORM, MONITOR]] = 0
        sizes = np.sqrt(np.abs(np.diagonal(own)))[:, np.newaxis] + 1e-150
        return np.asarray(np.linalg.lstsq(own / sizes / sizes.T, shared / sizes, 1e-9)[0] / sizes)
