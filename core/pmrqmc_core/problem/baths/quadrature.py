"""A few frequencies that stand for many.

All that the samplers need of a mode is smooth in log ω. So on each octave, a Gauss rule for the
weights g² replaces any number of modes, at every β at once.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pmrqmc_core.compiled.jit import Reals

NODES = 4
"""Frequencies kept per octave, for an error of 10⁻⁷ in the action. More slow every sweep."""
_SAME = 1e-11
"""Frequencies this close, relatively, are merged. Less lets rounding split degenerate modes."""


def distinct(frequencies: Reals) -> tuple[Reals, NDArray[np.intp]]:
    """Return the distinct frequencies in rising order, and which of them each one is."""
    order = np.argsort(frequencies, kind="stable")
    rising = frequencies[order]
    fresh = np.diff(rising, prepend=-np.inf) > _SAME * rising
    which = np.empty(len(order), np.intp)
    which[order] = np.cumsum(fresh) - 1
    return rising[fresh], which


def octaves(frequencies: Reals) -> Iterator[NDArray[np.intp]]:
    """Yield the positions of the frequencies in each octave above the lowest."""
    octave = np.floor(np.log2(frequencies / frequencies.min(initial=np.inf)))
    return (np.flatnonzero(octave == k) for k in np.unique(octave))


def compressed(frequencies: Reals, strengths: Reals) -> tuple[Reals, Reals]:
    """Return at most `NODES` frequencies in each octave, and their strengths."""
    kept, which = distinct(frequencies[strengths > 0])
    summed = np.bincount(which, strengths[strengths > 0]).astype(np.float64)
    if len(kept) <= NODES:
        return kept, summed
    rules = [gauss_rule(kept[own], summed[own], NODES) for own in octaves(kept)]
    return np.concatenate([x for x, _ in rules]), np.concatenate([w for _, w in rules])


def gauss_rule(frequencies: Reals, weights: Reals, most: int) -> tuple[Reals, Reals]:
    """Return nodes and weights that sum polynomials in log ω alike, by Lanczos's recurrence."""
    if len(frequencies) <= most:
        return frequencies, weights
    x = np.log(frequencies / frequencies[0])
    vectors, diagonal, beside = [np.sqrt(weights / weights.sum())], [], []
    while True:
        following = x * vectors[-1]
        diagonal.append(following @ vectors[-1])
        for vector in 2 * vectors:  # a second pass removes the rounding error of the first
            following -= (following @ vector) * vector
        size = float(np.linalg.norm(following))
        if len(vectors) == most or size < _SAME:
            break
        beside.append(size)
        vectors.append(following / size)
    nodes, states = linalg.eigh_tridiagonal(np.array(diagonal), np.array(beside))
    return frequencies[0] * np.exp(nodes), weights.sum() * states[0] ** 2
