"""The Swendsen-Wang update of one dual lattice, in continuous time.

A dual spin's line is cut at its kinks, and at Poisson times whose rate is their amplitude. A string
that has its lower energy joins the lines of its spins, at twice its coupling. Spin 0 stands for the
fields, and never flips.

The lines need not close on themselves. A *twist* flips some of them between τ = β and τ = 0, which
the clusters allow unless one winds through an odd number of those. If the twisted permutations
multiply to 1, as all stars of a torus do, the walk is still closed. Otherwise it holds their
product as a source.
"""

from typing import Any

import numpy as np

from pmrqmc_core.backends.pmr.sampling.alias import alias_table, draw_alias
from pmrqmc_core.backends.pmr.sampling.tables import ragged
from pmrqmc_core.compiled.jit import Bytes, Ints, Longs, Struct, inline, kernel
from pmrqmc_core.compiled.rng import below
from pmrqmc_core.form.census import term_bounds
from pmrqmc_core.form.form import Form
from pmrqmc_core.form.states import connected_sites
from pmrqmc_core.form.terms import string_sites
from pmrqmc_core.tempering.run import NEEDS_ROOM

from ...state.chain import Chain
from ...state.forest import (
    CUT,
    Forest,
    flip_by_coins,
    forest_fields,
    join,
    pass_graph,
    poisson_gap,
    poisson_room,
    start_forest,
)
from ...state.kinks import PERIOD, Kinks, apply_op, copy_state
from .lattices import Duals, Lattice, span_of

_WORK_PER_GRAPH, _WORK_PER_SPIN = 20, 15
"""The counted cost, in about nanoseconds."""


class DualGraphs(Struct):
    op: Ints
    spin: Ints
    """The permutation of each dual spin, and the dual spin of each permutation or 0."""
    one: Ints
    other: Ints
    """The spins of each graph. They are equal for a cut."""
    string_start: Ints
    string: Ints
    parity: Bytes
    """The sites of each graph's string, and the parity of Σ z at which it joins."""
    rate: float
    threshold: Longs
    alias: Ints
    block_start: Ints
    relation_start: Ints
    """The spins of each *block*, which no bond or relation leaves, and its relations."""
    twist_start: Ints
    twist: Ints
    """The spins of each twist: first the relations, whose product is 1, and then the sources."""


class DualCover(Forest):
    graphs: DualGraphs
    count: int = 0
    time: Longs
    op: Ints
    lower: Ints
    upper: Ints
    was_kink: Bytes
    """For each cut, and each kink of another lattice: the nodes on its two sides, or 0 and 0."""
    twisted: Bytes
    leader: Ints
    is_opposite: Bytes
    size: Ints
    """A second forest, of the clusters at τ = 0 and β, with the flip of each against its leader."""


def build_graphs(form: Form, duals: Duals, lattice: Lattice, sources: list[int]) -> DualGraphs:
    """Each of the ``sources`` is a bit mask over the lattice's permutations."""
    (ops, bonds), bound = lattice, term_bounds()
    relations = list(map(string_sites, span_of(form, ops).relations))
    blocks = connected_sites(
        [*([k] for k in range(len(ops))), *bonds.values(), *relations], len(ops)
    )
    order, starts = np.concatenate(blocks), np.cumsum([1, *map(len, blocks)])
    spins = 1 + np.argsort(order)
    relations.sort(key=lambda own: spins[own[0]])
    couplings = np.array([duals.couplings[string] for string in bonds])
    rates = np.append([bound(form.permutations[op].terms[0]) for op in ops], 2 * np.abs(couplings))
    threshold, alias = alias_table(rates, np.array([0, len(rates)], np.int32))
    string_start, string = ragged([*([] for _ in ops), *bonds])
    twists = (*relations, *map(string_sites, sources))
    twist_start, twist = ragged(spins[own].tolist() for own in twists)
    spin = np.zeros(len(form.permutations), np.int32)
    spin[ops] = spins
    return DualGraphs(
        op=np.append(0, np.array(ops)[order]),
        spin=spin,
        one=np.array([*spins, *(spins[own[0]] for own in bonds.values())]),
        other=np.array([*spins, *(spins[own[-1]] * (len(own) - 1) for own in bonds.values())]),
        string_start=string_start,
        string=string,
        parity=np.append(np.zeros(len(ops)), couplings > 0),
        rate=float(rates.sum()),
        threshold=threshold,
        alias=alias,
        block_start=starts,
        relation_start=np.array(
            np.searchsorted([spins[own[0]] for own in relations], starts).tolist()
        ),
        twist_start=twist_start,
        twist=twist,
    )


def empty_cover(graphs: DualGraphs, beta: float, room: int) -> DualCover:
    size, spins = poisson_room(graphs.rate * beta) + room + 1, len(graphs.op)
    ints = {
        name: np.empty(size + spins, np.int32)
        for name in ("op", "lower", "upper", "leader", "size")
    }
    flags = {
        name: np.zeros(size + spins, np.uint8) for name in ("was_kink", "twisted", "is_opposite")
    }
    fields: dict[str, Any] = forest_fields(spins, size) | ints | flags
    return DualCover(graphs=graphs, time=np.empty(size, np.int64), **fields)


@inline
def _note(cover: DualCover, op: int, time: int, was_kink: int) -> None:
    k, spin = cover.count, cover.graphs.spin[op]
    cover.time[k], cover.op[k], cover.was_kink[k], cover.count = time, op, was_kink, k + 1
    cover.lower[k] = cover.node[spin]
    cover.upper[k] = pass_graph(cover, CUT, spin, spin)[0] if spin else 0


@kernel
def draw_graphs(chain: Chain, cover: DualCover, kinks: Kinks) -> None:
    """Make the clusters, with the lines left open at τ = 0, and give each a random flip."""
    graphs, run, z = cover.graphs, chain.run, chain.z
    copy_state(kinks, z)
    start_forest(cover, kinks)
    cover.count = time = k = 0
    spacing = PERIOD / max(graphs.rate * run.beta, 1e-200)
    while time < PERIOD:
        time += poisson_gap(run, spacing)
        if cover.count + kinks.count - k >= len(cover.time):
            run.status = NEEDS_ROOM
            return
        while kinks.time[k] < min(time, PERIOD):
            _note(cover, kinks.op[k], kinks.time[k], 1)
            apply_op(chain.tables, kinks.op[k], z)
            k += 1
        graph, parity = draw_alias(graphs.threshold, graphs.alias, 0, len(graphs.alias), run.rng), 0
        for at in range(graphs.string_start[graph], graphs.string_start[graph + 1]):
            parity ^= z[graphs.string[at]]
        if time < PERIOD and parity == graphs.parity[graph]:
            if graphs.one[graph] == graphs.other[graph]:
                _note(cover, graphs.op[graphs.one[graph]], time, 0)
            else:
                join(cover, cover.node[graphs.one[graph]], cover.node[graphs.other[graph]])
    flip_by_coins(cover, run)
    run.work += int(_WORK_PER_GRAPH * (graphs.rate * run.beta + k)) + _WORK_PER_SPIN * len(
        cover.node
    )


@inline
def _leader(cover: DualCover, node: int) -> tuple[int, int]:
    """Return the leader of a node's cluster, and whether the two must flip oppositely."""
    root, opposite = cover.parent[node], 0
    while cover.leader[root] != root:
        root, opposite = cover.leader[root], opposite ^ cover.is_opposite[root]
    return root, opposite


@kernel
def _can_close(chain: Chain, cover: DualCover, first: int, end: int, twist: int) -> bool:
    """Join the two ends of some lines under a twist, or none for −1. Return whether they fit.

    Blocks share only the cluster of spin 0, which stays its own leader.
    """
    graphs = cover.graphs
    for spin in range(first, end):
        cover.twisted[spin] = 0
        for root in (cover.parent[spin], cover.parent[cover.node[spin]]):
            cover.leader[root], cover.size[root] = root, 1
    cover.leader[0], cover.size[0] = 0, 2 * len(cover.node)
    for at in range(graphs.twist_start[max(twist, 0)], graphs.twist_start[twist + 1]):
        cover.twisted[graphs.twist[at]] = 1
    chain.run.work += _WORK_PER_SPIN * (end - first)
    for spin in range(first, end):
        (a, one), (b, two) = _leader(cover, spin), _leader(cover, cover.node[spin])
        opposite = one ^ two ^ cover.twisted[spin]
        if a != b:
            a, b = (a, b) if cover.size[a] >= cover.size[b] else (b, a)
            cover.leader[b], cover.is_opposite[b] = a, opposite
            cover.size[a] += cover.size[b]
        elif opposite:
            return False
    return True


@inline
def fits_source(chain: Chain, cover: DualCover, source: int) -> bool:
    """Close all lines around a source, and return whether the clusters allow that."""
    first = cover.graphs.relation_start[len(cover.graphs.relation_start) - 1]
    return _can_close(chain, cover, 1, len(cover.node), first + source)


@kernel
def close_at_random(chain: Chain, cover: DualCover) -> None:
    """Twist each block by one of its relations or by none, with equal chances, if it allows it."""
    spins, relations = cover.graphs.block_start, cover.graphs.relation_start
    for block in range(len(spins) - 1):
        first, end = spins[block], spins[block + 1]
        twist = relations[block] + below(chain.run.rng, relations[block + 1] - relations[block] + 1)
        if twist == relations[block + 1] or not _can_close(chain, cover, first, end, twist):
            _can_close(chain, cover, first, end, -1)


@kernel
def write_kinks(chain: Chain, cover: DualCover, old: Kinks, new: Kinks) -> None:
    """Flip the clusters as they were last closed. ``new`` may be ``old``."""
    flip, parent, count = cover.flip, cover.parent, 0
    for end in range(2 * len(cover.node)):
        node = cover.node[end >> 1] if end & 1 else end >> 1
        leader, opposite = _leader(cover, node)
        flip[parent[node]] = flip[leader] ^ opposite
    copy_state(old, new.z)
    for spin in range(1, len(cover.node)):
        if flip[parent[spin]] != flip[parent[0]]:
            apply_op(chain.tables, cover.graphs.op[spin], new.z)
    for k in range(cover.count):
        new.time[count], new.op[count] = cover.time[k], cover.op[k]
        is_kink = cover.was_kink[k] ^ flip[parent[cover.lower[k]]] ^ flip[parent[cover.upper[k]]]
        count = min(count + is_kink, len(new.op) - 1)
    new.count = count
    if count == len(new.op) - 1:
        chain.run.status = NEEDS_ROOM
