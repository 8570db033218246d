"""Flip the clusters of a cover, read the kinks back, and note the energy's control variates."""

from pmrqmc_core.compiled.jit import inline, kernel
from pmrqmc_core.tempering.run import NEEDS_ROOM, Run

from ...state.forest import flip_by_coins, flip_first_state, flip_in_field
from ...state.kinks import Kinks
from .cover import close_lines
from .flip_noise import coupling_deviation
from .graph_cover import CUTS, FIELD, JOINS, KINKS, GraphCover, end_node, end_state
from .graphs import graph_kink

_WORK_PER_GRAPH, _WORK_PER_SUBSPIN, _WORK_PER_UPDATE = 20, 15, 50
"""The counted cost of an update, in about nanoseconds."""


@inline
def _parting_chance(cover: GraphCover, a: int, b: int) -> float:
    """Return the chance that only one of two nodes flips."""
    chance = 0.5
    if cover.graphs.has_field:
        chance = cover.cost[a] + cover.cost[b] - 2 * cover.cost[a] * cover.cost[b]
    return chance * int(cover.parent[a] != cover.parent[b])


@inline
def _flipped_state(cover: GraphCover, end: int) -> int:
    return int(end_state(end) ^ cover.flip[end_node(end)])


@kernel
def _read_kinks(cover: GraphCover, kinks: Kinks) -> None:
    """Write the flipped configuration: a graph is a kink if the states at its two ends differ."""
    graphs = cover.graphs
    flip_first_state(cover, graphs.subspin_start, kinks)
    count, last, expected = 0, len(kinks.op) - 1, float(kinks.count)
    for k in range(cover.count):
        lower, upper = cover.lower[k], cover.upper[k]
        before, after = _flipped_state(cover, lower), _flipped_state(cover, upper)
        # If its two nodes part, a graph that was a kink stops being one, and any other becomes one.
        was_kink = end_state(lower) ^ end_state(upper)
        expected += _parting_chance(cover, end_node(lower), end_node(upper)) * (1 - 2 * was_kink)
        # To save a branch, every graph is written, and the next overwrites it unless it is a kink.
        kinks.time[count] = cover.time[k]
        kinks.op[count] = graph_kink(graphs, cover.graph[k], before)
        count = min(count + (before ^ after), last)
    kinks.count, cover.variates[KINKS] = count, count - expected


@kernel
def flip_clusters(cover: GraphCover, run: Run, kinks: Kinks) -> None:
    """Call it once the graphs are drawn and ``cover.energy`` is set."""
    if run.status == NEEDS_ROOM:
        return
    close_lines(cover, run)
    field_change = 0.0
    if cover.graphs.has_field:
        field_change, cover.variates[FIELD] = flip_in_field(cover, run)
    else:
        flip_by_coins(cover, run)
    graphs, drawn = cover.graphs, cover.count + cover.frozen - kinks.count
    fitting = graphs.graph_offset - cover.energy - field_change / 2
    cover.variates[CUTS] = cover.cuts - run.beta * graphs.cut_rate
    cover.variates[JOINS] = drawn - run.beta * fitting - cover.variates[CUTS]
    deviation = coupling_deviation(cover, kinks) if len(cover.mark) else 0.0
    _read_kinks(cover, kinks)
    cover.variates[KINKS] -= run.beta * deviation
    run.work += _WORK_PER_GRAPH * (cover.count + cover.frozen)
    run.work += _WORK_PER_SUBSPIN * len(cover.node) + _WORK_PER_UPDATE
    if kinks.count == len(kinks.op) - 1:
        run.status = NEEDS_ROOM
