"""Take the momenta out of an average, as a sampled path has only displacements.

In equilibrium d⟨X P⟩/dt = 0, which is the virial theorem ⟨P·T P⟩ = ⟨X·∂H/∂X⟩.
"""

import numpy as np

from pmrqmc_core.backends.determinant.model import Phonons
from pmrqmc_core.backends.determinant.polynomials import Polynomial, Word, boson_mode, parts, summed
from pmrqmc_core.backends.protocol import UnableError

_REFUSAL = (
    'method="determinant" measures any function of b + b†. Of other boson operators it has only '
    "the averages of H, and of b, b†b and b² on single modes. Leave method out."
)


def virial_energy(h: Polynomial) -> Polynomial:
    return {w: x * (1 + len(parts(w)[0]) / 2) for w, x in h.items() if not _has_momentum(w)}


def check_no_momenta(operator: Polynomial) -> Polynomial:
    if any(map(_has_momentum, operator)):
        raise UnableError(_REFUSAL)
    return operator


class Virial:
    def __init__(self, h: Polynomial, phonons: Phonons) -> None:
        self._mobility = phonons.mobility
        self._terms: list[list[tuple[Word, complex]]] = [[] for _ in phonons.forces]
        """For each mode, the words of X ∂H/∂X."""
        for word, value in h.items():
            for letter in () if _has_momentum(word) else parts(word)[0]:
                self._terms[boson_mode(letter)].append((word, value))

    def __call__(self, operator: Polynomial) -> Polynomial:
        """Return an operator with the same average. Those of P and of XP + PX are 0."""
        words = [(word, value) for word, value in operator.items() if not _has_momentum(word)]
        for word in filter(_has_momentum, operator):
            mode = boson_mode(word[0])
            alone = len(word) <= 2 and all(x < 0 and boson_mode(x) == mode for x in word)
            if not alone or np.count_nonzero(self._mobility[mode]) > 1:
                raise UnableError(_REFUSAL)
            if len(word) == 2 and word[0] == word[1]:
                factor = operator[word] / self._mobility[mode, mode]
                words += [(own, factor * value) for own, value in self._terms[mode]]
        return summed(words)


def _has_momentum(word: Word) -> bool:
    return any(letter < 0 and letter % 2 for letter in word)
