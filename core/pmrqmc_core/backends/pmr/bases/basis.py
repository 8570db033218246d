"""A change of basis, and the PMR form of any operator in it."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pmrqmc_core.backends.pmr.bases.couplings import (
    ROUNDING,
    Place,
    Tensor,
    Wide,
    couplings_of,
    to_matrices,
)
from pmrqmc_core.form.form import Form, Ladder
from pmrqmc_core.form.merge import to_form
from pmrqmc_core.form.terms import Band, Product, Terms, ladder_amplitudes, string_sites

_Factors = tuple[tuple[int, tuple[Band, ...]], ...]
_RESIDUE = 1e-11
"""Entries below this share of the largest are rounding. More drops weak terms; less keeps noise."""
_MOST_PRODUCTS = 400_000
"""Products allowed in a new basis. More waste time on bad bases; fewer rule out large models."""


class TooLargeError(ValueError):
    """An operator would have too many terms in the new basis."""


@dataclass(frozen=True, eq=False)
class Basis:
    """New states for some groups of sites, and a displacement b → b + α of some uncut modes.

    The columns of a group's unitary are its new states. A group of several sites becomes one site,
    in the place of its first. An uncut mode may also end after some ``levels``, which is never
    stored.
    """

    unitaries: Mapping[tuple[int, ...], Tensor] = field(default_factory=dict)
    displacements: Mapping[int, complex] = field(default_factory=dict)
    levels: Mapping[int, int] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.unitaries or self.displacements or self.levels)

    @cached_property
    def groups(self) -> dict[int, tuple[int, ...]]:
        """The group of each site that changes."""
        return {site: group for group in self.unitaries for site in group}

    def apply(self, form: Form, most: int = _MOST_PRODUCTS) -> Form:
        """Raise `TooLargeError` if the result takes more than ``most`` products."""
        if not self:
            return form
        turner, couplings = _Turner(self, form.dims, most), couplings_of(form)
        products: list[Product] = []
        each = (turner.tensor(*item) for item in couplings.tensors.items())
        for some in itertools.chain(each, map(turner.wide, couplings.wide)):
            products += itertools.islice(some, most + 1)
            if len(products) > most:
                raise TooLargeError
        try:
            return to_form(Terms(turner.dims, products))
        except ValueError:
            raise TooLargeError from None


class _Turner:
    """Makes the products of each tensor once, for all the places that share it and their bases."""

    def __init__(self, basis: Basis, dims: tuple[int, ...], most: int) -> None:
        self._basis, self._old, self._most = basis, dims, most
        groups = [basis.groups.get(site, (site,)) for site in range(len(dims))]
        firsts = [group for site, group in enumerate(groups) if group[0] == site]
        sizes = [basis.levels.get(site, dim) for site, dim in enumerate(dims)]
        self.dims = tuple(math.prod(sizes[site] for site in group) for group in firsts)
        self._groups, self._number = groups, {group: k for k, group in enumerate(firsts)}
        self._made: dict[object, list[tuple[complex, list[tuple[Band, ...]]]]] = {}

    def tensor(self, place: Place, tensor: Tensor) -> Iterator[Product]:
        groups = sorted({self._groups[site] for site in place.sites})
        unitaries = [self._basis.unitaries.get(group) for group in groups]
        layout = [
            tuple((self._old[s], place.sites.index(s) if s in place.sites else -1) for s in group)
            for group in groups
        ]
        key = (id(tensor), *map(id, unitaries), *layout)
        if key not in self._made:
            self._made[key] = _products(_turned(tensor, layout, unitaries), self._most)
        sites, modes = [self._number[group] for group in groups], self._modes(place.ladders)
        for (value, bands), (scale, ladders) in itertools.product(self._made[key], modes):
            yield Product(value * scale, tuple(sorted([*zip(sites, bands, strict=True), *ladders])))

    def wide(self, wide: Wide) -> Iterator[Product]:
        """Turn a long product site by site. Other sites keep their tables, as sums of products."""
        shift, string = dict(wide.shifts), string_sites(wide.string)
        pieces = [
            [(value, dict(zip(sites, vectors, strict=True))) for value, vectors in _factored(table)]
            for sites, table in wide.term.blocks
        ]
        turned = [site for site in string if site in self._basis.groups]
        mask = sum(1 << self._number[site,] for site in string if site not in self._basis.groups)
        for choice in itertools.product(*pieces):
            vectors = {site: v for _, own in choice for site, v in own.items()}
            for site in turned:
                vectors[site] = vectors.get(site, 1) * np.array([1, -1])
            groups = sorted({self._groups[site] for site in vectors})
            factors = [(self._number[g], self._factor(g, vectors, shift)) for g in groups]
            for scale, ladders in self._modes(wide.term.ladders):
                value = scale * math.prod(value for value, _ in choice)
                yield _with_string(Product(value, tuple(sorted([*factors, *ladders]))), mask)

    def _factor(
        self, group: tuple[int, ...], vectors: dict[int, Tensor], shift: dict[int, int]
    ) -> tuple[Band, ...]:
        if group not in self._basis.unitaries:
            return (Band(shift.get(group[0], 0), tuple(vectors[group[0]].tolist())),)
        matrix: Any = np.ones((1, 1))
        unitary = self._basis.unitaries[group]
        for site in group:
            own = np.diag(vectors.get(site, np.ones(self._old[site])))
            matrix = np.kron(matrix, np.roll(own, shift.get(site, 0), axis=0))
        matrix = _cleaned(unitary.conj().T @ matrix @ unitary)
        bands = (np.diagonal(np.roll(matrix, -k, axis=0)) for k in range(len(matrix)))
        return tuple(Band(k, tuple(band.tolist())) for k, band in enumerate(bands) if band.any())

    def _modes(self, ladders: tuple[Ladder, ...]) -> list[tuple[complex, _Factors]]:
        """Expand a product of (b† + α*)^raised (b + α)^lowered."""
        found: list[tuple[complex, _Factors]] = [(1, ())]
        for site, raised, lowered in ladders:
            alpha, own = complex(self._basis.displacements.get(site, 0)), []
            for r, k in itertools.product(range(raised + 1), range(lowered + 1)):
                value = math.comb(raised, r) * alpha.conjugate() ** (raised - r)
                value *= math.comb(lowered, k) * alpha ** (lowered - k)
                if value:
                    band = _ladder_band(r, k, self._basis.levels.get(site))
                    own.append((value, ((self._number[site,], (band,)),) if r or k else ()))
            found = [(a * b, x + y) for a, x in found for b, y in own]
        return found


def _ladder_band(raised: int, lowered: int, levels: int | None) -> Band:
    if levels is None:
        return Band(raised - lowered, (0,) * min(raised, lowered) + (1,))
    inside = np.arange(levels) + raised - lowered < levels
    values = ladder_amplitudes(raised, lowered, levels) * inside + 0j
    return Band((raised - lowered) % levels, tuple(values.tolist()))


def _with_string(product: Product, mask: int) -> Product:
    """A site that has a factor as well takes its sign into that."""
    factors = []
    for site, bands in product.factors:
        if mask >> site & 1:
            bands = tuple(Band(shift, (even, -odd)) for shift, (even, odd) in bands)
            mask ^= 1 << site
        factors.append((site, bands))
    return Product(product.coefficient, tuple(factors), mask)


def _turned(
    tensor: Tensor, layout: list[tuple[tuple[int, int], ...]], unitaries: list[Tensor | None]
) -> Tensor:
    """Return the matrices with a row axis and a column axis for each group.

    ``layout`` gives the dimension of each site of each group, and its axis in the tensor or −1.
    """
    axes = [axis for group in layout for _, axis in group if axis >= 0]
    result = np.transpose(tensor, axes)
    for group, unitary in zip(layout, unitaries, strict=True):
        for dim, axis in group:
            if axis >= 0:
                result = to_matrices(np.moveaxis(result, 0, -1))
            else:
                result = np.multiply.outer(result, np.eye(dim))
        rest, size = result.ndim - 2 * len(group), math.prod(dim for dim, _ in group)
        order = [*range(rest), *range(rest, result.ndim, 2), *range(rest + 1, result.ndim, 2)]
        result = result.transpose(order).reshape(*result.shape[:rest], size, size)
        if unitary is not None:
            result = unitary.conj().T @ result @ unitary
    return _cleaned(result)


def _cleaned(array: Tensor) -> Tensor:
    array, floor = np.array(array, np.complex128), _RESIDUE * np.abs(array).max()
    for part in (array.real, array.imag):
        part[np.abs(part) <= floor] = 0
    return array


def _products(matrices: Tensor, most: int) -> list[tuple[complex, list[tuple[Band, ...]]]]:
    """Return products with one band on each site, whose sum is exactly these matrices."""
    dims = matrices.shape[::2]
    levels: Any = np.indices(dims, sparse=True)
    if np.count_nonzero(matrices) > most * max(dims, default=1):
        raise TooLargeError
    entries = np.argwhere(matrices)
    found: list[tuple[complex, list[tuple[Band, ...]]]] = []
    for shifts in np.unique(
        (entries[:, ::2] - entries[:, 1::2]) % np.array(dims, int), axis=0
    ).tolist():
        index = [x for z, k, d in zip(levels, shifts, dims, strict=True) for x in ((z + k) % d, z)]
        for value, vectors in _factored(np.asarray(matrices[tuple(index)])):
            pairs = zip(shifts, vectors, strict=True)
            found.append((value, [(Band(k, tuple(vector.tolist())),) for k, vector in pairs]))
    return found


def _factored(table: Tensor) -> list[tuple[complex, list[Tensor]]]:
    """Return a table as a sum of products of vectors, which keep its zeros exact."""
    if not table.ndim:
        return [(complex(table), [])]
    peak: Any = np.unravel_index(np.abs(table).argmax(), table.shape)
    lines = [
        table[(*peak[:k], slice(None), *peak[k + 1 :])] / table[peak] for k in range(table.ndim)
    ]
    product = functools.reduce(np.multiply.outer, lines)
    if np.allclose(product * table[peak], table, ROUNDING, 0):
        return [(complex(table[peak]), lines)]
    axis = int(np.argmin(table.shape))
    units = np.eye(table.shape[axis], dtype=np.complex128)
    return [
        (value, [*vectors[:axis], unit, *vectors[axis:]])
        for unit, part in zip(units, np.moveaxis(table, axis, 0), strict=True)
        if part.any()
        for value, vectors in _factored(part)
    ]
