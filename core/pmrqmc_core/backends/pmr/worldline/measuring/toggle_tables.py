"""Find the *toggles* of H: the terms that only ever swap a state with one partner.

A permutation that flips a two-level site, its *pivot*, makes a toggle. It takes each state with the
pivot at 0 to its partner, and its inverse takes that back. Examples are a†σ⁻ + aσ⁺, the hop of a
fermion, and a product of Pauli matrices.
"""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import ragged
from pmrqmc_core.compiled.jit import Ints, Struct
from pmrqmc_core.form.census import is_flat, term_bounds
from pmrqmc_core.form.form import Form, Permutation, Term
from pmrqmc_core.form.states import containing

_LEAST_SHARE = 1 / 8
"""Of the strength of all permutations on the lines that a toggle follows. With less, those lines
have so many other kinks that following them costs more than it saves."""
_MOST_TERMS = 32
"""Of D₀ on one site. More take too long to sum at each kink."""


class Toggles(Struct):
    op: Ints
    pivot: Ints
    line_start: Ints
    line: Ints
    """For each toggle, the sites that its amplitude or its change of D₀ depends on. Those that it
    shifts come first."""
    term_start: Ints
    term: Ints
    """For each toggle, the terms of D₀ that it changes."""
    flat: Ints
    """For each permutation, whether its amplitude has one modulus on all states."""


class _Toggle(NamedTuple):
    op: int
    pivot: int
    lines: list[int]
    terms: list[int]


def find_toggles(form: Form) -> Toggles | None:
    if 2 not in form.dims or len(form.diagonal) > _MOST_TERMS * len(form.dims):
        return None
    bound, parts = term_bounds(), form.permutations
    strength = np.array([sum(map(bound, part.terms)) for part in parts])
    movers = containing((part.sites for part in parts), len(form.dims))
    touching = containing((term.sites for term in form.diagonal), len(form.dims))
    inverse = [form.index.get(form.inverse(part.shifts), -1) for part in parts]
    # A permutation and its inverse are one term of H.
    weight = strength / np.where(np.equal(inverse, np.arange(len(parts))), 1, 2)
    on_site, found, known = (
        np.array([weight[ops].sum() for ops in movers]),
        [],
        dict[object, bool](),
    )
    for op, part in enumerate(parts):
        shifted = [site for site, _ in part.shifts]
        pivot = next((site for site in shifted if form.dims[site] == 2), None)
        if pivot is None or inverse[op] < 0 or strength[op] < _LEAST_SHARE * on_site[shifted].max():
            continue
        near = sorted({k for site in shifted for k in touching[site]})
        terms = [k for k in near if _changes(part, form.diagonal[k], known)]
        read = {*part.sites, *(site for k in terms for site in form.diagonal[k].sites)}
        rivals = weight[list({other for site in read for other in movers[site]})].sum()
        if strength[op] >= _LEAST_SHARE * rivals and _acts_on_zero(part, pivot):
            found.append(_Toggle(op, pivot, shifted + sorted(read.difference(shifted)), terms))
    if not found:
        return None
    line_start, line = ragged(toggle.lines for toggle in found)
    term_start, term = ragged(toggle.terms for toggle in found)
    return Toggles(
        op=np.array([toggle.op for toggle in found]),
        pivot=np.array([toggle.pivot for toggle in found]),
        line_start=line_start,
        line=line,
        term_start=term_start,
        term=term,
        flat=np.array([is_flat(part, known) for part in parts]),
    )


def _acts_on_zero(part: Permutation, pivot: int) -> bool:
    blocks = (block for term in part.terms for block in term.blocks if pivot in block.sites)
    return any(table.take(0, sites.index(pivot)).any() for sites, table in blocks)


def _changes(part: Permutation, term: Term, known: dict[object, bool]) -> bool:
    """False only if the term is plainly the same before and after, as a plaquette under a star."""
    if len(term.blocks) > 1 or term.ladders:
        return True
    (sites, table), shifts = term.blocks[0], dict(part.shifts)
    steps = tuple(shifts.get(site, 0) for site in sites)
    if (key := (id(table), steps)) not in known:
        known[key] = not np.array_equal(table, np.roll(table, steps, tuple(range(table.ndim))))
    return known[key]
