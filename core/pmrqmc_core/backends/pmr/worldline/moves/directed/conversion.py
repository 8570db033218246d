"""The directed-loop scattering of a worm's head at a kink, among the exits of `forks.py`.

An exit with its head below or above the kink weighs W = |d|·h. One with no head weighs |d| times
the rate at which worms start from that kink. The weights are laid around a circle, and a uniform
point of the entrance is turned by an angle that is as likely as its negative. So W·P is symmetric,
and the head turns back only if its entrance outweighs all the rest.
"""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import function_value, modulus, ragged, shifted
from pmrqmc_core.compiled.jit import Ints, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.compiled.rng import uniform
from pmrqmc_core.form.form import Form
from pmrqmc_core.form.states import containing

from ...state.chain import Chain, Counter, holds
from ...state.kinks import unit
from ...state.legs import DEFECT
from ...state.lines import leg_count, locate, state_before
from ...state.stretch import insert_kink, kink_amplitude, remove_kink
from .rates import Head, find_neighbours, head_weight
from .structure import Structure


class Forks(Struct):
    start: Ints
    """Each fork's exits. *Way* 2·exit has the head below the kink, and the next has it above."""
    read_start: Ints
    read: Ints
    """The sites that a fork's weights depend on."""
    fork: Ints
    op: Ints
    slot: Ints
    """−1 for an exit with no head."""
    site: Ints
    kink_shift: Ints
    """The head's site, and how the op shifts it."""
    of_op_start: Ints
    of_op: Ints
    """The exits that have each op."""
    watches: Ints
    """For each slot, whether it has a fork with a kink that has no leg on its line."""


class Converter(Struct):
    chain: Chain
    forks: Forks
    conversions: Counter
    weights: Reals


def build_forks(form: Form, structure: Structure) -> Forks:
    slot_of = {slot: k for k, slot in enumerate(structure.slots)}
    exits = [each for fork in structure.forks for each in fork]
    sizes = [len(fork) for fork in structure.forks]
    watches = np.zeros(len(slot_of), np.int32)
    for op, head in exits:
        if head and head[0] not in form.permutations[op].sites:
            watches[slot_of[head]] = 1
    read_start, read = ragged(
        sorted({site for op, _ in fork for site in form.permutations[op].sites})
        for fork in structure.forks
    )
    of_op_start, of_op = ragged(containing(([op] for op, _ in exits), len(form.permutations)))
    sites = [head[0] if head else -1 for _, head in exits]
    shifts = [dict(form.permutations[op].shifts) for op, _ in exits]
    return Forks(
        start=np.cumsum([0, *sizes]),
        read_start=read_start,
        read=read,
        fork=np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
        op=np.array([op for op, _ in exits]),
        slot=np.array([slot_of[head] if head else -1 for _, head in exits]),
        site=np.array(sites),
        kink_shift=np.array([own.get(site, 0) for own, site in zip(shifts, sites, strict=True)]),
        of_op_start=of_op_start,
        of_op=of_op,
        watches=watches,
    )


@inline
def _met_leg(head: Head, own: Converter) -> int:
    """Return a leg of the kink at ``head.meeting``, or DEFECT if none can have a fork."""
    lines, channels = own.chain.lines, head.channels
    if head.slot < 0:
        return int(lines.leg[head.at])
    if lines.time[head.at + head.up] == head.meeting:
        return int(lines.leg[head.at + head.up])
    if own.forks.watches[head.slot]:
        for k in range(channels.channel_start[head.slot + 1] - channels.channel_start[head.slot]):
            if lines.time[head.cursor[k] + head.up] == head.meeting:
                return int(lines.leg[head.cursor[k] + head.up])
    return DEFECT


@inline
def _entrance(head: Head, own: Converter) -> int:
    """Return the way by which the head comes to a fork, or −1."""
    forks, leg = own.forks, _met_leg(head, own)
    if leg != DEFECT:
        op = own.chain.legs.op[leg]
        for k in range(forks.of_op_start[op], forks.of_op_start[op + 1]):
            if forks.slot[forks.of_op[k]] == head.slot:
                return int(2 * forks.of_op[k] + (head.slot >= 0 and not head.up))
    return -1


@inline
def _strength(chain: Chain, op: int) -> float:
    return modulus(function_value(chain.tables.amplitudes, op, chain.z))


@inline
def _closed_weight(chain: Chain, head: Head, op: int) -> float:
    """A worm starts from a kink if it draws the kink's first leg among all on that line."""
    if head.tail_slot >= 0:
        return 0.0
    lines, site = chain.lines, chain.legs.site[chain.legs.start[op]]
    count = leg_count(lines, site) + (lines.time[locate(lines, site, head.meeting)] != head.meeting)
    return float(_strength(chain, op) * 2 * chain.run.beta * head.channels.single_scale / count)


@inline
def _open_weights(head: Head, own: Converter, way_out: int) -> tuple[float, float]:
    """Return an exit's weights with the head below and above. ``chain.z`` is below both."""
    chain, forks = own.chain, own.forks
    op, slot, site = forks.op[way_out], forks.slot[way_out], forks.site[way_out]
    state, dim, below, above = chain.z[site], chain.tables.dims[site], 0.0, 0.0
    between = shifted(state, forks.kink_shift[way_out], dim)
    if holds(chain, site, between):
        above = head_weight(head.channels, slot, between) * _strength(chain, op)
    between = shifted(state, head.channels.shift[slot], dim)
    if holds(chain, site, between):
        chain.z[site] = between
        below = head_weight(head.channels, slot, state) * _strength(chain, op)
        chain.z[site] = state
    return below, above


@kernel
def _choose_way(head: Head, own: Converter, entrance: int) -> int:
    chain, forks, weights = own.chain, own.forks, own.weights
    fork = forks.fork[entrance >> 1]
    for k in range(forks.read_start[fork], forks.read_start[fork + 1]):
        chain.z[forks.read[k]] = state_before(chain.lines, forks.read[k], head.meeting)
    first, count = forks.start[fork], forks.start[fork + 1] - forks.start[fork]
    for k in range(count):
        if forks.slot[first + k] >= 0:
            weights[2 * k], weights[2 * k + 1] = _open_weights(head, own, first + k)
        else:
            weights[2 * k] = _closed_weight(chain, head, forks.op[first + k])
            weights[2 * k + 1] = 0.0
    chain.run.work += 50 + 30 * count
    point = uniform(chain.run.rng) * weights[entrance - 2 * first]
    total = largest = 0.0
    for k in range(2 * count):
        point += weights[k] * (k < entrance - 2 * first)
        total, largest = total + weights[k], max(largest, weights[k])
    point += 0.5 * total + (uniform(chain.run.rng) - 0.5) * max(total - 2 * largest, 0.0)
    point -= total * (point >= total)
    for k in range(2 * count):
        point -= weights[k]
        if point < 0:
            return int(2 * first + k)
    return entrance


@kernel
def _kink_phase(head: Head, own: Converter, way: int) -> complex:
    """Return the phase of a way's kink. The lines hold the states below the fork."""
    chain, forks = own.chain, own.forks
    slot, site, lines = forks.slot[way >> 1], forks.site[way >> 1], chain.lines
    if slot < 0 or way & 1:
        return unit(-kink_amplitude(chain, forks.op[way >> 1], head.meeting, False))
    at = locate(lines, site, head.meeting - 1)
    state = lines.state[at]
    lines.state[at] = shifted(state, head.channels.shift[slot], chain.tables.dims[site])
    phase = unit(-kink_amplitude(chain, forks.op[way >> 1], head.meeting, False))
    lines.state[at] = state
    return phase


@inline
def _leave(head: Head, own: Converter, old: int, way: int) -> None:
    """Put a way's kink in the place of the op ``old``, and its head just off it."""
    chain, forks, time = own.chain, own.forks, head.meeting
    lines, legs, dims = chain.lines, chain.legs, chain.tables.dims
    op, slot, site = forks.op[way >> 1], forks.slot[way >> 1], forks.site[way >> 1]
    if op != old:
        remove_kink(chain, old, time)
        insert_kink(chain, op, time)
        own.conversions.accepted += 1
        chain.run.work += 100
    head.up = (way & 1) == 1
    for leg in range(legs.start[op], legs.stored[op]):
        line = legs.site[leg]
        at = locate(lines, line, time)
        state = lines.state[at - 1]
        if line == site and not head.up:
            state = shifted(state, head.channels.shift[slot], dims[line])
        lines.state[at] = shifted(state, legs.shift[leg], dims[line])
    if slot >= 0:
        stays = op == old and slot == head.slot
        head.site, head.slot, head.time = site, slot, time + (1 if head.up else -1)
        head.at = locate(lines, site, head.time)
        head.lo = lines.state[head.at]
        head.hi = shifted(head.lo, head.channels.shift[slot], dims[site])
        if not stays:
            find_neighbours(chain, head)


@Routine
def convert(head: Head, own: Converter) -> None:
    """Take the head through the kink at ``head.meeting``, and set ``met`` and ``closed``.

    With the slot −1 there is no head yet, and ``head.at`` is a leg of the kink.
    """
    chain, forks, entrance = own.chain, own.forks, _entrance(head, own)
    head.met = entrance >= 0
    if not head.met:
        return
    own.conversions.tried += 1
    way = _choose_way(head, own, entrance)
    if chain.track_phase:
        chain.phase *= _kink_phase(head, own, way) * _kink_phase(head, own, entrance).conjugate()
    _leave(head, own, forks.op[entrance >> 1], way)
    head.closed = forks.slot[way >> 1] < 0
