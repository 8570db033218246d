"""The loops over a state vector.

Vectors are the columns of an array. They go through a product one or eight at a time, as *lanes*:
eight share each index that is read, and fill a vector register.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import extending, types
from numpy.typing import NDArray

from pmrqmc_core.compiled.jit import Longs, Reals, entry, vectorised

LANES = 8
Vectors = NDArray[Any]
"""Real or complex, with a row for each basis state."""
Indices = NDArray[np.uint32]


class Factors(NamedTuple):
    """Σₖ Aₖ ⊗ Bₖ, with sparse matrices Aₖ on the left half and Bₖ on the right half."""

    left_start: Longs
    """For each left state, where its row begins in the next three arrays."""
    left_source: Longs
    term: Longs
    """The k of an element of Aₖ. If Bₖ is diagonal, it is −1 minus the row of ``diagonals``."""
    left_value: Vectors
    diagonals: Vectors
    first_run: Longs
    """By k and right group, the first *run*: the elements of Bₖ from one group into that one."""
    run_source: Longs
    run_start: Longs
    right_target: Indices
    right_source: Indices
    """These two count from the beginning of their groups."""
    right_value: Vectors


class Groups(NamedTuple):
    of_left: Longs
    left_first: Longs
    right_first: Longs


@extending.intrinsic  # type: ignore[untyped-decorator]
def _add_row(_: Any, out: Any, i: Any, factor: Any, x: Any, j: Any) -> Any:
    """out[i] += factor·x[j] on all lanes at once. Numba would unroll such a loop into scalars."""
    width = LANES * (2 if isinstance(out.dtype, types.Complex) else 1)
    vector, indices = ir.VectorType(ir.DoubleType(), width), ir.VectorType(ir.IntType(32), width)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        def row(k: int) -> Any:
            data = context.make_array(signature.args[k])(context, builder, given[k]).data
            index = context.cast(builder, given[k + 1], signature.args[k + 1], types.int64)
            return builder.gep(builder.bitcast(data, vector.as_pointer()), [index])

        def shuffled(values: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(values, values, ir.Constant(indices, order))

        def plus_product(total: Any, numbers: list[Any], values: Any) -> Any:
            spread = ir.Constant(vector, ir.Undefined)
            for k, number in enumerate(numbers):
                spread = builder.insert_element(spread, number, ir.IntType(32)(k))
            spread = shuffled(spread, [k % len(numbers) for k in range(width)])
            product = builder.fmul(spread, values, flags=["contract"])
            return builder.fadd(total, product, flags=["contract"])

        total, values = (builder.load(row(k), align=8) for k in (0, 3))
        if width == LANES:
            total = plus_product(total, [given[2]], values)
        else:
            real, imaginary = (builder.extract_value(given[2], k) for k in (0, 1))
            swapped = shuffled(values, [k ^ 1 for k in range(width)])
            total = plus_product(total, [real], values)
            total = plus_product(total, [builder.fneg(imaginary), imaginary], swapped)
        builder.store(total, row(0), align=8)

    return types.void(out, i, out.dtype, x, j), generate


@vectorised
def _add_diagonal(out: Vectors, factor: Any, diagonal: Vectors, x: Vectors, wide: bool) -> None:
    if wide:
        for j in range(len(diagonal)):
            _add_row(out, j, factor * diagonal[j], x, j)
    else:
        for j in range(len(diagonal)):
            out[j] += factor * diagonal[j] * x[j]


@vectorised
def _add_sparse(
    out: Vectors, factor: Any, to: Indices, by: Vectors, of: Indices, x: Vectors, wide: bool
) -> None:
    if wide:
        for n in range(len(by)):
            _add_row(out, to[n], factor * by[n], x, of[n])
    else:
        for n in range(len(by)):
            out[to[n]] += factor * by[n] * x[of[n]]


@entry
def add_product(
    out: Vectors,
    x: Vectors,
    lanes: int,
    rows: Longs,
    op: Factors,
    groups: Groups,
    target: tuple[Longs, Longs],
    source: tuple[Longs, Longs],
) -> None:
    """out += op·x in some rows of the target. Both vectors are flattened.

    ``target`` and ``source`` are the ``partner`` and the ``start`` of two subspaces.
    """
    first, wide = groups.right_first, lanes > 1
    own_diagonal = np.zeros(op.diagonals.shape[1], out.dtype)
    for i in rows:
        group = groups.of_left[i]
        right = target[0][group]
        width = first[right + 1] - first[right]
        row = out[lanes * (target[1][group] + (i - groups.left_first[group]) * width) :]
        own, own_start = own_diagonal[:width], -1
        for n in range(op.left_start[i], op.left_start[i + 1]):
            j, k, factor = op.left_source[n], op.term[n], op.left_value[n]
            group = groups.of_left[j]
            other = source[0][group]
            if other < 0 or (k < 0 and other != right):
                continue
            start = (j - groups.left_first[group]) * (first[other + 1] - first[other])
            start = lanes * (source[1][group] + start)
            if k >= 0:
                place = k * (len(first) - 1) + right
                for run in range(op.first_run[place], op.first_run[place + 1]):
                    if op.run_source[run] == other:
                        a, b = op.run_start[run], op.run_start[run + 1]
                        to, by, of = op.right_target[a:b], op.right_value[a:b], op.right_source[a:b]
                        _add_sparse(row, factor, to, by, of, x[start:], wide)
                continue
            diagonal = op.diagonals[-1 - k, first[right] : first[right + 1]]
            if j != i:
                _add_diagonal(row, factor, diagonal, x[start:], wide)
                continue
            own_start = start  # Diagonal terms are summed first, and then act once.
            for m in range(width):
                own[m] += factor * diagonal[m]
        if own_start >= 0:
            _add_diagonal(row, 1.0, own, x[own_start:], wide)
            own[:] = 0


@vectorised
def _mix(y: Reals, keep: Reals, x: Reals, add: Reals, squares: Reals) -> None:
    for n in range(len(y)):
        y[n] = keep[n] * y[n] + add[n] * x[n]
        squares[n] += y[n] * y[n]


@entry
def mix(y: Reals, keep: Reals, x: Reals, add: Reals) -> Reals:
    """y = keep·y + add·x, with coefficients that repeat. Return the sums of y² in that period."""
    squares, period = np.zeros(len(keep)), len(keep)
    for start in range(0, len(y), period):
        _mix(y[start : start + period], keep, x[start : start + period], add, squares)
    return squares


@vectorised
def _multiply(x: Reals, y: Reals, sums: Reals) -> None:
    for n in range(len(x)):
        sums[n] += x[n] * y[n]


@entry
def overlap(x: Reals, y: Reals, period: int) -> Reals:
    """Return the sums of x·y over the entries that are a period apart."""
    sums = np.zeros(period)
    for start in range(0, len(x), period):
        _multiply(x[start : start + period], y[start : start + period], sums)
    return sums
