"""Find the few-site products that a sparse matrix on a tensor product is the sum of."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pmrqmc_adapters.factors import Matrix, Scaled, from_bands, from_entries

_NOISE = 1e-14
"""A difference this small, relative to the moduli of the entries in it, is rounding error."""
_STRAY = 1e-15
"""An entry this small, relative to the largest of its row and of its column, is rounding error."""
_MAX_PRODUCTS = 1 << 20
_MAX_WORK = 1 << 31
_LARGEST_LOOKUP = 1024

Piece: TypeAlias = tuple[tuple[tuple[int, Matrix], ...], complex]
"""A matrix on each of some subsystems, and a coefficient."""
_Array: TypeAlias = NDArray[Any]
_Monomial: TypeAlias = tuple[complex, dict[int, _Array]]
"""A coefficient, and a function of the state on each of some subsystems."""


def decompose(matrix: Any, dims: Sequence[int]) -> list[Piece]:
    """Return products whose sum is a finite dense or SciPy matrix on subsystems ``dims``."""
    rows, columns, data = _entries(matrix)
    axes = [k for k, dim in enumerate(dims) if dim > 1]
    if len(axes) <= 1:
        scale, factor = from_entries(rows, columns, data, math.prod(dims))
        return [(((axes[0], factor),) if factor else (), scale)] if scale else []
    shape = tuple(dims[k] for k in axes)
    known: dict[tuple[int, int, bytes], Scaled] = {}
    pieces: list[Piece] = []
    done = 0
    for shifts, states, values in _by_shift(rows, columns, data, shape):
        for value, functions in _expand(states, values, shape):
            pairs = []
            for k in sorted(functions.keys() | shifts.keys()):
                function = functions.get(k)
                key = (shape[k], shifts.get(k, 0), b"" if function is None else function.tobytes())
                if key not in known:
                    band = np.ones(shape[k]) if function is None else function
                    known[key] = from_bands((key[1],), band[None])
                scale, factor = known[key]
                value *= scale
                if factor:
                    pairs.append((axes[k], factor))
            pieces.append((tuple(pairs), value))
        done += len(values)
        _check_count(len(pieces))
        if len(pieces) > _MAX_PRODUCTS / 32:
            # At this rate the limit would be passed twice over, so spare the wait.
            _check_count(len(pieces) * len(data) / done / 2)
    return pieces


def _check_count(count: float, limit: int = _MAX_PRODUCTS) -> None:
    if count > limit:
        raise ValueError(
            "the matrix is too large and has too little tensor structure to split into products "
            "of one-site operators. Build it from its terms with pmrqmc_plugin.local, or give it "
            "dims=[[n], [n]] to treat the space as one site."
        )


def _entries(matrix: Any) -> tuple[_Array, _Array, _Array]:
    """Return the nonzero entries, less the off-diagonal ones that are rounding error."""
    entries = sparse.coo_array(matrix)
    rows, columns, data = entries.row, entries.col, entries.data
    moduli = np.abs(data)
    if len(data) and moduli.min() <= _STRAY * moduli.max():
        largest = np.zeros(matrix.shape[0])
        np.maximum.at(largest, rows, moduli)
        np.maximum.at(largest, columns, moduli)
        keep = moduli > _STRAY * np.minimum(largest[rows], largest[columns]) * (rows != columns)
        rows, columns, data = rows[keep], columns[keep], data[keep]
    return rows, columns, data if data.imag.any() else data.real


def _shift_codes(rows: _Array, columns: _Array, shape: tuple[int, ...]) -> _Array:
    """Return the digit-by-digit difference of two indices, looking up several digits at once."""
    codes, stride, rest = np.zeros_like(rows), 1, list(shape)
    while rest:
        chunk = [rest.pop()]
        while rest and math.prod(chunk) * rest[-1] <= _LARGEST_LOOKUP:
            chunk.insert(0, rest.pop())
        size = math.prod(chunk)
        row, column = rows // stride % size, columns // stride % size
        if len(chunk) == 1:
            codes += (row - column) % size * stride
        else:
            digits = np.unravel_index(np.arange(size), chunk)
            table = np.ravel_multi_index([d[:, None] - d for d in digits], chunk, mode="wrap")
            codes += (table * stride).astype(codes.dtype).ravel()[row * size + column]
        stride *= size
    return codes


def _by_shift(
    rows: _Array, columns: _Array, data: _Array, shape: tuple[int, ...]
) -> Iterator[tuple[dict[int, int], _Array, _Array]]:
    """Yield each shift vector, with the states that it acts on and their amplitudes."""
    codes = _shift_codes(rows, columns, shape)
    counts = np.bincount(codes)
    found = np.flatnonzero(counts)
    _check_count(int(np.count_nonzero(counts > len(shape))) * math.prod(shape), _MAX_WORK)
    ranks = np.zeros(len(counts), np.min_scalar_type(len(found)))
    ranks[found] = np.arange(len(found))
    order = np.argsort(ranks[codes], kind="stable")
    for code, end in zip(found, np.cumsum(counts[found]), strict=True):
        chosen = order[end - counts[code] : end]
        shifts = {k: int(s) for k, s in enumerate(np.unravel_index(code, shape)) if s}
        yield shifts, columns[chosen], data[chosen]


def _expand(states: _Array, values: _Array, shape: tuple[int, ...]) -> Iterator[_Monomial]:
    """Yield monomials that add up to the function with these nonzero values."""
    if len(states) <= len(shape) and math.prod(shape) > _LARGEST_LOOKUP:
        for *digits, value in zip(*np.unravel_index(states, shape), values, strict=True):
            yield complex(value), {k: _unit(shape[k], z) for k, z in enumerate(digits)}
        return
    table = np.zeros(math.prod(shape), values.dtype)
    table[states] = values
    table, axes, common = _factor_out(table.reshape(shape))
    for value, functions in _monomials(table):
        yield value, common | {axes[k]: function for k, function in functions.items()}


def _unit(dim: int, state: int) -> _Array:
    return np.eye(1, dim, state).ravel()


def _factor_out(table: _Array) -> tuple[_Array, list[int], dict[int, _Array]]:
    """Split off each axis on which f(z) = g(zₖ) h(rest): a spectator, a string or a projector.

    Return what is left, its axes, and the functions g that are not constant.
    """
    peak: tuple[Any, ...] = np.unravel_index(np.abs(table).argmax(), table.shape)
    axes: list[int] = []
    common = {}
    for k in range(table.ndim):
        at, point = len(axes), tuple(peak[j] for j in axes) + peak[k:]
        line = table[(*point[:at], slice(None), *point[at + 1 :])] / table[point]
        for whole in (1, -1):
            line[np.abs(line - whole) <= _NOISE] = whole
        rest = table.take(peak[k], at)
        if all(_close(table.take(z, at), g * rest) for z, g in enumerate(line) if z != peak[k]):
            table = np.asarray(rest)
            if np.any(line != 1):
                common[k] = line
        else:
            axes.append(k)
    return table, axes, common


def _close(a: _Array, b: _Array) -> bool:
    return bool(np.all(np.abs(a - b) <= 2 * _NOISE * np.abs(b)))


def _monomials(table: _Array) -> Iterator[_Monomial]:
    """Expand a table in finite differences or, if that is far shorter, in another product basis."""
    origin = np.unravel_index(np.abs(table).argmin(), table.shape)
    bases = [_AxisBasis(dim, int(z)) for dim, z in zip(table.shape, origin, strict=True)]
    coefficients = _coefficients(table, bases)
    if np.count_nonzero(coefficients) > 64:
        # Sums of long Z strings are short in parities, and sums of long projectors in states.
        parities = [_AxisBasis(2, 0, parity=True) if b.dim == 2 else b for b in bases]
        for other in (parities, [_AxisBasis(dim, None) for dim in table.shape]):
            candidate = _coefficients(table, other)
            if 4 * np.count_nonzero(candidate) < np.count_nonzero(coefficients):
                bases, coefficients = other, candidate
    _check_count(int(np.count_nonzero(coefficients)))
    # The largest axis that a monomial depends on holds a whole vector, so as to have fewer terms.
    by_size = sorted(range(table.ndim), key=lambda k: table.shape[k])
    vectors: defaultdict[tuple[Any, ...], Any] = defaultdict(int)
    for index in np.argwhere(coefficients).tolist():
        value = coefficients[tuple(index)]
        used = [(k, index[k]) for k in by_size if index[k] != bases[k].origin]
        if used:
            last, z = used.pop()
            vectors[last, *used] += value * bases[last].function(z)
        else:
            yield complex(value), {}
    for (last, *used), vector in vectors.items():
        yield 1, {k: bases[k].function(z) for k, z in used} | {last: vector}


class _AxisBasis:
    """Functions on one axis: the constant 1 at index ``origin``, and elsewhere δ_z or (−1)^z."""

    def __init__(self, dim: int, origin: int | None, parity: bool = False) -> None:
        self.dim, self.origin, self.parity = dim, origin, parity

    def function(self, index: int) -> _Array:
        return np.array([1.0, -1.0]) if self.parity else _unit(self.dim, index)

    def solve(self, table: _Array, sign: int) -> None:
        """Turn values along axis 0 into coefficients; with ``sign`` +1, into their moduli."""
        if self.parity:
            table[0], table[1] = (table[0] + table[1]) / 2, (table[0] + sign * table[1]) / 2
        elif self.origin is not None:
            base = sign * table[self.origin]
            table[: self.origin] += base
            table[self.origin + 1 :] += base


def _coefficients(table: _Array, bases: list[_AxisBasis]) -> _Array:
    coefficients, moduli = np.array(table), np.array(np.abs(table))
    for k, basis in enumerate(bases):
        basis.solve(np.moveaxis(coefficients, k, 0), -1)
        basis.solve(np.moveaxis(moduli, k, 0), 1)
    return np.where(np.abs(coefficients) > _NOISE * moduli, coefficients, 0)
