"""Write one traceless tensor as a non-negative sum of products of graphs, by a linear program."""

import math
from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Reals

from .graphs import Graph, Product, narrower_parts, products_on, widest_part

CLOSE = 1e-11
"""A relative difference that counts as rounding: more accepts noisier input, and alters it more."""
DIGITS = 13
"""Tensors that agree so far share a fit: fewer programs, against an error that nears `CLOSE`."""
_MOST_WORK, _WORK_PER_PROGRAM = 400_000, 100
"""In products offered: more models with uneven couplings, against a longer wait to give up."""

Menu = tuple[tuple[Graph, float], ...]
"""The graphs that may be used, on a tensor's axes. A product costs the product of their prices."""


class Fit(NamedTuple):
    rates: dict[Product, float]
    narrower: list[tuple[tuple[int, ...], Reals]]
    """What the sum also holds, on fewer axes."""


class Fitter:
    """Solves each distinct problem once, and gives up after a bounded amount of work."""

    def __init__(self) -> None:
        self._known: dict[tuple[bytes, Menu, int], Fit | None] = {}
        self._work = 0

    def fit(self, tensor: Reals, menu: Menu, tolerance: float) -> Fit | None:
        """Return the cheapest exact sum for a tensor whose largest entry is ±1, if there is one."""
        key = ((tensor.round(DIGITS) + 0.0).tobytes(), menu, round(math.log10(tolerance)))
        if key not in self._known:
            self._known[key] = self._solve(tensor, dict(menu), tolerance)
        return self._known[key]

    def _solve(self, tensor: Reals, prices: dict[Graph, float], tolerance: float) -> Fit | None:
        products = list(products_on(tuple(range(tensor.ndim)), list(prices)))
        self._work += len(products) + _WORK_PER_PROGRAM
        if not products or self._work > _MOST_WORK:
            return None
        columns = np.transpose([widest_part(product).ravel() for product in products])
        costs = np.array([math.prod(prices[graph] for graph in each) for each in products])
        rates = cheapest(columns, tensor.ravel(), costs, tolerance)
        if rates is None:
            return None
        used = {products[k]: float(rates[k]) for k in np.flatnonzero(rates)}
        parts = [(axes, rate * t) for own, rate in used.items() for axes, t in narrower_parts(own)]
        return Fit(used, parts)


def cheapest(columns: Reals, target: Reals, costs: Reals, tolerance: float) -> Reals | None:
    """The program only chooses the columns. Least squares then gives their rates to all digits."""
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
