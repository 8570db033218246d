"""The vertices of an H on two-level sites, fitted to its tensors of Pauli coefficients."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.form import Form, Shifts

from ...state.forest import CROSS, CUT, FREEZE, HORIZONTAL
from .graphs import Graph, Product, Z, narrower_parts, products_on, widest_part
from .paulis import MOST_SITES, Tensors, pauli_tensors
from .peeling import Decomposition, Fit, Peeler, Sites, cheapest

_CUT_PRICE = 4.0
"""In the fit, where a graph on two sites costs 1. Cheaper cuts would use up one-site amplitudes."""
_CONTRARY_PRICE = 1.01
"""Of a graph that its bond's ZZ coupling does not favour. At 1, ties could frustrate clusters."""

_Menu = tuple[tuple[Graph, float], ...]
"""The graphs that may be used, on a tensor's axes. A product costs the product of their prices."""


def _flips(sites: Iterable[int]) -> Shifts:
    return tuple((site, 1) for site in sorted(sites))


def decompose(form: Form) -> Decomposition | None:
    """Return None unless H has an off-diagonal term on three or more sites, and an exact sum."""
    tensors = pauli_tensors(form) if _is_candidate(form) else None
    if tensors is None:
        return None
    peeler = _PauliPeeler(form, tensors)
    found = peeler.peel()
    return found._replace(diagonal=peeler.diagonal) if found else None


def _is_candidate(form: Form) -> bool:
    parts = form.permutations
    return (
        all(dim == 2 for dim in form.dims)
        and any(len(term.sites) > 2 for part in parts for term in part.terms)
        and all(not part.string and _has_halves(part.shifts, form) for part in parts)
    )


def _has_halves(shifts: Shifts, form: Form) -> bool:
    """Whether each flipped site is also flipped alone or in a pair, as it is by a single graph."""
    return len(shifts) <= MOST_SITES and all(
        any(tuple(sorted({one, other})) in form.index for other in shifts) for one in shifts
    )


class _PauliPeeler(Peeler[_Menu]):
    def __init__(self, form: Form, tensors: Tensors) -> None:
        super().__init__(form.dims, tensors.items())
        self.diagonal = {sites: float(each[(Z,) * len(sites)]) for sites, each in tensors.items()}
        self._form = form

    def z_axis(self, site: int) -> Reals:
        return np.array([0.0, 0.0, -0.5])

    def placed(self, product: Product, sites: Sites) -> list[Product]:
        return [tuple(g._replace(sites=tuple(sites[axis] for axis in g.sites)) for g in product)]

    def fit(self, tensor: Reals, menu: _Menu, tolerance: float) -> Fit | None:
        prices = dict(menu)
        products = list(products_on(tuple(range(tensor.ndim)), list(prices)))
        self.work += len(products)
        if not products:
            return None
        columns = np.transpose([widest_part(product).ravel() for product in products])
        costs = np.array([math.prod(prices[graph] for graph in each) for each in products])
        rates = cheapest(columns, tensor.ravel(), costs, tolerance)
        if rates is None:
            return None
        used = {products[k]: float(rates[k]) for k in np.flatnonzero(rates)}
        parts = [(axes, rate * t) for own, rate in used.items() for axes, t in narrower_parts(own)]
        return Fit(used, parts)

    def menu(self, sites: Sites) -> _Menu:
        """Nothing cancels off the diagonal, so a graph may flip only what a permutation does."""
        index = self._form.index
        cut = [axis for axis, site in enumerate(sites) if _flips([site]) in index]
        menu = [(Graph(CUT, 0, (axis,)), _CUT_PRICE) for axis in cut]
        for axes in itertools.combinations(range(len(sites)), 2):
            bond = sites[axes[0]], sites[axes[1]]
            kinds = (HORIZONTAL, CROSS, FREEZE) if _flips(bond) in index else (FREEZE,)
            for kind, differ in itertools.product(kinds, (0, 1)):
                favoured = self.diagonal.get(bond, 0.0) * (2 * differ - 1) > 0
                menu.append((Graph(kind, differ, axes), 1.0 if favoured else _CONTRARY_PRICE))
        return tuple(menu)
