"""A real operator on two-level sites as one tensor of Pauli coefficients for each set of sites.

The split is unique, so it does not depend on how H was typed. It is read off Walsh transforms of
the amplitudes, because the merged tables of a PMR form can span too many sites for a dense tensor.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pmrqmc_core.compiled.jit import Complexes, Reals
from pmrqmc_core.form.form import RESIDUE, Block, Form, Permutation, Term

from .graphs import X, Y, Z

MOST_SITES = 6
"""Of a vertex. With more, the products of graphs to try grow faster than exponentially."""
_MOST_STRINGS = 2048
"""The most Pauli strings of one term. More would waste time on models that have no fit."""

Tensors = dict[tuple[int, ...], Reals]
_Series = list[tuple[tuple[int, ...], complex]]
"""The coefficients of the products of Z on some sites, or on some axes of a table."""


def pauli_tensors(form: Form) -> Tensors | None:
    """Leave out the form's constant. Return None if some Pauli string is too wide."""
    tensors: Tensors = {}
    known: dict[int, _Series] = {}
    for part in (*form.permutations, Permutation((), form.diagonal)):
        series = _amplitude_series(part.terms, known)
        if series is None:
            return None
        flipped = {site for site, _ in part.shifts}
        for read, value in series:
            sites = tuple(sorted(flipped.union(read)))
            if len(sites) > MOST_SITES:
                return None
            axes = tuple(Z if s not in flipped else Y if s in read else X for s in sites)
            if sites not in tensors:
                tensors[sites] = np.zeros((3,) * len(sites))
            # XZ = −iY, and in a real and symmetric H the Y come in pairs.
            tensors[sites][axes] = value.real * (-1) ** (axes.count(Y) // 2)
    return tensors


def _amplitude_series(terms: Sequence[Term], known: dict[int, _Series]) -> _Series | None:
    sums: defaultdict[tuple[int, ...], complex] = defaultdict(complex)
    moduli: defaultdict[tuple[int, ...], float] = defaultdict(float)
    for term in terms:
        factors = [_block_series(block, known) for block in term.blocks]
        if math.prod(map(len, factors)) > _MOST_STRINGS:
            return None
        for choice in itertools.product(*factors):
            sites = tuple(sorted(site for own, _ in choice for site in own))
            value = math.prod(value for _, value in choice)
            sums[sites] += value
            moduli[sites] += abs(value)
    return [(sites, x) for sites, x in sums.items() if abs(x) > RESIDUE * moduli[sites]]


def _block_series(block: Block, known: dict[int, _Series]) -> _Series:
    if id(block.table) not in known:
        known[id(block.table)] = _walsh(block.table)
    return [(tuple(block.sites[k] for k in axes), x) for axes, x in known[id(block.table)]]


def _walsh(table: Complexes) -> _Series:
    """Stop one coefficient past `_MOST_STRINGS`, which is enough for the term to be refused."""
    dust = RESIDUE * np.abs(table).max()
    for _ in range(table.ndim):
        table = np.stack([table[0] + table[1], table[0] - table[1]], axis=-1) / 2
    found = np.argwhere(np.abs(table) > dust)[: _MOST_STRINGS + 1]
    return [(tuple(np.flatnonzero(row).tolist()), complex(table[tuple(row)])) for row in found]
