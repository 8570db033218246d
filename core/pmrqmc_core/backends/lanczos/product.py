"""An operator as a sum of Kronecker products, which multiplies vectors with no matrix."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pmrqmc_core.backends.lanczos import kernels
from pmrqmc_core.backends.lanczos.kernels import Factors, Groups, Vectors
from pmrqmc_core.backends.lanczos.space import Half, Space, Subspace
from pmrqmc_core.backends.lanczos.vectors import Team, in_lanes, zeros
from pmrqmc_core.compiled.jit import Complexes, Longs
from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.form.form import Block, Form, Permutation, Shifts, Term
from pmrqmc_core.form.states import evaluate, string_blocks

_Elements = tuple[Longs, Longs, Complexes]
"""The rows, columns and values of a sparse matrix."""
_ELEMENT_WORK = {1: 0.7, kernels.LANES: 2.4}
"""Nanoseconds for one real matrix element, by the number of lanes."""
_LONGEST_WIDE = 1 << 20
"""Longer vectors are not copied into eight lanes, to save memory."""
_RESIDUE = 1e-15
"""An imaginary part below this share of its number is left over from rounding."""


class Product:
    """The operator without its constant."""

    def __init__(self, form: Form, space: Space) -> None:
        self.space, (left, right) = space, (space.left, space.right)
        self._groups = Groups(left.group, left.first, right.first)
        self._pairs, self._diagonal_pairs = _kronecker_pairs(form, space)
        self._by_kind: dict[Any, Factors] = {}
        every = [*self._pairs, *self._diagonal_pairs]
        values: Any = np.concatenate([np.zeros(0), *(x[2] for pair in every for x in pair)])
        self.kind: Any = complex if (abs(values.imag) > _RESIDUE * abs(values)).any() else float
        self.bound = sum(_norm_bound(a) * _norm_bound(b) for a, b in every)
        """No eigenvalue is larger."""
        self._density = sum(len(a[0]) * len(b[0]) for a, b in self._pairs) / len(left) / len(right)
        self._density += 1 + sum(len(a[0]) for a, _ in self._diagonal_pairs) / len(left) / 2

    def add(self, out: Vectors, x: Vectors, target: Subspace, source: Subspace, team: Team) -> None:
        """out += op·x, for one or eight vectors of a type that holds the result."""
        if (kind := x.dtype.kind) not in self._by_kind:
            self._by_kind[kind] = self._factors(np.real if kind == "f" else np.asarray)
        layout = (target.partner, target.start), (source.partner, source.start)
        flat, tables = (out.reshape(-1), x.reshape(-1), x.shape[1]), self._by_kind[kind]
        team.work += (
            _ELEMENT_WORK[x.shape[1]] * self._density * len(out) * (1 + 1.5 * (kind == "c"))
        )
        team.map(
            lambda rows: kernels.add_product(*flat, rows, tables, self._groups, *layout),
            target.pieces,
        )

    def times(self, x: Vectors, target: Subspace, source: Subspace, team: Team) -> Vectors:
        """Return the part of op·x that lies in the target, for any number of vectors."""
        kind = np.result_type(x, self.kind)
        out = zeros(target.size, x.shape[1], kind)
        if x.shape[1] in _ELEMENT_WORK and x.dtype == kind and x.flags.c_contiguous:
            self.add(out, x, target, source, team)
            return out
        for taken, lanes in in_lanes(x, kind, kernels.LANES if len(x) <= _LONGEST_WIDE else 1):
            out[:, taken] = self.times(lanes, target, source, team)[:, : taken.stop - taken.start]
        return out

    def reached(self, source: Subspace) -> set[tuple[int, ...]]:
        """Return the labels of all subspaces that the operator may lead to."""
        return set(map(tuple, self.space.reduced(self._changes + source.label).tolist()))

    @cached_property
    def _changes(self) -> Longs:
        def changes(half: Half, elements: _Elements) -> Longs:
            pairs = np.unique(half.group[elements[0]] * len(half) + half.group[elements[1]])
            return np.unique(
                half.labels[pairs // len(half)] - half.labels[pairs % len(half)], axis=0
            )

        left, right = self.space.left, self.space.right
        found = [left.labels[:0]]
        for a, b in (*self._pairs, *self._diagonal_pairs):
            found.extend(changes(left, a)[:, np.newaxis] + changes(right, b))
        return np.unique(np.concatenate(found), axis=0)

    def _factors(self, cast: Any) -> Factors:
        left, right, pairs = self.space.left, self.space.right, self._pairs
        terms = [*range(len(pairs)), *range(-1, -1 - len(self._diagonal_pairs), -1)]
        term, rows, sources, values = _joined([a for a, _ in pairs + self._diagonal_pairs], terms)
        order = np.lexsort((sources, rows))
        left_start = np.searchsorted(rows[order], np.arange(len(left) + 1))
        lefts = left_start, sources[order], term[order], cast(values[order]).copy()
        diagonals = np.zeros((len(self._diagonal_pairs), len(right)), np.complex128)
        for diagonal, (_, (rows, _, values)) in zip(diagonals, self._diagonal_pairs, strict=True):
            diagonal[rows] = values
        term, rows, sources, values = _joined([b for _, b in pairs], range(len(pairs)))
        groups, place = len(right.labels), np.arange(len(right)) - right.first[right.group]
        keys = (term * groups + right.group[rows]) * groups + right.group[sources]
        order = np.argsort(keys, kind="stable")
        runs, run_start = np.unique(keys[order], return_index=True)
        return Factors(
            *lefts,
            cast(diagonals).copy(),
            np.searchsorted(runs // groups, np.arange(len(pairs) * groups + 1)),
            runs % groups,
            np.append(run_start, len(keys)),
            place[rows[order]].astype(np.uint32),
            place[sources[order]].astype(np.uint32),
            cast(values[order]).copy(),
        )


def _joined(matrices: list[_Elements], terms: Sequence[int]) -> tuple[Longs, Longs, Longs, Any]:
    none = (np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.complex128))
    rows, columns, values = map(np.concatenate, zip(none, *matrices, strict=True))
    return (
        np.repeat(np.array(terms, np.int64), [len(x[0]) for x in matrices]),
        rows,
        columns,
        values,
    )


def _norm_bound(matrix: _Elements) -> float:
    return max(float(np.bincount(k, np.abs(matrix[2]), 1).max()) for k in matrix[:2])


def _kronecker_pairs(
    form: Form, space: Space
) -> tuple[list[tuple[_Elements, _Elements]], list[tuple[_Elements, _Elements]]]:
    """Return the pairs (A, B) in which B shifts sites, and those in which it is diagonal.

    Terms with the same left factor share a pair, and so do all that act on the left half alone.
    """
    halves, lefts, left_only = (space.left, space.right), dict[object, _Elements](), []
    rights: defaultdict[tuple[object, bool], defaultdict[Shifts, Any]]
    rights = defaultdict(lambda: defaultdict(complex))

    @cache
    def moved(side: int, shifts: Shifts) -> Longs:
        return halves[side].moved(shifts, form.dims)

    def elements(side: int, shifts: Shifts, values: Complexes) -> _Elements:
        sources = np.flatnonzero((values != 0) & (moved(side, shifts) >= 0))
        return moved(side, shifts)[sources], sources, values[sources]

    for part in (Permutation((), form.diagonal), *form.permutations):
        check_deadline("preparing the operators for the Lanczos recursion")
        own = [tuple(x for x in part.shifts if x[0] in half.sites) for half in halves]
        for term in part.terms:
            for a, b in _split(
                term._replace(blocks=term.blocks + string_blocks(part.string)), space
            ):
                rows, sources, values = elements(0, own[0], a)
                if not own[1] and (b == b[0]).all():
                    left_only.append((rows, sources, values * b[0]))
                elif len(values):
                    key = own[0], sources.tobytes(), (values / values[0] + 0.0).tobytes()
                    lefts[key] = rows, sources, values / values[0]
                    rights[key, bool(own[1])][own[1]] += values[0] * b
    pairs: tuple[list[tuple[_Elements, _Elements]], ...] = ([], [])
    for (left, shifting), sums in rights.items():
        matrices = [elements(1, shifts, values) for shifts, values in sums.items()]
        pairs[not shifting].append((lefts[left], _joined(matrices, range(len(matrices)))[1:]))
    if left_only:
        _, rows, sources, values = _joined(left_only, range(len(left_only)))
        total = sparse.csr_array((values, (rows, sources)), (len(halves[0]),) * 2).tocoo()
        alone = total.row.astype(np.int64), total.col.astype(np.int64), total.data
        pairs[1].append((alone, elements(1, (), np.ones(len(halves[1]), np.complex128))))
    return pairs[0], pairs[1]


def _split(term: Term, space: Space) -> Iterator[tuple[Complexes, Complexes]]:
    """Yield amplitudes on the two halves, whose products sum to the term's.

    Tables that span both halves give one product for each state of their left sites.
    """
    left, right, cut = space.left, space.right, space.left.sites.stop
    blocks = [x for x in term.blocks if max(x.sites, default=cut) >= cut]
    own = tuple(x for x in term.blocks if max(x.sites, default=cut) < cut)
    ladders = [tuple(x for x in term.ladders if x.site in half.sites) for half in (left, right)]
    a = evaluate([Term(own, ladders[0])], left.states, len(left))[0]
    shared = sorted({site for block in blocks for site in block.sites if site < cut})
    for levels in np.ndindex(*space.sizes[shared]):
        at = dict(zip(shared, levels, strict=True))
        sliced = tuple(
            Block(
                tuple(s for s in sites if s >= cut), table[*(at[s] for s in sites if s < cut), ...]
            )
            for sites, table in blocks
        )
        if all(block.table.any() for block in sliced):
            b = evaluate([Term(sliced, ladders[1])], right.states, len(right))[0]
            yield a * (left.levels[:, shared] == levels).all(axis=1), b
