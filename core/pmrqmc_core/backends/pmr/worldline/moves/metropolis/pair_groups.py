"""Groups of the permutations that shift the same sites and read the same others."""

import math
from collections import defaultdict

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import Functions, build_functions, ragged
from pmrqmc_core.compiled.jit import Ints, Reals, Struct
from pmrqmc_core.form.form import Block, Form, Term, tabulate

_MOST_STATES = 4096
"""The most joint states of a group's sites. More would make its table of amplitudes too large."""
_MOST_GROUPS = 8
"""Per site. With more, a kink blocks so many that lone pairs are few, and slow to find."""
_LARGEST_ACTION = 3.0
"""The largest |ΔS| of a pair that is counted. A larger bound lets rare weights e^ΔS add noise; a
smaller one counts too few of the kinks."""


class PairGroups(Struct):
    group: Ints
    """Of each permutation."""
    strength: Functions
    """One term for each group: the sum of its squared amplitudes."""
    reach: Reals
    """For each group, the time within which a pair changes ∫ D₀ dτ by at most `_LARGEST_ACTION`."""
    blocked_start: Ints
    blocked: Ints
    """For each group, those that its kinks *block*: one of the two shifts a site of the other."""


def find_pair_groups(form: Form) -> PairGroups | None:
    """Return None for bosons, whose amplitudes have no bound, and for strings, which add signs."""
    members: defaultdict[tuple[tuple[int, ...], tuple[int, ...]], list[int]] = defaultdict(list)
    for op, part in enumerate(form.permutations):
        if part.string or form.inverse(part.shifts) not in form.index:
            return None
        members[tuple(dict(part.shifts)), tuple(part.sites)].append(op)
    widest = max(math.prod(form.dims[site] for site in sites) for _, sites in members)
    if 0 in form.dims or widest > _MOST_STATES or len(members) > _MOST_GROUPS * len(form.dims):
        return None
    group, strengths = np.zeros(len(form.permutations), np.int32), []
    for number, ((_, sites), ops) in enumerate(members.items()):
        group[ops] = number
        table = sum(abs(tabulate(form.permutations[op].terms, sites, form.dims)) ** 2 for op in ops)
        strengths.append(Term((Block(sites, np.asarray(table, np.complex128)),)))
    spans = _diagonal_spans(form)
    blocked_start, blocked = ragged(_blocked(list(members)))
    return PairGroups(
        group=group,
        strength=build_functions([strengths], len(form.dims), 0),
        reach=np.array(
            [_LARGEST_ACTION / (spans[list(own)].sum() or 1e-300) for own, _ in members]
        ),
        blocked_start=blocked_start,
        blocked=blocked,
    )


def _diagonal_spans(form: Form) -> Reals:
    """Return a bound on what a change of each site does to D₀."""
    spans = np.zeros(len(form.dims))
    for term in form.diagonal:
        spans[term.sites] += 2 * term.bound()
    return spans


def _blocked(groups: list[tuple[tuple[int, ...], tuple[int, ...]]]) -> list[list[int]]:
    shifting, touching = defaultdict[int, set[int]](set), defaultdict[int, set[int]](set)
    for number, (shifted, sites) in enumerate(groups):
        for site in sites:
            touching[site].add(number)
        for site in shifted:
            shifting[site].add(number)
    return [
        sorted({g for site in sites for g in (touching if site in shifted else shifting)[site]})
        for shifted, sites in groups
    ]
