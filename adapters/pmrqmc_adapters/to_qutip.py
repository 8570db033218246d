"""The full sparse matrix of a PMR form."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import qutip
from scipy import sparse

from pmrqmc_core.form.form import Form, Permutation, tabulate
from pmrqmc_core.form.terms import BOSON, string_sites

MAX_ENTRIES = 1 << 26


def check_fits(dims: Sequence[int], shifts: int = 1) -> None:
    """Refuse a space on which a matrix with this many shifts cannot be held."""
    if BOSON in dims:
        raise ValueError(
            "a boson mode with no cutoff has no finite matrix. Give cutoff, the number of levels."
        )
    size = math.prod(dims)
    if size * shifts > MAX_ENTRIES:
        raise ValueError(
            f"the full matrix is too large: it has about 10**{math.log10(size):.1f} rows, and the "
            f"limit is {MAX_ENTRIES:,} entries. The solvers take the operator as it is."
        )


def form_to_qobj(form: Form) -> Any:
    """Return the sparse Qobj of a form."""
    check_fits(form.dims, len(form.permutations) + 1)
    shape = form.dims or (1,)
    states = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    rows, columns, data = [], [], []
    for part in (Permutation((), form.diagonal), *form.permutations):
        sites = part.sites
        table = tabulate(part.terms, sites, form.dims) + (0 if part.shifts else form.constant)
        table = np.reshape(table, [dim if k in sites else 1 for k, dim in enumerate(shape)])
        for site in string_sites(part.string):
            table = table * np.reshape([1, -1], (2,) + (1,) * (len(shape) - site - 1))
        arrivals = states
        for site, shift in part.shifts:
            arrivals = np.roll(arrivals, -shift, site)
        live = np.broadcast_to(table != 0, shape)
        rows.append(arrivals[live])
        columns.append(states[live])
        data.append(np.broadcast_to(table, shape)[live])
    entries = (np.concatenate(data), (np.concatenate(rows), np.concatenate(columns)))
    matrix = sparse.csr_matrix(entries, shape=(states.size, states.size))
    return qutip.Qobj(matrix, dims=[list(shape)] * 2, copy=False, dtype="csr")
