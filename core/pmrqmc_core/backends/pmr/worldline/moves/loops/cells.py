"""Share the terms of H among *cells* of a few sites, so that −H is a sum of their matrices.

The cells are the largest sets of sites that a term acts on. A smaller term is shared evenly among
the cells that contain it. So a ring exchange has a cell with its four hops, and a hop that emits a
boson has one with the plain hop. A loop can then turn one into the other.
"""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pmrqmc_core.form.form import Form

MOST_SITES, LONGEST_STEP = 4, 2
"""Of a cell, and of the change that a head makes on one site."""
_MOST_TERMS = 100_000
"""More would take seconds to share out."""
_BOSON_STATES, MOST_STATES = 8, 1024
"""The levels that count for a boson mode at first, and the most states of a cell."""


class Cell(NamedTuple):
    sites: tuple[int, ...]
    ops: list[int]
    terms: list[int]
    """The permutations of H, and the terms of D₀ on several sites, of which it has a share."""


class Cells(NamedTuple):
    cells: list[Cell]
    homes: list[list[int]]
    term_homes: dict[int, int]
    """For each permutation its cells, and for each term of D₀ their number."""
    reached: list[int]
    """The permutations whose kinks a loop can make, directly or from other kinks."""


def find_cells(form: Form) -> Cells | None:
    """Return None if a term is too wide, or if a loop could make no kink."""
    if len(form.permutations) + len(form.diagonal) > _MOST_TERMS:
        return None
    supports = [tuple(part.sites) for part in form.permutations]
    terms = {k: tuple(sorted(x.sites)) for k, x in enumerate(form.diagonal) if len(x.sites) > 1}
    if not all(_is_small(sites, form) for sites in {*supports, *terms.values()}):
        return None
    cells, containing = list[Cell](), defaultdict[tuple[int, ...], list[int]](list)

    def add_cells(wanted: list[tuple[int, ...]]) -> None:
        for sites in sorted(wanted, key=len, reverse=True):
            if sites not in containing:
                for size in range(1, len(sites) + 1):
                    for subset in itertools.combinations(sites, size):
                        containing[subset].append(len(cells))
                cells.append(Cell(sites, [], []))

    add_cells(supports)
    homes = [containing[sites].copy() for sites in supports]
    add_cells(list(terms.values()))
    for op, own in enumerate(homes):
        for cell in own:
            cells[cell].ops.append(op)
    for term, sites in terms.items():
        for cell in containing[sites]:
            cells[cell].terms.append(term)
    reached = _reached(form, cells)
    counts = {term: len(containing[sites]) for term, sites in terms.items()}
    return Cells(cells, homes, counts, reached) if reached else None


def shifts_on(form: Form, cell: Cell, op: int) -> tuple[int, ...]:
    shifts = dict(form.permutations[op].shifts)
    return tuple(shifts.get(site, 0) for site in cell.sites)


def _is_small(sites: tuple[int, ...], form: Form) -> bool:
    states = math.prod(form.dims[site] or _BOSON_STATES for site in sites)
    return len(sites) <= MOST_SITES and states <= MOST_STATES


def _reached(form: Form, cells: list[Cell]) -> list[int]:
    """A head that enters and leaves a vertex changes two of its legs."""
    known, reached = dict[object, list[int]](), set[int]()
    for cell in (x for x in cells if x.ops):
        members = tuple(shifts_on(form, cell, op) for op in cell.ops)
        if (key := (members, tuple(form.dims[site] for site in cell.sites))) not in known:
            shifts, dims = np.array([[0] * len(cell.sites), *members]), np.array(key[1])
            apart = np.abs(shifts[:, None] - shifts)
            apart = np.where(dims, np.minimum(apart, dims - apart), apart)
            near, found = (
                np.ceil(apart / LONGEST_STEP).sum(axis=2) <= 2,
                np.arange(len(shifts)) == 0,
            )
            while (wider := near[found].any(axis=0)).sum() > found.sum():
                found = wider
            known[key] = np.flatnonzero(found[1:]).tolist()
        reached.update(cell.ops[k] for k in known[key])
    return sorted(reached)
