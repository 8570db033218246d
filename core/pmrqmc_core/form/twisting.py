"""For winding numbers: find the terms of H that take a position Σ xᵢ nᵢ across the boundary."""

import math

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.form import Form, Permutation, Term, sites_of
from pmrqmc_core.form.states import all_states, containing, evaluate, pattern, shifted_states
from pmrqmc_core.limits import MAX_STEP_STATES

_HALF = 1e-9
"""A step this close to half a period is refused. Less would let rounding choose its direction."""
_BOSON_LEVELS = 6
"""Boson levels tested above those that a term annihilates. More are slow; fewer may miss steps."""


def wrapping_permutations(h: Form, position: Form, period: float) -> list[int]:
    """Return the permutations that can change the position by more than half a period.

    Raise ValueError if one can change it by exactly half a period, which has no direction.
    """
    if any(term.ladders and not term.counts_bosons for term in position.diagonal):
        raise ValueError(
            "position must be linear in the occupations of uncut modes, as Σ xᵢ bᵢ†bᵢ is, or else "
            "its steps have no bound. Pass cutoff=."
        )
    touching = containing((term.sites for term in position.diagonal), len(h.dims))
    wrapping, known = [], dict[object, bool]()
    for op, part in enumerate(h.permutations):
        own = sorted({k for site, _ in part.shifts for k in touching[site]})
        terms, places = [position.diagonal[k] for k in own], dict[int, int]()
        tables = (pattern(part.terms, places), pattern(terms, places))
        key = (tables, tuple((places[site], shift) for site, shift in part.shifts))
        if key not in known:
            known[key] = bool(terms) and _wraps(_steps(part, terms, h.dims), period)
        if known[key]:
            wrapping.append(op)
    return wrapping


def _steps(part: Permutation, terms: list[Term], dims: tuple[int, ...]) -> Reals:
    """Return the change of some terms on each state that a permutation can act on."""
    sites = sites_of([*part.terms, *terms])
    lowered = max((x.lowered for term in part.terms for x in term.ladders), default=0)
    levels = [dims[site] or lowered + _BOSON_LEVELS for site in sites]
    count = math.prod(levels)
    if count > MAX_STEP_STATES:
        raise ValueError(
            f"a term of H and the terms of position that it changes span {count:,} states, past "
            f"the limit of {MAX_STEP_STATES:,}. Give position as a sum of one-site terms."
        )
    before = all_states(sites, levels)
    after = shifted_states(before, part.shifts, dims)
    steps = evaluate(terms, after, count)[0] - evaluate(terms, before, count)[0]
    return np.asarray(steps.real[evaluate(part.terms, before, count)[0] != 0])


def _wraps(steps: Reals, period: float) -> bool:
    turns = steps / period
    halves = np.abs(np.abs(turns - np.rint(turns)) - 0.5) <= _HALF
    if halves.any():
        raise ValueError(
            f"a term of H changes position by {abs(steps[halves][0]):g}, which modulo the period "
            f"of {period:g} is exactly half of it, so the step has no direction. Check period, or "
            "take a ring that is more than twice as long as its longest hop."
        )
    return bool(np.rint(turns).any())
