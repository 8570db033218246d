"""Whether one classical state satisfies a set of bonds."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pmrqmc_core.form.census import census_of
from pmrqmc_core.form.form import Form

_Integers = NDArray[np.integer]


def can_colour(one: _Integers, other: _Integers, differ: _Integers, sites: int) -> bool:
    """Whether the sites take two colours such that just the bonds with ``differ`` join both."""
    # Vertex 2·site + state. A colouring exists unless some site's two states are connected.
    rows, columns = np.r_[2 * one, 2 * one + 1], np.r_[2 * other + differ, 2 * other + 1 - differ]
    cover = coo_array((np.ones(len(rows)), (rows, columns)), shape=(2 * sites,) * 2)
    labels = connected_components(cover, directed=False)[1]
    return bool((labels[::2] != labels[1::2]).all())


def plainly_frustrated(form: Form) -> bool:
    """Whether all bonds are diagonal, and conflict. It takes far less than building the graphs."""
    if any(len(part.shifts) > 1 for part in form.permutations):
        return False
    pairs, sites = census_of(form).pairs(), len(form.dims)
    if not len(pairs.term):
        return False
    bonds = coo_array((pairs.coupling, tuple(pairs.sites.T)), shape=(sites, sites)).tocsr()
    bonds.eliminate_zeros()
    summed = bonds.tocoo()
    return not can_colour(summed.row, summed.col, (summed.data > 0).astype(np.int32), sites)
