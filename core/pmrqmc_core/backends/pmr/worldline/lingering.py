"""What the chains that started wound say about visits that the run may have missed.

A start that stayed for T sweeps at an energy D below the mean shows that one more such visit would
move the mean of N sweeps by D·T/N. If that is small beside the error bar, then a bias of several
error bars takes many visits, and the run cannot have missed them all.
"""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.statistics.columns import ENERGY, SIGN
from pmrqmc_core.statistics.series import Series

_SIGMAS = 4.0
"""How far below the mean a start must have stayed: short visits noticed, against false alarms."""


class Trail(NamedTuple):
    """The warm-up of the ``chains`` that started wound, from when they were let go."""

    chains: Longs
    kinks: Longs
    """How many each of them started with."""
    sums: Reals
    """By stage and chain: the sweeps, and their sums of the columns SIGN and ENERGY."""
    recalled: bool = False
    """One was still wound, and apart from the others, when the warm-up ended."""

    @classmethod
    def of(cls, kinks: list[int]) -> "Trail":
        """Begin the record, given the kinks that each chain of the ensemble starts with."""
        chains = np.flatnonzero(kinks)
        return cls(chains, np.array(kinks, np.int64)[chains], np.zeros((0, len(chains), 3)))

    def after(self, stage: Series) -> "Trail":
        if not len(self.chains):
            return self
        bins = stage.chains()
        sums = [[len(bins[k]), *bins[k][:, [SIGN, ENERGY]].sum(axis=0)] for k in self.chains]
        return self._replace(sums=np.concatenate([self.sums, stage.size * np.array([sums])]))

    def visit(self, series: Series, stderr: float) -> float:
        """Return D·T/N for the start that lingered most, in units of the energy's ``stderr``."""
        if self.recalled:
            return np.inf
        sign, energy = series.rows[:, [SIGN, ENERGY]].sum(axis=0) * series.size
        if not self.sums.size or not sign or not 0 < stderr < np.inf:
            return 0.0
        sweeps, signs, energies = np.moveaxis(self.sums, 2, 0)
        below = (signs * energy / sign - energies) * np.sign(signs)
        shift = below.cumsum(axis=0) / abs(sign) / stderr
        noise = np.sqrt(sweeps.cumsum(axis=0) / series.sweeps)
        return float(shift[shift > _SIGMAS * noise].max(initial=0))
