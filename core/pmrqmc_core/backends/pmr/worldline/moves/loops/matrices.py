"""The matrix of each cell: the moduli of its permutations, and a constant less its energy.

A one-site energy that is large beside the site's kinks would make that constant large, and so
crowd the line with vertices. It stays outside the cells, and weighs the links between vertices.
"""

import math
from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.form.census import term_bounds, terms_key
from pmrqmc_core.form.form import Form, tabulate

from .cells import MOST_STATES, Cell, Cells, shifts_on

_SMALL_SITE = 4
"""A larger one is taken for a mode, which spends its time in few of its states."""
_IDLE = 0.5
"""The least weight of a diagonal vertex, over that of the strongest kink. With less the head
must often turn back, and with more it passes many vertices in vain."""
_LARGEST_FIELD = 2.0
"""A one-site energy joins the cells up to this multiple of the strength of the site's kinks."""
_MOST_ELEMENTS = 30_000
"""Of all distinct matrices. More would take seconds to tabulate, and leave the cache."""


class Matrix(NamedTuple):
    """Its rows are the diagonal, and then the cell's permutations. Its columns are the states."""

    shape: tuple[int, ...]
    weights: Reals
    after: Longs
    """The state to which each element leads."""


class Matrices(NamedTuple):
    kinds: list[Matrix]
    kind: list[int]
    """Cells with equal matrices share one."""
    outside: list[Reals]
    """For each site, the energies of its states that no cell holds."""


def find_matrices(form: Form, cells: Cells, levels: int) -> Matrices | None:
    """Boson modes get ``levels`` states. Return None if the matrices are too large or too many."""
    onsite, coupled = _split_energy(form, levels)
    shared = _shared_fields(form, cells, onsite)
    known, found, elements = dict[object, int](), Matrices([], [], onsite), 0
    for cell in cells.cells:
        fields = [shared[site] * bool(cell.ops) for site in cell.sites]
        ops = (
            (form.permutations[op].terms, shifts_on(form, cell, op), len(cells.homes[op]))
            for op in cell.ops
        )
        key = (
            tuple((terms_key(terms, *cell.sites), *rest) for terms, *rest in ops),
            tuple(
                (terms_key([form.diagonal[k]], *cell.sites), cells.term_homes[k])
                for k in cell.terms
            ),
            tuple(
                (form.dims[site], x.tobytes()) for site, x in zip(cell.sites, fields, strict=True)
            ),
        )
        if key not in known:
            if math.prod(map(len, fields)) > MOST_STATES or elements > _MOST_ELEMENTS:
                return None
            known[key] = len(found.kinds)
            found.kinds.append(_matrix(form, cells, cell, fields, coupled, levels))
            elements += int(np.count_nonzero(found.kinds[-1].weights))
        found.kind.append(known[key])
    return found


def _split_energy(form: Form, levels: int) -> tuple[list[Reals], dict[int, Reals]]:
    """Return the energies of each site, and the table of each wider term on its sorted sites.

    The mean field of a coupling of small sites goes to those, where it may cancel against others.
    """
    onsite = [np.zeros(dim or levels) for dim in form.dims]
    coupled, known = dict[int, Reals](), dict[object, tuple[Reals, list[Reals]]]()
    for k, term in enumerate(form.diagonal):
        if not (sites := sorted(term.sites)):
            continue
        if (key := terms_key([term], *sites)) not in known:
            table, axes = tabulate([term], sites, form.dims, levels).real, range(len(sites))
            means = [table.mean(tuple(set(axes) - {axis}), keepdims=True) for axis in axes]
            if len(sites) > 1 and max(table.shape) > _SMALL_SITE:
                means = [0 * mean for mean in means]
            known[key] = table - sum(means), [mean.ravel() for mean in means]
        coupled[k] = known[key][0]
        for site, mean in zip(sites, known[key][1], strict=True):
            onsite[site] += mean
    return onsite, coupled


def _shared_fields(form: Form, cells: Cells, onsite: list[Reals]) -> list[Reals]:
    """Take out of ``onsite`` what the cells with kinks can hold, and return the share of each."""
    (strength, homes), bound = np.zeros((2, len(form.dims))), term_bounds()
    for part in form.permutations:
        strength[[site for site, _ in part.shifts]] += max(map(bound, part.terms))
    for cell in cells.cells:
        homes[list(cell.sites)] += bool(cell.ops)
    shared = []
    for site, energies in enumerate(onsite):
        energies -= energies[0]
        fits = len(energies) <= _SMALL_SITE and np.ptp(energies) < _LARGEST_FIELD * strength[site]
        # Rounding lets equal cells be found, whatever the order in which their terms were summed.
        unit = 2.0 ** (math.frexp(strength[site])[1] - 44)
        shared.append(np.rint(energies / homes[site] / unit) * unit + 0 if fits else 0 * energies)
        energies *= not fits
    return shared


def _matrix(
    form: Form,
    cells: Cells,
    cell: Cell,
    fields: list[Reals],
    coupled: dict[int, Reals],
    levels: int,
) -> Matrix:
    shape, sites = tuple(map(len, fields)), cell.sites
    states, dims = np.indices(shape).reshape(len(shape), -1), np.array(form.dims)[list(sites), None]
    energy = np.sum([field[z] for field, z in zip(fields, states, strict=True)], axis=0)
    for term in cell.terms:
        own = tuple(states[sites.index(site)] for site in sorted(form.diagonal[term].sites))
        energy += coupled[term][own] / cells.term_homes[term]
    weights, after, idle = [energy.max() - energy], [np.arange(len(energy))], 0.0
    for op in cell.ops:
        part = form.permutations[op]
        moved = states + np.array(shifts_on(form, cell, op))[:, None]
        moved = np.where(dims, moved % np.maximum(dims, 1), moved)
        inside = np.all((moved >= 0) & (moved < np.array(shape)[:, None]), axis=0)
        moduli = np.abs(tabulate(part.terms, sites, form.dims, levels)).ravel()
        weights.append(inside * moduli / len(cells.homes[op]))
        after.append(np.ravel_multi_index(tuple(moved), shape, mode="clip"))
        idle = max(idle, _IDLE * max(x.bound(1) for x in part.terms) / len(cells.homes[op]))
    weights[0] += idle
    return Matrix(shape, np.array(weights), np.array(after))
