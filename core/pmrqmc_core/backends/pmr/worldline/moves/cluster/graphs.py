"""The cluster move's tables, for a PMR form that is made of spin ladders.

A site of dimension d then splits into d − 1 two-level *subspins*, of which z are set. That works
when every permutation is a product of one or two spin ladders in modulus, and D₀ is at most
bilinear in z. Each coupling between subspins becomes a rate of *graphs* (Evertz, Adv. Phys. 52, 1),
each of which needs its two subspins to be equal, or to differ, just before it.
"""

import itertools
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from pmrqmc_core.backends.pmr.modes.memory import Memory
from pmrqmc_core.backends.pmr.sampling.alias import alias_table
from pmrqmc_core.backends.pmr.sampling.tables import ragged
from pmrqmc_core.compiled.jit import Bytes, Ints, Longs, Reals, Struct, inline
from pmrqmc_core.form.form import Form, Permutation, Shifts, Term, tabulate

from ...state.forest import CLOSE, CROSS, CUT, FREEZE, HORIZONTAL, is_curved, is_unfrustrated
from .ties import Ties, build_ties, is_linear, tied_sites

_MAX_DIM = 16
"""The most states of a site. A larger one is slow, as a bond draws graphs in proportion to d²."""
_LOOSE = 1 / 8
"""A bond is *loose* if it offers graphs to equal and to different subspins, each with at least this
share. With less, the rarer kind might be too rare to make every cycle of kinks."""

# A permutation's entry in ``op_lowers`` has one of these codes for its first site, plus twice one
# of them for its second. A two-level site is raised and lowered by the same permutation.
_RAISES, _LOWERS, _TOGGLES = 0b000, 0b001, 0b100


class Graphs(Struct):
    subspin_start: Ints
    halves: bool
    even: bool
    """Each site is one subspin; all graphs have one rate. Either spares some random choices."""
    kind: Bytes
    differ: Bytes
    """For each graph, whether its two subspins must differ just before it, if it is on no kink."""
    one: Ints
    other: Ints
    """The sites of each graph, which are equal for a cut."""
    ops: Ints
    """Two for each graph: its kink if that sets the subspin on ``one``, and if it clears it."""
    threshold: Longs
    alias: Ints
    """Walker's alias table for drawing a graph by its rate, with thresholds out of 2³²."""
    rate: float
    cut_rate: float
    op_one: Ints
    op_other: Ints
    """The sites of each permutation; ``op_other`` is −1 if it has only one."""
    op_lowers: Bytes
    """Which way each permutation moves its sites; `lowers_one` and `lowers_other` read it."""
    op_graphs: Ints
    """Four for each permutation; `kink_graph` reads it."""
    op_odds: Reals
    """The chance of the graph that is drawn where the subspins differ and there is no kink."""
    field: Reals
    """The energy of a set subspin that the graphs do not account for."""
    has_field: bool
    slope: Reals
    bond_start: Ints
    bond_site: Ints
    bond_coupling: Reals
    offset: float
    """D₀ = offset + Σ slope·z + Σ coupling·z·z′."""
    graph_offset: float
    """D₀ = this − (the rate of the graphs that fit) − ½ Σ field·(subspins − 2z)."""


def _lowering_code(shifts: Shifts, dims: tuple[int, ...]) -> int:
    """Return a permutation's entry in ``op_lowers``."""
    codes = [
        _TOGGLES if dims[site] == 2 else _RAISES if shift == 1 else _LOWERS
        for site, shift in shifts
    ]
    return sum(code << position for position, code in enumerate(codes))


@inline
def _lowers(code: int, z: int) -> int:
    """Return 1 if the code is `_LOWERS`, or is `_TOGGLES` and z is 1. This takes no branch."""
    return (code | (code >> 2 & z)) & 1


@inline
def lowers_one(graphs: Graphs, op: int, z: int) -> int:
    """Return 1 if a permutation lowers its first site from the state z, and 0 if it raises it."""
    return _lowers(graphs.op_lowers[op], z)


@inline
def lowers_other(graphs: Graphs, op: int, z: int) -> int:
    """Return the same for its second site."""
    return _lowers(graphs.op_lowers[op] >> 1, z)


@inline
def kink_graph(graphs: Graphs, op: int, differ: int, coin: int) -> int:
    """Return the graph for a kink, by whether its subspins differ and by a coin of ``op_odds``."""
    return int(graphs.op_graphs[4 * op + 2 * differ + coin])


@inline
def graph_kink(graphs: Graphs, graph: int, state: int) -> int:
    """Return the permutation that a graph becomes if it flips its first subspin from ``state``."""
    return int(graphs.ops[2 * graph + state])


@dataclass
class _Bond:
    coupling: float = 0.0
    weights: list[float] = field(default_factory=lambda: [0.0, 0.0])
    """The amplitude between subspins that are equal, and that differ."""
    ops: dict[tuple[int, ...], int] = field(default_factory=dict)
    """The permutations, by which of the sites they lower."""

    def odds(self) -> float:
        """Return the share of the amplitudes that goes to graphs on subspins that differ."""
        total = sum(self.weights)
        odds = 0.5 + self.coupling / (4 * total) if total else 0.0
        return odds if CLOSE < odds < 1 - CLOSE else float(odds > 0.5)


@dataclass(frozen=True, eq=False)
class Clusters:
    graphs: Graphs
    ties: Ties | None
    sufficient: bool
    """Clusters alone mix well. That is so if one classical state fits every graph, tie and field.
    Where all clusters are loops that flip freely, it need not fit the loose bonds."""


def find_clusters(form: Form, memory: Memory | None = None) -> Clusters | None:
    """Return the tables, or None unless the form is of spin ladders and the memory linear in z."""
    graphs = _find_graphs(form)
    if graphs is None or (memory and not is_linear(memory)):
        return None
    ties = build_ties(memory) if memory else None
    binding = graphs.kind != CUT
    if not (ties or graphs.has_field or FREEZE in graphs.kind):
        odds = graphs.op_odds[graphs.ops[::2]]
        binding &= np.minimum(odds, 1 - odds) < _LOOSE
    bonds = np.array([graphs.one, graphs.other, graphs.differ])[:, binding]
    one, other, differ = np.hstack([bonds, tied_sites(ties)]) if ties else bonds
    return Clusters(graphs, ties, is_unfrustrated(one, other, differ, graphs.field))


def _find_graphs(form: Form) -> Graphs | None:
    if not form.dims or not all(2 <= dim <= _MAX_DIM for dim in form.dims):
        return None
    bonds: defaultdict[tuple[int, ...], _Bond] = defaultdict(_Bond)
    known: dict[object, dict[tuple[int, ...], float] | None] = {}
    for op, part in enumerate(form.permutations):
        if len(part.shifts) > 2 or len(part.terms) > 1 or len(part.sites) > len(part.shifts):
            return None
        key = (id(part.terms[0].blocks[0].table), *(shift for _, shift in part.shifts))
        if key not in known:
            known[key] = _ladder_weights(part, form)
        if (weights := known[key]) is None or form.inverse(part.shifts) not in form.index:
            return None
        bond = bonds[tuple(part.sites)]
        for lowers, weight in weights.items():
            bond.ops[lowers] = op
            bond.weights[len(set(lowers)) - 1] = weight
    slope, offset = np.zeros(len(form.dims)), 0.0
    for term in form.diagonal:
        key = (id(term.blocks[0].table),)
        if key not in known:
            known[key] = _bilinear(term)
        if (parts := known[key]) is None:
            return None
        sites = term.sites
        offset += parts[()]
        for axis, site in enumerate(sites):
            slope[site] += parts[axis,]
        if len(sites) == 2:
            bonds[tuple(sites)].coupling += parts[0, 1]
    return _build(form, bonds, slope, offset)


def _ladder_weights(part: Permutation, form: Form) -> dict[tuple[int, ...], float] | None:
    """Return the amplitude between subspins, by which sites are lowered, if there is one."""
    table = np.abs(tabulate(part.terms, part.sites, form.dims))
    rebuilt, weights = np.zeros_like(table), {}
    for lowers in itertools.product((0, 1), repeat=table.ndim):
        ladder = np.ones(())
        for lowered, (_, shift), dim in zip(lowers, part.shifts, table.shape, strict=True):
            z = np.arange(dim) - lowered
            fits = shift == (dim - 1 if lowered else 1)
            elements = np.sqrt((z + 1) * (dim - 1 - z)) if fits else np.zeros(dim)
            ladder = np.multiply.outer(ladder, elements)
        if ladder[lowers] and table[lowers]:
            weights[lowers] = table[lowers] / ladder[lowers]
            rebuilt += weights[lowers] * ladder
    return weights if np.allclose(rebuilt, table, CLOSE, 0) else None


def _bilinear(term: Term) -> dict[tuple[int, ...], float] | None:
    """Return the coefficients of 1, z, z′ and z·z′, by their axes, if they make up the term."""
    table = term.blocks[0].table.real
    if len(term.blocks) > 1 or table.ndim > 2 or is_curved(table):
        return None
    if table.ndim == 1:
        return {(): table[0], (0,): table[1] - table[0]}
    (a, b), (c, d) = table[:2, :2]
    return {(): a, (0,): c - a, (1,): b - a, (0, 1): a + d - b - c}


def _build(form: Form, bonds: dict[tuple[int, ...], _Bond], slope: Reals, offset: float) -> Graphs:
    subspins = np.array(form.dims, np.int64) - 1
    count = len(form.permutations)
    op_graphs, op_odds = np.zeros((count, 2, 2), np.int32), np.zeros(count)
    fields, sizes, graph_offset = slope.copy(), np.abs(slope), offset
    couplings: list[list[tuple[int, float]]] = [[] for _ in form.dims]
    rows: list[tuple[int, int, int, int, int, int]] = []
    rates: list[float] = []
    for sites, bond in bonds.items():
        one, other = sites[0], sites[-1]
        if one == other:
            op_graphs[list(bond.ops.values())] = len(rows)
            rows.append((CUT, 0, one, one, bond.ops[0,], bond.ops[1,]))
            rates.append(bond.weights[0] * subspins[one])
            graph_offset += rates[-1]
            continue
        for site, partner in ((one, other), (other, one)):
            fields[site] += bond.coupling * subspins[partner] / 2
            sizes[site] += abs(bond.coupling) * subspins[partner]
            if bond.coupling:
                couplings[site].append((partner, bond.coupling))
        odds, pairs, first = bond.odds(), subspins[one] * subspins[other], len(rows)
        for kinked, differ in itertools.product((0, 1), repeat=2):
            if rate := bond.weights[kinked] * (odds if differ else 1 - odds):
                ops = bond.ops[0, kinked], bond.ops[1, 1 - kinked]
                op_graphs[ops, kinked, differ], op_odds[list(ops)] = len(rows), odds
                rows.append((HORIZONTAL if kinked == differ else CROSS, differ, one, other, *ops))
                rates.append(rate * pairs)
        frozen = bond.coupling / 2 - (2 * odds - 1) * sum(bond.weights)
        if abs(frozen) > CLOSE * abs(bond.coupling):
            rows.append((FREEZE, frozen > 0, one, other, -1, -1))
            rates.append(abs(frozen) * pairs)
        graph_offset += sum(
            r for r, row in zip(rates[first:], rows[first:], strict=True) if not row[1]
        )
    fields[np.abs(fields) <= CLOSE * sizes] = 0
    kind, differs, ones, others, *kinks = np.array(rows, np.int32).reshape(-1, 6).T
    threshold, alias = alias_table(np.array(rates), np.array([0, len(rates)], np.int32))
    bond_start, bond_site = ragged([site for site, _ in row] for row in couplings)
    shifts = [part.shifts for part in form.permutations]
    return Graphs(
        subspin_start=np.cumsum([0, *subspins]),
        halves=set(subspins) == {1},
        even=len(set(rates)) == 1,
        kind=kind.astype(np.uint8),
        differ=differs.astype(np.uint8),
        one=ones,
        other=others,
        ops=np.transpose(kinks),
        threshold=threshold,
        alias=alias,
        rate=sum(rates),
        cut_rate=float(np.sum(rates, where=kind == CUT)),
        op_one=np.array([own[0][0] for own in shifts]),
        op_other=np.array([own[1][0] if len(own) == 2 else -1 for own in shifts]),
        op_lowers=np.array([_lowering_code(own, form.dims) for own in shifts]),
        op_graphs=op_graphs,
        op_odds=op_odds,
        field=fields,
        has_field=bool(fields.any()),
        slope=slope,
        bond_start=bond_start,
        bond_site=bond_site,
        bond_coupling=np.array([coupling for row in couplings for _, coupling in row]),
        offset=offset,
        graph_offset=graph_offset + float(fields @ subspins) / 2,
    )
