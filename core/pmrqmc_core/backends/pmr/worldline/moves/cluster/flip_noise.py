"""By how much the flips have moved the couplings' energy from its mean, given the clusters.

With the kinks' own deviation, this is most of the energy's noise: the two are large and nearly
cancel, as the flips turn the whole magnet. Subspins in one cluster keep their product. With no
field, that of any others has the mean 0.

A subspin's *mark* is the `line_end` of its cluster's root, with its state after the flips.
"""

from pmrqmc_core.compiled.jit import inline, kernel

from ...state.forest import CROSS, CUT
from ...state.kinks import TICK, Kinks
from .graph_cover import GraphCover, end_node, end_state, line_end


@inline
def _mark(cover: GraphCover, end: int) -> int:
    return line_end(cover.parent[end_node(end)], end_state(end) ^ cover.flip[end_node(end)])


@inline
def _product(one: int, other: int) -> int:
    """Return the product of two subspins, or 0 within one cluster."""
    return ((one ^ other) > 1) * (1 - 2 * ((one ^ other) & 1))


@inline
def _replace(cover: GraphCover, site: int, old: int, new: int, halves: bool) -> float:
    """Change a mark, and return what that adds to Σ coupling·product.

    Subspins of one site that have the same mark are alike, so any of them will do.
    """
    graphs, starts, total = cover.graphs, cover.graphs.subspin_start, 0.0
    for k in range(graphs.bond_start[site], graphs.bond_start[site + 1]):
        partner, change = graphs.bond_site[k], 0
        for other in range(
            partner if halves else starts[partner], partner + 1 if halves else starts[partner + 1]
        ):
            change += _product(new, cover.mark[other]) - _product(old, cover.mark[other])
        total += graphs.bond_coupling[k] * change
    subspin = site if halves else starts[site]
    while not halves and cover.mark[subspin] != old:
        subspin += 1
    cover.mark[subspin] = new
    return total


@inline
def _changes(cover: GraphCover, halves: bool) -> float:
    graphs, total = cover.graphs, 0.0
    for k in range(cover.count):
        graph, lower, upper = (
            cover.graph[k],
            _mark(cover, cover.lower[k]),
            _mark(cover, cover.upper[k]),
        )
        change, differ = (
            _replace(cover, graphs.one[graph], lower, upper, halves),
            graphs.differ[graph],
        )
        if graphs.kind[graph] == CROSS:
            lower, upper = upper, lower
        if graphs.kind[graph] != CUT:
            change += _replace(cover, graphs.other[graph], lower ^ differ, upper ^ differ, halves)
        total += change * (1 - cover.time[k] * TICK)
    return total


@kernel
def coupling_deviation(cover: GraphCover, kinks: Kinks) -> float:
    """Return its average over τ. The flips are chosen, but ``kinks.z`` does not have them yet."""
    graphs, starts, total = cover.graphs, cover.graphs.subspin_start, 0.0
    for site in range(len(kinks.z)):
        for subspin in range(starts[site], starts[site + 1]):
            state = int(subspin - starts[site] < kinks.z[site])
            cover.mark[subspin] = mark = _mark(cover, line_end(subspin, state))
            for k in range(graphs.bond_start[site], graphs.bond_start[site + 1]):
                partner = graphs.bond_site[k]
                for other in range(starts[partner], starts[partner + 1] * (partner < site)):
                    total += graphs.bond_coupling[k] * _product(mark, cover.mark[other])
    return 0.25 * (total + (_changes(cover, True) if graphs.halves else _changes(cover, False)))
