"""Write H as a constant, plus a field, minus a non-negative sum of *vertices*.

A vertex is a product of graphs. The PMR form has merged the terms that were typed, so they are read
off the split into traceless tensors, which is unique. The widest tensors are fitted first, and what
their vertices hold on fewer sites is taken off the narrower ones.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.form import Form, Shifts

from .fit import CLOSE, Fitter, Menu
from .graphs import CROSS, CUT, FREEZE, HORIZONTAL, Graph, Product, Z
from .paulis import MOST_SITES, Tensors, pauli_tensors

_CUT_PRICE = 4.0
"""Beside 1 for a pair. Cuts use up one-site amplitudes, so they serve where nothing else can."""
_CONTRARY_PRICE = 1.01
"""Of a graph that its bond's ZZ coupling does not favour. It breaks ties, against frustration."""


class Decomposition(NamedTuple):
    rates: dict[Product, float]
    """Of products on subspins, which are numbered site by site. A two-level site is one subspin."""
    field: Reals
    """The energy of each subspin's state 1 above its state 0, that no vertex accounts for."""
    diagonal: dict[tuple[int, ...], float] | None
    """All of D₀, as the coefficients of the products of Z on some sites, if all have two levels."""


def _flips(sites: Iterable[int]) -> Shifts:
    return tuple((site, 1) for site in sorted(sites))


def decompose(form: Form) -> Decomposition | None:
    """Return None unless H has an off-diagonal term on three or more sites, and an exact sum."""
    tensors = pauli_tensors(form) if _is_candidate(form) else None
    if tensors is None:
        return None
    diagonal = {sites: float(tensor[(Z,) * len(sites)]) for sites, tensor in tensors.items()}
    peeler = _Peeler(form, tensors, diagonal)
    if not all(peeler.peel(width) for width in range(MOST_SITES, 0, -1)):
        return None
    return Decomposition(peeler.rates, peeler.field, diagonal)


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


class _Peeler:
    """Takes vertices off −H, until only the field is left."""

    def __init__(self, form: Form, tensors: Tensors, diagonal: dict[tuple[int, ...], float]):
        self.rates: dict[Product, float] = {}
        self.field = np.zeros(len(form.dims))
        self._form, self._diagonal, self._fitter = form, diagonal, Fitter()
        self._left: defaultdict[int, Tensors] = defaultdict(dict)
        self._scales = [0.0] * len(form.dims)
        for sites, tensor in tensors.items():
            self._left[len(sites)][sites], size = -tensor, float(np.abs(tensor).max())
            for site in sites:
                self._scales[site] = max(self._scales[site], size)

    def peel(self, width: int) -> bool:
        """Fit all tensors on so many sites, and return whether that was possible."""
        return all(self._peel_one(sites, tensor) for sites, tensor in self._left[width].items())

    def _peel_one(self, sites: tuple[int, ...], tensor: Reals) -> bool:
        dust = CLOSE * min(self._scales[site] for site in sites)
        tensor = np.where(np.abs(tensor) > dust, tensor, 0.0)
        if len(sites) == 1:
            self.field[sites[0]], tensor[Z] = 2 * tensor[Z], 0.0
        size = float(np.abs(tensor).max())
        if not size:
            return True
        fit = self._fitter.fit(tensor / size, self._menu(sites), max(dust / size, CLOSE))
        if fit is None:
            return False
        for product, rate in fit.rates.items():
            placed = (g._replace(sites=tuple(sites[axis] for axis in g.sites)) for g in product)
            self.rates[tuple(placed)] = size * rate
        for axes, part in fit.narrower:
            own, left = tuple(sites[axis] for axis in axes), self._left[len(axes)]
            left[own] = left.get(own, 0.0) - size * part
        return True

    def _menu(self, sites: tuple[int, ...]) -> Menu:
        """Nothing cancels off the diagonal, so a graph may flip only what a permutation does."""
        index = self._form.index
        cut = [axis for axis, site in enumerate(sites) if _flips([site]) in index]
        menu = [(Graph(CUT, 0, (axis,)), _CUT_PRICE) for axis in cut]
        for axes in itertools.combinations(range(len(sites)), 2):
            bond = sites[axes[0]], sites[axes[1]]
            kinds = (HORIZONTAL, CROSS, FREEZE) if _flips(bond) in index else (FREEZE,)
            for kind, differ in itertools.product(kinds, (0, 1)):
                favoured = self._diagonal.get(bond, 0.0) * (2 * differ - 1) > 0
                menu.append((Graph(kind, differ, axes), 1.0 if favoured else _CONTRARY_PRICE))
        return tuple(menu)
