"""One chain's record of measurements, in bins that lengthen as the run does."""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.statistics.series import merged


class Bins(NamedTuple):
    """Full bins of ``size`` sweeps, and the ``partial`` sum over ``filled`` sweeps of the next."""

    size: int
    chunks: tuple[Reals, ...]
    partial: Reals
    filled: int

    @classmethod
    def empty(cls, size: int, columns: int) -> "Bins":
        return cls(size, (np.zeros((0, columns)),), np.zeros(columns), 0)

    @property
    def full(self) -> int:
        return sum(map(len, self.chunks))

    @property
    def sweeps(self) -> int:
        return self.full * self.size + self.filled

    def rows(self) -> Reals:
        return np.concatenate(self.chunks) if len(self.chunks) > 1 else self.chunks[0]

    def columns(self, which: slice) -> "Bins":
        return self._replace(chunks=(self.rows()[:, which],), partial=self.partial[which])

    def added(self, means: Reals, sweeps: int) -> "Bins":
        """Append whole bins, or one piece that fits into the current bin."""
        if sweeps == self.size:
            return self._replace(chunks=(*self.chunks, means))
        partial, filled = self.partial + sweeps * means[0], self.filled + sweeps
        if filled < self.size:
            return self._replace(partial=partial, filled=filled)
        full = partial[np.newaxis] / self.size
        return Bins(self.size, (*self.chunks, full), np.zeros_like(partial), 0)

    def resized(self, size: int) -> "Bins":
        """Merge the bins to a multiple of their size, losing no sweep."""
        if size == self.size:
            return self
        rows, factor = self.rows(), size // self.size
        rest = rows[len(rows) - len(rows) % factor :]
        partial = self.partial + self.size * rest.sum(axis=0)
        return Bins(size, (merged(rows, factor),), partial, self.filled + self.size * len(rest))
