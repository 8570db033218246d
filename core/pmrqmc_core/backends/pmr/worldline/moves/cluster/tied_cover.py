"""The cover of the lines under a memory. It is compiled apart, and costs other models nothing."""

from pmrqmc_core.compiled.jit import inline, kernel
from pmrqmc_core.compiled.rng import below
from pmrqmc_core.tempering.run import NEEDS_ROOM, Run

from ...state.kinks import PERIOD, Kinks
from .cover import next_gap, offer_graph, place_kink, start_cover
from .forest import Forest, end_node, end_state, join, line_end
from .offers import Offers, draw_offers, sort_ends

_WORK_PER_END = 30
"""The counted cost, in about nanoseconds."""


@inline
def _meet(forest: Forest, offers: Offers, run: Run, end: int) -> None:
    """Note the node and the state of a random subspin of an end's site."""
    site, starts = offers.site[end], forest.graphs.subspin_start
    size = starts[site + 1] - starts[site]
    subspin = below(run.rng, size) if size > 1 else 0
    offers.found[end] = line_end(forest.node[starts[site] + subspin], int(subspin < forest.z[site]))


@kernel
def _draw_graphs_past_ends(forest: Forest, offers: Offers, run: Run, kinks: Kinks) -> None:
    """As `draw_graphs`, with the ends of the offers met on the way."""
    spacing = start_cover(forest, run, kinks)
    time = k = met = 0
    while forest.count + kinks.count < len(forest.time):
        time += next_gap(run, spacing)
        while min(kinks.time[k], offers.time[offers.order[met]]) < min(time, PERIOD):
            if kinks.time[k] < offers.time[offers.order[met]]:
                place_kink(forest, run, kinks.op[k], kinks.time[k])
                k += 1
            else:
                _meet(forest, offers, run, offers.order[met])
                met += 1
        if time >= PERIOD:
            return
        offer_graph(forest, run, time)
    run.status = NEEDS_ROOM


@kernel
def draw_graphs_and_ties(forest: Forest, offers: Offers, run: Run, kinks: Kinks) -> None:
    """Cover the lines, and join the two nodes of each offered link that is satisfied.

    Ties count as no graphs, and are drawn before the flips, so the surprises keep their mean of 0.
    """
    draw_offers(offers, run)
    sort_ends(offers)
    _draw_graphs_past_ends(forest, offers, run, kinks)
    if run.status == NEEDS_ROOM:
        return
    for k in range(offers.ends // 2):
        one, other = offers.found[2 * k], offers.found[2 * k + 1]
        if end_state(one) ^ end_state(other) == offers.differ[k]:
            join(forest.parent, end_node(one), end_node(other))
    run.work += _WORK_PER_END * offers.ends
