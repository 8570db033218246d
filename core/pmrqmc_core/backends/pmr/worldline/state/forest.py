"""What the cluster moves share: graphs, the clusters that they make, and the flips of those.

A site of dimension d is split into d − 1 two-level *subspins*, of which z are set. Graphs (Evertz,
Adv. Phys. 52, 1) cut the subspins' lines into pieces, the *nodes*, and join those into clusters.
A cluster whose flip changes the field's energy by ΔE flips with the chance 1 / (1 + e^(βΔE)).
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pmrqmc_core.compiled.jit import Bytes, Ints, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.rng import bits, exponential, uniform
from pmrqmc_core.tempering.run import Run

from .kinks import PERIOD, Kinks

CROSS, HORIZONTAL, FREEZE, CUT = range(4)
"""The graphs: swap two lines, join them below and above, tie them together, or cut one line."""
CLOSE = 1e-11
"""Relative differences below this are rounding. A larger value would drop real terms of H."""
_SPARE_SIGMAS = 12
"""Standard deviations of spare room. More waste memory; fewer overflow, and the step is redone."""
_COINS_PER_WORD = 64
_LARGEST_EXPONENT = 700.0
"""Keeps e^(βΔE) inside the range of a float."""

_Integers = NDArray[np.integer | np.bool_]


class Forest(Struct):
    """The clusters of one update, as a union-find forest of nodes. Each move adds more fields."""

    node: Ints
    """The node that each subspin is on."""
    nodes: int
    parent: Ints
    """Never above the node itself."""
    cost: Reals
    """The change of the field's energy, averaged over τ, if the node flips. Once the flips are
    chosen, the chance that it had."""
    flip: Bytes


def forest_fields(subspins: int, graphs: int) -> dict[str, Any]:
    """Return the fields of an empty `Forest` with room for so many graphs."""
    return {
        "node": np.zeros(subspins, np.int32),
        "nodes": 0,
        "parent": np.empty(subspins + graphs, np.int32),
        "cost": np.empty(subspins + graphs),
        "flip": np.empty(subspins + graphs, np.uint8),
    }


def poisson_room(mean: float) -> int:
    """Return a count that a Poisson process of this mean all but never passes."""
    return int(mean + _SPARE_SIGMAS * math.sqrt(mean))


@inline
def poisson_gap(run: Run, spacing: float) -> int:
    """Return the ticks to the next event of a Poisson process with this mean spacing."""
    return 2 + int(min(exponential(run.rng) * spacing, PERIOD))


@inline
def _new_node(forest: Forest) -> int:
    node = forest.nodes
    forest.parent[node], forest.cost[node], forest.nodes = node, 0.0, node + 1
    return node


@inline
def start_forest(forest: Forest, kinks: Kinks) -> None:
    """Give each subspin the node of its own number at τ = 0, and end the kinks with a time of β."""
    forest.nodes = 0
    for subspin in range(len(forest.node)):
        forest.node[subspin] = _new_node(forest)
    kinks.time[kinks.count] = PERIOD


@inline
def _root(parent: Ints, node: int) -> int:
    """Take two steps untested: they are usually enough, and cost less than a branch."""
    root = parent[parent[node]]
    while parent[root] != root:
        parent[root] = parent[parent[root]]
        root = parent[root]
    parent[node] = root
    return int(root)


@inline
def join(forest: Forest, a: int, b: int) -> None:
    """Merge the clusters of two nodes, under the lower of their roots."""
    parent = forest.parent
    a, b = _root(parent, a), _root(parent, b)
    parent[max(a, b)] = min(a, b)


@inline
def pass_graph(forest: Forest, kind: int, a: int, b: int) -> tuple[int, int]:
    """Carry the lines of two subspins, which for a cut are one, through a graph to new nodes."""
    node = forest.node
    old_a, old_b = node[a], node[b]
    if kind in (HORIZONTAL, FREEZE):
        join(forest, old_a, old_b)
        if kind == FREEZE:
            return old_a, old_b
    new_a, new_b = old_b, old_a
    if kind != CROSS:
        new_a = new_b = _new_node(forest)
    node[a], node[b] = new_a, new_b
    return new_a, new_b


@kernel
def flip_by_coins(forest: Forest, run: Run) -> None:
    """With no field, flip each cluster by a fair coin. Point each node at its root.

    Every node takes one bit of a random word and then copies its root's, which comes no later.
    That spends more bits than to ask which nodes are roots, and takes no branch.
    """
    parent, flip = forest.parent, forest.flip
    coins = 0
    for node in range(forest.nodes):
        coins = coins >> 1 if node % _COINS_PER_WORD else bits(run.rng)
        root = parent[node] = parent[parent[node]]
        flip[node] = coins & 1
        flip[node] = flip[root]


@kernel
def flip_in_field(forest: Forest, run: Run) -> tuple[float, float]:
    """Flip each cluster by heat bath. Point each node at its root.

    Return Σ ΔE over all clusters, and Σ βΔE over the flipped ones minus its expectation.
    """
    parent, flip, cost = forest.parent, forest.flip, forest.cost
    # Parents come before their children, so one pass backwards sums each cluster at its root.
    for node in range(forest.nodes - 1, -1, -1):
        if parent[node] != node:
            cost[parent[node]] += cost[node]
    total = excess = 0.0
    for node in range(forest.nodes):
        root = parent[node] = parent[parent[node]]
        if root == node:
            change = cost[node]
            cost[node] = 1 / (1 + math.exp(min(run.beta * change, _LARGEST_EXPONENT)))
            flip[node] = uniform(run.rng) < cost[node]
            total += change
            excess += run.beta * change * (flip[node] - cost[node])
        flip[node], cost[node] = flip[root], cost[root]
    return total, excess


@inline
def flip_first_state(forest: Forest, subspin_start: Ints, kinks: Kinks) -> None:
    """Apply the flips to the state at τ = 0, where each site has its set subspins first."""
    for site in range(len(kinks.z)):
        start, z = subspin_start[site], 0
        for subspin in range(start, subspin_start[site + 1]):
            z += (subspin - start < kinks.z[site]) ^ forest.flip[subspin]
        kinks.z[site] = z


def is_curved(table: Reals) -> bool:
    """Whether a table of energies is not linear in some site's z, so no sum over its subspins."""
    bends = (np.abs(np.diff(table, 2, axis)).max(initial=0) for axis in range(table.ndim))
    return bool(max(bends, default=0) > CLOSE * np.abs(table).max())


def is_unfrustrated(one: _Integers, other: _Integers, differ: _Integers, field: Reals) -> bool:
    """Whether one classical state satisfies every bond and field, so that clusters mix well.

    A bond wants its two sites to ``differ``, or to be equal. A field is a bond to one more site.
    """
    ghost, biased = len(field), np.flatnonzero(field)
    one, other = np.r_[one, biased], np.r_[other, np.full(len(biased), ghost)]
    # Link the pairs 2·site + state that a bond allows. No site's two states may end up connected.
    rows, columns = 2 * one, 2 * other + np.r_[differ, field[biased] < 0]
    ends = np.r_[rows, rows ^ 1], np.r_[columns, columns ^ 1]
    links = coo_array((np.ones(2 * len(rows)), ends), shape=(2 * ghost + 2,) * 2)
    labels = connected_components(links, directed=False)[1]
    return bool((labels[::2] != labels[1::2]).all())
