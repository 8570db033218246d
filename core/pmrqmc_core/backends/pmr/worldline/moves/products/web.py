"""The move's working memory: the vertices in time order, and the nodes that their graphs join."""

import math

import numpy as np

from pmrqmc_core.compiled.jit import Bytes, Ints, Longs, Reals, Struct, inline

from .vertices import Vertices

_SPARE_SIGMAS = 12
"""Room for vertices beyond the mean number offered: memory, against a step that must be redone."""


class Web(Struct):
    vertices: Vertices
    z: Ints
    node: Ints
    """The state of each subspin, and the piece of its line that it is on."""
    parent: Ints
    """A union-find forest of the nodes. A parent is never above its child."""
    cost: Reals
    """The change of the field's energy, averaged over τ, if the node flips."""
    flip: Bytes
    time: Longs
    vertex: Ints
    mask: Bytes
    states: Bytes
    lower: Ints
    upper: Ints
    """For each graph of each vertex in turn, the nodes on its first subspin, before and after."""
    running_rate: Reals
    """Scratch space for the choice among a kink's ways."""
    nodes: int = 0
    count: int = 0
    graphs: int = 0


def empty_web(vertices: Vertices, beta: float, room: int) -> Web:
    subspins, offered = len(vertices.field), vertices.total_rate * beta
    size = int(offered + _SPARE_SIGMAS * math.sqrt(offered)) + room + 1
    graphs = size * vertices.most_graphs
    return Web(
        vertices=vertices,
        z=np.zeros(subspins, np.int32),
        node=np.zeros(subspins, np.int32),
        parent=np.empty(subspins + graphs, np.int32),
        cost=np.empty(subspins + graphs),
        flip=np.empty(subspins + graphs, np.uint8),
        time=np.empty(size, np.int64),
        vertex=np.empty(size, np.int32),
        mask=np.empty(size, np.uint8),
        states=np.empty(size, np.uint8),
        lower=np.empty(graphs, np.int32),
        upper=np.empty(graphs, np.int32),
        running_rate=np.empty(vertices.most_ways),
    )


@inline
def _root(parent: Ints, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@inline
def join(web: Web, a: int, b: int) -> None:
    a, b = _root(web.parent, a), _root(web.parent, b)
    web.parent[max(a, b)] = min(a, b)


@inline
def new_node(web: Web) -> int:
    node = web.nodes
    web.parent[node], web.cost[node], web.nodes = node, 0.0, node + 1
    return node
