"""Diagonal terms on two sites, in arrays. All pairs of a thousand sites make half a million."""

from array import array
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pmrqmc_adapters.algebra import Item
from pmrqmc_adapters.factors import Factor, Matrix
from pmrqmc_adapters.sites import Site
from pmrqmc_core.form.form import RESIDUE
from pmrqmc_core.form.terms import CoupledProducts, Product

_MOST_LEVELS = 64
"""Of each site. The core keeps no table of a larger pair."""


class Couplings:
    """A list that only grows, so that several sums can share its first rows."""

    __slots__ = ("_numbers", "_rows", "_values", "factors")

    def __init__(self) -> None:
        self.factors: list[tuple[Site, Matrix]] = []
        self._numbers: dict[tuple[Site, Factor], int] = {}
        self._rows, self._values = array("i"), array("d")

    def __len__(self) -> int:
        return len(self._rows) // 2

    def take(self, item: Item) -> bool:
        """Append a term, or return False if it is no coupling."""
        key, value = item
        if len(key) != 2:
            return False
        one, two = self._numbers.get(key[0]), self._numbers.get(key[1])
        if one is None or two is None:
            for site, factor in key:
                if isinstance(factor, str) or factor.odd or factor.dim > _MOST_LEVELS:
                    return False
                if self._numbers.setdefault((site, factor), len(self.factors)) == len(self.factors):
                    self.factors.append((site, factor))
            return self.take(item)
        self._rows.fromlist([one, two])
        self._values.fromlist([value.real, value.imag])
        return True

    def lowered(self, count: int, index: dict[Site, int], others: list[Product]) -> CoupledProducts:
        """Return the first rows on the core's sites, with like terms added."""
        # A factor that only a later sum has added may lie on a site that this one does not name.
        factors = [(index.get(site, -1), matrix.bands) for site, matrix in self.factors]
        rows = np.frombuffer(self._rows[: 2 * count], np.intc).reshape(-1, 2)
        sites = np.array([site for site, _ in factors], np.int32)
        order = np.lexsort((*rows.T, *sites[rows].T[::-1]))
        rows, values = rows[order], self._first_values(count)[order]
        firsts = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
        with np.errstate(all="ignore"):
            moduli, values = (np.add.reduceat(x, firsts) for x in (np.abs(values), values))
        live = ~(np.abs(values) < RESIDUE * moduli) & (values != 0)
        return CoupledProducts(others, factors, rows[firsts[live]], values[live])

    def _first_values(self, count: int) -> NDArray[np.complex128]:
        return np.frombuffer(self._values[: 2 * count], np.complex128)

    def items(self, count: int) -> Iterator[Item]:
        for k in range(0, 2 * count, 2):
            key = self.factors[self._rows[k]], self.factors[self._rows[k + 1]]
            yield key, complex(self._values[k], self._values[k + 1])

    def scaled(self, count: int, number: complex) -> "Couplings":
        """Return a new list of the first rows, times a number."""
        new = Couplings()
        new.factors, new._numbers = self.factors.copy(), self._numbers.copy()
        with np.errstate(all="ignore"):  # An overflow is refused when the sum is lowered.
            values = self._first_values(count) * number
        new._rows, new._values = self._rows[: 2 * count], array("d", values.tobytes())
        return new
