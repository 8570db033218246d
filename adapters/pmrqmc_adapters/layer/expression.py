"""A matrix as the tree of operations that made it.

The data layer never sees a Qobj's dims, so the tree is kept until they are known.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from qutip.core import data

_MAX_ROWS = 1 << 22
_MAX_NONZEROS = 1 << 26

_Task = TypeVar("_Task", bound=Hashable)
_Result = TypeVar("_Result")
Kind = Literal[
    "matrix", "identity", "kron", "add", "scale", "matmul", "pow", "adjoint", "conj", "permute"
]


@dataclass(slots=True, eq=False, repr=False)
class Node:
    """One operation on square matrices of ``size`` rows; only a "matrix" may be oblong.

    ``value`` is a CSR for "matrix", the dimension to the left of each operand for "kron" (which
    has identities elsewhere), a number for "scale" and "pow", and (dims, order) for "permute".
    """

    kind: Kind
    size: int
    operands: tuple["Node", ...] = ()
    value: Any = None


class MatrixTooLargeError(ValueError):
    def __init__(self, size: int) -> None:
        super().__init__(
            f"this operation needs the full matrix, and with about 10**{math.log10(size):.1f} rows "
            'it is too large to form. A Qobj of the "pmr" data layer supports tensor, permute, '
            "arithmetic, dag, tr and == at any size, and pmrqmc_plugin's solvers take it as it is."
        )


def kron(left: Node, right: Node) -> Node:
    (first, places), (second, more) = _placed(left), _placed(right)
    size = left.size * right.size
    if not second:
        return Node("kron", size, first, places) if first else Node("identity", size)
    return Node("kron", size, first + second, (*places, *(left.size * place for place in more)))


def _placed(node: Node) -> tuple[tuple[Node, ...], tuple[int, ...]]:
    if node.kind == "identity":
        return (), ()
    return (node.operands, node.value) if node.kind == "kron" else ((node,), (1,))


def post_order(
    root: _Task, needs: Callable[[_Task], Sequence[_Task]]
) -> dict[_Task, Sequence[_Task]]:
    """Return each task once, after those it needs. A long sum is too deep for recursion."""
    done: dict[_Task, Sequence[_Task]] = {}
    stack: list[tuple[_Task, Sequence[_Task] | None]] = [(root, None)]
    while stack:
        task, needed = stack.pop()
        if needed is not None:
            done[task] = needed
        elif task not in done:
            needed = needs(task)
            stack.append((task, needed))
            stack += [(other, None) for other in reversed(needed)]
    return done


def fold(
    root: _Task,
    needs: Callable[[_Task], Sequence[_Task]],
    combine: Callable[[_Task, list[_Result]], _Result],
) -> _Result:
    """Evaluate a tree from its leaves, dropping each result after its last use."""
    order = post_order(root, needs)
    uses = Counter(other for needed in order.values() for other in needed)
    results: dict[_Task, _Result] = {}
    for task, needed in order.items():
        results[task] = combine(task, [results[other] for other in needed])
        for other in needed:
            uses[other] -= 1
            if not uses[other]:
                del results[other]
    return results[root]


def to_csr(root: Node) -> Any:
    """Carry out the operations with QuTiP's own sparse matrices."""
    if root.kind != "matrix" and root.size > _MAX_ROWS:
        raise MatrixTooLargeError(root.size)
    return fold(root, lambda node: node.operands, _sparse)


def _sparse(node: Node, operands: list[Any]) -> Any:
    match node.kind:
        case "matrix":
            return node.value
        case "identity":
            return data.csr.identity(node.size)
        case "kron":
            return _sparse_kron(node, operands)
        case "add":
            _check_nonzeros(node, max(map(data.csr.nnz, operands)))
            return data.add(*operands)
        case "matmul":
            return _sparse_product(node, *operands)
        case "pow":
            result = data.csr.identity(node.size)
            for bit in f"{node.value:b}":
                result = _sparse_product(node, result, result)
                result = _sparse_product(node, result, operands[0]) if bit == "1" else result
            return result
        case "scale":
            return data.mul(operands[0], node.value)
        case "permute":
            return data.permute.dimensions(operands[0], *map(list, node.value))
    return operands[0].adjoint() if node.kind == "adjoint" else operands[0].conj()


def _sparse_kron(node: Node, operands: list[Any]) -> Any:
    _check_nonzeros(node, node.size * math.prod(data.csr.nnz(m) / m.shape[0] for m in operands))
    result = data.csr.identity(1)
    for place, matrix in zip(node.value, operands, strict=True):
        result = data.kron(data.kron(result, data.csr.identity(place // result.shape[0])), matrix)
    return data.kron(result, data.csr.identity(node.size // result.shape[0]))


def _sparse_product(node: Node, left: Any, right: Any) -> Any:
    _check_nonzeros(node, min(node.size**2, data.csr.nnz(left) * data.csr.nnz(right) / node.size))
    return data.matmul(left, right)


def _check_nonzeros(node: Node, count: float) -> None:
    if count > _MAX_NONZEROS:
        raise MatrixTooLargeError(node.size)
