"""The parts that the bound worm measures, each as a *route* from a fixed tail to a head.

A static part that takes some particles from one place to another is cut in two: the tail has the
jumps at one place, and the head those at the other. For ⟨a(τ) b⟩ they are those of a and of b.
"""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.sampling.alias import alias_table
from pmrqmc_core.backends.pmr.sampling.tables import ragged
from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct
from pmrqmc_core.form.census import term_bounds

from .transport import Jumps, Transport

_MOST_SITES, _MOST_TERMS = 4096, 100_000
"""Of a model. With more, the distances between its sites take too long to find."""
_HASH_BITS, _MOST_GOALS = 56, 128


class Kind(NamedTuple):
    """Tails of one kind share their tuned weights."""

    timed: bool
    particles: int
    width: int
    """The distance over which the head may spread at no cost."""


class _Cut(NamedTuple):
    tail: Jumps
    kind: Kind
    head: Jumps


class Routes(Struct):
    distance: Ints
    """Between all sites, by rows."""
    hop_start: Ints
    partner: Ints
    raising: Ints
    lowering: Ints
    threshold: Longs
    alias: Ints
    """For each site, its free hops: the other site, both ops, and an alias table by strength."""
    strength: Reals
    total: Reals
    """For each op of H its strength, or 0 unless it is a free hop; for each site, their sum."""
    tail_start: Ints
    tail_site: Ints
    tail_jump: Ints
    kind: Ints
    width: Ints
    apart: Ints
    detour: Ints
    """For each tail and site: their distance, and how much the site lengthens the way to a head."""
    timed_start: Ints
    timed_op: Ints
    """For each tail, the parts of a that it stands for. A static one has none."""
    site_key: Longs
    tail_key: Longs
    """A head's key is Σ jump × ``site_key``, plus the key of its tail if that is static."""
    key: Longs
    op: Ints
    """The rising keys of all heads that are measured, and the part of each."""
    value: Ints


class Found(NamedTuple):
    routes: Routes
    kinds: dict[Kind, int]
    """For each, how far the farthest head lies from its tail, summed over its particles."""
    parts: set[int]
    void: list[int]
    """Those of the parts of a that pair with no part of b."""


def find_routes(plan: Plan, parts: list[int]) -> Found | None:
    """Return None if the bound worm can measure none of these entries of ``Plan.parts``."""
    form = plan.hamiltonian
    if len(form.dims) > _MOST_SITES or len(form.diagonal) + len(form.permutations) > _MOST_TERMS:
        return None
    transport = Transport(form)
    static = {op: x for op in parts if op < plan.first_tail if (x := _moving(plan, transport, op))}
    tails = [op for op in parts if op >= plan.first_tail]
    ends = _timed_ends(plan, transport, tails)
    if not (static or ends):
        return None
    builder = _Builder(plan, transport)
    cuts = {op: list(map(builder.cut, each)) for op, each in static.items()}
    # A source is quicker if each particle makes one hop, unless a longer route passes there anyway.
    far = {x[:2] for each in cuts.values() if any(map(builder.is_far, each)) for x in each}
    cuts = {op: each for op, each in cuts.items() if all(x[:2] in far for x in each)}
    for op, each in cuts.items():
        for cut in each:
            builder.add_static(op, cut)
    if ends:
        builder.add_timed(*ends)
    timed = set(tails if ends else ())
    void = sorted(timed.difference(op for op, _ in ends[0])) if ends else []
    return Found(*builder.result(), timed.union(cuts), void) if cuts or ends else None


def _moving(plan: Plan, transport: Transport, op: int) -> list[Jumps]:
    """Return a static part's jumps that can have an average, or none unless all have routes."""
    each = transport.jumps(plan.parts[op]) or []
    live = [x for x in each if not any(transport.conserves([k]) for k in transport.charges(x))]
    raised = (tuple(pair for pair in x if pair[1] > 0) for x in live)
    is_carried = all(map(transport.can_carry, raised)) and not any(map(transport.charges, live))
    return live if is_carried else []


_Ends = list[tuple[int, Jumps]]


def _timed_ends(plan: Plan, transport: Transport, tails: list[int]) -> tuple[_Ends, _Ends] | None:
    """Each must change a conserved number, so that it pairs with no diagonal part."""
    heads, sides = range(len(plan.parts) - len(plan.heads), len(plan.parts)), list[_Ends]()
    for ops in ([op for op in tails if plan.parts[op].shifts], heads):
        each = {op: transport.jumps(plan.parts[op]) for op in ops}
        ends = [(op, jumps) for op, own in each.items() for jumps in own or ()]
        changed = {kind for _, jumps in ends for kind in transport.charges(jumps)}
        is_carried = all(transport.can_carry(jumps) for _, jumps in ends)
        if not (ends and all(each.values()) and is_carried and transport.conserves(changed)):
            return None
        sides.append(ends)
    wanted = {frozenset((k, -x) for k, x in transport.charges(own).items()) for _, own in sides[1]}
    paired = [x for x in sides[0] if frozenset(transport.charges(x[1]).items()) in wanted]
    return (paired, sides[1]) if paired else None


class _Builder:
    def __init__(self, plan: Plan, transport: Transport) -> None:
        self._plan, self._transport, self._distance = plan, transport, transport.distances()
        self._rng = np.random.default_rng(0)
        self._site_key = self._rng.integers(1 << _HASH_BITS, size=len(self._distance))
        self._tails: dict[tuple[Jumps, Kind], tuple[int, list[int]]] = {}
        """For each, its key and its parts of a."""
        self._goals: defaultdict[tuple[Jumps, Kind], set[int]] = defaultdict(set)
        """For each tail, the sites of its heads."""
        self._heads: list[tuple[int, int]] = []
        self._kinds: defaultdict[Kind, int] = defaultdict(int)

    def cut(self, jumps: Jumps) -> _Cut:
        """Each species puts its gains or its losses into the tail, so that both ends are narrow."""
        species = self._transport.species
        first, *others = dict.fromkeys(species[site] for site, _ in jumps)
        cuts = []
        for signs in itertools.product([True, False], repeat=len(others)):
            gains = dict(zip(others, signs, strict=True)) | {first: jumps[0][1] > 0}
            tail = tuple(x for x in jumps if gains[species[x[0]]] == (x[1] > 0))
            head = tuple(x for x in jumps if x not in tail)
            cuts.append((max(self._width(tail), self._width(head)), tail, head))
        width, tail, head = min(cuts)
        return _Cut(tail, Kind(False, sum(abs(jump) for _, jump in tail), width), head)

    def is_far(self, cut: _Cut) -> bool:
        return any(min(self._distance[one, two] for one, _ in cut.tail) > 1 for two, _ in cut.head)

    def add_static(self, op: int, cut: _Cut) -> None:
        tail, kind, head = cut
        if (tail, kind) not in self._tails:
            self._tails[tail, kind] = int(self._rng.integers(1 << _HASH_BITS)), []
        self._heads.append((self._tails[tail, kind][0] + self._key(head), op))
        self._note_reach(kind, tail, *_padded([head]))

    def add_timed(self, tails: _Ends, heads: _Ends) -> None:
        groups = defaultdict(list)
        for op, head in heads:
            self._heads.append((self._key(head), op))
            groups[frozenset(self._transport.charges(head).items())].append(head)
        widths = {charges: max(map(self._width, own)) for charges, own in groups.items()}
        tables = {charges: _padded(own) for charges, own in groups.items()}
        for op, tail in tails:
            charges = frozenset((k, -x) for k, x in self._transport.charges(tail).items())
            width = max(self._width(tail), widths[charges])
            kind = Kind(True, sum(abs(jump) for _, jump in tail), width)
            self._tails.setdefault((tail, kind), (0, []))[1].append(op)
            self._note_reach(kind, tail, *tables[charges])

    def result(self) -> tuple[Routes, dict[Kind, int]]:
        form, raising, bound = self._plan.hamiltonian, self._transport.raising, term_bounds()
        pairs, strength = sorted(raising), np.zeros(len(form.permutations))
        up, down = np.transpose([(raising[one, two], raising[two, one]) for one, two in pairs])
        strength[up] = [bound(form.permutations[op].terms[0]) for op in np.minimum(up, down)]
        site, partner = np.transpose(pairs)
        hop_start = np.searchsorted(site, np.arange(len(form.dims) + 1)).astype(np.int32)
        threshold, alias = alias_table(strength[up], hop_start)
        tail_start, tail_site = ragged([s for s, _ in tail] for tail, _ in self._tails)
        timed_start, timed_op = ragged(ops for _, ops in self._tails.values())
        numbers, (key, op) = list(self._kinds), np.transpose(sorted(self._heads))
        routes = Routes(
            distance=self._distance,
            hop_start=hop_start,
            partner=partner,
            raising=up,
            lowering=down,
            threshold=threshold,
            alias=alias,
            strength=strength,
            total=np.bincount(site, strength[up], len(form.dims)).astype(float),
            tail_start=tail_start,
            tail_site=tail_site,
            tail_jump=np.array([jump for tail, _ in self._tails for _, jump in tail]),
            kind=np.array([numbers.index(kind) for _, kind in self._tails]),
            width=np.array([kind.width for _, kind in self._tails]),
            apart=np.array([self._apart(tail) for tail, _ in self._tails]),
            detour=np.array([self._detour(x[0], self._goals[x]) for x in self._tails]),
            timed_start=timed_start,
            timed_op=timed_op,
            site_key=self._site_key,
            tail_key=np.array([key for key, _ in self._tails.values()]),
            key=key,
            op=op,
            value=self._plan.part_values(),
        )
        return routes, dict(self._kinds)

    def _key(self, jumps: Jumps) -> int:
        return sum(jump * int(self._site_key[site]) for site, jump in jumps)

    def _width(self, jumps: Jumps) -> int:
        return max(int(self._distance[one, two]) for one, _ in jumps for two, _ in jumps)

    def _apart(self, tail: Jumps) -> Ints:
        return np.asarray(self._distance[[site for site, _ in tail]].min(axis=0))

    def _detour(self, tail: Jumps, goals: set[int]) -> Ints:
        """With very many heads, every site lies on the way to one."""
        apart, own = self._apart(tail), list(goals)
        if len(own) > _MOST_GOALS:
            return 0 * apart
        return np.asarray(apart + (self._distance[own] - apart[own, None]).min(axis=0))

    def _note_reach(self, kind: Kind, tail: Jumps, sites: Longs, jumps: Longs) -> None:
        """The arrays have a row for each head."""
        nearest = self._apart(tail)[sites]
        self._goals[tail, kind].update(sites[jumps != 0].tolist())
        self._kinds[kind] = max(self._kinds[kind], int((nearest * abs(jumps)).sum(axis=1).max()))


def _padded(heads: list[Jumps]) -> Longs:
    """Return the sites and the jumps, each with a row for each head."""
    size = max(map(len, heads))
    return np.transpose([head + ((0, 0),) * (size - len(head)) for head in heads], (2, 0, 1))
