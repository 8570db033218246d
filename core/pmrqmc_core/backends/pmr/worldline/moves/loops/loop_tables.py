"""The read-only tables of the directed loops. Vertices are numbered through all kinds of cell."""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.sampling.alias import THRESHOLD_BITS, alias_table
from pmrqmc_core.backends.pmr.sampling.tables import ragged
from pmrqmc_core.compiled.jit import Bytes, Ints, Longs, Reals, Struct
from pmrqmc_core.deadline import check_deadline

from .cells import MOST_SITES, Cells
from .matrices import Matrices, Matrix
from .scattering import END, STEPS, UPPER, WAY_BITS, WAYS, scatter

EXIT_BITS = 30
WALLED, WEIGHED = 1, 2
"""Flags of a line: a sector keeps heads from crossing τ = 0 on it, and its links have energies."""


class LoopTables(Struct):
    size: Bytes
    site: Ints
    stride: Ints
    """For each cell, how many sites it has, and `MOST_SITES` places for them and their strides."""
    op_start: Ints
    op: Ints
    first_element: Ints
    """Where each cell's matrix starts in ``vertex`` and ``share``."""
    vertex: Ints
    share: Reals
    """For each element, its vertex, and its weight over the largest one on the diagonal."""
    home_start: Ints
    home: Ints
    home_row: Ints
    """For each permutation, its cells, and where its row starts in the matrix of each."""
    rate: float
    threshold: Longs
    alias: Ints
    """An alias table of the cells, by the largest weights on their diagonals."""
    member: Ints
    state: Ints
    """For each vertex, which of its cell's ops it is or −1, and the states of its legs."""
    is_high: Bytes
    """Whether a boson on it is so high that the tables must grow."""
    steps: int
    row_start: Ints
    exit_threshold: Ints
    exits: Longs
    """For each row of `scattering.scatter`, an alias table, with thresholds out of 2³⁰. An entry
    holds its own exit and, 32 bits higher, its alias's. That saves a head one read of memory."""
    can_end: bool
    flags: Bytes
    rise_start: Ints
    rise: Reals
    """For each site, state and step, the change of the energy on a link."""


class _Vertices(NamedTuple):
    """Those of one matrix, sorted by their states."""

    element: Longs
    keys: Longs
    legs: Longs
    sizes: Longs

    @classmethod
    def of(cls, matrix: Matrix) -> "_Vertices":
        shape, count = matrix.shape + (1,) * (UPPER - len(matrix.shape)), matrix.weights.shape[1]
        element = np.flatnonzero(matrix.weights)
        keys = element % count * count + matrix.after.ravel()[element]
        order = np.argsort(keys)
        legs = np.column_stack(np.unravel_index(keys[order], 2 * shape)).astype(np.int64)
        return cls(element[order], keys[order], legs, np.array(2 * shape, np.int64))


def build_loop_tables(plan: Plan, cells: Cells, matrices: Matrices, ceiling: Ints) -> LoopTables:
    kinds, kind = matrices.kinds, np.array(matrices.kind)
    vertices = [_Vertices.of(matrix) for matrix in kinds]
    first_vertex = np.cumsum([0, *(len(x.keys) for x in vertices)])
    first_element = np.cumsum([0, *(x.weights.size for x in kinds)])
    vertex = np.full(first_element[-1], -1)
    for k, own in enumerate(vertices):
        vertex[first_element[k] + own.element] = first_vertex[k] + np.arange(len(own.keys))
    legs = np.concatenate([x.legs for x in vertices])
    steps = STEPS if np.abs(legs[:, UPPER:] - legs[:, :UPPER]).max() > 1 else 2
    row_start, exits, chances = _scattering(kinds, vertices, steps)
    exit_threshold, exit_alias = alias_table(chances, row_start)
    site, stride = np.zeros((2, len(kind), MOST_SITES), np.int32)
    tops, strides = np.zeros((len(kinds), MOST_SITES)) + np.inf, [_strides(x) for x in kinds]
    for k, cell in enumerate(cells.cells):
        site[k, : len(cell.sites)], stride[k, : len(cell.sites)] = cell.sites, strides[kind[k]]
        tops[kind[k], : len(cell.sites)] = ceiling[list(cell.sites)]
    largest = np.array([x.weights[0].max() for x in kinds])
    threshold, alias = alias_table(largest[kind] + 1e-300, np.array([0, len(kind)], np.int32))
    rows = [
        [(1 + cells.cells[k].ops.index(op)) * kinds[kind[k]].weights.shape[1] for k in homes]
        for op, homes in enumerate(cells.homes)
    ]
    (op_start, op), (home_start, home) = ragged(x.ops for x in cells.cells), ragged(cells.homes)
    each = zip(kinds, vertices, strict=True)
    flags = WEIGHED * np.array([x.any() for x in matrices.outside])
    flags[plan.sector.sites if plan.sector else []] += WALLED
    starts = exits[row_start[WAYS - 1 : -1 : WAYS]]
    return LoopTables(
        size=np.array([len(cell.sites) for cell in cells.cells]),
        site=site,
        stride=stride,
        op_start=op_start,
        op=op,
        first_element=first_element[kind],
        vertex=vertex,
        share=np.concatenate([x.weights.ravel() / (x.weights[0].max() or 1) for x in kinds]),
        home_start=home_start,
        home=home,
        home_row=ragged(rows)[1],
        rate=float(largest[kind].sum()),
        threshold=threshold,
        alias=alias,
        member=np.concatenate([own.element // x.weights.shape[1] - 1 for x, own in each]),
        state=legs.astype(np.int32),
        is_high=np.array((legs >= np.tile(tops, 2).repeat(np.diff(first_vertex), 0)).any(axis=1)),
        steps=steps,
        row_start=row_start,
        exit_threshold=(exit_threshold >> (THRESHOLD_BITS - EXIT_BITS))
        .clip(max=1 << EXIT_BITS)
        .astype(np.int32),
        exits=exits + (exits[exit_alias].astype(np.int64) << 32),
        can_end=bool(np.any(starts & ((1 << WAY_BITS) - 1) != END)),
        flags=flags,
        rise_start=np.cumsum([0, *(STEPS * len(x) for x in matrices.outside)]),
        rise=np.concatenate([_rises(x) for x in matrices.outside]),
    )


def _strides(matrix: Matrix) -> Longs:
    return np.asarray(matrix.weights.shape[1] // np.cumprod(matrix.shape))


def _scattering(
    kinds: list[Matrix], vertices: list[_Vertices], steps: int
) -> tuple[Ints, Ints, Reals]:
    ends, exits, chances, first, size = [np.zeros(1, np.int32)], [], [], 0, 0
    for matrix, (element, keys, legs, sizes) in zip(kinds, vertices, strict=True):
        check_deadline("building the tables of the moves")
        ways = 2 * len(matrix.shape) * steps + 1
        room = len(keys) * (WAYS + ways**2)
        found = np.zeros(WAYS * len(keys), np.int32), np.empty(room, np.int32), np.empty(room)
        count = scatter(keys, matrix.weights.ravel()[element], legs.ravel(), sizes, steps, found)
        ends.append(found[0] + size)
        exits.append(found[1][:count] + (first << WAY_BITS))
        chances.append(found[2][:count].copy())
        first, size = first + len(keys), size + count
    return np.concatenate(ends), np.concatenate(exits), np.concatenate(chances)


def _rises(energies: Reals) -> Reals:
    padded, states = np.pad(energies, 2, constant_values=np.inf), np.arange(len(energies))
    return np.asarray(padded[np.add.outer(states + 2, [1, -1, 2, -2])] - energies[:, None]).ravel()
