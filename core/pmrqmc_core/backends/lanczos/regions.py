"""State vectors as matrices between a region and the rest, for its reduced state and its purity."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.backends.lanczos.kernels import Vectors
from pmrqmc_core.backends.lanczos.space import Space, Subspace, key_weights, labels
from pmrqmc_core.compiled.jit import Longs, Reals


class _Cell(NamedTuple):
    """The states of a subspace in which the region has given charges. Its ρ mixes no two cells."""

    charges: bytes
    states: NDArray[np.uint64]
    """The region's states, by their index if it is small."""
    entries: Longs
    """The position in a vector of each [state of the region, state of the rest]."""
    signs: NDArray[np.int8]
    """From moving the region's fermions in front of all others."""


class Region:
    def __init__(self, space: Space, sites: tuple[int, ...], fermions: int) -> None:
        self._space, self._sites, self._fermions = space, list(sites), fermions
        self._cells: dict[tuple[int, ...], list[_Cell]] = {}

    def factors(
        self, subspace: Subspace, vectors: Vectors, weights: Reals
    ) -> Iterator[tuple[_Cell, Vectors]]:
        """Yield the X of each cell, where X X† is the partial trace of Σ weight·|v⟩⟨v|."""
        if subspace.label not in self._cells:
            self._cells[subspace.label] = list(self._split(subspace))
        scaled = vectors[:, weights > 0] * np.sqrt(weights[weights > 0])
        for cell in self._cells[subspace.label]:
            factor = scaled[cell.entries] * cell.signs[..., np.newaxis]
            yield cell, factor.reshape(len(cell.states), -1)

    def _split(self, subspace: Subspace) -> Iterator[_Cell]:
        space, count = self._space, len(self._space.sizes)
        inside = np.isin(np.arange(count), self._sites)
        weights = np.zeros((2, count), np.uint64)
        for row, chosen in zip(weights, (inside, ~inside), strict=True):
            row[chosen] = key_weights(space.sizes[chosen])
        halves = list(zip((space.left, space.right), space.halves_of(subspace), strict=True))
        keys: Any = sum((x.levels.astype(np.uint64) @ weights[:, x.sites].T)[k] for x, k in halves)
        swaps = passed = np.zeros(subspace.size, np.int64)
        for half, index in halves:
            filled = half.levels * (np.array(half.sites) < self._fermions)
            own, others = filled * inside[half.sites], filled * ~inside[half.sites]
            swaps = swaps + (own * others.cumsum(axis=1)).sum(axis=1)[index]
            swaps, passed = swaps + own.sum(axis=1)[index] * passed, others.sum(axis=1)[index]
        states, first, which = np.unique(keys[:, 0], return_index=True, return_inverse=True)
        levels = np.hstack([half.levels[index[first]] for half, index in halves])[:, inside]
        totals = labels(space.charges, self._sites, levels)
        charges, cells = np.unique(totals, axis=0, return_inverse=True)
        cells = cells.ravel()
        order = np.lexsort((keys[:, 1], which, cells[which]))
        each = np.split(order, np.cumsum(np.bincount(cells[which]))[:-1])
        for k, entries in enumerate(each):
            entries = entries.reshape(np.count_nonzero(cells == k), -1)
            signs = (1 - 2 * (swaps[entries] % 2)).astype(np.int8)
            yield _Cell(charges[k].tobytes(), states[cells == k], entries, signs)


class Reduced:
    """A reduced state, not normalised, as the factors X of ρ = X X† for each charge."""

    def __init__(self, factors: dict[bytes, Vectors]) -> None:
        self._factors = {charges: _narrowed(x) for charges, x in factors.items()}

    def __add__(self, other: "Reduced | int") -> "Reduced":
        """The only number that is ever added is 0, the start of a sum."""
        joined = dict(self._factors)
        for charges, x in other._factors.items() if isinstance(other, Reduced) else ():
            joined[charges] = np.hstack([joined[charges], x]) if charges in joined else x
        return Reduced(joined)

    __radd__ = __add__

    def overlap(self, other: "Reduced") -> float:
        """Return Tr ρρ′."""
        shared = sorted(self._factors.keys() & other._factors.keys())
        products = (self._factors[k].conj().T @ other._factors[k] for k in shared)
        return sum(float(np.linalg.norm(product)) ** 2 for product in products)


def _narrowed(x: Vectors) -> Vectors:
    """Return a factor of the same ρ that has no more columns than rows."""
    return np.asarray(np.linalg.qr(x.conj().T, mode="r")).conj().T if x.shape[1] > len(x) else x
