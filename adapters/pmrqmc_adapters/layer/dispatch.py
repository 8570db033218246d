"""The layer's entries in QuTiP's tables of conversions and operations."""

import cmath
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import qutip
from qutip.core import data

from pmrqmc_adapters.factors import Matrix
from pmrqmc_adapters.from_qutip import scipy_matrix
from pmrqmc_adapters.layer import expression
from pmrqmc_adapters.layer.expression import Kind, MatrixTooLargeError, Node
from pmrqmc_adapters.layer.lazy import MAX_DENSE_ROWS, PMR, StandIn
from pmrqmc_adapters.layer.sizes import true_size
from pmrqmc_core.form.compare import is_hermitian
from pmrqmc_core.form.form import RESIDUE

_HEAVY = 1000
"""The weight of converting to or from the layer, so that no other dispatch ever goes through it."""
_ONE_SITE = 64
_CHEAP_ROWS = 4096


def _wrap(matrix: Any) -> PMR:
    if isinstance(matrix, PMR):
        return matrix
    rows, columns = matrix.shape
    if rows == columns <= _ONE_SITE and np.array_equal(matrix.to_array(), np.eye(rows)):
        return PMR(Node("identity", rows))
    csr = matrix.copy() if isinstance(matrix, data.CSR) else data.CSR(scipy_matrix(matrix))
    return PMR(Node("matrix", rows, value=csr))


def _to_csr(matrix: PMR) -> Any:
    """Printing a large Qobj converts it to CSR, so this conversion alone must not raise."""
    try:
        return matrix.csr.copy()
    except MatrixTooLargeError:
        return StandIn(matrix)


def _to_dense(matrix: PMR) -> Any:
    if math.prod(matrix.shape) > MAX_DENSE_ROWS**2:
        raise MatrixTooLargeError(matrix.expression.size)
    return data.to(data.Dense, matrix.csr)


def _formed(operation: Any) -> Callable[..., Any]:
    """Return an operation that works on the full matrices, and keeps a sparse result lazy."""
    count = len(operation.inputs)

    def call(*args: Any, **kwargs: Any) -> Any:
        full = [x.csr.copy() if isinstance(x, PMR) else x for x in args[:count]]
        result = operation(*full, *args[count:], **kwargs)
        return _wrap(result) if isinstance(result, data.CSR | data.Dia) else result

    return call


def _all_plain(*matrices: Any) -> bool:
    """Whether no operand has a structure to keep, or their shapes allow no lazy result."""
    shapes = {tuple(m.shape) for m in matrices}
    if len(shapes) > 1 or any(rows != columns for rows, columns in shapes):
        return True
    return all(not isinstance(m, PMR) or m.expression.kind == "matrix" for m in matrices)


def _record(kind: Kind, *matrices: Any, value: Any = None) -> PMR:
    operands = tuple(_wrap(m).expression for m in matrices)
    return PMR(Node(kind, operands[0].size, operands, value))


def _identity(dimension: Any, scale: complex = 1) -> PMR:
    return _mul(PMR(Node("identity", true_size(dimension))), scale)


def _zeros(rows: Any, cols: Any) -> PMR:
    rows, cols = true_size(rows), true_size(cols)
    return _identity(rows, 0) if rows == cols else _wrap(data.csr.zeros(rows, cols))


def _kron(left: Any, right: Any) -> Any:
    if left.shape[0] != left.shape[1] or right.shape[0] != right.shape[1]:
        return _formed(data.kron)(left, right)
    return PMR(expression.kron(_wrap(left).expression, _wrap(right).expression))


def _mul(matrix: Any, value: Any) -> PMR:
    # QuTiP takes the TypeError of a non-number as its cue to try the other operand.
    if isinstance(value, str):
        raise TypeError("a matrix can only be multiplied by a number")
    number = complex(value)
    if number == 1:
        return _wrap(matrix)
    if _all_plain(matrix):
        return _wrap(_formed(data.mul)(matrix, number))
    return _record("scale", matrix, value=number)


def _add(left: Any, right: Any, scale: complex = 1) -> Any:
    dense = isinstance(left, data.Dense) or isinstance(right, data.Dense)
    if _all_plain(left, right) or (dense and left.shape[0] > _ONE_SITE):
        return _formed(data.add)(left, right, scale)
    first, second = _wrap(left), _mul(right, scale)
    # A long sum goes first, so that forming it holds one term at a time.
    if second.expression.kind == "add":
        first, second = second, first
    return _record("add", first, second)


def _sub(left: Any, right: Any) -> Any:
    return _add(left, right, -1)


def _matmul(left: Any, right: Any, scale: complex = 1) -> Any:
    """A dense operand gives a dense result, which QuTiP's integrators rely on."""
    if isinstance(left, data.Dense) or isinstance(right, data.Dense):
        return data.matmul(*(x.csr if isinstance(x, PMR) else x for x in (left, right)), scale)
    if _all_plain(left, right):
        return _formed(data.matmul)(left, right, scale)
    return _mul(_record("matmul", left, right), scale)


def _adjoint(matrix: PMR) -> Any:
    return _wrap(matrix.csr.adjoint()) if _all_plain(matrix) else _record("adjoint", matrix)


def _conj(matrix: PMR) -> Any:
    return _wrap(matrix.csr.conj()) if _all_plain(matrix) else _record("conj", matrix)


def _pow(matrix: PMR, n: int) -> Any:
    if _all_plain(matrix) or n < 0:
        return _formed(data.pow)(matrix, n)
    return _record("pow", matrix, value=int(n))


def _permute(matrix: PMR, dimensions: Any, order: Any) -> Any:
    dims, order = tuple(map(int, dimensions)), tuple(map(int, order))
    if sorted(order) != list(range(len(dims))):
        raise ValueError(f"invalid order: it must hold each of 0 to {len(dims) - 1} once")
    if _all_plain(matrix) or math.prod(dims) != matrix.shape[0]:
        return _formed(data.permute.dimensions)(matrix, list(dims), list(order))
    return _record("permute", matrix, value=(dims, order))


def _is_cheap(*matrices: Any) -> bool:
    return _all_plain(*matrices) or matrices[0].shape[0] <= _CHEAP_ROWS


def _isherm(matrix: PMR, tol: float = -1) -> Any:
    if _is_cheap(matrix):
        return data.isherm(matrix.csr, tol)
    return not _sub(matrix, _adjoint(matrix)).terms[1] or is_hermitian(matrix.form())


def _iszero(matrix: PMR, tol: float = -1) -> Any:
    if _is_cheap(matrix):
        return data.iszero(matrix.csr, tol)
    tol = qutip.settings.core["atol"] if tol < 0 else tol
    if abs(_mean_diagonal(matrix)) > tol + RESIDUE * sum(abs(v) for _, v in matrix.terms[1]):
        return False
    form = matrix.form()
    bounds = (term.bound() for term in (*form.diagonal, *form.shifting_terms))
    return max([abs(form.constant), *bounds]) <= tol


def _isequal(left: Any, right: Any, atol: float = -1, rtol: float = -1) -> Any:
    if tuple(left.shape) != tuple(right.shape):
        return False
    if _is_cheap(left, right):
        return _formed(data.isequal)(left, right, atol, rtol)
    return _iszero(_sub(_wrap(left), _wrap(right)), atol)


def _mean_diagonal(matrix: PMR) -> complex:
    mean = 0j
    for key, value in matrix.terms[1]:
        for _, factor in key:
            assert isinstance(factor, Matrix)
            value *= 0 if factor.shifts[0] else complex(factor.values[0].mean())
        mean += value
    return mean


def _trace(matrix: PMR) -> Any:
    if _is_cheap(matrix):
        return data.trace(matrix.csr)
    mean = _mean_diagonal(matrix)
    size = matrix.expression.size
    if mean and size.bit_length() > 1023:
        return cmath.rect(math.inf, cmath.phase(mean))
    return mean and mean * size


def _lazy_operations() -> dict[Any, Callable[..., Any]]:
    return {
        data.kron: _kron,
        data.add: _add,
        data.sub: _sub,
        data.mul: _mul,
        data.neg: lambda matrix: _mul(matrix, -1),
        data.matmul: _matmul,
        data.pow: _pow,
        data.adjoint: _adjoint,
        data.conj: _conj,
        data.transpose: lambda matrix: _conj(_adjoint(matrix)),
        data.permute.dimensions: _permute,
        data.isherm: _isherm,
        data.iszero: _iszero,
        data.isequal: _isequal,
        data.trace: _trace,
        data.tidyup: lambda matrix, tol, inplace=True: (
            _formed(data.tidyup)(matrix, tol) if _all_plain(matrix) else matrix
        ),
        data.identity_like: lambda matrix: _identity(matrix.shape[0]),
        data.zeros_like: lambda matrix: _zeros(*matrix.shape),
    }


def register() -> None:
    """Add the type, every operation on it, and the group "pmr"."""
    lazy = _lazy_operations()
    data.to.add_conversions(
        [
            (PMR, data.CSR, _wrap, _HEAVY),
            (PMR, data.Dia, _wrap, _HEAVY + 0.5),
            (PMR, data.Dense, _wrap, _HEAVY + 0.5),
            (data.CSR, PMR, _to_csr, _HEAVY),
            (data.Dia, PMR, lambda matrix: data.to(data.Dia, matrix.csr), _HEAVY + 0.5),
            (data.Dense, PMR, _to_dense, _HEAVY + 0.5),
        ],
        _defer=True,
    )
    data.identity.add_specialisations([(PMR, _identity)], _defer=True)
    data.zeros.add_specialisations([(PMR, _zeros)], _defer=True)
    for operation in data.to.dispatchers:
        function = lazy.get(operation) or _formed(operation)
        kinds = (PMR, data.CSR, data.Dia, data.Dense) if operation in lazy else (PMR, data.Data)
        output = (data.Data,) if operation.output else ()
        mixtures = itertools.product(kinds, repeat=len(operation.inputs))
        entries = [(*inputs, *output, function) for inputs in mixtures if PMR in inputs]
        operation.add_specialisations(entries, _defer=True)
    data.to.register_group(["pmr", "PMR"], dense=data.Dense, sparse=PMR, diagonal=PMR)
