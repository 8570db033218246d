"""The cluster move: cover the lines with graphs, and flip each cluster by heat bath.

A cluster whose flip changes the field's energy by ΔE flips with the chance 1 / (1 + e^(βΔE)).
"""

import math

from pmrqmc_core.compiled.jit import inline, kernel
from pmrqmc_core.compiled.rng import bits, uniform
from pmrqmc_core.tempering.run import NEEDS_ROOM, Run

from ...state.kinks import Kinks
from .control import CUTS, FIELD, JOINS, KINKS
from .cover import close_lines
from .forest import Forest, end_node, end_state
from .graphs import graph_kink

_COINS_PER_WORD = 64
_LARGEST_EXPONENT = 700.0
"""Keeps e^(βΔE) inside the range of a float."""
_WORK_PER_GRAPH, _WORK_PER_SUBSPIN, _WORK_PER_UPDATE = 20, 15, 50
"""The counted cost of an update, in about nanoseconds."""


@kernel
def _flip_by_coins(forest: Forest, run: Run) -> None:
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
def _flip_in_field(forest: Forest, run: Run) -> float:
    """Point each node at its root. Return the change of the field's energy if all nodes flipped."""
    parent, flip, cost = forest.parent, forest.flip, forest.cost
    # Parents come before their children, so one pass backwards sums each cluster at its root.
    for node in range(forest.nodes - 1, -1, -1):
        if parent[node] != node:
            cost[parent[node]] += cost[node]
    total = surprise = 0.0
    for node in range(forest.nodes):
        root = parent[node] = parent[parent[node]]
        if root == node:
            change = cost[node]
            cost[node] = 1 / (1 + math.exp(min(run.beta * change, _LARGEST_EXPONENT)))
            flip[node] = uniform(run.rng) < cost[node]
            total += change
            surprise += run.beta * change * (flip[node] - cost[node])
        flip[node], cost[node] = flip[root], cost[root]
    forest.surprise[FIELD] = surprise
    return total


@inline
def _parting_chance(forest: Forest, a: int, b: int) -> float:
    """Return the chance that only one of two nodes flips."""
    chance = 0.5
    if forest.graphs.has_field:
        chance = forest.cost[a] + forest.cost[b] - 2 * forest.cost[a] * forest.cost[b]
    return chance * int(forest.parent[a] != forest.parent[b])


@inline
def _flipped_state(forest: Forest, end: int) -> int:
    return int(end_state(end) ^ forest.flip[end_node(end)])


@kernel
def _read_kinks(forest: Forest, kinks: Kinks) -> None:
    """Write the flipped configuration: a graph is a kink if the states at its two ends differ."""
    graphs, flip = forest.graphs, forest.flip
    for site in range(len(forest.z)):
        start, z = graphs.subspin_start[site], 0
        for subspin in range(start, graphs.subspin_start[site + 1]):
            z += (subspin - start < forest.z[site]) ^ flip[subspin]
        kinks.z[site] = z
    count, last, expected = 0, len(kinks.op) - 1, float(kinks.count)
    for k in range(forest.count):
        lower, upper = forest.lower[k], forest.upper[k]
        before, after = _flipped_state(forest, lower), _flipped_state(forest, upper)
        # If its two nodes part, a graph that was a kink stops being one, and any other becomes one.
        was_kink = end_state(lower) ^ end_state(upper)
        expected += _parting_chance(forest, end_node(lower), end_node(upper)) * (1 - 2 * was_kink)
        # To save a branch, every graph is written, and the next overwrites it unless it is a kink.
        kinks.time[count] = forest.time[k]
        kinks.op[count] = graph_kink(graphs, forest.graph[k], before)
        count = min(count + (before ^ after), last)
    kinks.count, forest.surprise[KINKS] = count, count - expected


@kernel
def flip_clusters(forest: Forest, run: Run, kinks: Kinks) -> None:
    """After the cover, replace the kinks and note the surprises. It needs ``forest.energy``."""
    if run.status == NEEDS_ROOM:
        return
    close_lines(forest, run)
    field_change = 0.0
    if forest.graphs.has_field:
        field_change = _flip_in_field(forest, run)
    else:
        _flip_by_coins(forest, run)
    graphs, drawn = forest.graphs, forest.count + forest.frozen - kinks.count
    fitting = graphs.graph_offset - forest.energy - field_change / 2
    forest.surprise[CUTS] = forest.cuts - run.beta * graphs.cut_rate
    forest.surprise[JOINS] = drawn - run.beta * fitting - forest.surprise[CUTS]
    _read_kinks(forest, kinks)
    run.work += _WORK_PER_GRAPH * (forest.count + forest.frozen)
    run.work += _WORK_PER_SUBSPIN * len(forest.node) + _WORK_PER_UPDATE
    if kinks.count == len(kinks.op) - 1:
        run.status = NEEDS_ROOM
