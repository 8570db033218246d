"""Flip the clusters of a cover, which keeps the weight of every vertex, and read the kinks back."""

from pmrqmc_core.compiled.jit import inline
from pmrqmc_core.tempering.run import NEEDS_ROOM, Run

from ...state.forest import flip_by_coins, flip_first_state, flip_in_field
from ...state.kinks import Kinks
from .vertex_cover import VertexCover
from .vertices import NO_KINK

_WORK_PER_GRAPH, _WORK_PER_SITE, _WORK_PER_UPDATE = 35, 10, 50
"""The counted cost of an update, in about nanoseconds."""


@inline
def _read_kinks(cover: VertexCover, kinks: Kinks, split: bool) -> None:
    """A graph's bit of the mask changes if only one of the nodes below and above it flips."""
    vertices, flip = cover.vertices, cover.flip
    flip_first_state(cover, vertices.subspin_start, kinks)
    count, graph, last = 0, 0, len(kinks.op) - 1
    for k in range(cover.count):
        vertex, mask, states = cover.vertex[k], cover.mask[k], cover.states[k]
        size = vertices.graph_start[vertex + 1] - vertices.graph_start[vertex]
        for bit in range(size):
            mask ^= (flip[cover.lower[graph]] ^ flip[cover.upper[graph]]) << bit
            states ^= flip[cover.lower[graph]] << bit
            graph += 1
        # To save a branch, every vertex is written, and the next overwrites it unless it is a kink.
        op = vertices.op[vertices.op_start[vertex] + mask + split * (states << size)]
        kinks.time[count], kinks.op[count] = cover.time[k], op
        count = min(count + (op != NO_KINK), last)
    kinks.count = count


@inline
def flip_clusters(cover: VertexCover, run: Run, kinks: Kinks, split: bool) -> None:
    if run.status == NEEDS_ROOM:
        return
    if cover.vertices.has_field:
        flip_in_field(cover, run)
    else:
        flip_by_coins(cover, run)
    _read_kinks(cover, kinks, split)
    run.work += _WORK_PER_GRAPH * cover.graphs + _WORK_PER_SITE * len(cover.z) + _WORK_PER_UPDATE
    if kinks.count == len(kinks.op) - 1:
        run.status = NEEDS_ROOM
