"""Gaussian states with weights, which is all that a measurement sees of any method here."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.backends.determinant.wick import Greens, TwoStates, Words, means
from pmrqmc_core.compiled.jit import Complexes, Reals

Displaced = tuple[Greens, Greens, Greens, Reals]
"""The last four of `TwoStates`."""
NO_BOSONS = np.zeros((0, 0))


class Samples(NamedTuple):
    weights: Complexes
    """With their phases. Their sum has the average sign as its mean."""
    greens: Greens
    displacements: Reals = NO_BOSONS
    """X, by sample and boson mode."""
    displaced: Callable[[int], Displaced] | None = None
    """Gives the state at one of the times that were asked for."""

    def at(self, k: int) -> TwoStates:
        """Without ``displaced``, all times are 0."""
        now, x = self.greens, self.displacements
        *rest, later = (
            self.displaced(k) if self.displaced else (now, now - np.eye(now.shape[-1]), now, x)
        )
        a, b, c, d = (np.ascontiguousarray(each, now.dtype) for each in (now, *rest))
        return a, x, b, c, d, later

    def summed(self, words: Words) -> Complexes:
        return self.weights @ means(words, self.greens, self.displacements)


class Times(NamedTuple):
    """Where a correlation is measured, and the weight of each time in an integral over them."""

    taus: NDArray[Any]
    """Imaginary numbers stand for real times, which only free fermions have."""
    weights: Reals


Quadrature = Callable[[float], Times]
"""Gives times for an integral from 0 up to its argument."""
