"""Wick's theorem: the mean of a word is the Pfaffian of the contractions of its letters."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.compiled.jit import Complexes, Longs, Reals, entry, vectorised

Greens = NDArray[Any]
"""Green matrices, by sample, flavour, row and column."""
TwoStates = tuple[Greens, Reals, Greens, Greens, Greens, Reals]
"""G(0, 0) and X(0); G(τ, 0) = ⟨d(τ) d†⟩ and G(0, τ) = −⟨d†(τ) d⟩ᵀ; G(τ, τ) and X(τ)."""


class Words(NamedTuple):
    """Some operators. ``letters`` has a flavour, a row and a column for each letter."""

    first_word: Longs
    coefficients: Complexes
    first_letter: Longs
    letters: Longs
    first_factor: Longs
    factors: Longs
    """The boson modes whose displacements X multiply each word."""

    @property
    def work(self) -> int:
        """The nanoseconds of their means in one sample."""
        return int((8 + np.diff(self.first_letter) ** 3 // 2).sum())


@vectorised
def _contraction(
    direct: Greens, reverse: Greens, sample: int, a: Longs, p: int, b: Longs, q: int, one: float
) -> complex:
    """Return ⟨p q⟩ from ``direct`` = ⟨d d†⟩, or from ``reverse`` = one − ⟨d† d⟩ᵀ."""
    if a[p, 0] == b[q, 0]:
        if a[p, 1] >= 0 and b[q, 2] >= 0:
            return complex(direct[sample, a[p, 0], a[p, 1], b[q, 2]])
        if a[p, 2] >= 0 and b[q, 1] >= 0:
            return complex(one * (b[q, 1] == a[p, 2]) - reverse[sample, a[p, 0], b[q, 1], a[p, 2]])
    return 0j


@vectorised
def _fill(matrix: Complexes, at: int, greens: Greens, sample: int, words: Words, word: int) -> int:
    """Put the contractions within a word above the diagonal, and return its length."""
    first, letters = words.first_letter[word], words.letters
    length = int(words.first_letter[word + 1] - first)
    for i in range(length):
        for j in range(i + 1, length):
            value = _contraction(
                greens, greens, sample, letters, first + i, letters, first + j, 1.0
            )
            matrix[at + i, at + j] = value
    return length


@vectorised
def _pfaffian(a: Complexes, size: int) -> complex:
    """It reads only what lies above the diagonal, and may overwrite all."""
    if size == 2:
        return complex(a[0, 1])
    if size == 4:
        return complex(a[0, 1] * a[2, 3] - a[0, 2] * a[1, 3] + a[0, 3] * a[1, 2])
    return 0j if size % 2 else _eliminate(a, size)


@vectorised
def _eliminate(a: Complexes, size: int) -> complex:
    """Find a Pfaffian by Parlett and Reid's elimination, with pivoting."""
    for i in range(size):
        a[i, i] = 0
        for j in range(i):
            a[i, j] = -a[j, i]
    total = 1 + 0j
    for k in range(0, size, 2):
        best = k + 1
        for j in range(k + 2, size):
            best = j if abs(a[k, j]) > abs(a[k, best]) else best
        if best != k + 1:
            total = -total
            for j in range(k, size):
                a[best, j], a[k + 1, j] = a[k + 1, j], a[best, j]
            for j in range(k, size):
                a[j, best], a[j, k + 1] = a[j, k + 1], a[j, best]
        if a[k, k + 1] == 0:
            return 0j
        total *= a[k, k + 1]
        for i in range(k + 2, size):
            first, second = a[k, i] / a[k, k + 1], a[k + 1, i] / a[k, k + 1]
            for j in range(k + 2, size):
                a[i, j] += second * a[k, j] - first * a[k + 1, j]
    return total


@vectorised
def _longest(words: Words) -> int:
    longest = 0
    for word in range(len(words.coefficients)):
        longest = max(longest, words.first_letter[word + 1] - words.first_letter[word])
    return longest


@vectorised
def _coefficient(words: Words, word: int, displacements: Reals, sample: int) -> complex:
    value = complex(words.coefficients[word])
    for k in range(words.first_factor[word], words.first_factor[word + 1]):
        value *= displacements[sample, words.factors[k]]
    return value


@entry
def means(words: Words, greens: Greens, displacements: Reals) -> Complexes:
    """Return the mean of each operator, by sample."""
    found = np.zeros((len(greens), len(words.first_word) - 1), np.complex128)
    matrix = np.zeros((_longest(words), _longest(words)), np.complex128)
    _add_means(words, greens, displacements, matrix, found)
    return found


@vectorised
def _add_means(
    words: Words, greens: Greens, displacements: Reals, matrix: Complexes, found: Complexes
) -> None:
    for sample in range(len(greens)):
        for k in range(found.shape[1]):
            for word in range(words.first_word[k], words.first_word[k + 1]):
                length = _fill(matrix, 0, greens, sample, words, word)
                factor = _coefficient(words, word, displacements, sample)
                found[sample, k] += factor * _pfaffian(matrix, length)


@entry
def correlations(a: Words, b: Words, states: TwoStates, weights: Complexes, sets: int) -> Complexes:
    """Return Σ weight · ⟨aᵢ(τ) bⱼ⟩ over the samples, within each of so many equal sets of both."""
    rows, columns = len(a.first_word) - 1, len(b.first_word) - 1
    found = np.zeros((rows, columns // sets), np.complex128)
    matrix = np.zeros((_longest(a) + _longest(b), _longest(a) + _longest(b)), np.complex128)
    _add_correlations(a, b, states, weights, sets, matrix, found)
    return found


@vectorised
def _add_correlations(
    a: Words,
    b: Words,
    states: TwoStates,
    weights: Complexes,
    sets: int,
    matrix: Complexes,
    found: Complexes,
) -> None:
    now, x_now, forward, backward, later, x_later = states
    rows, columns = found.shape
    for s in range(len(now)):
        for i in range(rows):
            first = i // (rows // sets) * columns
            for u in range(a.first_word[i], a.first_word[i + 1]):
                factor = weights[s] * _coefficient(a, u, x_later, s)
                for j in range(first, first + columns):
                    for v in range(b.first_word[j], b.first_word[j + 1]):
                        left = _fill(matrix, 0, later, s, a, u)
                        right = _fill(matrix, left, now, s, b, v)
                        for p in range(left):
                            for q in range(right):
                                x, y = a.first_letter[u] + p, b.first_letter[v] + q
                                matrix[p, left + q] = _contraction(
                                    forward, backward, s, a.letters, x, b.letters, y, 0.0
                                )
                        value = (
                            factor * _coefficient(b, v, x_now, s) * _pfaffian(matrix, left + right)
                        )
                        found[i, j - first] += value


@entry
def contractions(letters: Longs, greens: Greens) -> Complexes:
    """Return ⟨p q⟩ for each two letters, by sample."""
    found = np.zeros((len(greens), len(letters), len(letters)), np.complex128)
    for s in range(len(greens)):
        for p in range(len(letters)):
            for q in range(len(letters)):
                found[s, p, q] = _contraction(greens, greens, s, letters, p, letters, q, 1.0)
    return found


@entry
def overlaps(first: Complexes, second: Complexes) -> Complexes:
    """Return Tr ρ₁ρ₂ for each two Gaussian states, given as ⟨γ γ⟩ of their Majorana operators.

    For m modes it is (−2)⁻ᵐ times the Pfaffian of the blocks [[⟨γ γ⟩₁, 1], [−1, ⟨γ γ⟩₂]].
    """
    size = first.shape[1]
    found = np.zeros((len(first), len(second)), np.complex128)
    matrix = np.zeros((2 * size, 2 * size), np.complex128)
    for one in range(len(first)):
        for two in range(len(second)):
            for i in range(size):
                for j in range(size):
                    matrix[i, j], matrix[size + i, size + j] = first[one, i, j], second[two, i, j]
                    matrix[i, size + j] = 1.0 if i == j else 0.0
            found[one, two] = _eliminate(matrix, 2 * size) * (-0.5) ** (size // 2)
    return found
