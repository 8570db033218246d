"""Drop the rounding residue that a numerical change of basis leaves in a site's matrices.

Size alone does not tell residue from a weak coupling. Residue is also scattered over the matrix,
while a deliberate term makes one shift of a site and its inverse.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmrqmc_core.form.form import Form, Term
from pmrqmc_core.form.states import read_only, tables_of

_NOISE = 3e-14
"""Entries below this share of a site's largest term may be residue. More drops weak couplings."""
_OF_GAP = 1e-8
"""They must also be below this share of its lowest gap, or huge levels would hide true terms."""
_DELIBERATE_SHIFTS = 2
"""Tiny entries on more shifts of a site than this are residue. Fewer would drop weak terms."""


def without_residue(form: Form) -> Form:
    """Return the form less its residue, or the same object if it has none."""
    floors = _floors(form) if max(form.dims, default=0) > _DELIBERATE_SHIFTS + 1 else {}
    if not floors:
        return form

    def cleaned(terms: Sequence[Term]) -> tuple[Term, ...]:
        kept = (_above(t, max((floors.get(s, 0.0) for s in t.sites), default=0.0)) for t in terms)
        return tuple(term for term in kept if term)

    parts = (part._replace(terms=cleaned(part.terms)) for part in form.permutations)
    live = tuple(part for part in parts if part.terms)
    return replace(form, diagonal=cleaned(form.diagonal), permutations=live)


def _floors(form: Form) -> dict[int, float]:
    """Return, for each site that has residue, the size up to which an entry is residue."""
    terms = [*form.diagonal, *form.shifting_terms]
    moduli = np.abs(np.concatenate([np.zeros(1), *map(np.ravel, tables_of(terms).values())]))
    if not np.any((moduli > 0) & (moduli <= _NOISE * moduli.max())):
        return {}
    largest: defaultdict[int, float] = defaultdict(float)
    floors = {}
    for k, term in enumerate(terms):
        bound = term.bound()
        for site in term.sites:
            if bound > largest[site]:
                gap = _lowest_gap(term) if k < len(form.diagonal) else bound
                largest[site], floors[site] = bound, min(_NOISE * bound, _OF_GAP * gap)
    shifts = defaultdict(set)
    for part in form.permutations:
        least = min(map(_least, part.terms))
        for site, shift in part.shifts:
            if form.dims[site] and least <= floors[site]:
                shifts[site].add(shift)
    return {site: floors[site] for site, own in shifts.items() if len(own) > _DELIBERATE_SHIFTS}


def _lowest_gap(term: Term) -> float:
    """Return the distance between a diagonal term's two lowest values; 0 for a long product."""
    if len(term.blocks) > 1 or term.ladders:
        return 0.0
    return float(np.ptp(np.sort(term.blocks[0].table.real, axis=None)[:2]))


def _least(term: Term) -> float:
    moduli = np.abs(term.blocks[0].table)
    return float(moduli[moduli > 0].min() / moduli.max()) * term.bound()


def _above(term: Term, floor: float) -> Term | None:
    """Return a term less the entries of its first table that keep it under the floor."""
    if not floor or _least(term) > floor:
        return term
    first, *rest = term.blocks
    moduli = np.abs(first.table)
    table = read_only(np.where(moduli / moduli.max() * term.bound() > floor, first.table, 0))
    return Term((first._replace(table=table), *rest), term.ladders) if table.any() else None
