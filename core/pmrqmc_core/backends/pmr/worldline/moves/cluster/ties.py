"""The memory of integrated modes as an Ising coupling between subspins at different times.

A channel that is linear in z is ± the mean of its site's subspins σ = ±1. A link of strength K, as
listed under one of its channels, then gains ½Kσσ′ = |K| · [Kσσ′ > 0] − ½|K|. So it is offered at
the rate |K| to a random subspin at each end, and *ties* their nodes together if Kσσ′ > 0 (Winter,
Rieger, Vojta and Bulla, PRL 102, 030601).
"""

import numpy as np

from pmrqmc_core.backends.pmr.modes.memory import Memory
from pmrqmc_core.backends.pmr.sampling.alias import alias_table
from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct

from ...memory.tables import LinkTables, build_links
from ...state.forest import CLOSE


class Ties(Struct):
    links: LinkTables
    site: Ints
    """Of each channel."""
    slope: Reals
    """Of each channel, ±1."""
    threshold: Longs
    alias: Ints
    """An alias table of the channels, by the total of their links."""
    rate: float


def is_linear(memory: Memory) -> bool:
    """Whether every channel runs straight from −1 to 1, or from 1 to −1."""
    return all(
        np.abs(f[-1] * f - np.linspace(-1, 1, len(f))).max() <= CLOSE for _, f in memory.channels
    )


def build_ties(memory: Memory) -> Ties | None:
    """Return the tables of a linear memory, or None if it has no links."""
    links = build_links(memory)
    if not len(links.other):
        return None
    slope = np.array([channel.values[-1] for channel in memory.channels])
    threshold, alias = alias_table(links.total, np.array([0, len(slope)], np.int32))
    return Ties(
        links=links,
        site=np.array([channel.site for channel in memory.channels]),
        slope=slope,
        threshold=threshold,
        alias=alias,
        rate=float(links.total.sum()),
    )


def tied_sites(ties: Ties) -> Ints:
    """Return a column for each kind of link: its two sites, and whether they should differ."""
    links = ties.links
    channel = np.repeat(np.arange(len(ties.site), dtype=np.int32), np.diff(links.start))
    negative, fresh = links.strength < 0, np.ones(len(channel), np.bool_)
    fresh[1:] = (np.diff(channel) != 0) | (np.diff(links.other) != 0) | np.diff(negative)
    one, other = channel[fresh], links.other[fresh]
    differ = links.strength[fresh] * ties.slope[one] * ties.slope[other] < 0
    return np.array([ties.site[one], ties.site[other], differ], np.int32)
