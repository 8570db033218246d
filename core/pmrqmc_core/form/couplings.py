"""Put very many diagonal couplings into D₀ by array operations, and one Python call per kind."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.form.census import Census, counted, spread
from pmrqmc_core.form.form import Term
from pmrqmc_core.form.terms import CoupledProducts, Product


class LonePairs:
    """The couplings that share their two sites with no other term."""

    def __init__(self, given: CoupledProducts, taken: Iterable[Sequence[int]], sites: int) -> None:
        """``taken`` holds the pairs of sites on which other terms lie."""
        self._sites, self._site = sites, np.array([site for site, _ in given.factors], np.int32)
        codes = self._codes(self._site[given.rows])
        others = self._codes(np.array(list(taken), np.int32).reshape(-1, 2))
        shared = np.isin(codes, np.append(others, codes[1:][codes[1:] == codes[:-1]]))
        self.shared = list(map(given.product, given.rows[shared], given.values[shared]))
        """The couplings that are not alone."""
        self._given = replace(given, rows=given.rows[~shared], values=given.values[~shared])
        numbers: dict[int, int] = {}
        shapes = np.array([numbers.setdefault(id(x), len(numbers)) for _, x in given.factors])
        (one, two), values = self._given.rows.T, self._given.values
        keys = np.searchsorted(np.unique(values), values) * len(numbers) + shapes[one]
        keys = keys * len(numbers) + shapes[two]
        _, self._firsts, self._kind = np.unique(keys, return_index=True, return_inverse=True)

    def kinds(self) -> list[Product]:
        """Return one of each set of couplings that differ only in their sites."""
        given = self._given
        return list(map(given.product, given.rows[self._firsts], given.values[self._firsts]))

    def among(self, terms: list[Term], places: list[Sequence[int]], kinds: list[Term]) -> Census:
        """Return all terms in the order of their sites. ``places`` has the sites of the others."""
        census, pairs = counted(terms + kinds), self._site[self._given.rows]
        starts = np.array([(*own, 0, 0)[:2] for own in places], np.int32).reshape(-1, 2)
        before = np.searchsorted(self._codes(pairs), self._codes(starts), "right")
        kind = np.insert(census.kind[len(terms) + self._kind], before, census.kind[: len(terms)])
        lengths, end = np.diff(census.start[: len(terms) + 1]), census.start[len(terms)]
        site = np.insert(pairs.ravel(), np.repeat(2 * before, lengths), census.site[:end])
        start = spread([len(x.sites) for x in census.kinds], kind)[0]
        return Census(census.kinds, kind, start, site)

    def _codes(self, pairs: NDArray[np.int32]) -> NDArray[np.int64]:
        return np.asarray(pairs[:, 0].astype(np.int64) * self._sites + pairs[:, 1])
