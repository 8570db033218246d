"""Products of graphs on the subspins of one or two sites, as operators on the sites' own states.

A site of dimension d is the symmetric part of d − 1 two-level subspins, of which z are set. A
*shape* is a product whose graphs name sites. It acts on distinct subspins of those, and stands for
the mean over all ways to choose them.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from pmrqmc_core.backends.pmr.bases.couplings import Tensor, to_coordinates
from pmrqmc_core.compiled.jit import Reals

from .graphs import Graph, Product, passages, sites_in


def count_choices(shape: Product, dims: Sequence[int]) -> int:
    sites = sites_in(shape)
    return math.prod(math.perm(dims[site] - 1, sites.count(site)) for site in set(sites))


def choices(shape: Product, subspins: Sequence[range]) -> Iterator[Product]:
    """Yield the product for each ordered choice of subspins. Some come out equal."""
    sites = sites_in(shape)
    orders = [itertools.permutations(own, sites.count(k)) for k, own in enumerate(subspins)]
    for chosen in itertools.product(*orders):
        left = [iter(order) for order in chosen]
        graphs = (
            Graph(kind, differ, tuple(sorted([next(left[site]) for site in own])))
            for kind, differ, own in shape
        )
        yield tuple(sorted(graphs))


@functools.cache
def _transition(dim: int, taken: int, before: int, after: int) -> Tensor:
    """Return |s′⟩⟨s| on ``taken`` subspins, where s and s′ have so many set, in coordinates."""
    matrix, size = np.zeros((dim, dim), np.complex128), dim - 1
    for others in range(size - taken + 1):
        z, new = others + before, others + after
        norm = math.sqrt(math.comb(size, z) * math.comb(size, new))
        matrix[new, z] = math.comb(size - taken, others) / norm
    return to_coordinates(matrix)


def shape_tensor(shape: Product, dims: Sequence[int]) -> Reals:
    """Return the operator, with an axis in real coordinates for each site."""
    sites, total = sites_in(shape), np.zeros([dim * dim for dim in dims], np.complex128)
    for each in itertools.product(*map(passages, shape)):
        before, after = (np.concatenate(states) for states in zip(*each, strict=True))
        factors = [
            _transition(dim, int(own.sum()), int(before[own].sum()), int(after[own].sum()))
            for dim, own in zip(dims, np.equal.outer(range(len(dims)), sites), strict=True)
        ]
        total += functools.reduce(np.multiply.outer, factors)
    return total.real
