"""The vertices of an H with spins above ½, which act on the subspins of one or two sites.

Anisotropy is a graph between two subspins of one site (Todo and Kato, PRL 87, 047203), and
biquadratic exchange a product of two graphs (Harada and Kawashima, JPSJ 70, 13).
"""

import functools
import itertools
import math
from collections import Counter

import numpy as np

from pmrqmc_core.backends.pmr.bases.couplings import couplings_of
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.census import census_of
from pmrqmc_core.form.form import Form, Permutation, tabulate

from ...state.forest import CLOSE, CROSS, CUT, FREEZE, HORIZONTAL, is_curved
from .graphs import Graph, Product, sites_in
from .peeling import Decomposition, Fit, Peeler, Sites, cheapest
from .subspins import choices, count_choices, shape_tensor

_MAX_DIM = 8
"""The most states of a site. A larger one is slow, as each kink chooses among some d² vertices."""
_MOST_CHOICES = 200
"""The most ways to put one shape on subspins. More would slow each kink's choice of a vertex;
fewer would exclude quartic terms on larger spins."""
_SECOND_PRICE, _CONTRARY_PRICE = 10.0, 100.0
"""Factors for a second graph, and for one that is likely to frustrate. They only rank the fits."""


def decompose_spins(form: Form) -> Decomposition | None:
    """Return None unless H has an exact sum, and a term that the narrower moves cannot take."""
    return _SpinPeeler(form).peel() if _is_candidate(form) else None


def _is_candidate(form: Form) -> bool:
    """Ladders alone serve clusters if D₀ is bilinear, and the worm if they only hop."""
    parts, kinds = form.permutations, census_of(form).kinds
    if not (parts and min(form.dims) >= 2 and 2 < max(form.dims) <= _MAX_DIM):
        return False
    if any(part.string or len(part.sites) > 2 for part in parts):
        return False
    if all(len(part.shifts) == 1 for part in parts) or any(len(t.sites) > 2 for t in kinds):
        return False
    if any(abs(step) > 1 for each in _steps(form) for step in each):
        return True
    tables = (block.table.real for term in kinds for block in term.blocks)
    # Raising both sites alone is a hop too, once the states of one are counted the other way.
    bonds = Counter(tuple(dict(part.shifts)) for part in parts)
    only_hops = all(len(sites) == count == 2 for sites, count in bonds.items())
    return not only_hops and any(map(is_curved, tables))


def _steps(form: Form) -> set[tuple[int, ...]]:
    """Return the changes of z that kinks make. A shift modulo d can stand for two of them."""
    distinct: dict[object, Permutation] = {}
    for part in form.permutations:
        tables = [id(block.table) for term in part.terms for block in term.blocks]
        distinct[*tables, *(shift for _, shift in part.shifts)] = part
    steps = set()
    for part in distinct.values():
        shifts = [dict(part.shifts).get(site, 0) for site in part.sites]
        table = tabulate(part.terms, part.sites, form.dims)
        z = np.argwhere(table)
        steps |= set(map(tuple, ((z + shifts) % table.shape - z).tolist()))
    return steps


def _ladder(dim: int) -> Reals:
    """Return the traceless part of z, in real coordinates."""
    return np.diag(np.linspace(1 - dim, dim - 1, dim) / 2).ravel()


def _traceless(tensor: Reals) -> tuple[Reals, list[Reals]]:
    """Return the part that is traceless on all sites, and that on each single site of a bond."""
    units = [np.eye(math.isqrt(size)).ravel() for size in tensor.shape]
    if tensor.ndim == 1:
        return tensor - units[0] * (tensor @ units[0]) / units[0].sum(), []
    one = _traceless(tensor @ units[1] / units[1].sum())[0]
    other = units[0] @ tensor / units[0].sum()
    return tensor - np.outer(one, units[1]) - np.outer(units[0], other), [one, _traceless(other)[0]]


@functools.cache
def _shapes(dims: tuple[int, ...]) -> dict[Product, tuple[Reals, list[Reals]]]:
    """Return each shape of one or two graphs that touches all the sites, with its parts."""
    axes = range(len(dims))
    pairs = itertools.combinations_with_replacement(axes, 2)
    graphs = [Graph(CUT, 0, (axis,)) for axis in axes] + [
        Graph(kind, differ, pair)
        for pair, kind, differ in itertools.product(pairs, (HORIZONTAL, CROSS, FREEZE), (0, 1))
        if (kind, differ) != (CROSS, 0) or pair[0] != pair[1]  # that would be the identity
    ]
    shapes = (s for count in (1, 2) for s in itertools.combinations_with_replacement(graphs, count))
    return {
        shape: _traceless(shape_tensor(shape, dims))
        for shape in shapes
        if len(set(sites_in(shape))) == len(dims)
        and 0 < count_choices(shape, dims) <= _MOST_CHOICES
    }


def _price(shape: Product, opposed: bool) -> float:
    """An ``opposed`` bond favours unequal subspins. Those of one site should be equal."""
    contrary = sum(graph.differ != (opposed and len(set(graph.sites)) == 2) for graph in shape)
    return _SECOND_PRICE ** (len(shape) - 1) * _CONTRARY_PRICE**contrary


class _SpinPeeler(Peeler[tuple[int, ...]]):
    """Its menu is the sites' dimensions. No shape on a single site has a part along z."""

    def __init__(self, form: Form) -> None:
        own = [((site,), np.zeros(dim * dim)) for site, dim in enumerate(form.dims)]
        tensors = couplings_of(form).tensors.items()
        super().__init__(form.dims, [*own, *((at.sites, each.real) for at, each in tensors)])
        self._dims = form.dims

    def z_axis(self, site: int) -> Reals:
        return _ladder(self._dims[site])

    def menu(self, sites: Sites) -> tuple[int, ...]:
        return tuple(self._dims[site] for site in sites)

    def placed(self, product: Product, sites: Sites) -> list[Product]:
        return list(choices(product, [self.subspins[site] for site in sites]))

    def fit(self, tensor: Reals, menu: tuple[int, ...], tolerance: float) -> Fit | None:
        shapes = _shapes(menu)
        opposed = len(menu) == 2 and bool(_ladder(menu[0]) @ tensor @ _ladder(menu[1]) < -tolerance)
        columns = np.transpose([widest.ravel() for widest, _ in shapes.values()])
        columns[np.abs(columns) < CLOSE] = 0
        prices = np.array([_price(shape, opposed) for shape in shapes])
        rates = cheapest(columns, tensor.ravel(), prices, tolerance)
        if rates is None:
            return None
        used = {shape: float(rate) for shape, rate in zip(shapes, rates, strict=True) if rate}
        singles = zip(*(narrower for _, narrower in shapes.values()), strict=True)
        return Fit(used, [((axis,), rates @ np.array(parts)) for axis, parts in enumerate(singles)])
