"""How the integrated modes' log weight (*gain*) changes if a few sites shift over an interval.

The gain is a quadratic form. So with δf the change of a channel, it changes by the sum over the
moved channels a and their links of strength · ∫ δf_a(τ) ⟨(f_b + δf_b/2)(τ + s)⟩ dτ.
"""

from pmrqmc_core.backends.pmr.sampling.tables import shifted
from pmrqmc_core.compiled.jit import Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine

from ..state.chain import Chain
from ..state.kinks import PERIOD, TICK, wrapped
from .filters import faded
from .tables import ChannelTables, LinkTables, channel_value


class Retardation(Struct):
    channels: ChannelTables
    links: LinkTables


@inline
def _change(chain: Chain, channels: ChannelTables, channel: int, state: int) -> float:
    site = channels.site[channel]
    new = shifted(state, chain.delta[site], chain.tables.dims[site])
    return channel_value(channels, channel, new) - channel_value(channels, channel, state)


@inline
def _next_edge(chain: Chain, time: int) -> tuple[int, bool]:
    """Return when the stretch next starts or ends, and whether it covers the time until then."""
    offset, length = wrapped(time - chain.recall.start), chain.recall.length
    return time - offset + (length if offset < length else PERIOD), offset < length


@kernel
def _overlap(chain: Chain, channels: ChannelTables, a: int, b: int, w: float) -> float:
    """Return ω ∫ x(τ) ⟨y(τ + s)⟩ dτ for x = δf_a, y = f_b + δf_b/2 and w = βω.

    Each of the two has a filter that looks back, as in `memory/filters.py`.
    """
    lines = chain.lines
    here, there = lines.first[channels.site[a]], lines.first[channels.site[b]]
    time, decay = 0, 1.0
    total = back_x = back_y = ahead_x = ahead_y = 0.0
    while time < PERIOD:
        edge, inside = _next_edge(chain, time)
        while lines.time[here + 1] <= time:
            here += 1
        while lines.time[there + 1] <= time:
            there += 1
        until = min(edge, lines.time[there + 1])
        x, y = 0.0, channel_value(channels, b, lines.state[there])
        if inside:
            until = min(until, lines.time[here + 1])
            x = _change(chain, channels, a, lines.state[here])
            y += 0.5 * _change(chain, channels, b, lines.state[there])
        length = w * TICK * (until - time)
        share = faded(length)
        total += x * y * length + 0.5 * share * (x * (back_y - y) + y * (back_x - x))
        back_x, back_y = back_x + (x - back_x) * share, back_y + (y - back_y) * share
        ahead_x, ahead_y = ahead_x + x * decay * share, ahead_y + y * decay * share
        time, decay = until, decay * (1 - share)
        chain.run.work += 20
    return total + 0.5 * (back_x * ahead_y + back_y * ahead_x) / faded(w)


@Routine
def stretch_gain(chain: Chain, own: Retardation) -> None:
    """Set ``Recall.change`` for the proposal in hand."""
    channels, links, change = own.channels, own.links, 0.0
    for k in range(chain.moved_count if chain.run.beta else 0):
        site = chain.moved[k]
        for entry in range(channels.of_site_start[site], channels.of_site_start[site + 1]):
            a = channels.of_site[entry]
            for link in range(links.start[a], links.start[a + 1]):
                omega = links.frequency[link]
                overlap = _overlap(chain, channels, a, links.other[link], chain.run.beta * omega)
                change += links.strength[link] * overlap / omega
    chain.recall.change = change
