"""Write an H with spins above ½ as a constant, plus a field, minus a sum of vertices on subspins.

Anisotropy is a graph between two subspins of one site (Todo and Kato, PRL 87, 047203), and
biquadratic exchange a product of two graphs (Harada and Kawashima, JPSJ 70, 13). The bonds are
fitted first, and what their vertices hold on single sites is taken off the sites' own terms.
"""

import functools
import itertools
import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.bases.couplings import couplings_of
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.census import census_of
from pmrqmc_core.form.form import Form, Permutation, tabulate

from .decomposition import Decomposition
from .fit import CLOSE, DIGITS, cheapest
from .graphs import CROSS, CUT, FREEZE, HORIZONTAL, Graph, Product, sites_in
from .subspins import choices, count_choices, shape_tensor

_MAX_DIM = 8
"""Larger spins, against a choice among vertices at each kink that grows as the square of this."""
_MOST_CHOICES = 200
"""Of subspins for one shape: quartic terms on larger spins, against the same choice."""
_MOST_PROGRAMS = 4000
"""More models with uneven couplings, against a longer wait to give up."""
_SECOND_PRICE, _CONTRARY_PRICE = 10.0, 100.0
"""Factors for a second graph, and for one that is likely to frustrate. They only rank the fits."""


class _Fit(NamedTuple):
    rates: dict[Product, float]
    """Of shapes, whose sites are the tensor's axes."""
    rests: list[Reals]
    """For each site of a bond, what the tensor has there beyond their sum."""


def decompose_spins(form: Form) -> Decomposition | None:
    """Return None unless H has an exact sum, and a term that the narrower moves cannot take."""
    if not _is_candidate(form):
        return None
    peeler = _Peeler(form)
    if not peeler.peel():
        return None
    return Decomposition(dict(peeler.rates), peeler.field, None)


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
    return not only_hops and any(map(_is_curved, tables))


def _is_curved(table: Reals) -> bool:
    bends = (np.abs(np.diff(table, 2, axis)).max(initial=0) for axis in range(table.ndim))
    return bool(max(bends, default=0) > CLOSE * np.abs(table).max())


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


def _fit(tensor: Reals, tolerance: float) -> _Fit | None:
    """Fit a traceless tensor of −H. No shape on a single site has a part along z."""
    dims = tuple(map(math.isqrt, tensor.shape))
    shapes = _shapes(dims)
    opposed = tensor.ndim == 2 and bool(_ladder(dims[0]) @ tensor @ _ladder(dims[1]) < -tolerance)
    columns = np.transpose([widest.ravel() for widest, _ in shapes.values()])
    columns[np.abs(columns) < CLOSE] = 0
    prices = np.array([_price(shape, opposed) for shape in shapes])
    rates = cheapest(columns, tensor.ravel(), prices, tolerance)
    if rates is None:
        return None
    used = {shape: float(rate) for shape, rate in zip(shapes, rates, strict=True) if rate}
    singles = zip(*(narrower for _, narrower in shapes.values()), strict=True)
    return _Fit(used, [-rates @ np.array(parts) for parts in singles])


class _Peeler:
    """Takes vertices off −H, until only the field is left."""

    def __init__(self, form: Form) -> None:
        start = np.cumsum([0, *(dim - 1 for dim in form.dims)]).tolist()
        self._subspins = list(itertools.starmap(range, itertools.pairwise(start)))
        self.rates: defaultdict[Product, float] = defaultdict(float)
        self.field = np.zeros(start[-1])
        self._known: dict[object, _Fit | None] = {}
        self._bonds: dict[tuple[int, ...], Reals] = {}
        self._own = [np.zeros(dim * dim) for dim in form.dims]
        self._scales = np.zeros(len(form.dims))
        for (sites, _), tensor in couplings_of(form).tensors.items():
            if len(sites) == 2:
                self._bonds[sites] = -tensor.real
            elif sites:
                self._own[sites[0]] -= tensor.real
            np.maximum.at(self._scales, list(sites), np.abs(tensor).max())

    def peel(self) -> bool:
        """Return whether every tensor had a fit."""
        bonds = all(self._peel_one(sites, tensor) for sites, tensor in self._bonds.items())
        return bonds and all(map(self._peel_site, range(len(self._own))))

    def _peel_site(self, site: int) -> bool:
        own, ladder = self._own[site], _ladder(len(self._subspins[site]) + 1)
        slope = own @ ladder / (ladder @ ladder)
        self.field[self._subspins[site]] = -slope * (abs(slope) > CLOSE * self._scales[site])
        return self._peel_one((site,), own - slope * ladder)

    def _peel_one(self, sites: tuple[int, ...], tensor: Reals) -> bool:
        dust, size = CLOSE * self._scales[list(sites)].min(), float(np.abs(tensor).max())
        if size <= dust:
            return True
        fit = self._fitted(tensor / size, max(dust / size, CLOSE))
        if fit is None:
            return False
        for shape, rate in fit.rates.items():
            products = list(choices(shape, [self._subspins[site] for site in sites]))
            for product in products:
                self.rates[product] += size * rate / len(products)
        for site, rest in zip(sites, fit.rests, strict=False):
            self._own[site] += size * rest
        return True

    def _fitted(self, tensor: Reals, tolerance: float) -> _Fit | None:
        key = (tensor.round(DIGITS) + 0.0).tobytes(), tensor.shape, round(math.log10(tolerance))
        if key not in self._known:
            self._known[key] = (
                _fit(tensor, tolerance) if len(self._known) < _MOST_PROGRAMS else None
            )
        return self._known[key]
