"""Observables of integrated modes, as polynomials in the modes' means.

Given the lines, the modes are Gaussian. So a normal-ordered product averages to the sum, over all
ways of pairing some of its letters, of the pairs' thermal covariances times the others' means.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pmrqmc_core.backends.pmr.modes.coupling import Coupled
from pmrqmc_core.backends.pmr.modes.harmonic import Letter
from pmrqmc_core.backends.pmr.modes.memory import Mean, Moments, Monomial
from pmrqmc_core.compiled.jit import Complexes, Reals
from pmrqmc_core.form.form import Term

MOST_LETTERS = 8
"""The most ladder operators in a term, as pairings multiply. Longer terms keep their modes."""


class Wick:
    """``numbers`` gives the number in the memory of normal mode ν of block k, if it is coupled."""

    def __init__(self, blocks: list[Coupled], numbers: dict[tuple[int, int], int]) -> None:
        self._blocks, self._numbers = blocks, numbers
        self._place = {
            mode: (k, row) for k, b in enumerate(blocks) for row, mode in enumerate(b.modes)
        }
        self._means: list[Mean] = []
        self._covariances: list[tuple[complex, Reals, Complexes]] = []
        self._letters: dict[Letter, tuple[complex, int | None]] = {}
        self._pairs: dict[tuple[Letter, Letter], int] = {}

    def expand(
        self, value: int, letters: list[Letter], scale: complex, term: Term | None
    ) -> list[Monomial]:
        merged: defaultdict[tuple[tuple[int, ...], tuple[int, ...]], complex] = defaultdict(complex)
        for factor, means, pairs in self._pairings(letters):
            merged[tuple(sorted(means)), tuple(sorted(pairs))] += factor
        return [
            Monomial(value, scale * factor, term, *key) for key, factor in merged.items() if factor
        ]

    def moments(self, monomials: list[Monomial]) -> Moments:
        return Moments(tuple(self._means), tuple(monomials), tuple(self._covariances))

    def _pairings(self, letters: list[Letter]) -> Iterator[tuple[complex, list[int], list[int]]]:
        if not letters:
            yield 1, [], []
            return
        first, *rest = letters
        constant, mean = self._mean(first)
        for factor, means, pairs in self._pairings(rest):
            if constant:
                yield constant * factor, means, pairs
            if mean is not None:
                yield factor, [mean, *means], pairs
        for k, other in enumerate(rest):
            if (pair := self._covariance(first, other)) is not None:
                for factor, means, pairs in self._pairings(rest[:k] + rest[k + 1 :]):
                    yield factor, means, [pair, *pairs]

    def _row(self, letter: Letter) -> tuple[int, Complexes, Complexes]:
        """Return a letter's block, and its coefficients of each β and each β†."""
        k, row = self._place[letter[0]]
        u, v = self._blocks[k].normal.u[row], self._blocks[k].normal.v[row]
        return (k, v, u.conj()) if letter[1] else (k, u, v.conj())

    def _mean(self, letter: Letter) -> tuple[complex, int | None]:
        """Return the constant part of a letter's mean, and the number of the rest if it has any."""
        if letter not in self._letters:
            k, lowering, raising = self._row(letter)
            block = self._blocks[k]
            shift = -block.constants / block.normal.frequencies
            back, ahead = -lowering * block.couplings, -raising * block.couplings.conj()
            live = np.flatnonzero((back != 0) | (ahead != 0))
            number = len(self._means) if len(live) else None
            if len(live):
                modes = np.array([self._numbers[k, nu] for nu in live.tolist()], np.int32)
                self._means.append(Mean(modes, back[live], ahead[live]))
            self._letters[letter] = complex(lowering @ shift + raising @ shift.conj()), number
        return self._letters[letter]

    def _covariance(self, one: Letter, other: Letter) -> int | None:
        """Number ⟨one other⟩ of the free modes, in normal order, unless it is 0."""
        pair = (one, other) if one[1] >= other[1] else (other, one)
        if pair not in self._pairs:
            (k, lower, upper), (j, next_lower, next_upper) = map(self._row, pair)
            weights = lower * next_upper + upper * next_lower if j == k else np.zeros(0, complex)
            if not weights.any() and (j != k or not lower @ next_upper):
                return None
            self._pairs[pair] = len(self._covariances)
            frequencies = self._blocks[k].normal.frequencies
            self._covariances.append((complex(lower @ next_upper), frequencies, weights))
        return self._pairs[pair]
