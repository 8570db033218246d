"""An expression as a sum of products of one-site operators."""

import itertools
import math
import operator
from collections.abc import Sequence
from functools import cache, reduce

from pmrqmc_adapters import algebra
from pmrqmc_adapters.factored import Factored
from pmrqmc_adapters.from_qutip import data_items
from pmrqmc_adapters.layer.expression import MatrixTooLargeError, Node, fold, post_order, to_csr
from pmrqmc_adapters.sites import Site
from pmrqmc_adapters.sums import Sum

_Task = tuple[Node, tuple[int, ...]]
"""A node, and the subsystems of the whole that it acts on."""


def expand(root: Node, dims: Sequence[int], sites: Sequence[Site]) -> list[algebra.Item]:
    """Return the terms of an expression whose subsystems, of dimensions ``dims``, are ``sites``."""
    return factor(root, dims, sites).expanded().items()


def factor(root: Node, dims: Sequence[int], sites: Sequence[Site]) -> Factored:
    """The same, with products of long sums left as they are."""

    @cache
    def boundaries(axes: tuple[int, ...]) -> dict[int, int]:
        sizes = itertools.accumulate((dims[k] for k in axes), operator.mul, initial=1)
        return {size: position for position, size in enumerate(sizes)}

    def needs(task: _Task) -> list[_Task]:
        """A node whose structure cuts across the subsystems needs nothing: it is formed whole."""
        node, axes = task
        if node.kind == "kron":
            at = boundaries(axes)
            spans = [(p, p * part.size) for p, part in zip(node.value, node.operands, strict=True)]
            if not all(start in at and end in at for start, end in spans):
                return []
            parts = zip(node.operands, spans, strict=True)
            return [(part, axes[at[start] : at[end]]) for part, (start, end) in parts]
        if node.kind == "permute":
            before, order = node.value
            sizes = itertools.accumulate((before[k] for k in order), operator.mul, initial=1)
            cuts = [boundaries(axes).get(size, -1) for size in sizes]
            if -1 in cuts:
                return []
            moved = sorted(zip(order, itertools.pairwise(cuts), strict=True))
            axes = tuple(k for _, (start, end) in moved for k in axes[start:end])
        return [(part, axes) for part in node.operands]

    def combine(task: _Task, operands: list[Factored]) -> Factored:
        node, axes = task
        if node.kind == "add":
            return operands[0] + operands[1]
        if node.kind == "identity":
            return Factored(Sum([((), 1 + 0j)], {}))
        if operands:
            return _apply(node, operands)
        own = tuple(dims[k] for k in axes)
        return Factored(Sum(data_items(to_csr(node), own, [sites[k] for k in axes]), {}))

    return fold((root, tuple(k for k, dim in enumerate(dims) if dim > 1)), needs, combine)


def _apply(node: Node, operands: list[Factored]) -> Factored:
    first = operands[0]
    match node.kind:
        case "scale":
            return first.scaled(node.value)
        case "pow":
            return first ** int(node.value)
        case "adjoint":
            return first.adjoint()
        case "conj":
            return Factored(Sum(algebra.conjugate(first.expanded().items()), {}))
    return reduce(operator.matmul, operands)


def implied_dims(root: Node) -> list[int]:
    """Return the coarsest subsystems on which an expression's tensor products all lie."""
    cuts = {1, root.size}

    def needs(task: tuple[Node, int]) -> list[tuple[Node, int]]:
        node, left = task
        cuts.update((left, left * node.size))
        if node.kind == "permute":
            before, order = node.value
            cuts.update(
                itertools.accumulate((before[k] for k in order), operator.mul, initial=left)
            )
            return []
        places = node.value if node.kind == "kron" else [1] * len(node.operands)
        return [(part, left * place) for part, place in zip(node.operands, places, strict=True)]

    post_order((root, 1), needs)
    dims = [end // start for start, end in itertools.pairwise(sorted(cuts))]
    if math.prod(dims) != root.size:
        raise MatrixTooLargeError(root.size)
    return dims
