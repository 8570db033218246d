"""The bins of all chains of one job."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Longs, Reals


class Series(NamedTuple):
    """Bins of ``size`` sweeps each. ``rows`` holds chain after chain, of the given ``lengths``."""

    rows: Reals
    lengths: Longs
    size: int

    @classmethod
    def join(cls, chains: Sequence[Reals], size: int) -> "Series":
        lengths = np.array([len(chain) for chain in chains if len(chain)], np.int64)
        return cls(np.concatenate(chains), lengths, size)

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Series":
        return cls(tree["rows"], tree["lengths"], int(tree["size"]))

    @property
    def sweeps(self) -> int:
        return len(self.rows) * self.size

    def chains(self) -> list[Reals]:
        return np.split(self.rows, np.cumsum(self.lengths)[:-1])

    def between(self, start: float, end: float) -> "Series":
        """Return the same stretch of every chain, given in fractions of its length."""
        parts = [chain[int(start * len(chain)) : int(end * len(chain))] for chain in self.chains()]
        return Series.join(parts, self.size)

    def coarsened(self, most: int) -> "Series":
        """Merge neighbours until at most ``most`` bins are left; each chain drops its remainder."""
        factor = min(-(-len(self.rows) // most), int(self.lengths.max()))
        if factor <= 1:
            return self
        return Series.join([merged(c, factor) for c in self.chains()], self.size * factor)


def merged(rows: Reals, factor: int) -> Reals:
    """Return the means of each ``factor`` consecutive rows, without the remainder."""
    count = len(rows) // factor
    means: Reals = rows[: count * factor].reshape(count, factor, rows.shape[1]).mean(axis=1)
    return means
