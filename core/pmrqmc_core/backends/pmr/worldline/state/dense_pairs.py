"""The couplings J·z·z′ between two-level sites as one matrix, where many pairs have one.

A table on two such sites is J·z·z′ plus terms on one site.
"""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.census import Pairs, census_of
from pmrqmc_core.form.form import Block, Form, Term

_LEAST_PARTNERS = 16
"""Of a site, on average. Fewer cost less one at a time."""
_LEAST_FILLING = 1 / 16
"""The share of all pairs that must be coupled, to repay a dense matrix."""


class DensePairs(NamedTuple):
    pairs: Pairs
    """All terms on two sites of two levels."""
    coupling: Reals
    """Their J, as a symmetric matrix over all sites."""


def fills_matrix(entries: int, sites: int) -> bool:
    return entries >= sites * max(_LEAST_PARTNERS, _LEAST_FILLING * sites) > 0


def find_dense_pairs(form: Form) -> DensePairs | None:
    sites = len(form.dims)
    if not fills_matrix(2 * len(form.diagonal), sites):
        return None
    pairs = census_of(form).pairs()
    pairs = pairs.where((np.array(form.dims)[pairs.sites] == 2).all(axis=1))
    if not fills_matrix(2 * len(pairs.term), sites):
        return None
    coupling = np.zeros((sites, sites))
    np.add.at(coupling, tuple(pairs.sites.T), pairs.coupling)
    return DensePairs(pairs, coupling + coupling.T)


def without_couplings(form: Form, pairs: Pairs) -> Form:
    """Return D₀ less the J·z·z′ of some pairs."""
    kept = np.ones(len(form.diagonal), np.bool_)
    kept[pairs.term] = False
    terms = [form.diagonal[k] for k in np.flatnonzero(kept).tolist()]
    count, (first, second), corners = len(form.dims), pairs.sites.T, pairs.corners
    tables = np.transpose([np.bincount(first, corners[pairs.kind, z, 0], count) for z in (0, 1)])
    tables[:, 1] += np.bincount(second, (corners[:, 0, 1] - corners[:, 0, 0])[pairs.kind], count)
    for site in np.flatnonzero(tables.any(axis=1)).tolist():
        terms.append(Term((Block((site,), tables[site].astype(np.complex128)),)))
    return Form(form.dims, 0j, tuple(terms), ())
