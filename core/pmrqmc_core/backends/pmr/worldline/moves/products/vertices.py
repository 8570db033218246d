"""The read-only tables of a decomposition into vertices."""

import itertools
from collections import Counter
from collections.abc import Iterator

import numpy as np

from pmrqmc_core.backends.pmr.sampling.alias import alias_table
from pmrqmc_core.backends.pmr.sampling.tables import ragged
from pmrqmc_core.compiled.jit import Bytes, Ints, Longs, Reals, Struct
from pmrqmc_core.form.form import Form, Shifts

from ...state.forest import CUT, is_unfrustrated
from .graphs import Product, passages
from .peeling import Decomposition

NO_KINK = -1


class Vertices(Struct):
    """A *mask* has a bit for each graph of a vertex, which is set if that graph flips its subspins.

    Its *states* have a bit for the first subspin of each graph, just before the vertex.
    """

    subspin_start: Ints
    split: bool
    """Some site has several subspins. Only then does the kink of a mask depend on the states."""
    graph_start: Ints
    kind: Bytes
    differ: Bytes
    one: Ints
    other: Ints
    """The graphs of each vertex. The two subspins of a cut are equal."""
    op_start: Ints
    op: Ints
    """For each vertex, the kink of each mask or `NO_KINK`; if split, by states and then by mask."""
    way_start: Ints
    way_vertex: Ints
    way_mask: Bytes
    way_states: Bytes
    """The *ways* in which a vertex makes no kink, then those in which it makes each permutation.
    Only the states of the graphs that flip count, and only if split."""
    rate: Reals
    total_rate: float
    threshold: Longs
    alias: Ints
    """Walker's alias table for drawing a way with no kink, by its vertex's rate."""
    field: Reals
    has_field: bool
    most_graphs: int
    most_ways: int


def build_vertices(form: Form, found: Decomposition) -> Vertices | None:
    """Return None if vertices and permutations do not match, for a term as small as rounding."""
    products, rates = list(found.rates), np.array(list(found.rates.values()))
    owner = np.repeat(range(len(form.dims)), np.array(form.dims) - 1).tolist()
    split, index = len(owner) > len(form.dims), form.index | {(): NO_KINK}
    ops = [[NO_KINK] * (4 if split else 2) ** len(product) for product in products]
    ways: list[set[tuple[int, int, int]]] = [set() for _ in index]
    for vertex, product in enumerate(products):
        for mask, states, shifts in _outcomes(product, owner, form.dims, split):
            if (op := index.get(shifts)) is None:
                return None
            ops[vertex][mask | states << len(product)] = op
            ways[op + 1].add((vertex, mask, states & mask))
    if not all(ways):
        return None
    graphs = [graph for product in products for graph in product]
    graph_start, one = ragged([graph.sites[0] for graph in product] for product in products)
    op_start, all_ops = ragged(ops)
    way_vertex, way_mask, way_states = np.transpose([way for row in ways for way in sorted(row)])
    idle = rates[way_vertex[: len(ways[0])]]
    threshold, alias = alias_table(idle, np.array([0, len(idle)], np.int32))
    return Vertices(
        subspin_start=np.cumsum([0, *(dim - 1 for dim in form.dims)]),
        split=split,
        graph_start=graph_start,
        kind=np.array([graph.kind for graph in graphs], np.uint8),
        differ=np.array([graph.differ for graph in graphs], np.uint8),
        one=one,
        other=np.array([graph.sites[-1] for graph in graphs], np.int32),
        op_start=op_start,
        op=all_ops,
        way_start=np.cumsum(list(map(len, ways))),
        way_vertex=way_vertex,
        way_mask=way_mask,
        way_states=way_states,
        rate=rates,
        total_rate=float(idle.sum()),
        threshold=threshold,
        alias=alias,
        field=found.field,
        has_field=bool(found.field.any()),
        most_graphs=max(map(len, products)),
        most_ways=max(map(len, ways[1:])),
    )


def _outcomes(
    product: Product, owner: list[int], dims: tuple[int, ...], split: bool
) -> Iterator[tuple[int, int, Shifts]]:
    """Yield each mask and states, with the shifts of the sites. Those of subspins can cancel."""
    options = [[each for each in passages(graph) if split or not each[0][0]] for graph in product]
    for chosen in itertools.product(*options):
        mask = states = 0
        steps: Counter[int] = Counter()
        for bit, (graph, (before, after)) in enumerate(zip(product, chosen, strict=True)):
            mask, states = mask | (before != after) << bit, states | before[0] << bit
            for subspin, old, new in zip(graph.sites, before, after, strict=True):
                steps[owner[subspin]] += new - old
        yield mask, states, tuple((s, step % dims[s]) for s, step in sorted(steps.items()) if step)


def has_reference_state(vertices: Vertices) -> bool:
    """Whether one classical state fits every vertex and the field, so that clusters mix well."""
    starts, paired = vertices.subspin_start, vertices.kind != CUT
    owner = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    one, other = owner[vertices.one[paired]], owner[vertices.other[paired]]
    return is_unfrustrated(one, other, vertices.differ[paired], vertices.field[starts[:-1]])
