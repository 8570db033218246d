"""Bounces of the worm's head off a retarded interaction, at a cost independent of the modes.

A head that changes the function f_a by Δf adds Δf · strength · ⟨f_b(τ + s)⟩ to the log weight per
unit of time, for each link of `modes/links.py`. As in event-chain Monte Carlo, each link and lag is
a separate factor, which turns the head back at the rate max(0, −Δf · strength · f_b). The rates of
the two directions then differ by the slope of the log weight, as balance requires. They are drawn
by thinning a Poisson process, the *clock*, of rate |Δf| · Σ |strength|.

The lags s and −s count as one factor. So the two sides of the head's own step cancel, and a fast
mode seldom turns it. A rejected tick is not counted as an event of the worm: the reverse path would
not have as many, and `state/undo.py` needs equal counts.
"""

import numpy as np

from pmrqmc_core.backends.pmr.modes.memory import Memory
from pmrqmc_core.compiled.jit import Reals, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.compiled.rng import exponential, uniform

from ...memory.tables import ChannelTables, LinkTables, channel_value, draw_link
from ...state.chain import Chain
from ...state.hook import call
from ...state.kinks import TICK, wrapped
from ...state.lines import locate
from .channels import Channels
from .rates import Head


class MemoryClock(Struct):
    chain: Chain
    channels: ChannelTables
    links: LinkTables


def clock_rates(memory: Memory, links: LinkTables, channels: Channels) -> Reals:
    """Return Σ |Δf| · Σ |strength| over a site's channels, laid out as ``Channels.weight``."""
    rates = np.zeros(len(channels.weight))
    for (site, values), total in zip(memory.channels, links.total, strict=True):
        for slot in range(channels.slot_start[site], channels.slot_start[site + 1]):
            change = values - np.roll(values, -channels.shift[slot])
            rates[channels.head_start[slot] : channels.head_start[slot + 1]] += total * abs(change)
    return rates


@inline
def _rate(head: Head) -> float:
    return float(head.clock_rates[head.channels.head_start[head.slot] + head.lo])


@inline
def turned_by_memory(chain: Chain, head: Head, start: int) -> bool:
    """Run the clock over a flight from ``start``. If it turns the head, move that back to there."""
    head.credit -= _rate(head) * (chain.run.beta * TICK) * abs(head.time - start)
    if head.credit >= 0:
        return False
    up, head.flight_start = head.up, start
    call(head.clock)
    return head.up != up


@inline
def _read(head: Head, clock: MemoryClock, channel: int, time: int) -> float:
    """Return a channel's value. The lines do not hold the state just above the head."""
    lines = clock.chain.lines
    at = locate(lines, clock.channels.site[channel], time)
    state = head.hi if at == head.at and time > head.time else lines.state[at]
    return channel_value(clock.channels, channel, state)


@inline
def _draw_channel(head: Head, clock: MemoryClock) -> tuple[int, float]:
    """Return a channel of the head's site by its share of the rate, and f(lo) − f(hi)."""
    channels = clock.channels
    first, end = channels.of_site_start[head.site], channels.of_site_start[head.site + 1]
    pick = uniform(clock.chain.run.rng) * _rate(head) if end - first > 1 else 0.0
    for k in range(first, end):
        channel = channels.of_site[k]
        drop = channel_value(channels, channel, head.lo) - channel_value(channels, channel, head.hi)
        pick -= abs(drop) * clock.links.total[channel]
        if pick < 0:
            return channel, drop
    return -1, 0.0


@kernel
def _turns(head: Head, clock: MemoryClock) -> bool:
    """Draw a link and a lag, and turn with max(0, −Δf · strength · f_b)/|Δf|."""
    run, links = clock.chain.run, clock.links
    run.work += 50
    channel, drop = _draw_channel(head, clock)
    if channel < 0:
        return False
    other, lag, strength = draw_link(links, channel, run.beta, run.rng)
    felt = _read(head, clock, other, wrapped(head.time + lag))
    felt += _read(head, clock, other, wrapped(head.time - lag))
    loss = 0.5 * strength * (-felt if (drop > 0) == head.up else felt)
    return bool(uniform(run.rng) < loss)


@Routine
def run_clock(head: Head, clock: MemoryClock) -> None:
    """Try the ticks of a flight in turn. −``credit`` is the rate integrated past the next one."""
    run, end, sign = clock.chain.run, head.time, 1 if head.up else -1
    per_tick, flown = _rate(head) * (run.beta * TICK), abs(end - head.flight_start)
    while head.credit < 0:
        head.time = end - sign * min(int(-head.credit / per_tick), flown)
        if _turns(head, clock):
            head.up, head.credit = not head.up, exponential(run.rng)
            return
        head.credit += exponential(run.rng)
    head.time = end
