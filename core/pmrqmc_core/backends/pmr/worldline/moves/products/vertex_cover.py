"""The move's working memory: the vertices in time order, and the nodes that their graphs join."""

import numpy as np

from pmrqmc_core.compiled.jit import Bytes, Ints, Longs, Reals

from ...state.forest import Forest, forest_fields, poisson_room
from .vertices import Vertices


class VertexCover(Forest):
    vertices: Vertices
    z: Ints
    """The state of each subspin."""
    time: Longs
    vertex: Ints
    mask: Bytes
    states: Bytes
    lower: Ints
    upper: Ints
    """For each graph of each vertex in turn, the nodes on its first subspin, before and after."""
    running_rate: Reals
    """Scratch space for the choice among a kink's ways."""
    count: int = 0
    graphs: int = 0


def empty_cover(vertices: Vertices, beta: float, room: int) -> VertexCover:
    subspins, size = len(vertices.field), poisson_room(vertices.total_rate * beta) + room + 1
    graphs = size * vertices.most_graphs
    return VertexCover(
        **forest_fields(subspins, graphs),
        vertices=vertices,
        z=np.zeros(subspins, np.int32),
        time=np.empty(size, np.int64),
        vertex=np.empty(size, np.int32),
        mask=np.empty(size, np.uint8),
        states=np.empty(size, np.uint8),
        lower=np.empty(graphs, np.int32),
        upper=np.empty(graphs, np.int32),
        running_rate=np.empty(vertices.most_ways),
    )
