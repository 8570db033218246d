"""The links of the memory that one cluster update is offered, and the ties that they become."""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.alias import draw_alias
from pmrqmc_core.compiled.jit import Bytes, Ints, Longs, Struct, inline, kernel
from pmrqmc_core.compiled.rng import below, exponential, uniform
from pmrqmc_core.tempering.run import NEEDS_ROOM, Run

from ...memory.tables import draw_link
from ...state.forest import join, poisson_room
from ...state.kinks import PERIOD, wrapped
from ...state.sorting import sort_by_time
from .graph_cover import GraphCover, end_node, end_state, line_end
from .ties import Ties

_WORK_PER_END = 30
"""The counted cost, in about nanoseconds."""


class Offers(Struct):
    """Offer k has the ends 2k and 2k + 1."""

    ties: Ties
    differ: Bytes
    time: Longs
    site: Ints
    found: Ints
    """The `line_end` of the subspin that each end has met."""
    order: Ints
    """The ends by time, and then one more, at β."""
    bucket: Ints
    ends: int = 0
    met: int = 0
    """How many of ``order`` have been met."""


def empty_offers(ties: Ties, beta: float, room: int) -> Offers:
    size = poisson_room(ties.rate * beta) + room
    return Offers(
        ties=ties,
        differ=np.empty(size, np.uint8),
        time=np.empty(2 * size + 1, np.int64),
        site=np.empty(2 * size, np.int32),
        found=np.empty(2 * size, np.int32),
        order=np.empty(2 * size + 1, np.int32),
        bucket=np.empty(2 * size + 1, np.int32),
    )


@kernel
def draw_offers(offers: Offers, run: Run) -> None:
    """Draw the first ends as a Poisson process, and each second end from its link's lag."""
    ties, mean = offers.ties, offers.ties.rate * run.beta
    passed, end = exponential(run.rng), 0
    while passed < mean:
        if end == len(offers.site):
            run.status = NEEDS_ROOM
            break
        channel = draw_alias(ties.threshold, ties.alias, 0, len(ties.alias), run.rng)
        other, lag, strength = draw_link(ties.links, channel, run.beta, run.rng)
        if abs(strength) == 1 or uniform(run.rng) < abs(strength):
            time = wrapped(int(passed / mean * PERIOD))
            offers.time[end], offers.time[end + 1] = time, wrapped(time + lag)
            offers.site[end], offers.site[end + 1] = ties.site[channel], ties.site[other]
            offers.differ[end >> 1] = strength * ties.slope[channel] * ties.slope[other] < 0
            end += 2
        passed += exponential(run.rng)
    sort_by_time(offers.time, end, offers.order, offers.bucket)
    offers.ends, offers.met, offers.order[end], offers.time[end] = end, 0, end, PERIOD


@inline
def meet_ends(cover: GraphCover, offers: Offers, run: Run, until: int) -> None:
    """At each end before a time, note the node and the state of a random subspin of its site."""
    while offers.time[offers.order[offers.met]] < until:
        end, starts = offers.order[offers.met], cover.graphs.subspin_start
        site = offers.site[end]
        size = starts[site + 1] - starts[site]
        subspin = below(run.rng, size) if size > 1 else 0
        state = int(subspin < cover.z[site])
        offers.found[end] = line_end(cover.node[starts[site] + subspin], state)
        offers.met += 1


@kernel
def tie_offers(cover: GraphCover, offers: Offers, run: Run) -> None:
    """Join the two nodes of each offered link that is satisfied.

    Ties count as no graphs, and come before the flips, so the control variates keep a mean of 0.
    """
    if run.status == NEEDS_ROOM:
        return
    for k in range(offers.ends // 2):
        one, other = offers.found[2 * k], offers.found[2 * k + 1]
        if end_state(one) ^ end_state(other) == offers.differ[k]:
            join(cover, end_node(one), end_node(other))
    run.work += _WORK_PER_END * offers.ends
