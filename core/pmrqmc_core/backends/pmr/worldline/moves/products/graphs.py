"""The graphs on one or two two-level sites (Evertz, Adv. Phys. 52, 1), and their products.

As a matrix, a graph has the entry 1 wherever it fits and 0 elsewhere. That is a multiple of the
identity plus a tensor that is traceless on each site, given here with the axes X, Y and Z.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Reals

from ...state.forest import CROSS, CUT, FREEZE, HORIZONTAL

X, Y, Z = range(3)


class Graph(NamedTuple):
    kind: int
    differ: int
    """Whether its sites must differ where it flips neither. A cross that flips needs the other."""
    sites: tuple[int, ...]

    @property
    def trace(self) -> float:
        """The multiple of the identity."""
        return 1.0 if self.kind == CUT else 0.5

    @property
    def traceless(self) -> Reals:
        if self.kind == CUT:
            return np.array([1.0, 0.0, 0.0])
        zz = 1 - 2 * self.differ
        xx, yy = {CROSS: (1, zz), HORIZONTAL: (1, -zz), FREEZE: (0, 0)}[self.kind]
        return np.diag([xx, yy, zz]) / 2


Product = tuple[Graph, ...]
"""Graphs on disjoint sites, at one time."""


def passages(graph: Graph) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Yield the states of its sites before and after, for each entry 1 of a graph's matrix."""
    for state, flips in itertools.product((0, 1), (0,) if graph.kind == FREEZE else (0, 1)):
        before = (state, state ^ graph.differ ^ (flips & (graph.kind == CROSS)))[: len(graph.sites)]
        yield before, tuple(each ^ flips for each in before)


def products_on(sites: tuple[int, ...], graphs: Sequence[Graph]) -> Iterator[Product]:
    """Yield each product of some of the graphs that has exactly these sites, which are sorted."""
    if not sites:
        yield ()
        return
    for graph in graphs:
        if graph.sites[0] == sites[0] and graph.sites[-1] in sites:
            rest = tuple(site for site in sites if site not in graph.sites)
            yield from ((graph, *others) for others in products_on(rest, graphs))


def sites_in(product: Product) -> list[int]:
    return [site for graph in product for site in graph.sites]


def widest_part(product: Product) -> Reals:
    """Return the part that is traceless on all its sites, with their axes in rising order."""
    tensor = np.ones(())
    for graph in product:
        tensor = np.multiply.outer(tensor, graph.traceless)
    return tensor.transpose(np.argsort(sites_in(product)))


def narrower_parts(product: Product) -> Iterator[tuple[tuple[int, ...], Reals]]:
    """Yield the sites and the tensor of each other part, but for the constant."""
    for count in range(1, len(product)):
        for kept in itertools.combinations(product, count):
            share = np.prod([graph.trace for graph in product if graph not in kept])
            yield tuple(sorted(sites_in(kept))), share * widest_part(kept)
