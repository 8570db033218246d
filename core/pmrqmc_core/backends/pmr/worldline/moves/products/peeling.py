"""Write H as a constant, plus a field, minus a non-negative sum of *vertices*.

A vertex is a product of graphs. The PMR form has merged the terms that were typed, so they are read
off the split into traceless tensors, which is unique. A linear program fits the widest tensors
first, and what their vertices hold on fewer sites is taken off the narrower ones.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pmrqmc_core.compiled.jit import Reals

from ...state.forest import CLOSE
from .graphs import Product

_DIGITS = 13
"""Tensors equal to so many digits share a fit. Fewer would bring its error close to `CLOSE`."""
_MOST_WORK, _WORK_PER_PROGRAM = 400_000, 100
"""The budget for all fits, in products of graphs built, and what one linear program counts for.
A smaller budget gives up on disordered models; a larger one delays those that have no fit."""

Sites = tuple[int, ...]
_Menu = TypeVar("_Menu", bound=Hashable)


class Decomposition(NamedTuple):
    rates: dict[Product, float]
    """Of products on subspins, which are numbered site by site. A two-level site is one subspin."""
    field: Reals
    """The energy of each subspin's state 1 above its state 0, that no vertex accounts for."""
    diagonal: dict[Sites, float] | None = None
    """All of D₀, as the coefficients of the products of Z on some sites, if all have two levels."""


class Fit(NamedTuple):
    rates: dict[Product, float]
    """Of products whose sites are the tensor's axes."""
    narrower: list[tuple[Sites, Reals]]
    """What their sum also holds, on fewer axes."""


class Peeler(ABC, Generic[_Menu]):
    """Takes vertices off −H, until only the field is left. It solves each distinct fit once."""

    def __init__(self, dims: tuple[int, ...], tensors: Iterable[tuple[Sites, Reals]]) -> None:
        start = np.cumsum([0, *(dim - 1 for dim in dims)]).tolist()
        self.subspins = list(itertools.starmap(range, itertools.pairwise(start)))
        self.work = 0
        self._found = Decomposition(defaultdict(float), np.zeros(start[-1]))
        self._known: dict[object, Fit | None] = {}
        self._left: defaultdict[int, dict[Sites, Reals]] = defaultdict(dict)
        self._scales = [0.0] * len(dims)
        for sites, tensor in tensors:
            self._subtract(sites, tensor)
            size = float(np.abs(tensor).max())
            for site in sites:
                self._scales[site] = max(self._scales[site], size)

    @abstractmethod
    def z_axis(self, site: int) -> Reals:
        """Return the traceless part of a site's z, as a tensor."""

    @abstractmethod
    def menu(self, sites: Sites) -> _Menu:
        """Return all that a fit needs to know about these sites."""

    @abstractmethod
    def fit(self, tensor: Reals, menu: _Menu, tolerance: float) -> Fit | None:
        """Return the cheapest exact sum for a tensor whose largest entry is ±1, if there is one."""

    @abstractmethod
    def placed(self, product: Product, sites: Sites) -> list[Product]:
        """Return the products on subspins whose mean is a product on the axes of a tensor."""

    def peel(self) -> Decomposition | None:
        """Return None if some tensor has no fit."""
        for width in range(max(self._left, default=0), 0, -1):
            if not all(itertools.starmap(self._peel_one, self._left[width].items())):
                return None
        return self._found._replace(rates=dict(self._found.rates))

    def _subtract(self, sites: Sites, tensor: Reals) -> None:
        left = self._left[len(sites)]
        left[sites] = left.get(sites, 0.0) - tensor

    def _peel_one(self, sites: Sites, tensor: Reals) -> bool:
        dust = CLOSE * min(self._scales[site] for site in sites)
        if len(sites) == 1:
            z = self.z_axis(sites[0])
            slope = tensor @ z / (z @ z)
            self._found.field[self.subspins[sites[0]]] = -slope if abs(slope) > dust else 0.0
            tensor = tensor - slope * z
        tensor = np.where(np.abs(tensor) > dust, tensor, 0.0)
        size = float(np.abs(tensor).max())
        if not size:
            return True
        fit = self._known_fit(tensor / size, self.menu(sites), max(dust / size, CLOSE))
        if fit is None:
            return False
        for product, rate in fit.rates.items():
            placed = self.placed(product, sites)
            for each in placed:
                self._found.rates[each] += size * rate / len(placed)
        for axes, part in fit.narrower:
            self._subtract(tuple(sites[axis] for axis in axes), size * part)
        return True

    def _known_fit(self, tensor: Reals, menu: _Menu, tolerance: float) -> Fit | None:
        key = (tensor.round(_DIGITS) + 0.0).tobytes(), menu, round(math.log10(tolerance))
        if key not in self._known:
            self.work += _WORK_PER_PROGRAM
            fit = self.fit(tensor, menu, tolerance)
            self._known[key] = fit if self.work <= _MOST_WORK else None
        return self._known[key]


def cheapest(columns: Reals, target: Reals, costs: Reals, tolerance: float) -> Reals | None:
    """Return the rates ≥ 0 of least cost with columns · rates = target, if there are any.

    The linear program only chooses the columns. Least squares then gives their rates to all digits.
    """
    # Most models never get here, and are spared the time that this import takes.
    from scipy.optimize import linprog

    rows = columns.any(axis=1)
    if np.abs(target[~rows]).max(initial=0) > tolerance:
        return None
    result = linprog(costs, A_eq=columns[rows], b_eq=target[rows], method="highs-ds")
    if not result.success:
        return None
    rates, used = np.zeros(len(costs)), result.x > tolerance
    rates[used] = np.linalg.lstsq(columns[:, used], target, rcond=None)[0]
    rates[rates <= tolerance] = 0
    return rates if np.abs(columns @ rates - target).max() <= tolerance else None
