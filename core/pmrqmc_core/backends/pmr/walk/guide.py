"""The read-only tables that only the walk sampler needs: what to propose, and what to measure."""

import threading
from collections import defaultdict
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.sampling.lookup import Lookup, build_lookup
from pmrqmc_core.backends.pmr.sampling.tables import Tables, ragged, shift_hash
from pmrqmc_core.backends.pmr.walk.routes import Routes
from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct, entry
from pmrqmc_core.form.form import Shifts
from pmrqmc_core.form.shifts.cycles import fundamental_cycles, trivial_cycles


class Cycles(Struct):
    """The fundamental and trivial cycles of three or more ops, with their inverses."""

    op_start: Ints
    op: Ints
    """Each cycle, sorted."""
    member_start: Ints
    member: Ints
    """For each op, the cycles that hold it."""
    halves: Ints
    """Half of each cycle's length, rounded down and up: how many ops to replace."""
    half_count: Ints


class Stages(Struct):
    """The tree of `Routes`. A *gap* here indexes ``key``; each stage has one gap or two."""

    key: Longs
    """Sorted hashes. Gap 0 is that of the closed walks."""
    stage: Ints
    link_start: Ints
    link: Ints
    probe_start: Ints
    probe: Ints
    """For each gap, the probes' ops that close it."""
    parent: Ints
    distance: Ints
    share: Reals
    """The visits that each stage should get, per visit to the closed walks."""
    depth: int


class Guide(Struct):
    inverse: Ints
    """As in the tables, and then for the source and its inverse."""
    tickets: Ints
    """A lottery of the ops of H, with more tickets for the strong ones."""
    chance: Reals
    closers: Lookup
    cycles: Cycles
    stages: Stages
    guest_start: Ints
    guest: Ints
    """For each op of H, the probes' ops that are measured by counting its kinks."""
    value: Ints
    """The value that each probe adds to."""
    legs: int
    """The most sites that an op of H shifts."""


_guides: WeakKeyDictionary[Plan, dict[tuple[bool, ...], Guide]] = WeakKeyDictionary()
_lock = threading.Lock()


def shared_guide(plan: Plan, tables: Tables, counted: tuple[bool, ...]) -> Guide:
    """Return the guide for a plan, given which of its probes are counted from kinks."""
    with _lock:
        built = _guides.setdefault(plan, {})
        if counted not in built:
            known = next(iter(built.values()), None)
            cycles = known.cycles if known else _cycles(plan, tables.inverse.tolist())
            built[counted] = _guide(plan, tables, counted, cycles)
        return built[counted]


def _guide(plan: Plan, tables: Tables, counted: Sequence[bool], cycles: Cycles) -> Guide:
    parts = plan.hamiltonian.permutations
    usable = np.flatnonzero(tables.inverse >= 0)
    strength = np.array([sum(term.bound() for term in parts[op].terms) for op in usable])
    tickets = np.repeat(usable, 1 + (3 * strength * len(usable) // strength.sum()).astype(int))
    guests: list[list[int]] = [[] for _ in parts]
    wanted: defaultdict[Shifts, list[int]] = defaultdict(list)
    for op, (probe, count) in enumerate(zip(plan.probes, counted, strict=True), len(parts)):
        (guests[probe.host] if count else wanted[probe.part.shifts]).append(op)
    guest_start, guest = ragged(guests)
    return Guide(
        inverse=np.append(tables.inverse, [len(parts) + 1, len(parts)]),
        tickets=tickets.astype(np.int32),
        chance=np.bincount(tickets, minlength=len(parts)) / max(len(tickets), 1),
        closers=build_lookup(tables, usable.tolist()),
        cycles=cycles,
        stages=_stages(Routes(plan.hamiltonian, usable.tolist(), wanted), wanted),
        guest_start=guest_start,
        guest=guest,
        value=np.array([probe.value for probe in plan.probes]),
        legs=max((len(part.shifts) for part in parts), default=1),
    )


def _cycles(plan: Plan, inverse: list[int]) -> Cycles:
    found: set[tuple[int, ...]] = set()
    for cycle in (*fundamental_cycles(plan.hamiltonian), *trivial_cycles(plan.hamiltonian)):
        inverted = sorted(inverse[op] for op in cycle)
        if len(cycle) > 2 and inverted[0] >= 0:
            found |= {tuple(cycle), tuple(inverted)}
    cycles = sorted(found)
    members: list[list[int]] = [[] for _ in range(len(inverse) + 2)]
    for index, ops in enumerate(cycles):
        for own in set(ops):
            members[own].append(index)
    halves = np.array([(len(ops) + up) // 2 for ops in cycles for up in (0, 1)], np.int32)
    (op_start, op), (member_start, member) = ragged(cycles), ragged(members)
    return Cycles(
        op_start=op_start,
        op=op,
        member_start=member_start,
        member=member,
        halves=halves,
        half_count=np.bincount(halves).astype(np.int32),
    )


def _stages(routes: Routes, wanted: dict[Shifts, list[int]]) -> Stages:
    gaps = list(routes.stage)
    keys = np.zeros(len(gaps), np.int64)
    legs = [(index, *leg) for index, gap in enumerate(gaps) for leg in gap]
    if legs:
        _hash_gaps(keys, np.array(legs, np.int64))
    gaps = [gaps[index] for index in np.argsort(keys)]
    link_start, link = ragged(routes.links[gap] for gap in gaps)
    probe_start, probe = ragged(wanted.get(gap, []) for gap in gaps)
    needed = list({routes.stage[gap] for gap in wanted})
    share = np.full(len(routes.parent), 1 / len(routes.parent))
    share[needed] += 0.5 / max(len(needed), 1)
    return Stages(
        key=np.sort(keys),
        stage=np.array([routes.stage[gap] for gap in gaps]),
        link_start=link_start,
        link=link,
        probe_start=probe_start,
        probe=probe,
        parent=np.array(routes.parent),
        distance=np.array(routes.distance),
        share=share,
        depth=max(routes.depth),
    )


@entry
def _hash_gaps(keys: Longs, legs: Longs) -> None:
    for k in range(len(legs)):
        keys[legs[k, 0]] ^= shift_hash(legs[k, 1], legs[k, 2])
