"""The error of a mean of correlated bins, with the block length chosen from the correlations."""

from collections.abc import Iterator

import numpy as np

from pmrqmc_core.compiled.jit import Reals

_FEWEST_BLOCKS, _MOST_BLOCKS = 12, 1024
"""Fewer blocks see slower modes, and more give a steadier error bar; these bound the choice."""
_BLOCK_OVER_TAU = 3.0
"""The least block length, in autocorrelation times. Less biases the error; more makes it noisy."""
_NEIGHBOUR_SIGMAS, _GROWTH_SIGMAS = 2.5, 2.0
"""Evidence that asks for longer blocks: less catches weak correlations, and more false ones."""


def variance_of_mean(deviations: Reals) -> Reals:
    """Return the variance of the mean of each column, whose own mean must be 0.

    Blocks double in length until they are several times the autocorrelation time that they
    measure, neighbours are hardly correlated, and no longer blocks give a significantly larger
    error. If that took any doubling, they double once more, to catch weak and slow modes. The
    correlation ρ that is left between neighbours enters as a factor 1 + 2ρ, which removes the
    leading bias of finite blocks, so that they can stay short and many.
    """
    counts, plain, rho = map(np.array, zip(*_levels(deviations), strict=True))
    blocks, last = counts[:, np.newaxis], len(counts) - 1
    corrected = plain * (1 + 2 * np.maximum(rho, 0))
    # corrected / plain[0] is twice the autocorrelation time, and 1 if there is no correlation.
    lengths = 2.0 ** np.arange(last + 1)[:, np.newaxis]
    enough = lengths * plain[0] >= _BLOCK_OVER_TAU / 2 * (corrected - plain[0])
    enough &= (rho * np.sqrt(blocks) < _NEIGHBOUR_SIGMAS) & (blocks <= _MOST_BLOCKS)
    # Wilson and Hilferty's quantile of χ²/n.
    least = plain / (1 - 2 / (9 * blocks) + _GROWTH_SIGMAS * np.sqrt(2 / (9 * blocks))) ** 3
    enough[:-1] &= corrected[:-1] >= np.maximum.accumulate(least[:0:-1])[::-1]
    enough[last] = True
    level = enough.argmax(axis=0)
    level = np.minimum(level + (level > np.argmax(counts <= _MOST_BLOCKS)), last)
    chosen: Reals = corrected[level, np.arange(deviations.shape[1])]
    return chosen


def _levels(deviations: Reals) -> Iterator[tuple[int, Reals, Reals]]:
    """For blocks of 1, 2, 4, … bins: their number, the plain variance of the mean, and ρ."""
    blocks, length = deviations, 1
    while True:
        n = len(blocks)
        squares = np.einsum("ij,ij->j", blocks, blocks)
        products = np.einsum("ij,ij->j", blocks[1:], blocks[:-1])
        rho = products / np.where(squares > 0, squares, 1) + 1 / n
        yield n, squares / max(n - 1, 1) * length / len(deviations), rho
        if n // 2 < _FEWEST_BLOCKS:
            return
        blocks, length = (blocks[0 : n - 1 : 2] + blocks[1:n:2]) / 2, 2 * length
