"""Split the couplings between two-level sites into strong ones and a weak *tail*.

A table on two such sites is J·z·z′ plus terms on one site. Those stay in the heat bath in any case.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.census import Pairs

from ...state.dense_pairs import DensePairs, fills_matrix
from .drives import Drives

_TAIL_STRENGTH = 0.25
"""The most Σ|J| of a site's tail, in units of Ω. A larger tail vetoes more changes; a smaller one
leaves more partners to the heat bath, which visits each."""


class Split(NamedTuple):
    pairs: Pairs
    """All terms on two sites of two levels."""
    coupling: Reals
    """Their J, as a symmetric matrix over all sites."""
    weak: NDArray[np.bool_]
    """Which entries of that belong to the tails."""

    @property
    def weak_pairs(self) -> Pairs:
        return self.pairs.where(self.weak[tuple(self.pairs.sites.T)])


def find_split(dense: DensePairs, drives: Drives) -> Split | None:
    """Return None unless the tails are long. A coupling is weak if it is so for both its sites."""
    pairs, coupling = dense
    size = np.abs(coupling)
    weak = size < _weakest_strong(size, _TAIL_STRENGTH * drives.rate * drives.even)[:, None]
    weak = weak & weak.T & (size > 0)
    return Split(pairs, coupling, weak) if fills_matrix(weak.sum(), len(weak)) else None


def _weakest_strong(size: Reals, most: Reals) -> Reals:
    """Return, for each row, the entry at which its sum from the smallest up passes ``most``."""
    rising = np.sort(size, axis=1)
    passed = rising.cumsum(axis=1) > most[:, None]
    return np.asarray(rising.min(axis=1, where=passed, initial=np.inf))
