"""The retarded interaction of `modes/links.py` as flat tables, and the drawing of one term."""

import math

import numpy as np

from pmrqmc_core.backends.pmr.modes.bundles import bundles_of
from pmrqmc_core.backends.pmr.modes.links import links_of
from pmrqmc_core.backends.pmr.modes.memory import Memory
from pmrqmc_core.backends.pmr.sampling.alias import alias_table, draw_alias
from pmrqmc_core.backends.pmr.sampling.tables import ragged
from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct, inline
from pmrqmc_core.compiled.rng import Generator, exponential, uniform
from pmrqmc_core.form.states import containing

from ..state.kinks import PERIOD


class ChannelTables(Struct):
    site: Ints
    value_start: Ints
    value: Reals
    """Each channel's function of its site's state."""
    of_site_start: Ints
    of_site: Ints
    """The channels of each site."""


class LinkTables(Struct):
    """See `modes/links.py`."""

    start: Ints
    other: Ints
    frequency: Reals
    strength: Reals
    bundle_start: Ints
    link_start: Ints
    envelope: Reals
    bound: Reals
    """See `modes/bundles.py`."""
    threshold: Longs
    alias: Ints
    """An alias table of each channel's bundles, by their bounds."""
    total: Reals
    """For each channel, the sum of those bounds."""


def build_channel_tables(memory: Memory, sites: int) -> ChannelTables:
    of_site_start, of_site = ragged(containing(([c.site] for c in memory.channels), sites))
    return ChannelTables(
        site=np.array([channel.site for channel in memory.channels]),
        value_start=np.cumsum([0, *(len(channel.values) for channel in memory.channels)]),
        value=np.concatenate([[], *(channel.values for channel in memory.channels)]),
        of_site_start=of_site_start,
        of_site=of_site,
    )


def build_links(memory: Memory) -> LinkTables:
    links = links_of(memory)
    bundles = bundles_of(links)
    threshold, alias = alias_table(bundles.bound, bundles.bundle_start)
    owner = np.repeat(np.arange(len(memory.channels)), np.diff(bundles.bundle_start))
    total = np.bincount(owner, bundles.bound, len(memory.channels)).astype(np.float64)
    return LinkTables(
        **links._asdict(), **bundles._asdict(), threshold=threshold, alias=alias, total=total
    )


@inline
def channel_value(channels: ChannelTables, channel: int, state: int) -> float:
    return float(channels.value[channels.value_start[channel] + state])


@inline
def draw_link(
    links: LinkTables, channel: int, beta: float, rng: Generator
) -> tuple[int, int, float]:
    """Draw one of a channel's bundles by its bound, and a lag.

    Return the partner channel, the lag in ticks modulo the period, and the bundle's strength at
    that lag over its bound, which lies between −1 and 1.
    """
    starts = links.bundle_start
    bundle = draw_alias(links.threshold, links.alias, starts[channel], starts[channel + 1], rng)
    first, end, decay = links.link_start[bundle], links.link_start[bundle + 1], exponential(rng)
    strength = links.strength[first]
    if end - first > 1:
        strength = 0.0
        for link in range(first, end):
            ratio = links.frequency[link] / links.envelope[bundle]
            strength += links.strength[link] * ratio * math.exp(decay * (1 - ratio))
    lag = decay / (beta * links.envelope[bundle])
    ticks = int((lag - int(lag)) * PERIOD)
    ticks = (ticks if uniform(rng) < 0.5 else -ticks) & (PERIOD - 1)
    return links.other[first], ticks, strength / links.bound[bundle]
