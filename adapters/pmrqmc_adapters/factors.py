"""One-site operators: a matrix on a finite site, or a word of ladder operators on a boson mode."""

import math
from collections import defaultdict
from functools import cached_property, lru_cache
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pmrqmc_core.form.form import RESIDUE
from pmrqmc_core.form.terms import Band

_MAX_BAND_ENTRIES = 1 << 24
_LARGEST_DENSE = 64
_LONGEST_WORD = 100
_HALF = math.sqrt(0.5)
_LETTERS = {"+": (1, 0), "-": (0, 1), "q": (_HALF, _HALF), "p": (1j * _HALF, -1j * _HALF)}
"""Each letter of a boson word as its coefficients of b† and b."""


class Matrix:
    """A matrix whose largest entry is 1, as bands: ``values[k, z]`` is ⟨z + shifts[k]|A|z⟩.

    Equal matrices are one object, so that like terms are found by identity.
    """

    def __init__(self, shifts: tuple[int, ...], values: NDArray[np.complex128]) -> None:
        self.shifts, self.values = shifts, values
        self.dim = values.shape[1]
        self.odd = shifts != (0,)

    def __reduce__(self) -> tuple[Any, ...]:
        return _interned, (self.shifts, self.values)

    @cached_property
    def bands(self) -> tuple[Band, ...]:
        rows = zip(self.shifts, self.values.tolist(), strict=True)
        return tuple(Band(shift, tuple(values)) for shift, values in rows)

    def entry(self, row: int, column: int) -> complex:
        shift = (row - column) % self.dim
        return complex(self.values[self.shifts.index(shift), column]) if shift in self.shifts else 0

    def array(self) -> Any:
        """Return the matrix, dense if it is small and sparse if not."""
        band, columns = np.nonzero(self.values)
        rows = (columns + np.array(self.shifts)[band]) % self.dim
        if self.dim > _LARGEST_DENSE:
            return sparse.csr_array((self.values[band, columns], (rows, columns)), (self.dim,) * 2)
        dense = np.zeros((self.dim, self.dim), np.complex128)
        dense[rows, columns] = self.values[band, columns]
        return dense


Factor: TypeAlias = Matrix | str
"""A boson word is written in the letters + (b†), - (b), q and p, and the last acts first.

It is never reordered, because with a cutoff b b† is not b† b + 1.
"""
Scaled: TypeAlias = tuple[complex, Matrix | None]
"""A number times a matrix, with None for the identity."""

_matrices: WeakValueDictionary[tuple[tuple[int, ...], bytes], Matrix] = WeakValueDictionary()


def _interned(shifts: tuple[int, ...], values: NDArray[np.complex128]) -> Matrix:
    key = (shifts, values.tobytes())
    return _matrices.setdefault(key, Matrix(shifts, values))


def from_bands(shifts: tuple[int, ...], values: NDArray[Any]) -> Scaled:
    """Return the matrix with these bands, split into a number and a normalised factor."""
    pivot = complex(values.flat[np.abs(values).argmax()]) if values.size else 0j
    if not pivot:
        return 0j, None
    is_pivot = values == pivot
    if shifts == (0,) and is_pivot.all():
        return pivot, None
    # Adding zero turns −0.0 into 0.0, whose bytes differ.
    return pivot, _interned(shifts, np.where(is_pivot, 1, values / pivot) + 0j)


def from_entries(rows: NDArray[Any], columns: NDArray[Any], data: NDArray[Any], dim: int) -> Scaled:
    """Return the matrix with these nonzero entries."""
    shifts, band = np.unique((rows - columns) % dim, return_inverse=True)
    if len(shifts) * dim > _MAX_BAND_ENTRIES:
        raise ValueError(
            f"a matrix on one site of dimension {dim:,} has {len(shifts):,} different shifts, "
            f"which is past the limit of {_MAX_BAND_ENTRIES:,} amplitudes. If the space is a "
            "tensor product, give the Qobj its dims."
        )
    values = np.zeros((len(shifts), dim), np.complex128)
    values[band, columns] = data
    return from_bands(tuple(shifts.tolist()), values)


def from_array(array: Any, moduli: Any = None) -> Scaled:
    """Return a dense or sparse matrix, less what is rounding residue relative to ``moduli``."""
    if moduli is not None:
        array = array * (abs(array) > RESIDUE * moduli)
    if sparse.issparse(array):
        rows, columns, data = sparse.find(array)
        return from_entries(rows, columns, data, array.shape[0])
    rows, columns = np.nonzero(array)
    return from_entries(rows, columns, array[rows, columns], len(array))


@lru_cache(maxsize=4096)
def times(left: Factor, right: Factor) -> tuple[complex, Factor | None]:
    """Return the product of two factors on one site."""
    if isinstance(left, str) or isinstance(right, str):
        word = f"{left}{right}"
        if len(word) > _LONGEST_WORD:
            raise ValueError(
                f"a term has more than {_LONGEST_WORD} ladder operators on one boson mode, and its "
                "amplitudes would overflow. Write it as a finite matrix with pmrqmc_plugin.local."
            )
        return 1, word
    a, b = left.array(), right.array()
    return from_array(a @ b, abs(a) @ abs(b))


@lru_cache(maxsize=4096)
def adjoint(factor: Factor) -> tuple[complex, Factor | None]:
    if isinstance(factor, str):
        return 1, factor[::-1].translate(str.maketrans("+-", "-+"))
    return from_array(factor.array().conj().T)


def conjugate(factor: Factor) -> tuple[complex, Factor | None]:
    assert isinstance(factor, Matrix)
    return from_bands(factor.shifts, factor.values.conj())


@lru_cache(maxsize=1024)
def truncated(word: str, levels: int) -> Scaled:
    """Return a word as a matrix, with each ladder operator cut to ``levels`` before multiplying."""
    lower = sparse.diags_array(np.sqrt(np.arange(1.0, levels)), offsets=1, shape=(levels, levels))
    product = moduli = sparse.eye_array(levels, format="csr")
    for letter in word:
        up, down = _LETTERS[letter]
        matrix = (up * lower.T + down * lower).tocsr()
        product, moduli = product @ matrix, moduli @ abs(matrix)
    return from_array(product, moduli)


@lru_cache(maxsize=4096)
def normal_ordered(word: str) -> tuple[Band, ...]:
    """Return a word's bands on a mode with no cutoff, by b b†^r = b†^r b + r b†^(r−1)."""
    powers: dict[tuple[int, int], complex] = {(0, 0): 1}
    for letter in reversed(word):
        # Whole numbers cancel exactly, so the factors of √½ wait until the end.
        up, down = (c / abs(c) if c else 0 for c in _LETTERS[letter])
        grown: defaultdict[tuple[int, int], complex] = defaultdict(complex)
        for (raised, lowered), value in powers.items():
            grown[raised + 1, lowered] += up * value
            grown[raised, lowered + 1] += down * value
            grown[raised - 1, lowered] += down * raised * value
        powers = {key: value for key, value in grown.items() if value}
    scale = 0.5 ** ((word.count("q") + word.count("p")) / 2)
    bands: defaultdict[int, dict[int, complex]] = defaultdict(dict)
    for (raised, lowered), value in powers.items():
        bands[raised - lowered][min(raised, lowered)] = scale * value
    return tuple(
        Band(shift, tuple(values.get(k, 0j) for k in range(max(values) + 1)))
        for shift, values in sorted(bands.items())
    )


def _two_level(*rows: tuple[complex, complex]) -> tuple[complex, Matrix]:
    scale, matrix = from_array(np.array(rows, np.complex128))
    assert matrix is not None
    return scale, matrix


LOWER = _two_level((0, 1), (0, 0))[1]
RAISE = _two_level((0, 0), (1, 0))[1]
PAULI_X = _two_level((0, 1), (1, 0))[1]
PAULI_Z = _two_level((1, 0), (0, -1))[1]
PAULI_Y = _two_level((0, -1j), (1j, 0))
"""Unlike the others it has a scale, since no entry of it is 1."""
