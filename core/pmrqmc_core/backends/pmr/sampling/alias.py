"""Draw from lists of weights in constant time, by Walker's alias method."""

import numpy as np

from pmrqmc_core.compiled.jit import Ints, Longs, Reals, entry, inline
from pmrqmc_core.compiled.rng import Generator, bits, high_bits

THRESHOLD_BITS = 32
"""Thresholds are out of 2 to this power: half of a random word."""


def alias_table(weights: Reals, start: Ints) -> tuple[Longs, Ints]:
    """Return thresholds and aliases for the lists ``weights[start[k] : start[k + 1]]``."""
    shares, alias = np.array(weights, np.float64), np.arange(len(weights), dtype=np.int32)
    _pair_up(shares, alias, start, np.empty((2, len(weights)), np.int32))
    shares *= 2.0**THRESHOLD_BITS
    return shares.astype(np.int64), alias


@entry
def _pair_up(shares: Reals, alias: Ints, start: Ints, stacks: Ints) -> None:
    """Fill up each entry under the mean from one over it."""
    for row in range(len(start) - 1):
        total, small, large = 0.0, 0, 0
        for k in range(start[row], start[row + 1]):
            total += shares[k]
        for k in range(start[row], start[row + 1]):
            shares[k] *= (start[row + 1] - start[row]) / total
            if shares[k] < 1:
                stacks[0, small], small = k, small + 1
            else:
                stacks[1, large], large = k, large + 1
        while small and large:
            k, donor, small = stacks[0, small - 1], stacks[1, large - 1], small - 1
            alias[k] = donor
            shares[donor] -= 1 - shares[k]
            if shares[donor] < 1:
                stacks[0, small], small, large = donor, small + 1, large - 1


@inline
def draw_alias(threshold: Longs, alias: Ints, first: int, end: int, rng: Generator) -> int:
    word = bits(rng)
    k = first + (high_bits(word, 31) * (end - first) >> 31)
    return k if word & ((1 << THRESHOLD_BITS) - 1) < threshold[k] else int(alias[k])
