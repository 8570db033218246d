"""The one-particle matrices of a model, in blocks of equal size that no hop joins.

Each block is a *flavour*, with the Green matrix Gₐᵦ = ⟨dₐ dᵦ†⟩. With pairing there is a single one,
in Nambu's form: its rows are all annihilators and then all creators.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pmrqmc_core.backends.determinant.polynomials import Polynomial, boson_mode, parts
from pmrqmc_core.backends.determinant.signs import Gauged
from pmrqmc_core.backends.determinant.wick import Words
from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.deadline import check_deadline

Matrices = NDArray[Any]
"""Real if they can be. The last three axes are the flavour, the row and the column."""


class Flavours:
    def __init__(self, gauged: Gauged, index: Longs | None = None) -> None:
        self.index = np.arange(gauged.model.modes) if index is None else index
        """The model's mode for each of the user's. One that a bath has absorbed is never asked."""
        self.gauged, self.model = gauged, gauged.model
        model, self._components = gauged.model, gauged.model.components()
        self.nambu, self.twins = bool(model.pairing.nnz), gauged.twins is not None
        self.members = _packed(self._components) if gauged.twins is None else list(gauged.twins)
        if self.nambu:
            self.members = [np.arange(model.modes)]
        self.size = max(map(len, self.members)) * (2 if self.nambu else 1)
        """The rows of each matrix. Those that no mode fills are empty levels at zero energy."""
        self.flavour, self.row = np.zeros((2, model.modes), np.int64)
        for k, modes in enumerate(self.members):
            self.flavour[modes], self.row[modes] = k, np.arange(len(modes))
        self.is_real = not (
            model.shaken().imag.count_nonzero() or model.pairing.imag.count_nonzero()
        )
        self.share = 0.5 if self.nambu else 1.0
        """The power of the determinants in a weight, as Nambu's form holds each mode twice."""
        self.constant = model.constant + (model.hopping.trace().real / 2 if self.nambu else 0.0)
        """With it, the quadratic part of H has the mean ``share`` · Tr h (1 − G) + constant."""

    def by_row(self, values: Reals) -> Reals:
        """Arrange a last axis of modes by flavour and row."""
        arranged = np.zeros((*values.shape[:-1], len(self.members), self.size))
        arranged[..., self.flavour, self.row] = values
        return arranged

    @cached_property
    def charges(self) -> Reals:
        """For each charge of the sector, that of each row. Eigenstate k has the charge of row k."""
        return self.by_row(self.model.charges.units)

    @cached_property
    def h(self) -> Matrices:
        hopping, pairing = self.model.hopping, self.model.pairing
        h = np.zeros((len(self.members), self.size, self.size), np.complex128)
        if self.nambu:
            h[0] = sparse.block_array(
                [[hopping, pairing], [pairing.conj().T, -hopping.T]]
            ).toarray()
        else:
            hops = hopping.tocoo()
            h[self.flavour[hops.row], self.row[hops.row], self.row[hops.col]] = hops.data
        return np.ascontiguousarray(h.real) if self.is_real else h

    @cached_property
    def bands(self) -> tuple[Reals, Matrices]:
        """The eigenvalues of h, and its eigenvectors as columns."""
        if self.nambu:
            energies, vectors = np.linalg.eigh(self.h)
            return energies, vectors
        energies, vectors = np.zeros(self.h.shape[:2]), np.zeros_like(self.h)
        vectors[:] = np.eye(self.size)
        for k, modes in enumerate(self.members[:1] if self.twins else self.members):
            for component in np.unique(self._components[modes]):
                check_deadline("diagonalising the quadratic part of H")
                rows = np.flatnonzero(self._components[modes] == component)
                block = np.ix_(rows, rows)
                energies[k, rows], vectors[k][block] = np.linalg.eigh(self.h[k][block])
        if self.twins:
            energies[1], vectors[1] = energies[0], vectors[0].conj()
        return energies, vectors

    def letters(self, letters: Longs) -> Longs:
        """Return, for some letters of the operators d, the flavour, row and column of each.

        The row is −1 unless the letter can stand on the left in a Green matrix, and the column is
        −1 unless it can stand on the right.
        """
        modes, creates = np.divmod(letters, 2)
        row, half = self.row[modes], self.size // 2
        if self.nambu:
            return np.column_stack([0 * row, row + half * creates, row + half * (1 - creates)])
        columns = [self.flavour[modes], np.where(creates, -1, row), np.where(creates, row, -1)]
        return np.column_stack(columns)

    def words(self, operators: Sequence[Polynomial], gauged: bool = False) -> Words:
        """Lay operators out for Wick's theorem. They are in the user's c, unless ``gauged``."""
        split = [parts(word) for operator in operators for word in operator]
        bosons, words = [own for own, _ in split], [word for _, word in split]
        values = np.array([x for operator in operators for x in operator.values()], np.complex128)
        lengths = np.array([len(word) for word in words], np.int64)
        letters = np.array([letter for word in words for letter in word], np.int64)
        if not gauged:
            letters = 2 * self.index[letters // 2] + letters % 2
            phases = self.gauged.phases[letters // 2]
            owners = np.repeat(np.arange(len(words)), lengths)
            np.multiply.at(values, owners, np.where(letters % 2, phases.conj(), phases))
            letters ^= self.gauged.holes[letters // 2]
        first_word = np.cumsum([0, *map(len, operators)], dtype=np.int64)
        first_letter = np.cumsum([0, *lengths], dtype=np.int64)
        first_factor = np.cumsum([0, *map(len, bosons)], dtype=np.int64)
        factors = np.array([boson_mode(x) for own in bosons for x in own], np.int64)
        return Words(first_word, values, first_letter, self.letters(letters), first_factor, factors)


def _packed(components: Longs) -> list[Longs]:
    """Fill blocks as large as the largest component, with the larger components first."""
    sizes = np.bincount(components)
    modes = np.split(np.argsort(components, kind="stable"), np.cumsum(sizes)[:-1])
    blocks, room, capacity = list[list[Longs]](), 0, max(sizes.max(), min(len(components), 4))
    for k in np.argsort(-sizes, kind="stable"):
        if sizes[k] > room:
            blocks, room = [*blocks, []], capacity
        blocks[-1].append(modes[k])
        room -= sizes[k]
    return [np.concatenate(block) for block in blocks]
