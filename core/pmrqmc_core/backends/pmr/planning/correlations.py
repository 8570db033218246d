"""Which parts of the operands of `Correlations` open walks must pair, and which entries are 0."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.backends.pmr.planning.waves import Torus, check_phases, find_torus
from pmrqmc_core.form.form import Block, Form, Permutation, Shifts, Term
from pmrqmc_core.form.shifts.reach import Reach
from pmrqmc_core.problem.measurements import Correlations

_MAX_PAIRS = 10_000
"""Pairs of kinds of parts that are tested. Past it, entries that are 0 get sampled too."""
_DIAGONAL = Permutation((), (Term((Block((), np.ones((), np.complex128)),)),))


class Pairing(NamedTuple):
    tails: list[Permutation]
    heads: list[Permutation]
    owners: list[int]
    """The row of each tail, and then the column of each head."""
    opened: NDArray[np.bool_]
    closed: NDArray[np.bool_]
    """For each value at one τ, whether open walks can add to it, and whether closed ones can."""
    undone: NDArray[np.bool_]
    """Whether a head undoes a tail with no kink between them, which is all that counts at β = 0."""
    torus: Torus | None


def diagonal_part(form: Form) -> Sequence[Term]:
    """Return the diagonal terms, with the constant as one of them."""
    constant = Term((Block((), np.array(form.constant, np.complex128)),))
    return (*form.diagonal, constant) if form.constant else form.diagonal


def pair_parts(joint: Correlations, operands: list[Form], reach: Reach) -> Pairing:
    """Raise ValueError if a sum over wavevectors would be too large."""
    a, b = operands[: joint.rows], operands[joint.rows :]
    tails = [(i, part) for i, form in enumerate(a) for part in form.permutations]
    tails += [(i, Permutation((), (t,))) for i, form in enumerate(a) for t in diagonal_part(form)]
    heads = [(j, part) for j, form in enumerate(b) for part in form.permutations]
    ends = heads + [(j, _DIAGONAL) for j, form in enumerate(b) if diagonal_part(form)]
    tail_kind, end_kind, allowed = _kinds([p for _, p in tails], [p for _, p in ends], reach)
    rows, columns = np.zeros((len(a), len(allowed))), np.zeros((len(b), allowed.shape[1]))
    rows[[i for i, _ in tails], tail_kind] = columns[[j for j, _ in ends], end_kind] = 1
    tails = [tail for tail, kind in zip(tails, tail_kind, strict=True) if allowed[kind].any()]
    left, right = ([bool(diagonal_part(form)) for form in side] for side in (a, b))
    torus = joint.waves and find_torus(joint.waves)
    if joint.waves:
        opened, closed = np.full(joint.width, bool(tails)), np.full(joint.width, any(right))
        undone = opened
        if not torus:
            check_phases(joint.waves, "they fit no common lattice")
    else:
        opened, closed = (rows @ allowed @ columns.T > 0).ravel(), np.outer(left, right).ravel()
        undone = _undone(a, b).ravel()
    owners = [owner for owner, _ in (*tails, *heads)]
    parts = [part for _, part in tails], [part for _, part in heads]
    return Pairing(*parts, owners, opened, closed, undone, torus)


def _undone(a: list[Form], b: list[Form]) -> NDArray[np.bool_]:
    columns: defaultdict[Shifts, list[int]] = defaultdict(list)
    for j, form in enumerate(b):
        for part in form.permutations:
            columns[form.inverse(part.shifts)].append(j)
    undone = np.zeros((len(a), len(b)), np.bool_)
    for i, form in enumerate(a):
        for part in form.permutations:
            undone[i, columns[part.shifts]] = True
    return undone


def _kinds(
    tails: list[Permutation], ends: list[Permutation], reach: Reach
) -> tuple[list[int], list[int], NDArray[np.bool_]]:
    """Sort each side into kinds that H cannot tell apart, and say which pairs open walks join."""

    def sort(parts: list[Permutation]) -> tuple[list[int], list[Permutation]]:
        first: dict[Hashable, tuple[int, Permutation]] = {}
        keys = (reach.kind_of(part) if part.shifts else () for part in parts)
        kinds = [first.setdefault(k, (len(first), p))[0] for k, p in zip(keys, parts, strict=True)]
        return kinds, [part for _, part in first.values()]

    (tail_kind, lefts), (end_kind, rights) = sort(tails), sort(ends)
    few = len(lefts) * len(rights) <= _MAX_PAIRS
    allowed = np.logical_or.outer(*([bool(p.shifts) for p in side] for side in (lefts, rights)))
    for x, y in np.argwhere(allowed).tolist() if few else ():
        allowed[x, y] = reach.allows(lefts[x], rights[y])
    return tail_kind, end_kind, allowed
