"""The data type that holds an expression."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from qutip.core import data

from pmrqmc_adapters.algebra import Item
from pmrqmc_adapters.factors import Matrix
from pmrqmc_adapters.layer.expand import expand, implied_dims
from pmrqmc_adapters.layer.expression import MatrixTooLargeError, Node, post_order, to_csr
from pmrqmc_adapters.layer.sizes import Shape
from pmrqmc_adapters.lowering import lower
from pmrqmc_adapters.sites import site_of
from pmrqmc_adapters.sums import Sum
from pmrqmc_core.form.form import Form
from pmrqmc_core.form.merge import to_form

MAX_DENSE_ROWS = 1 << 14
_LARGEST_C_INT = (1 << 31) - 1


class PMR(data.Data):  # type: ignore[misc]
    """A matrix of QuTiP's "pmr" data layer. It is immutable, so copies share everything."""

    def __init__(self, expression: Node) -> None:
        self.expression = expression
        # Compiled QuTiP code reads the shape from a pair of C ints.
        if expression.size <= _LARGEST_C_INT:
            super().__init__(self.shape)

    @classmethod
    def sparcity(cls) -> str:
        return "sparse"

    @property
    def shape(self) -> tuple[int, int]:
        node = self.expression
        shape: tuple[int, int] = node.value.shape if node.kind == "matrix" else (node.size,) * 2
        return shape if node.size <= _LARGEST_C_INT else Shape(shape)

    @cached_property
    def csr(self) -> Any:
        """The full matrix, which must not be changed."""
        return to_csr(self.expression)

    @cached_property
    def terms(self) -> tuple[list[int], list[Item]]:
        """The subsystems that the expression implies, and its terms on them."""
        dims = implied_dims(self.expression)
        return dims, expand(self.expression, dims, [site_of(k) for k in range(len(dims))])

    def form(self) -> Form:
        dims, items = self.terms
        terms = Sum(list(items), {site_of(k): dim for k, dim in enumerate(dims)})
        return to_form(lower([terms], None)[0][0])

    def to_array(self) -> Any:
        return self.csr.to_array() if self.shape[0] <= MAX_DENSE_ROWS else StandIn(self)

    def copy(self) -> "PMR":
        return self

    def adjoint(self) -> Any:
        return data.adjoint(self)

    def conj(self) -> Any:
        return data.conj(self)

    def transpose(self) -> Any:
        return data.transpose(self)

    def trace(self) -> Any:
        return data.trace(self)

    def __eq__(self, other: object) -> Any:
        return data.isequal(self, other) if isinstance(other, data.Data) else NotImplemented

    def __ne__(self, other: object) -> Any:
        return not self == other

    def __repr__(self) -> str:
        return f"PMR(shape={self.shape})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the nodes as a flat list, as a long sum is too deep for recursion."""
        index = {n: k for k, n in enumerate(post_order(self.expression, lambda n: n.operands))}
        rows = [(n.kind, n.size, [index[part] for part in n.operands], n.value) for n in index]
        return _from_rows, (rows,)


def _from_rows(rows: list[Any]) -> PMR:
    nodes: list[Node] = []
    for kind, size, operands, value in rows:
        nodes.append(Node(kind, size, tuple(nodes[k] for k in operands), value))
    return PMR(nodes[-1])


class StandIn:
    """What QuTiP gets in place of a matrix that is too large to form.

    It prints and gives single entries, which is all that a Qobj's displays ask of it, and refuses
    everything else with the reason.
    """

    def __init__(self, matrix: PMR) -> None:
        self._matrix = matrix

    def as_scipy(self) -> "StandIn":
        return self

    def __repr__(self) -> str:
        count = len(self._matrix.terms[1])
        return f"<a sum of {count:,} tensor product{'' if count == 1 else 's'}, too large to form>"

    def __getitem__(self, index: Any) -> complex:
        if not isinstance(index, tuple) or not all(isinstance(k, int | np.integer) for k in index):
            self._refuse()
        dims, items = self._matrix.terms
        rows, columns = (self._digits(int(k), dims) for k in index)
        changed = {k for k in range(len(dims)) if rows[k] != columns[k]}
        total = 0j
        for key, value in items:
            if changed <= {k for (_, k), _ in key}:
                for (_, k), factor in key:
                    assert isinstance(factor, Matrix)
                    value *= factor.entry(rows[k], columns[k])
                total += value
        return total

    def _digits(self, index: int, dims: list[int]) -> list[int]:
        size = self._matrix.expression.size
        if not -size <= index < size:
            raise IndexError("the index lies outside the matrix")
        digits = []
        for dim in reversed(dims):
            index, digit = divmod(index, dim)
            digits.append(digit)
        return digits[::-1]

    def _refuse(self) -> NoReturn:
        raise MatrixTooLargeError(self._matrix.expression.size)

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        self._refuse()

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        self._refuse()
