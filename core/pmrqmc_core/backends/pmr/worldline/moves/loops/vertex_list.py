"""Turn the kinks into a linked list of vertices, and back.

A kink becomes a vertex of one of its cells. Diagonal vertices are added as a Poisson process, whose
rate is their weight. So the list is that of the stochastic series expansion, with times.
"""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.alias import draw_alias
from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.rng import below, uniform
from pmrqmc_core.tempering.run import NEEDS_LEVELS, NEEDS_ROOM

from ...state.chain import Chain
from ...state.forest import poisson_gap, poisson_room
from ...state.kinks import PERIOD, copy_state
from .cells import MOST_SITES
from .loop_tables import WALLED, WEIGHED, LoopTables
from .scattering import LEGS, UPPER

HINDERED = 1 << 30
"""Is added to a link that a head cannot pass freely."""
OFFERS, KEPT, VARIATES = range(3)
"""The energy's control variates: the diagonal vertices that were offered, and those that were kept,
each less its expectation."""
_WORK_PER_VERTEX = 20
"""The counted cost, in about nanoseconds."""


class VertexList(Struct):
    """Leg l of the k-th vertex has the number 8k + l."""

    tables: LoopTables
    count: int = 0
    time: Longs
    cell: Ints
    vertex: Ints
    link: Ints
    """For each leg, the next one along its line."""
    first: Ints
    last: Ints
    """For each site, its lowest leg and its highest, or −1."""
    variates: Reals


def empty_list(tables: LoopTables, beta: float, room: int) -> VertexList:
    size, sites = poisson_room(tables.rate * beta) + room + 1, len(tables.flags)
    return VertexList(
        tables=tables,
        time=np.empty(size, np.int64),
        cell=np.empty(size, np.int32),
        vertex=np.empty(size, np.int32),
        link=np.empty(LEGS * size, np.int32),
        first=np.empty(sites, np.int32),
        last=np.empty(sites, np.int32),
        variates=np.zeros(VARIATES),
    )


@inline
def _element(tables: LoopTables, cell: int, z: Ints) -> int:
    """Return the diagonal element of the present state. An unused place has the stride 0."""
    element = tables.first_element[cell]
    for at in range(MOST_SITES * cell, MOST_SITES * (cell + 1)):
        element += z[tables.site[at]] * tables.stride[at]
    return int(element)


@inline
def _join(own: VertexList, upper: int, lower: int, hindered: bool) -> None:
    own.link[upper], own.link[lower] = lower + HINDERED * hindered, upper + HINDERED * hindered


@inline
def _append(own: VertexList, cell: int, vertex: int, time: int, z: Ints) -> None:
    tables, k = own.tables, own.count
    own.time[k], own.cell[k], own.vertex[k], own.count = time, cell, vertex, k + 1
    for place in range(tables.size[cell]):
        site, leg = tables.site[MOST_SITES * cell + place], LEGS * k + place
        if own.last[site] < 0:
            own.first[site] = leg
        else:
            _join(own, own.last[site], leg, tables.flags[site] >= WEIGHED)
        own.last[site], z[site] = leg + UPPER, tables.state[LEGS * vertex + UPPER + place]


@kernel
def draw_list(chain: Chain, own: VertexList) -> bool:
    """Return False if it does not fit, or if a kink is so faint that the tables lack it."""
    tables, kinks, run, z = own.tables, chain.kinks, chain.run, chain.z
    copy_state(kinks, z)
    for site in range(len(z)):
        own.first[site] = own.last[site] = -1
    own.count = k = time = offers = 0
    kinks.time[kinks.count], expected = PERIOD, 0.0
    spacing = PERIOD / max(tables.rate * run.beta, 1e-200)
    while True:
        time += poisson_gap(run, spacing)
        if own.count + kinks.count - k >= len(own.time):
            run.status = NEEDS_ROOM
            return False
        while kinks.time[k] < min(time, PERIOD):
            at, end = tables.home_start[kinks.op[k]], tables.home_start[kinks.op[k] + 1]
            at += below(run.rng, end - at)
            element = _element(tables, tables.home[at], z) + tables.home_row[at]
            if tables.vertex[element] < 0:
                return False
            _append(own, tables.home[at], tables.vertex[element], kinks.time[k], z)
            k += 1
        if time >= PERIOD:
            break
        cell = draw_alias(tables.threshold, tables.alias, 0, len(tables.alias), run.rng)
        element, offers = _element(tables, cell, z), offers + 1
        expected += tables.share[element]
        if uniform(run.rng) < tables.share[element]:
            _append(own, cell, tables.vertex[element], time, z)
    for site in range(len(z)):
        if own.last[site] >= 0:
            _join(own, own.last[site], own.first[site], tables.flags[site] >= WALLED)
    own.variates[OFFERS] = offers - tables.rate * run.beta
    own.variates[KEPT] = own.count - kinks.count - expected
    run.work += _WORK_PER_VERTEX * (offers + kinks.count) + 10 * len(z)
    return True


@inline
def leg_state(own: VertexList, leg: int) -> int:
    return int(own.tables.state[LEGS * own.vertex[leg >> 3] + (leg & 7)])


@kernel
def read_kinks(chain: Chain, own: VertexList) -> None:
    tables, kinks, count = own.tables, chain.kinks, 0
    for site in range(len(kinks.z)):
        if own.first[site] >= 0:
            kinks.z[site] = leg_state(own, own.first[site])
    for k in range(own.count):
        member = tables.member[own.vertex[k]]
        if tables.is_high[own.vertex[k]]:
            chain.run.status = NEEDS_LEVELS
        if member >= 0:
            kinks.time[count] = own.time[k]
            kinks.op[count] = tables.op[tables.op_start[own.cell[k]] + member]
            count += 1
            if count == len(kinks.op) - 1:
                chain.run.status = NEEDS_ROOM
                break
    kinks.count = count
