"""A quick test for Ising bonds that no classical state satisfies."""

import numpy as np
from scipy.sparse import coo_array

from pmrqmc_core.form.census import census_of
from pmrqmc_core.form.form import Form

from ...state.forest import is_unfrustrated

_FIRST_SITES = 16
"""Their bonds are tried first, which mostly settles it where all pairs are coupled."""


def plainly_frustrated(form: Form) -> bool:
    """Whether all bonds are diagonal, and conflict. It takes far less than building the graphs."""
    if any(len(part.shifts) > 1 for part in form.permutations):
        return False
    pairs, sites = census_of(form).pairs(), len(form.dims)
    if not len(pairs.term):
        return False
    bonds = coo_array((pairs.coupling, tuple(pairs.sites.T)), shape=(sites, sites)).tocsr()
    bonds.eliminate_zeros()
    for summed in (x.tocoo() for x in (bonds[:_FIRST_SITES], bonds)):
        if not is_unfrustrated(summed.row, summed.col, summed.data > 0, np.zeros(sites)):
            return True
    return False
