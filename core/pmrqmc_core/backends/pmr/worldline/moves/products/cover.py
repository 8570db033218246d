"""Cover the lines with vertices in one pass, and join the nodes that must flip together.

Given the lines, the vertices on no kink are a Poisson process of those that fit. A kink has one of
the vertices that can make it from the states before it, with a chance in proportion to its rate.
"""

from pmrqmc_core.backends.pmr.sampling.alias import draw_alias
from pmrqmc_core.compiled.jit import inline
from pmrqmc_core.compiled.rng import below, uniform
from pmrqmc_core.tempering.run import NEEDS_ROOM, Run

from ...state.forest import CROSS, CUT, join, pass_graph, poisson_gap, start_forest
from ...state.kinks import PERIOD, TICK, Kinks
from .vertex_cover import VertexCover


@inline
def _fits(cover: VertexCover, way: int, split: bool) -> bool:
    vertices, wrong = cover.vertices, 0
    vertex, mask = vertices.way_vertex[way], vertices.way_mask[way]
    states = vertices.way_states[way]
    for graph in range(vertices.graph_start[vertex], vertices.graph_start[vertex + 1]):
        state = cover.z[vertices.one[graph]]
        differ = state ^ cover.z[vertices.other[graph]]
        wrong |= differ ^ vertices.differ[graph] ^ (mask & (vertices.kind[graph] == CROSS))
        wrong |= (state ^ states) & mask & split
        mask, states = mask >> 1, states >> 1
    return wrong == 0


@inline
def _charge(cover: VertexCover, subspin: int, fraction: float) -> None:
    """Add the field's part of a node's cost: at the τ/β of its end, or minus that of its start."""
    change = cover.vertices.field[subspin] * (1 - 2 * cover.z[subspin])
    cover.cost[cover.node[subspin]] += change * fraction


@inline
def _charge_graph(cover: VertexCover, graph: int, fraction: float) -> None:
    vertices = cover.vertices
    if vertices.has_field:
        _charge(cover, vertices.one[graph], fraction)
        if vertices.kind[graph] != CUT:
            _charge(cover, vertices.other[graph], fraction)


@inline
def _place_graph(cover: VertexCover, graph: int, flips: int) -> None:
    vertices, node, z = cover.vertices, cover.node, cover.z
    kind, one, other = vertices.kind[graph], vertices.one[graph], vertices.other[graph]
    lower = node[one]
    upper = pass_graph(cover, kind, one, other)[0]
    z[one], z[other] = z[one] ^ flips, z[other] ^ flips
    cover.lower[cover.graphs], cover.upper[cover.graphs] = lower, upper
    cover.graphs += 1


@inline
def _place(cover: VertexCover, way: int, time: int, split: bool) -> None:
    vertices, states = cover.vertices, 0
    vertex, mask = vertices.way_vertex[way], vertices.way_mask[way]
    cover.time[cover.count], cover.vertex[cover.count], cover.mask[cover.count] = time, vertex, mask
    first = vertices.graph_start[vertex]
    for graph in range(first, vertices.graph_start[vertex + 1]):
        states |= cover.z[vertices.one[graph]] << (graph - first)
        _charge_graph(cover, graph, time * TICK)
        _place_graph(cover, graph, mask & 1)
        _charge_graph(cover, graph, -time * TICK)
        mask >>= 1
    if split:
        cover.states[cover.count] = states
    cover.count += 1


@inline
def _choose_way(cover: VertexCover, run: Run, op: int, split: bool) -> int:
    vertices = cover.vertices
    first, end = vertices.way_start[op], vertices.way_start[op + 1]
    if end - first == 1:
        return int(first)
    total = 0.0
    for way in range(first, end):
        total += vertices.rate[vertices.way_vertex[way]] * _fits(cover, way, split)
        cover.running_rate[way - first] = total
    drawn, chosen = uniform(run.rng) * total, first
    for k in range(end - first - 1):
        chosen += cover.running_rate[k] <= drawn
    return int(chosen)


@inline
def _open_lines(cover: VertexCover, kinks: Kinks) -> None:
    """Set each site's first z subspins."""
    starts = cover.vertices.subspin_start
    start_forest(cover, kinks)
    cover.count = cover.graphs = 0
    for site in range(len(kinks.z)):
        for subspin in range(starts[site], starts[site + 1]):
            cover.z[subspin] = subspin - starts[site] < kinks.z[site]


@inline
def _close_lines(cover: VertexCover, run: Run, kinks: Kinks) -> None:
    """Join each subspin at β to a random one in the same state at 0: that symmetrises the site."""
    starts, node, z = cover.vertices.subspin_start, cover.node, cover.z
    for site in range(len(kinks.z)):
        next_set, next_clear, end = starts[site], starts[site] + kinks.z[site], starts[site + 1]
        for subspin in range(starts[site], end):
            if end - subspin > 1:
                chosen = subspin + below(run.rng, end - subspin)
                node[subspin], node[chosen] = node[chosen], node[subspin]
                z[subspin], z[chosen] = z[chosen], z[subspin]
            _charge(cover, subspin, 1.0)
            join(cover, node[subspin], next_set if z[subspin] else next_clear)
            next_set, next_clear = next_set + z[subspin], next_clear + 1 - z[subspin]


@inline
def draw_vertices(cover: VertexCover, run: Run, kinks: Kinks, split: bool) -> None:
    """Go from 0 to β, or until the cover is full, which the run's status then says.

    ``split`` is ``Vertices.split`` as a constant, so that two-level sites pay nothing for it.
    """
    vertices = cover.vertices
    _open_lines(cover, kinks)
    spacing, time, k = PERIOD / (vertices.total_rate * run.beta), 0, 0
    while cover.count + kinks.count - k < len(cover.time):
        time += poisson_gap(run, spacing)
        while kinks.time[k] < min(time, PERIOD):
            _place(cover, _choose_way(cover, run, kinks.op[k], split), kinks.time[k], split)
            k += 1
        if time >= PERIOD:
            _close_lines(cover, run, kinks)
            return
        way = draw_alias(vertices.threshold, vertices.alias, 0, len(vertices.alias), run.rng)
        if _fits(cover, way, split):
            _place(cover, way, time, split)
    run.status = NEEDS_ROOM
