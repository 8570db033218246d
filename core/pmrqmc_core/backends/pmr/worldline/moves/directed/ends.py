"""Measure two-point functions at the two ends of a directed worm.

The head passes a given site and time in proportion to h_head · h_tail · p times the weight of that
open walk, where p is the chance that a worm starts with this tail. Static values are read as the
head crosses the tail's time, all of them at once. For ⟨a(τ) b⟩ the tail is a part of a, and the
head is read as a part of b at each lag of the grid.
"""

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.sampling.lookup import Lookup, build_lookup, find
from pmrqmc_core.backends.pmr.sampling.tables import Tables, shift_hash
from pmrqmc_core.compiled.jit import Ints, Reals, Struct, inline, kernel

from ...assembly import Assembly
from ...component import Move
from ...state.chain import Chain, Counter, record
from ...state.grid import (
    CORRELATION,
    FIDELITY,
    Grid,
    build_grid,
    grid_places,
    has_output,
    lag_at,
    record_response,
    response_weight,
)
from ...state.kinks import PERIOD, TICK, wrapped
from ...state.legs import DEFECT
from ...state.lines import insert_leg, locate, remove_leg
from ...state.stretch import kink_amplitude
from .displacements import Displacements, add_displacement, make_displacements
from .rates import Head, head_weight
from .steering import in_sector, sector_factor, steering_exponent
from .structure import Structure

FAVOURED = 0.5
"""The share of the worms that start where they can measure; the rest keep all sites moving."""
LATE_VISITS = "late visits"
_STEEP = 6.0
"""The log of the most that steering may hide from an integral over τ without being watched."""


class Ends(Struct):
    """What the ends of a worm can measure."""

    probes: Lookup
    """The static two-site parts, or else the parts of a."""
    heads: Lookup
    value: Ints
    """For each op, the value that it measures."""
    grid: Grid
    timed: bool
    favoured_site: Ints
    favoured_slot: Ints
    chance: Reals
    """For each slot, how often a head starts in it."""


class EndEstimator(Struct):
    ends: Ends
    displacements: Displacements
    late: Counter
    """The visits to an integral that steering tilts steeply, and those near its heavy end."""
    share: float = 0.0
    """One over the attempts to start a worm in this sweep."""
    jitter: int = 0
    place: int = 0
    """The place of the grid that the head comes to next."""


def make_pairs(move: Move, structure: Structure, assembly: Assembly) -> EndEstimator:
    """Return what one step needs to measure the parts that the move has taken."""
    ends = move.model.table(
        ("ends", move.beta),
        lambda: _build_ends(move.plan, move.beta, assembly.tables, structure, move.parts),
    )
    return EndEstimator(
        ends=ends,
        displacements=make_displacements(move.model, assembly, ends.timed),
        late=assembly.counter(LATE_VISITS) if ends.timed and move.plan.sector else Counter(),
    )


def _build_ends(
    plan: Plan, beta: float, tables: Tables, structure: Structure, ops: list[int]
) -> Ends:
    """``ops`` are the parts to measure, which ``structure`` must cover."""
    weights = structure.weights
    slot_of = {slot: k for k, slot in enumerate(structure.slots if ops else [])}
    inverse = plan.hamiltonian.inverse
    favoured = sorted({end for op in ops for end in inverse(plan.parts[op].shifts)})
    slots = np.array([slot_of[end] for end in favoured], np.int32)
    chance = np.array([(1 - FAVOURED) / len(weights) / len(weights[site]) for site, _ in slot_of])
    chance[slots] += FAVOURED / max(len(slots), 1)
    places = grid_places(plan, beta)
    if plan.problem.measurement.taus:  # the head needs no places to step on
        places = {lag: times for lag, times in places.items() if times}
    transformed = bool(plan.pairing and plan.pairing.torus)
    return Ends(
        probes=build_lookup(tables, ops),
        timed=any(len(plan.parts[op].shifts) == 1 for op in ops),
        favoured_site=np.array([site for site, _ in favoured]),
        favoured_slot=slots,
        chance=chance,
        heads=build_lookup(tables, range(len(plan.parts) - len(plan.heads), len(plan.parts))),
        grid=build_grid(plan, places, with_phases=bool(ops) and not transformed),
        value=plan.part_values(),
    )


@inline
def _end_keys(head: Head) -> tuple[int, int]:
    shift = head.channels.shift
    tail = shift_hash(head.tail_site, shift[head.channels.opposite[head.tail_slot]])
    return tail, shift_hash(head.site, shift[head.slot])


@inline
def ticks_to_mark(head: Head, pairs: EndEstimator) -> int:
    """Return how far ahead the head is measured next, or a distance that it cannot fly."""
    if not len(pairs.ends.favoured_slot):
        return 2 * PERIOD
    if pairs.ends.timed:
        return _ticks_to_place(head, pairs)
    if head.site == head.tail_site:
        return 2 * PERIOD
    return wrapped(head.tail_time - head.time if head.up else head.time - head.tail_time)


@kernel
def _ticks_to_place(head: Head, pairs: EndEstimator) -> int:
    ends, grid = pairs.ends, pairs.ends.grid
    tail_key, head_key = _end_keys(head)
    if find(ends.heads, head_key) < 0 or find(ends.probes, tail_key) < 0:
        return 2 * PERIOD
    lag, low, high = wrapped(head.tail_time - head.time), 0, len(grid.lag)
    while low < high:
        middle = (low + high) >> 1
        passed = lag_at(grid, middle, pairs.jitter) < lag
        low, high = (middle + 1, high) if passed else (low, middle)
    pairs.place = (low + len(grid.lag) - head.up) % len(grid.lag)
    ahead = lag_at(grid, pairs.place, pairs.jitter) - lag
    return wrapped(-ahead if head.up else ahead)


@inline
def _visit(chain: Chain, head: Head, pairs: EndEstimator) -> complex:
    """Return phase / (h_head · h_tail), per attempt."""
    channels, lines = head.channels, chain.lines
    after = lines.state[locate(lines, head.tail_site, head.tail_time)]
    weight = head_weight(channels, head.slot, head.lo)
    return chain.phase * (pairs.share / (weight * head_weight(channels, head.tail_slot, after)))


@kernel
def measure_ends(chain: Chain, head: Head, pairs: EndEstimator) -> None:
    """Measure with a head that has just stepped off a mark."""
    ends = pairs.ends
    if ends.timed:
        _measure_response(chain, head, pairs)
        return
    tail_key, head_key = _end_keys(head)
    op = find(ends.probes, tail_key ^ head_key)
    if op < 0 or not in_sector(chain, head):
        return
    # Either end could have been the tail.
    chance = ends.chance[head.tail_slot] + ends.chance[head.channels.opposite[head.slot]]
    factor = _visit(chain, head, pairs) * (1 / chance)
    while op >= 0:
        chain.run.visits[op] += 1
        record(chain, ends.value[op], factor * kink_amplitude(chain, op, head.tail_time, False))
        op = ends.probes.following[op]


@inline
def _measure_response(chain: Chain, head: Head, pairs: EndEstimator) -> None:
    ends, lines = pairs.ends, chain.lines
    if not has_output(ends.grid, pairs.place):
        return
    fraction = lag_at(ends.grid, pairs.place, pairs.jitter) * TICK
    factor = sector_factor(chain, head, fraction) / ends.chance[head.tail_slot]
    if not factor:
        return
    _note_lateness(chain, head, pairs, fraction)
    weight = _visit(chain, head, pairs) * factor
    weight *= response_weight(chain, ends.grid, pairs.place, pairs.jitter)
    tail_key, head_key = _end_keys(head)
    # The amplitudes read the lines, so for the moment the head stands on its own.
    at = insert_leg(lines, head.site, head.at, head.time, DEFECT)
    lines.state[at] = head.hi
    a = find(ends.probes, tail_key)
    while a >= 0:
        left, b = kink_amplitude(chain, a, head.tail_time, False), find(ends.heads, head_key)
        while b >= 0:
            elements = left * kink_amplitude(chain, b, head.time, False)
            chain.run.visits[a] += elements != 0
            _record_pair(chain, pairs, ends.grid.owner[a], ends.grid.owner[b], weight * elements)
            b = ends.heads.following[b]
        a = ends.probes.following[a]
    remove_leg(lines, head.site, at)
    head.at = at - 1


@inline
def _note_lateness(chain: Chain, head: Head, pairs: EndEstimator, fraction: float) -> None:
    """Across a charge gap the head stays near its tail, while late times may hold the integral."""
    kind = pairs.ends.grid.kind
    if kind == CORRELATION or chain.run.tuning:
        return
    exponent, end = steering_exponent(chain, head), 0.5 if kind == FIDELITY else 1.0
    if exponent * end > _STEEP and fraction < end:
        pairs.late.tried += 1
        pairs.late.accepted += exponent * (end - fraction) < _STEEP


@inline
def _record_pair(chain: Chain, pairs: EndEstimator, i: int, j: int, estimate: complex) -> None:
    grid, place = pairs.ends.grid, pairs.place
    if not len(pairs.displacements.sums):
        record_response(chain, grid, place, i, j, estimate)
        return
    for entry in range(grid.output_start[place], grid.output_start[place + 1]):
        add_displacement(pairs.displacements, grid.output[entry], i, j, estimate)
