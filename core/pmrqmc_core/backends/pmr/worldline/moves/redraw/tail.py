"""Split the couplings between two-level sites into strong ones and a weak *tail*.

A table on two such sites is J·z·z′ plus terms on one site. Those stay in the heat bath in any case.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.census import Pairs, census_of
from pmrqmc_core.form.form import Block, Form, Term

from .drives import Drives

_TAIL_STRENGTH = 0.25
"""The most Σ|J| of a site's tail, in units of Ω. A larger tail vetoes more changes; a smaller one
leaves more partners to the heat bath, which visits each."""
_LEAST_PARTNERS = 16
"""The least mean size of a tail. A shorter one costs less in the heat bath than in vetoes."""
_LEAST_FILLING = 1 / 16
"""The share of all pairs that the tails must hold, to repay a dense matrix of the couplings."""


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


def find_split(form: Form, drives: Drives) -> Split | None:
    """Return None unless the tails are long. A coupling is weak if it is so for both its sites."""
    sites = len(form.dims)
    least = sites * max(_LEAST_PARTNERS, _LEAST_FILLING * sites)
    if 2 * len(form.diagonal) < least:
        return None
    pairs = census_of(form).pairs()
    pairs = pairs.where((np.array(form.dims)[pairs.sites] == 2).all(axis=1))
    coupling = np.zeros((sites, sites))
    np.add.at(coupling, tuple(pairs.sites.T), pairs.coupling)
    coupling = coupling + coupling.T
    size = np.abs(coupling)
    weak = size < _weakest_strong(size, _TAIL_STRENGTH * drives.rate * drives.even)[:, None]
    weak = weak & weak.T & (size > 0)
    return Split(pairs, coupling, weak) if weak.sum() >= least else None


def _weakest_strong(size: Reals, most: Reals) -> Reals:
    """Return, for each row, the entry at which its sum from the smallest up passes ``most``."""
    rising = np.sort(size, axis=1)
    passed = rising.cumsum(axis=1) > most[:, None]
    return np.asarray(rising.min(axis=1, where=passed, initial=np.inf))


def without_couplings(form: Form, pairs: Pairs) -> Form:
    """Return D₀ less the J·z·z′ of some pairs."""
    kept = np.ones(len(form.diagonal), np.bool_)
    kept[pairs.term] = False
    terms = [form.diagonal[k] for k in np.flatnonzero(kept).tolist()]
    tables = np.zeros((len(form.dims), 2))
    np.add.at(tables, pairs.sites[:, 0], pairs.corner[:, :, 0])
    np.add.at(tables[:, 1], pairs.sites[:, 1], pairs.corner[:, 0, 1] - pairs.corner[:, 0, 0])
    for site in np.flatnonzero(tables.any(axis=1)).tolist():
        terms.append(Term((Block((site,), tables[site].astype(np.complex128)),)))
    return Form(form.dims, 0j, tuple(terms), ())
