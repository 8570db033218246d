"""The cluster move's working memory.

Graphs cut the subspins' lines into pieces, the *nodes*. A cluster is a tree of nodes, in a
union-find forest.
"""

import math

import numpy as np

from pmrqmc_core.compiled.jit import Bytes, Ints, Longs, Reals, Struct, inline

from .control import SURPRISES
from .graphs import Graphs

SPARE_SIGMAS = 12
"""Room for graphs beyond the mean number offered: memory, against a step that must be redone."""


class Forest(Struct):
    graphs: Graphs
    z: Ints
    node: Ints
    """The node that each subspin is on."""
    parent: Ints
    """Never above the node itself."""
    cost: Reals
    """The change of the field's energy, averaged over τ, if the node flips. Once the flips are
    chosen, the chance that it had."""
    flip: Bytes
    time: Longs
    graph: Ints
    lower: Ints
    upper: Ints
    """For each graph that can be a kink: the `line_end` on its first site, before and after."""
    nodes: int = 0
    count: int = 0
    """The graphs that can be kinks."""
    frozen: int = 0
    cuts: int = 0
    """The graphs that only tie two lines together, and the cuts that lie on no kink."""
    energy: float = 0.0
    """The average of D₀ over τ before the move, which the caller keeps up to date."""
    surprise: Reals


def empty_forest(graphs: Graphs, beta: float, room: int) -> Forest:
    subspins, drawn = graphs.subspin_start[-1], graphs.rate * beta
    size = int(drawn + SPARE_SIGMAS * math.sqrt(drawn)) + room if subspins else 0
    return Forest(
        graphs=graphs,
        z=np.zeros(len(graphs.field), np.int32),
        node=np.zeros(subspins, np.int32),
        parent=np.empty(subspins + size, np.int32),
        cost=np.empty(subspins + size),
        flip=np.empty(subspins + size, np.uint8),
        time=np.empty(size, np.int64),
        graph=np.empty(size, np.int32),
        lower=np.empty(size, np.int32),
        upper=np.empty(size, np.int32),
        surprise=np.zeros(SURPRISES),
    )


@inline
def _root(parent: Ints, node: int) -> int:
    """Take the first steps blindly: they are usually enough, and cheaper than a wrong guess."""
    root = parent[parent[parent[node]]]
    while parent[root] != root:
        parent[root] = parent[parent[root]]
        root = parent[root]
    parent[node] = root
    return int(root)


@inline
def join(parent: Ints, a: int, b: int) -> None:
    """Merge the clusters of two nodes, under the lower of their roots."""
    a, b = _root(parent, a), _root(parent, b)
    parent[max(a, b)] = min(a, b)


@inline
def line_end(node: int, state: int) -> int:
    """Pack a node and its state, 0 or 1, into one integer."""
    return 2 * node + state


@inline
def end_node(end: int) -> int:
    return end >> 1


@inline
def end_state(end: int) -> int:
    return end & 1
