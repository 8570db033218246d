"""Random choices that several moves share. None depends on the walk."""

from pmrqmc_core.backends.pmr.sampling.tables import shifted
from pmrqmc_core.backends.pmr.walk.walker import Walker
from pmrqmc_core.compiled.jit import inline, kernel
from pmrqmc_core.compiled.rng import Generator, below, uniform
from pmrqmc_core.form.terms import BOSON

_MORE, _MORE_IN_SECTOR = 0.2, 0.6
"""The chance that a source shifts one more site. More jumps farther, but closes less often."""


@kernel
def pick(rng: Generator, count: int) -> int:
    """Return an integer in 0 … count − 1. One shared copy keeps the moves quick to compile."""
    return below(rng, count)


@kernel
def chance(rng: Generator) -> float:
    return uniform(rng)


@inline
def heavy_tailed(rng: Generator) -> int:
    """Return n ≥ 1 with P(n ≥ k) = 1/k."""
    return int(1 / (1 - chance(rng)))


@inline
def draw_reach(chain: Walker) -> int:
    """Return how far from the walk's end a move may act: 0, 1, 3, 7 … up to about 2q."""
    return (1 << pick(chain.run.rng, chain.tuning.scales)) - 1


@inline
def draw_op(chain: Walker) -> int:
    tickets = chain.guide.tickets
    return int(tickets[pick(chain.run.rng, len(tickets))])


@kernel
def draw_source(chain: Walker) -> bool:
    """Give the source random shifts, as likely as their inverse; false if they cancel.

    Any set of shifts can be drawn, so any two states of a sector are one draw apart.
    """
    tables, rng, drawn = chain.tables, chain.run.rng, chain.drawn
    source, sites = tables.permutations, len(drawn)
    first = stop = chain.leg_start[source]
    more = _MORE_IN_SECTOR if len(tables.charge_target) else _MORE
    picks = 0
    while picks == 0 or chance(rng) < more:
        picks += 1
        site = pick(rng, sites)
        dim, listed = tables.dims[site], False
        for leg in range(first, stop):
            listed |= chain.leg_site[leg] == site
        if not listed:
            chain.leg_site[stop] = site
            stop += 1
        size = 1
        if chance(rng) < 0.5:
            size += pick(rng, chain.tuning.stride if dim == BOSON else dim - 1)
        drawn[site] = shifted(drawn[site], size if chance(rng) < 0.5 else -size, dim)
    kept = first
    for leg in range(first, stop):
        site = chain.leg_site[leg]
        if drawn[site]:
            chain.leg_site[kept], chain.leg_shift[kept] = site, drawn[site]
            chain.leg_site[kept + sites], chain.leg_shift[kept + sites] = site, -drawn[site]
            drawn[site] = 0
            kept += 1
    chain.leg_stop[source], chain.leg_stop[source + 1] = kept, kept + sites
    chain.run.work += 25 * picks
    return bool(kept > first)
