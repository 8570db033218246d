"""Families of permutations: those that a product of operators such as Sˣ or b + b† expands into.

A family has one member for every way of choosing, on each of its sites, one of that site's shifts.
Two members are *siblings* on a site if they differ only there. Most members of a wide family vanish
on any given state, so the moves choose the shifts site by site, among those that can act.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.rng import below
from pmrqmc_core.form.census import term_bounds
from pmrqmc_core.form.form import Permutation, Shifts, Term

from .chain import Chain
from .lines import state_before

_TOP = 62
"""This bit of a mask of states stands for all higher states too."""
_ALL = (2 << _TOP) - 1


class Families(Struct):
    """The first two fields are indexed as ``Tables.shift``. An op with no family stands alone."""

    sibling: Ints
    """The next op in the ring of siblings on this site."""
    alive: Longs
    """A mask of the site's states on which some member with this shift is not 0."""
    strength: Reals
    """For each op, a bound on the members' squared amplitudes; infinite with bosons."""


def build_families(parts: Sequence[Permutation]) -> Families:
    start = np.cumsum([0, *(len(part.shifts) for part in parts)]).tolist()
    sibling, alive, strength = [0] * start[-1], [0] * start[-1], [0.0] * len(parts)
    size, known = term_bounds(), dict[tuple[int, int], int]()
    for family in _families(parts):
        masks: defaultdict[tuple[int, int], int] = defaultdict(int)
        rings: defaultdict[tuple[int, Shifts], list[int]] = defaultdict(list)
        bound = 0.0
        for op in family:
            shifts, terms = parts[op].shifts, parts[op].terms
            bound = max(bound, sum(math.inf if term.ladders else size(term) for term in terms))
            for k, (site, shift) in enumerate(shifts):
                rings[k, shifts[:k] + shifts[k + 1 :]].append(op)
                for term in terms:
                    masks[site, shift] |= _live_states(term, site, known)
        for (k, _), ring in rings.items():
            for op, following in zip(ring, ring[1:] + ring[:1], strict=True):
                sibling[start[op] + k] = following
                alive[start[op] + k] = masks[parts[op].shifts[k]]
                strength[op] = bound * bound
    return Families(sibling=np.array(sibling), alive=np.array(alive), strength=np.array(strength))


def _families(parts: Sequence[Permutation]) -> list[list[int]]:
    """Members have their legs on the same sites, so that a kink can change in place."""
    groups: defaultdict[object, list[int]] = defaultdict(list)
    for op, part in enumerate(parts):
        groups[tuple(dict(part.shifts)), tuple(part.sites), part.string].append(op)
    families: list[list[int]] = []
    for group in groups.values():
        choices = zip(*(parts[op].shifts for op in group), strict=True)
        complete = math.prod(len(set(shifts)) for shifts in choices) == len(group)
        families += [group] if complete else [[op] for op in group]
    return families


def _live_states(term: Term, site: int, known: dict[tuple[int, int], int]) -> int:
    """Return a mask of the site's states on which a term is not 0. Many terms share a table."""
    for sites, table in term.blocks:
        if site in sites:
            if (key := (id(table), sites.index(site))) not in known:
                states = np.minimum(table.nonzero()[key[1]], _TOP).tolist()
                known[key] = sum(1 << state for state in set(states))
            return known[key]
    lowered = next(ladder.lowered for ladder in term.ladders if ladder.site == site)
    return _ALL & (_ALL << min(lowered, _TOP))


@inline
def _acts(families: Families, entry: int, state: int) -> int:
    return int(families.alive[entry] >> min(state, _TOP)) & 1


@inline
def _count_ring(chain: Chain, families: Families, op: int, k: int, state: int) -> tuple[int, int]:
    """Return how many siblings there are on an op's k-th site, and how many can act on a state."""
    size, acting, member = 0, 0, op
    while not size or member != op:
        entry = chain.tables.shift_start[member] + k
        size, acting = size + 1, acting + _acts(families, entry, state)
        member = families.sibling[entry]
    chain.run.work += 2 * size
    return size, acting


@kernel
def draw_member(chain: Chain, families: Families, op: int, time: int) -> tuple[int, float]:
    """Draw evenly among the members of an op's family that can act just before ``time``.

    Also return their share of the family, which is 0 if there are none.
    """
    tables, share = chain.tables, 1.0
    first = tables.shift_start[op]
    for k in range(tables.shift_start[op + 1] - first):
        state = state_before(chain.lines, tables.shift_site[first + k], time)
        size, acting = _count_ring(chain, families, op, k, state)
        if not acting:
            return op, 0.0
        share *= acting / size
        skip = below(chain.run.rng, acting) if acting > 1 else 0
        while True:
            skip -= _acts(families, tables.shift_start[op] + k, state)
            if skip < 0:
                break
            op = families.sibling[tables.shift_start[op] + k]
    return op, share


@kernel
def acting_share(chain: Chain, families: Families, op: int, time: int) -> float:
    """Return the share that `draw_member` would."""
    tables, share = chain.tables, 1.0
    first = tables.shift_start[op]
    for k in range(tables.shift_start[op + 1] - first):
        state = state_before(chain.lines, tables.shift_site[first + k], time)
        size, acting = _count_ring(chain, families, op, k, state)
        share *= acting / size
    return share


@inline
def other_sibling(chain: Chain, families: Families, op: int, k: int) -> int:
    """Draw another sibling on an op's k-th site; the op itself if it has none."""
    size = _count_ring(chain, families, op, k, 0)[0]
    for _ in range(1 + below(chain.run.rng, size - 1)):
        op = families.sibling[chain.tables.shift_start[op] + k]
    return op


@inline
def sibling_with(chain: Chain, families: Families, op: int, k: int, shift: int) -> int:
    """Return the sibling that has this shift on an op's k-th site, or −1."""
    member = op
    while chain.tables.shift[chain.tables.shift_start[member] + k] != shift:
        member = families.sibling[chain.tables.shift_start[member] + k]
        if member == op:
            return -1
    return member


@kernel
def fit_member(chain: Chain, families: Families, op: int, gap: Ints) -> int:
    """Return the member of an op's family that has the shifts of the gap wherever one can."""
    first = chain.tables.shift_start[op]
    for k in range(chain.tables.shift_start[op + 1] - first):
        sibling = sibling_with(chain, families, op, k, gap[chain.tables.shift_site[first + k]])
        op = op if sibling < 0 else sibling
    return op


@kernel
def fitted_count(chain: Chain, families: Families, op: int, gap: Ints) -> int:
    """Return how many members `fit_member` turns into this one."""
    first, count = chain.tables.shift_start[op], 1
    for k in range(chain.tables.shift_start[op + 1] - first):
        sibling = sibling_with(chain, families, op, k, gap[chain.tables.shift_site[first + k]])
        if sibling >= 0:
            count *= _count_ring(chain, families, op, k, 0)[0] * (sibling == op)
    return count
