"""The directed worm: a head that runs along the lines and rewrites them, with no rejections.

It inserts two-site kinks (*hops*) at the rates of `rates.py`, and deletes those that it cancels.
One kind of worm runs from a fixed end, its *tail*, back to it. The other starts and ends at
one-site kinks. A *flight* is the head's run between two events.
"""

from pmrqmc_core.backends.pmr.sampling.tables import function_value, modulus, shifted
from pmrqmc_core.compiled.jit import inline, kernel
from pmrqmc_core.compiled.rng import below, exponential, uniform
from pmrqmc_core.tempering.run import RUNNING

from ...state.chain import Chain, accept, holds, running
from ...state.glue import following_line
from ...state.grid import draw_jitter
from ...state.kinks import PERIOD, TICK, random_time, unit
from ...state.legs import DEFECT
from ...state.lines import (
    insert_leg,
    insert_legs,
    leg_count,
    locate,
    remove_leg,
    remove_legs,
    state_before,
)
from ...state.stretch import clear_proposal, kink_amplitude, kink_ratio, propose
from .channels import ABOVE, PER_ENTRY
from .clock import turned_by_memory
from .ends import FAVOURED, EndEstimator, measure_ends, ticks_to_mark
from .far import NOTHING, TURN, far_event, far_rates
from .rates import (
    Head,
    channel_total,
    find_neighbours,
    head_weight,
    hop_rate,
    own_rate,
    partner_shift,
    rate_mixture,
    read_rates,
    update_rates,
)
from .steering import crosses_origin, in_sector, steer

_ARRIVED, _EVENT, _TURNED, _FAR = range(4)
"""How a flight ends."""


@kernel
def _kink_extras(chain: Chain, head: Head, op: int, time: int, inserted: bool) -> None:
    """Add or remove the other legs and the phase of a kink whose shifting legs are on the lines."""
    lines, legs = chain.lines, chain.legs
    if chain.track_phase:
        below_state = lines.state[head.at]
        if lines.time[head.at + 1] == time:  # the head is below the kink, and is on no line
            lines.state[head.at] = head.hi
        phase = unit(-kink_amplitude(chain, op, time, False))
        lines.state[head.at] = below_state
        chain.phase *= phase if inserted else phase.conjugate()
    first = legs.start[op] + chain.tables.shift_start[op + 1] - chain.tables.shift_start[op]
    if inserted:
        insert_legs(lines, legs, first, legs.stored[op], time)
    else:
        remove_legs(lines, legs, first, legs.stored[op], time)


@inline
def _track(chain: Chain, head: Head, op: int, time: int, inserted: bool) -> None:
    if chain.track_phase or head.channels.any_reads:
        _kink_extras(chain, head, op, time, inserted)


@inline
def _sprout(chain: Chain, head: Head, below_at: int, leg: int) -> None:
    """Put a leg on the head's line, and the head just past it, so that the two cancel."""
    lines, shift = chain.lines, head.channels.shift[head.slot]
    state, dim = lines.state[below_at], chain.tables.dims[head.site]
    at = insert_leg(lines, head.site, below_at, head.time, leg)
    if head.up:
        head.lo, head.hi, head.at = shifted(state, -shift, dim), state, at
        lines.state[at] = head.lo
    else:
        head.lo, head.hi, head.at = state, shifted(state, shift, dim), at - 1
    holds(chain, head.site, max(head.lo, head.hi))


@inline
def _step_off(head: Head) -> None:
    head.time += 1 if head.up else -1


@inline
def _become_leg(chain: Chain, head: Head, leg: int) -> None:
    head.at = insert_leg(chain.lines, head.site, head.at, head.time, leg)
    chain.lines.state[head.at] = head.hi


@inline
def _become_head(chain: Chain, head: Head, site: int, at: int, slot: int) -> None:
    lines = chain.lines
    head.site, head.slot, head.at = site, slot, at - 1
    head.lo, head.hi, head.time = lines.state[at - 1], lines.state[at], lines.time[at]
    remove_leg(lines, site, at)


@kernel
def _hop(chain: Chain, head: Head, channel: int, at: int, total: float, above: float) -> None:
    """Leave a hop behind, and go on from the position ``at`` of the neighbour's line."""
    channels, tables, op = head.channels, chain.tables, head.channels.op[channel]
    there = partner_shift(tables, op, head.site)
    leg = chain.legs.start[op] + there - tables.shift_start[op]
    _become_leg(chain, head, 2 * chain.legs.start[op] + 1 - leg)
    head.up = uniform(chain.run.rng) * total < above
    head.site = channels.neighbour[channel]
    head.slot = channels.opposite[channels.leg_slot[there]]
    _sprout(chain, head, at, leg)
    _track(chain, head, op, head.time, True)
    _step_off(head)
    find_neighbours(chain, head)


@inline
def _hop_or_turn(chain: Chain, head: Head, pick: float) -> None:
    """Act on an event, with ``pick`` uniform below the total rate of hops and turns."""
    channels = head.channels
    first, sign = channels.channel_start[head.slot], 1 if head.up else -1
    count = channels.channel_start[head.slot + 1] - first
    x, y = rate_mixture(head, count, sign)
    k = 0
    for each in range(count):
        pick -= x * own_rate(head, each, sign) + y * channel_total(head, each)
        k += pick >= 0
    if k == count:
        head.up = not head.up
        return
    above = head.rates[PER_ENTRY * k + ABOVE]
    _hop(chain, head, first + k, head.cursor[k], channel_total(head, k), above)


@inline
def _act_from_afar(chain: Chain, head: Head) -> None:
    if head.far_event == TURN:
        head.up = not head.up
        return
    at = locate(chain.lines, head.channels.neighbour[head.far_event], head.time)
    total, above, _ = far_rates(chain, head, head.far_event, at)
    _hop(chain, head, head.far_event, at, total, above)


@inline
def _delete_hop(chain: Chain, head: Head, at: int) -> None:
    """Cancel a hop, go to its other site, and leave in direction σ with probability r(−σ)/T."""
    channels, lines, tables = head.channels, chain.lines, chain.tables
    op, time, site = chain.legs.op[lines.leg[at]], lines.time[at], head.site
    there = partner_shift(tables, op, site)
    other, slot = tables.shift_site[there], channels.leg_slot[there]
    other_at = locate(lines, other, time)
    if head_weight(channels, slot, lines.state[other_at - 1]) == 0:
        head.up = not head.up
        return
    _track(chain, head, op, time, False)
    remove_leg(lines, site, at)
    _become_head(chain, head, other, other_at, slot)
    find_neighbours(chain, head)
    channel, first = channels.leg_channel[there], channels.channel_start[slot]
    if channel >= channels.far.first:
        total, _, drop = far_rates(chain, head, channel, at - 1)
        head.up = uniform(chain.run.rng) * total < hop_rate(total, -drop)
        return
    read_rates(chain, head)
    count, k = channels.channel_start[slot + 1] - first, channel - first
    x, y = rate_mixture(head, count, -1)
    total = channel_total(head, k)
    head.up = uniform(chain.run.rng) * total < x * own_rate(head, k, -1) + y * total


@kernel
def _passing_ratio(chain: Chain, head: Head, at: int, lo: int, hi: int) -> complex:
    """Return the factor on the weight if the head passes a leg and then joins ``lo`` to ``hi``."""
    channels, lines = head.channels, chain.lines
    if min(lo, hi) < 0:
        return 0j
    ratio = head_weight(channels, head.slot, lo) / head_weight(channels, head.slot, head.lo) + 0j
    if ratio == 0:
        return ratio
    if lines.leg[at] == DEFECT:
        after = lo if head.up else head.hi
        old = head_weight(channels, head.tail_slot, lines.state[at])
        return ratio * head_weight(channels, head.tail_slot, after) / old
    shift, below_state = channels.shift[head.slot], lines.state[at - 1]
    clear_proposal(chain)
    propose(chain, head.site, -shift if head.up else shift)
    lines.state[at - 1] = head.hi if head.up else below_state
    ratio *= kink_ratio(chain, lines.leg[at], lines.time[at])
    lines.state[at - 1] = below_state
    return ratio


@inline
def _pass_or_turn(chain: Chain, head: Head, at: int) -> None:
    """Pass a leg with the Metropolis ratio of its amplitude and the head's weight."""
    lines, shift, dim = chain.lines, head.channels.shift[head.slot], chain.tables.dims[head.site]
    if head.up:
        lo, hi = shifted(lines.state[at], -shift, dim), lines.state[at]
    else:
        lo, hi = lines.state[at - 1], shifted(lines.state[at - 1], shift, dim)
    if not holds(chain, head.site, max(lo, hi)):
        return
    if chain.track_phase or not head.channels.regular:
        ratio = _passing_ratio(chain, head, at, lo, hi)
        if uniform(chain.run.rng) >= modulus(ratio):
            head.up = not head.up
            return
        chain.phase *= unit(ratio)
    lines.state[at] = lo if head.up else head.hi
    head.lo, head.hi, head.at = lo, hi, at if head.up else at - 1
    head.time = lines.time[at]
    _step_off(head)


@inline
def _single_strength(chain: Chain, head: Head, op: int, before: int) -> float:
    chain.z[head.site] = before
    return modulus(function_value(chain.tables.amplitudes, op, chain.z))


@inline
def _opening_ratio(chain: Chain, head: Head, op: int) -> float:
    """Return the weight of a head beside the tail, or beside the one-site kink ``op``."""
    channels = head.channels
    weight = head_weight(channels, head.slot, head.lo)
    if op < 0:
        return weight * weight
    legs = chain.legs
    for leg in range(legs.start[op] + 1, legs.start[op + 1]):
        chain.z[legs.site[leg]] = state_before(chain.lines, legs.site[leg], head.time)
    slots = channels.slot_start[head.site + 1] - channels.slot_start[head.site]
    strength = _single_strength(chain, head, op, head.hi)
    return float(weight * strength * slots / channels.single_scale)


@kernel
def _closes(chain: Chain, head: Head, at: int, op: int) -> bool:
    """Cancel the tail or a one-site kink with probability 1/`_opening_ratio`, or else turn."""
    lines = chain.lines
    if uniform(chain.run.rng) * _opening_ratio(chain, head, op) >= 1:
        head.up = not head.up
        return False
    if op >= 0:
        _track(chain, head, op, lines.time[at], False)
    remove_leg(lines, head.site, at)
    return True


@inline
def _meet_leg(chain: Chain, head: Head, at: int) -> bool:
    """Deal with the next leg on the head's own line, and return whether the worm has closed."""
    channels, lines = head.channels, chain.lines
    leg = lines.leg[at]
    op = chain.legs.op[leg] if leg != DEFECT else -1
    if (lines.state[at] == head.lo) if head.up else (lines.state[at - 1] == head.hi):
        if op < 0 or (head.tail_slot < 0 and channels.is_single[op]):
            return _closes(chain, head, at, op)
        if channels.is_hop[op]:
            _delete_hop(chain, head, at)
            return False
    _pass_or_turn(chain, head, at)
    return False


@inline
def _ending_rate(chain: Chain, head: Head) -> float:
    """Return the rate at which a worm with no tail ends by turning its head into a kink."""
    channels = head.channels
    if head.tail_slot >= 0 or channels.single[head.slot] < 0:
        return 0.0
    rate = _single_strength(chain, head, channels.single[head.slot], head.lo)
    rate *= chain.run.beta * channels.single_scale / (leg_count(chain.lines, head.site) + 1)
    return rate / head_weight(channels, head.slot, head.lo)


@inline
def _count_event(chain: Chain, head: Head) -> None:
    head.events += 1
    if head.events > head.deadline:
        chain.abandoned = True


@inline
def _direction(head: Head) -> int:
    return 1 if head.up else -1


@inline
def _moving_rate(head: Head) -> float:
    """Return the summed rate of hops and turns, (T + σΔ)/2, or σΔ if hops cannot take all of Δ."""
    drop = _direction(head) * head.drop
    return max(0.5 * (head.hopping + drop), drop, 0.0)


@inline
def _next_stop(chain: Chain, head: Head, pairs: EndEstimator) -> tuple[int, bool]:
    """Return how long the rates hold, as a time, and whether the head is to be measured there.

    They hold up to the next leg or sentinel on the head's own line, or on a neighbour's.
    """
    sign, own = _direction(head), chain.lines.time[head.at + head.up]
    stop = sign * min(sign * own, sign * head.next_time)
    mark = ticks_to_mark(head, pairs)
    marked = mark <= sign * (stop - head.time)
    return (head.time + sign * mark if marked else stop), marked


@inline
def _fly(chain: Chain, head: Head, rate: float, stop: int) -> int:
    """Move the head to its next event, to where the memory turns it, or to just before ``stop``."""
    run, sign, start = chain.run, _direction(head), head.time
    flight, per_tick = exponential(run.rng), rate * (run.beta * TICK)
    # An event leaves a free tick on each side, for the head to step off to.
    event = flight < per_tick * (sign * (stop - start) - 2)
    head.time = start + sign * (1 + int(flight / per_tick)) if event else stop - sign
    far = len(head.channels.far.rate) > 0
    if far:
        head.far_event = far_event(chain, head, start)
        far = head.far_event != NOTHING
    turned = len(head.clock_rates) > 0 and turned_by_memory(chain, head, start)
    if run.tuning and len(head.excess) and head.tail_slot >= 0:
        steer(chain, head, head.time - start)
    return _TURNED if turned else _FAR if far else _EVENT if event else _ARRIVED


@inline
def _end_as_kink(chain: Chain, head: Head) -> None:
    op = head.channels.single[head.slot]
    _become_leg(chain, head, chain.legs.start[op])
    _track(chain, head, op, head.time, True)


@inline
def _wrap_or_turn(chain: Chain, head: Head) -> None:
    """Take the head across τ = 0 to the other end of its line or its twin, if the sector allows."""
    lines, starts = chain.lines, head.channels.slot_start
    other = following_line(chain.glue, head.site)
    bottom = other if head.up else head.site
    if len(head.excess) and not crosses_origin(chain, head, bottom):
        head.up = not head.up
        return
    lines.state[lines.first[bottom]] = head.lo if head.up else head.hi
    head.site, head.slot = other, head.slot + starts[other] - starts[head.site]
    head.at = lines.first[head.site] if head.up else lines.last[head.site] - 1
    head.time = 0 if head.up else PERIOD - 1
    find_neighbours(chain, head)


@kernel
def _travel(chain: Chain, head: Head, pairs: EndEstimator) -> None:
    """Run the head until the worm closes. Each flight ends in an event, or at the next stop."""
    find_neighbours(chain, head)
    if len(head.clock_rates):
        head.credit = exponential(chain.run.rng)
    if len(head.channels.far.rate):
        head.far_credit = exponential(chain.run.rng)
    passed = False
    while running(chain):
        if passed:
            update_rates(chain, head)
        else:
            _count_event(chain, head)
            read_rates(chain, head)
        passed = False
        moving = _moving_rate(head)
        rate = moving + _ending_rate(chain, head)
        ahead = head.at + head.up
        stop, marked = _next_stop(chain, head, pairs)
        outcome = _fly(chain, head, rate, stop)
        if outcome == _TURNED:
            continue
        if outcome == _FAR:
            _act_from_afar(chain, head)
        elif outcome == _EVENT:
            pick = uniform(chain.run.rng) * rate
            if pick >= moving:
                _end_as_kink(chain, head)
                return
            _hop_or_turn(chain, head, pick)
        elif stop != chain.lines.time[ahead]:  # a neighbour's leg, or a mark
            head.time, passed = stop + _direction(head), head.crowded
            if marked:
                measure_ends(chain, head, pairs)
        elif not 0 <= stop < PERIOD:  # a sentinel
            _wrap_or_turn(chain, head)
        elif _meet_leg(chain, head, ahead):
            return


@inline
def _choose_slot(chain: Chain, head: Head, pairs: EndEstimator) -> bool:
    """Draw a slot of the head's site, or one that can measure. Each slot balances on its own."""
    ends, starts, rng = pairs.ends, head.channels.slot_start, chain.run.rng
    if len(ends.favoured_slot) and uniform(rng) < FAVOURED:
        k = below(rng, len(ends.favoured_slot))
        head.site, head.slot = ends.favoured_site[k], ends.favoured_slot[k]
    else:
        head.slot = starts[head.site] + below(rng, starts[head.site + 1] - starts[head.site])
    if ends.timed:
        pairs.jitter = draw_jitter(ends.grid, rng)
    return bool(head.slot < starts[head.site + 1])


@inline
def _open(chain: Chain, head: Head, pairs: EndEstimator, with_tail: bool) -> bool:
    """Start a head beside a tail or a new one-site kink, with probability `_opening_ratio`."""
    channels, lines = head.channels, chain.lines
    if not _choose_slot(chain, head, pairs):
        return False
    head.time = random_time(chain.run.rng)
    op = -1 if with_tail else channels.single[channels.opposite[head.slot]]
    at, shift = locate(lines, head.site, head.time), channels.shift[head.slot]
    head.lo = shifted(lines.state[at], -shift * head.up, chain.tables.dims[head.site])
    head.hi = shifted(head.lo, shift, chain.tables.dims[head.site])
    if (op < 0 and not with_tail) or min(head.lo, head.hi) < 0:
        return False
    if not accept(chain, head.starts, _opening_ratio(chain, head, op)):
        return False
    _sprout(chain, head, at, DEFECT if with_tail else chain.legs.start[op])
    head.tail_site, head.tail_time = head.site, head.time
    head.tail_slot = head.slot if with_tail else -1
    if not with_tail:
        _track(chain, head, op, head.time, True)
    _step_off(head)
    return chain.run.status == RUNNING


@inline
def _release(chain: Chain, head: Head) -> bool:
    """Turn a random leg of the site into a head, if it is a one-site kink."""
    lines, count = chain.lines, leg_count(chain.lines, head.site)
    if not count:
        return False
    at = lines.first[head.site] + 1 + below(chain.run.rng, count)
    op = chain.legs.op[lines.leg[at]]
    if lines.leg[at] != chain.legs.start[op] or not head.channels.is_single[op]:
        return False
    head.at, head.tail_slot = at, -1
    head.starts.accepted += 1
    _track(chain, head, op, lines.time[at], False)
    _become_head(chain, head, head.site, at, head.channels.leg_slot[chain.tables.shift_start[op]])
    return True


@kernel
def directed_worm(chain: Chain, head: Head, pairs: EndEstimator, with_tail: bool) -> None:
    """Try to start a worm. If it leaves the sector, run more until the walk is back in it."""
    run, head.departure = chain.run, head.events
    while running(chain):
        head.starts.tried += 1
        run.work += 30
        _count_event(chain, head)
        head.site, head.up = below(run.rng, len(chain.z)), uniform(run.rng) < 0.5
        released = not with_tail and uniform(run.rng) < 0.5
        if _release(chain, head) if released else _open(chain, head, pairs, with_tail):
            _travel(chain, head, pairs)
        if in_sector(chain, head):
            break
    for k in range(len(head.area)):
        head.area[k] = head.excess[k] = 0.0
