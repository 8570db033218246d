"""Flip each cluster of a web by heat bath, and read the kinks back.

Every vertex keeps its weight. So a cluster whose flip changes the field's energy by ΔE flips with
the chance 1 / (1 + e^(βΔE)).
"""

import math

from pmrqmc_core.compiled.jit import inline, kernel
from pmrqmc_core.compiled.rng import bits, uniform
from pmrqmc_core.tempering.run import NEEDS_ROOM, Run

from ...state.kinks import Kinks
from .vertices import NO_KINK
from .web import Web

_COINS_PER_WORD = 64
_LARGEST_EXPONENT = 700.0
"""Keeps e^(βΔE) inside the range of a float."""
_WORK_PER_GRAPH, _WORK_PER_SITE, _WORK_PER_UPDATE = 35, 10, 50
"""The counted cost of an update, in about nanoseconds."""


@kernel
def _flip_by_coins(web: Web, run: Run) -> None:
    """Every node tosses a coin and then copies its parent's, so only those of the roots count."""
    coins = 0
    for node in range(web.nodes):
        coins = coins >> 1 if node % _COINS_PER_WORD else bits(run.rng)
        web.flip[node] = coins & 1
        web.flip[node] = web.flip[web.parent[node]]


@kernel
def _flip_in_field(web: Web, run: Run) -> None:
    parent, cost = web.parent, web.cost
    for node in range(web.nodes - 1, -1, -1):
        if parent[node] != node:
            cost[parent[node]] += cost[node]
    for node in range(web.nodes):
        if parent[node] == node:
            odds = math.exp(min(run.beta * cost[node], _LARGEST_EXPONENT))
            web.flip[node] = uniform(run.rng) * (1 + odds) < 1
        web.flip[node] = web.flip[parent[node]]


@inline
def _read_kinks(web: Web, kinks: Kinks, split: bool) -> None:
    """A graph's bit of the mask changes if only one of the nodes below and above it flips."""
    vertices, flip = web.vertices, web.flip
    for site in range(len(kinks.z)):
        start, z = vertices.subspin_start[site], 0
        for subspin in range(start, vertices.subspin_start[site + 1]):
            z += (subspin - start < kinks.z[site]) ^ flip[subspin]
        kinks.z[site] = z
    count, graph, last = 0, 0, len(kinks.op) - 1
    for k in range(web.count):
        vertex, mask, states = web.vertex[k], web.mask[k], web.states[k]
        size = vertices.graph_start[vertex + 1] - vertices.graph_start[vertex]
        for bit in range(size):
            mask ^= (flip[web.lower[graph]] ^ flip[web.upper[graph]]) << bit
            states ^= flip[web.lower[graph]] << bit
            graph += 1
        # To save a branch, every vertex is written, and the next overwrites it unless it is a kink.
        op = vertices.op[vertices.op_start[vertex] + mask + split * (states << size)]
        kinks.time[count], kinks.op[count] = web.time[k], op
        count = min(count + (op != NO_KINK), last)
    kinks.count = count


@inline
def flip_web(web: Web, run: Run, kinks: Kinks, split: bool) -> None:
    if run.status == NEEDS_ROOM:
        return
    if web.vertices.has_field:
        _flip_in_field(web, run)
    else:
        _flip_by_coins(web, run)
    _read_kinks(web, kinks, split)
    run.work += _WORK_PER_GRAPH * web.graphs + _WORK_PER_SITE * len(web.z) + _WORK_PER_UPDATE
    if kinks.count == len(kinks.op) - 1:
        run.status = NEEDS_ROOM
