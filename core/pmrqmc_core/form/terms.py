"""The core's input: an operator as a sum of products of one-site operators."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

BOSON = 0
"""The dimension that marks a boson mode with no cutoff."""


class Band(NamedTuple):
    """The part of a one-site operator that shifts the state by a fixed amount.

    On a site of dimension d, ``0 <= shift < d`` and ``values[z]`` is ⟨(z + shift) mod d|A|z⟩.
    On a boson mode, ``shift`` is any integer and ``values[k]`` is the coefficient of the
    normal-ordered product b†^(k + max(shift, 0)) b^(k + max(−shift, 0)).
    """

    shift: int
    values: tuple[complex, ...]


class Product(NamedTuple):
    """A coefficient times one operator per site, each given as its bands.

    ``factors`` is sorted by site. ``string`` is a bit mask of two-level sites, none of them in
    ``factors``, that each contribute (−1)^z: a Jordan-Wigner string.
    """

    coefficient: complex
    factors: tuple[tuple[int, tuple[Band, ...]], ...]
    string: int = 0


@dataclass(frozen=True, eq=False)
class CoupledProducts(Sequence[Product]):
    """Some products, and after them very many of two diagonal factors, which are kept in arrays."""

    others: list[Product]
    factors: list[tuple[int, tuple[Band, ...]]]
    rows: NDArray[np.intc]
    """For each coupling, the positions of its two ``factors``. They are sorted by their sites."""
    values: NDArray[np.complex128]

    def __len__(self) -> int:
        return len(self.others) + len(self.values)

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k := range(len(self))[k], range):
            return [self[each] for each in k]
        row = k - len(self.others)
        return self.others[k] if row < 0 else self.product(self.rows[row], self.values[row])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sequence) or len(self) != len(other):
            return False
        return all(x == y for x, y in zip(self, other, strict=True))

    def product(self, row: Sequence[int], value: complex) -> Product:
        return Product(complex(value), (self.factors[row[0]], self.factors[row[1]]))


class Terms(NamedTuple):
    """A sum of products on the sites 0, 1, … with dimensions ``dims``."""

    dims: tuple[int, ...]
    products: Sequence[Product]
    fermions: int = 0
    """So many of the first sites are fermion modes. A factor that shifts one of them anticommutes
    with any other such factor, and a product is written with its lowest site on the left."""


def jordan_wigner(terms: Terms) -> Sequence[Product]:
    """Return the products with commuting factors, by cᵢ = Z₀ ⋯ Zᵢ₋₁ σᵢ⁻."""
    times_z: dict[int, tuple[Band, ...]] = {}

    def commuting(product: Product) -> Product:
        factors, string = [], product.string
        for site, bands in reversed(product.factors):
            if string >> site & 1:
                string ^= 1 << site
                if id(bands) not in times_z:
                    times_z[id(bands)] = tuple(Band(k, (x, 0 - y)) for k, (x, y) in bands)
                bands = times_z[id(bands)]
            if site < terms.fermions and bands[0].shift:
                string ^= (1 << site) - 1
            factors.append((site, bands))
        return Product(product.coefficient, tuple(reversed(factors)), string)

    return list(map(commuting, terms.products)) if terms.fermions else terms.products


def ladder_amplitudes(raised: int, lowered: int, levels: int) -> NDArray[np.float64]:
    """Return ⟨n − lowered + raised| b†^raised b^lowered |n⟩ for n below ``levels``."""
    n = np.arange(levels, dtype=np.float64)
    squared = np.ones(levels)
    for k in range(lowered):
        squared *= np.maximum(n - k, 0)
    for k in range(1, raised + 1):
        squared *= np.maximum(n - lowered + k, 0)
    return np.sqrt(squared)


def string_sites(string: int) -> list[int]:
    """Return the sites in a bit mask, in rising order."""
    sites = []
    while string:
        lowest = string & -string
        sites.append(lowest.bit_length() - 1)
        string ^= lowest
    return sites
