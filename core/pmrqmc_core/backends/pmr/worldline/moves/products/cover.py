"""Cover the lines with vertices in one pass, and join the nodes that must flip together.

Given the lines, the vertices on no kink are a Poisson process of those that fit. A kink has one of
the vertices that can make it from the states before it, with a chance in proportion to its rate.
"""

from pmrqmc_core.backends.pmr.sampling.alias import draw_alias
from pmrqmc_core.compiled.jit import inline
from pmrqmc_core.compiled.rng import below, exponential, uniform
from pmrqmc_core.tempering.run import NEEDS_ROOM, Run

from ...state.kinks import PERIOD, TICK, Kinks
from .graphs import CROSS, CUT, FREEZE, HORIZONTAL
from .web import Web, join, new_node


@inline
def _fits(web: Web, way: int, split: bool) -> bool:
    vertices, wrong = web.vertices, 0
    vertex, mask, states = (
        vertices.way_vertex[way],
        vertices.way_mask[way],
        vertices.way_states[way],
    )
    for graph in range(vertices.graph_start[vertex], vertices.graph_start[vertex + 1]):
        state = web.z[vertices.one[graph]]
        differ = state ^ web.z[vertices.other[graph]]
        wrong |= differ ^ vertices.differ[graph] ^ (mask & (vertices.kind[graph] == CROSS))
        wrong |= (state ^ states) & mask & split
        mask, states = mask >> 1, states >> 1
    return wrong == 0


@inline
def _charge(web: Web, subspin: int, fraction: float) -> None:
    """Add the field's part of a node's cost: at the τ/β of its end, or minus that of its start."""
    change = web.vertices.field[subspin] * (1 - 2 * web.z[subspin])
    web.cost[web.node[subspin]] += change * fraction


@inline
def _charge_graph(web: Web, graph: int, fraction: float) -> None:
    vertices = web.vertices
    if vertices.has_field:
        _charge(web, vertices.one[graph], fraction)
        if vertices.kind[graph] != CUT:
            _charge(web, vertices.other[graph], fraction)


@inline
def _place_graph(web: Web, graph: int, flips: int) -> None:
    vertices, node, z = web.vertices, web.node, web.z
    kind, one, other = vertices.kind[graph], vertices.one[graph], vertices.other[graph]
    lower, beside = node[one], node[other]
    if kind in (HORIZONTAL, FREEZE):
        join(web, lower, beside)
    if kind == CROSS:
        node[one], node[other] = beside, lower
    elif kind != FREEZE:
        node[one] = node[other] = new_node(web)
    z[one], z[other] = z[one] ^ flips, z[other] ^ flips
    web.lower[web.graphs], web.upper[web.graphs] = lower, node[one]
    web.graphs += 1


@inline
def _place(web: Web, way: int, time: int, split: bool) -> None:
    vertices, states = web.vertices, 0
    vertex, mask = vertices.way_vertex[way], vertices.way_mask[way]
    web.time[web.count], web.vertex[web.count], web.mask[web.count] = time, vertex, mask
    first = vertices.graph_start[vertex]
    for graph in range(first, vertices.graph_start[vertex + 1]):
        states |= web.z[vertices.one[graph]] << (graph - first)
        _charge_graph(web, graph, time * TICK)
        _place_graph(web, graph, mask & 1)
        _charge_graph(web, graph, -time * TICK)
        mask >>= 1
    if split:
        web.states[web.count] = states
    web.count += 1


@inline
def _choose_way(web: Web, run: Run, op: int, split: bool) -> int:
    vertices = web.vertices
    first, end = vertices.way_start[op], vertices.way_start[op + 1]
    if end - first == 1:
        return int(first)
    total = 0.0
    for way in range(first, end):
        total += vertices.rate[vertices.way_vertex[way]] * _fits(web, way, split)
        web.running_rate[way - first] = total
    drawn, chosen = uniform(run.rng) * total, first
    for k in range(end - first - 1):
        chosen += web.running_rate[k] <= drawn
    return int(chosen)


@inline
def _open_lines(web: Web, kinks: Kinks) -> None:
    """Set each site's first z subspins, give each the node of its number, and put a kink at β."""
    starts = web.vertices.subspin_start
    web.nodes = web.count = web.graphs = 0
    for site in range(len(kinks.z)):
        for subspin in range(starts[site], starts[site + 1]):
            web.z[subspin] = subspin - starts[site] < kinks.z[site]
            web.node[subspin] = new_node(web)
    kinks.time[kinks.count] = PERIOD


@inline
def _close_lines(web: Web, run: Run, kinks: Kinks) -> None:
    """Join each subspin at β to a random one in the same state at 0: that symmetrises the site."""
    starts, node, z = web.vertices.subspin_start, web.node, web.z
    for site in range(len(kinks.z)):
        next_set, next_clear, end = starts[site], starts[site] + kinks.z[site], starts[site + 1]
        for subspin in range(starts[site], end):
            if end - subspin > 1:
                chosen = subspin + below(run.rng, end - subspin)
                node[subspin], node[chosen] = node[chosen], node[subspin]
                z[subspin], z[chosen] = z[chosen], z[subspin]
            _charge(web, subspin, 1.0)
            join(web, node[subspin], next_set if z[subspin] else next_clear)
            next_set, next_clear = next_set + z[subspin], next_clear + 1 - z[subspin]


@inline
def draw_vertices(web: Web, run: Run, kinks: Kinks, split: bool) -> None:
    """Go from 0 to β, or until the web is full, which the run's status then says.

    ``split`` is ``Vertices.split`` as a constant, so that two-level sites pay nothing for it.
    """
    vertices = web.vertices
    _open_lines(web, kinks)
    spacing, time, k = PERIOD / (vertices.total_rate * run.beta), 0, 0
    while web.count + kinks.count - k < len(web.time):
        time += 2 + int(min(PERIOD, exponential(run.rng) * spacing))
        while kinks.time[k] < min(time, PERIOD):
            _place(web, _choose_way(web, run, kinks.op[k], split), kinks.time[k], split)
            k += 1
        if time >= PERIOD:
            _close_lines(web, run, kinks)
            return
        way = draw_alias(vertices.threshold, vertices.alias, 0, len(vertices.alias), run.rng)
        if _fits(web, way, split):
            _place(web, way, time, split)
    run.status = NEEDS_ROOM
