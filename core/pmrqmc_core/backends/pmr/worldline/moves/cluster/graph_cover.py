"""The cluster move's working memory: the graphs of one update, and the clusters that they make."""

import numpy as np

from pmrqmc_core.compiled.jit import Ints, Longs, Reals, inline

from ...state.forest import Forest, forest_fields, poisson_room
from .graphs import Graphs

CUTS, JOINS, KINKS, FIELD, VARIATES = range(5)
"""The energy's control variates: the one-site and the two-site graphs that were drawn, and after
the flips the kinks less β times the couplings' energy, and the field's energy. Each is a sum minus
its expectation given all earlier random choices, so they have mean 0 and are uncorrelated."""
_MOST_PARTNERS = 24
"""Subspins that are coupled to a site. With more, the couplings' part costs more than it gains."""


class GraphCover(Forest):
    graphs: Graphs
    z: Ints
    time: Longs
    graph: Ints
    lower: Ints
    upper: Ints
    """For each graph that can be a kink: the `line_end` on its first site, before and after."""
    count: int = 0
    """The graphs that can be kinks."""
    frozen: int = 0
    cuts: int = 0
    """The graphs that only tie two lines together, and the cuts that lie on no kink."""
    energy: float = 0.0
    """The average of D₀ over τ before the move, which the caller keeps up to date."""
    variates: Reals
    mark: Ints
    """For each subspin, as `flip_noise.py` has it. It is empty where that would not pay."""


def empty_cover(graphs: Graphs, beta: float, room: int) -> GraphCover:
    subspins = graphs.subspin_start[-1]
    size = poisson_room(graphs.rate * beta) + room if subspins else 0
    partners = np.diff(graphs.subspin_start)[graphs.bond_site].sum()
    pays = not graphs.has_field and 0 < partners <= _MOST_PARTNERS * len(graphs.field)
    return GraphCover(
        **forest_fields(subspins, size),
        graphs=graphs,
        z=np.zeros(len(graphs.field), np.int32),
        time=np.empty(size, np.int64),
        graph=np.empty(size, np.int32),
        lower=np.empty(size, np.int32),
        upper=np.empty(size, np.int32),
        variates=np.zeros(VARIATES),
        mark=np.zeros(subspins * pays, np.int32),
    )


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
