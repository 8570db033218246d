"""Cover the subspins' lines with graphs, and join the nodes that must flip together.

One pass in time order puts a graph on every kink, and offers more at the times of a Poisson
process. A site keeps its set subspins first, so its state z alone says which are set.

To save calls to the generator, one random word is cut into several *draws*. A draw of n bits is the
fraction draw / 2ⁿ, which `_pick` turns into a choice.
"""

from pmrqmc_core.backends.pmr.sampling.alias import THRESHOLD_BITS
from pmrqmc_core.compiled.jit import inline, kernel
from pmrqmc_core.compiled.rng import below, bits, high_bits, uniform
from pmrqmc_core.tempering.run import NEEDS_ROOM, Run

from ...state.forest import CROSS, CUT, FREEZE, join, pass_graph, poisson_gap, start_forest
from ...state.kinks import PERIOD, TICK, Kinks, copy_state
from .graph_cover import GraphCover, line_end
from .graphs import kink_graph, lowers_one, lowers_other
from .offers import Offers, meet_ends

_KINK_BITS = 24
"""Of the draw for each of a kink's subspins. Both come from one word."""
_GRAPH_BITS, _ONE_BITS = 38, 26
"""An offer's first word: the top bits pick among the many graphs, the rest among a few subspins."""
_OTHER_BITS = 64 - THRESHOLD_BITS
"""Its second word: the top bits pick the other subspin, and the rest meet the alias threshold."""
_LEAST_RATE = 1e-200
"""Keeps the mean spacing of the offers finite where there are no graphs to offer."""


@inline
def _low_bits(word: int, count: int) -> int:
    return word & ((1 << count) - 1)


@inline
def _pick(draw: int, draw_bits: int, count: int) -> int:
    """Return an integer in 0 … count − 1, from a draw of so many bits."""
    return draw * count >> draw_bits


@inline
def _charge(cover: GraphCover, node: int, site: int, state: int, fraction: float) -> None:
    """Add the field's part of a node's cost: at the τ/β of its end, or minus that of its start."""
    cover.cost[node] += cover.graphs.field[site] * (1 - 2 * state) * fraction


@inline
def _place(cover: GraphCover, graph: int, time: int, a: int, b: int, state: int, kink: int) -> None:
    """Put a graph on the subspins a and b, where a is in ``state`` just before it.

    ``kink`` is 1 if the graph lies on a kink, which flips both subspins, and 0 if not.
    """
    graphs, node = cover.graphs, cover.node
    kind, old_a, old_b = graphs.kind[graph], node[a], node[b]
    new_a, new_b = pass_graph(cover, kind, a, b)
    if kind == FREEZE:
        cover.frozen += 1
        return
    k = cover.count
    cover.time[k], cover.graph[k] = time, graph
    cover.lower[k], cover.upper[k] = line_end(old_a, state), line_end(new_a, state ^ kink)
    cover.count = k + 1
    if graphs.has_field:
        fraction = time * TICK
        _charge(cover, old_a, graphs.one[graph], state, fraction)
        _charge(cover, new_a, graphs.one[graph], state ^ kink, -fraction)
        if kind != CUT:
            # Now the state of b. For a cross, ``differ`` holds off a kink, and is reversed on one.
            state ^= graphs.differ[graph] ^ (kink & (kind == CROSS))
            _charge(cover, old_b, graphs.other[graph], state, fraction)
            _charge(cover, new_b, graphs.other[graph], state ^ kink, -fraction)


@inline
def _take_subspin(cover: GraphCover, site: int, lowers: int, draw: int) -> int:
    """Flip a random subspin of a site, and return its place.

    It first trades places with the one at the edge between the set subspins and the clear ones.
    """
    if cover.graphs.halves:
        cover.z[site] = 1 - lowers
        return site
    start, z = cover.graphs.subspin_start[site], cover.z[site]
    size = cover.graphs.subspin_start[site + 1] - start
    edge = start + z - lowers
    if size > 1:
        chosen = start + (
            _pick(draw, _KINK_BITS, z) if lowers else z + _pick(draw, _KINK_BITS, size - z)
        )
        cover.node[edge], cover.node[chosen] = cover.node[chosen], cover.node[edge]
    cover.z[site] = z + 1 - 2 * lowers
    return int(edge)


@inline
def _place_kink(cover: GraphCover, run: Run, op: int, time: int) -> None:
    """Choose the subspins that a kink flips, and one of the graphs that allow it."""
    graphs = cover.graphs
    one, other = graphs.op_one[op], graphs.op_other[op]
    word = 0 if graphs.halves else bits(run.rng)
    lowers = lowers_one(graphs, op, cover.z[one])
    a = b = _take_subspin(cover, one, lowers, _low_bits(word, _KINK_BITS))
    differ = coin = 0
    if other >= 0:
        also, odds = lowers_other(graphs, op, cover.z[other]), graphs.op_odds[op]
        b = _take_subspin(cover, other, also, _low_bits(word >> _KINK_BITS, _KINK_BITS))
        differ, coin = lowers ^ also, int(uniform(run.rng) < odds) if 0 < odds < 1 else int(odds)
    _place(cover, kink_graph(graphs, op, differ, coin), time, a, b, lowers, 1)


@inline
def _offer_graph(cover: GraphCover, run: Run, time: int) -> None:
    """Draw a graph by its rate and two random subspins, and place it if they fit."""
    graphs, word = cover.graphs, bits(run.rng)
    graph, more = _pick(high_bits(word, _GRAPH_BITS), _GRAPH_BITS, len(graphs.alias)), 0
    if not (graphs.halves and graphs.even):
        more = bits(run.rng)
        kept = _low_bits(more, THRESHOLD_BITS) < graphs.threshold[graph]
        graph = graph if kept else graphs.alias[graph]
    a, b = int(graphs.one[graph]), int(graphs.other[graph])
    one, other = a, b
    state, other_state = int(cover.z[one]), int(cover.z[other])
    if not graphs.halves:
        starts = graphs.subspin_start
        a = b = _pick(_low_bits(word, _ONE_BITS), _ONE_BITS, starts[one + 1] - starts[one])
        if one != other:
            b = _pick(high_bits(more, _OTHER_BITS), _OTHER_BITS, starts[other + 1] - starts[other])
        state, other_state = int(a < state), int(b < other_state)
        a, b = starts[one] + a, starts[other] + b
    if state ^ other_state == graphs.differ[graph]:
        cover.cuts += one == other
        _place(cover, graph, time, a, b, state, 0)


@kernel
def draw_graphs(cover: GraphCover, offers: Offers | None, run: Run, kinks: Kinks) -> None:
    """Go from 0 to β, or until the cover is full, which the run's status then says.

    The ends of ``offers`` are met on the way. For None, that code is not even compiled.
    """
    copy_state(kinks, cover.z)
    start_forest(cover, kinks)
    cover.count = cover.frozen = cover.cuts = time = k = 0
    spacing = PERIOD / max(cover.graphs.rate * run.beta, _LEAST_RATE)
    while cover.count + kinks.count < len(cover.time):
        time += poisson_gap(run, spacing)
        while kinks.time[k] < min(time, PERIOD):
            if offers is not None:
                meet_ends(cover, offers, run, kinks.time[k] + 1)
            _place_kink(cover, run, kinks.op[k], kinks.time[k])
            k += 1
        if offers is not None:
            meet_ends(cover, offers, run, min(time, PERIOD))
        if time >= PERIOD:
            return
        _offer_graph(cover, run, time)
    run.status = NEEDS_ROOM


@kernel
def close_lines(cover: GraphCover, run: Run) -> None:
    """Join each subspin at β to a random one in the same state at 0: that symmetrises the site."""
    graphs, node = cover.graphs, cover.node
    for site in range(len(cover.z)):
        start, end = graphs.subspin_start[site], graphs.subspin_start[site + 1]
        edge = start + cover.z[site]
        for subspin in range(start, end):
            left = (edge if subspin < edge else end) - subspin
            if left > 1:
                chosen = subspin + below(run.rng, left)
                node[subspin], node[chosen] = node[chosen], node[subspin]
            _charge(cover, node[subspin], site, subspin < edge, 1.0)
            join(cover, node[subspin], subspin)
