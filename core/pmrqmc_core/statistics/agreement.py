"""Compare the scatter between chains, and between their halves, with the scatter within them."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.statistics.series import merged

_BLOCKS = 8
"""Blocks per half chain. Fewer weaken the test; more mistake autocorrelation for disagreement."""


class Agreement(NamedTuple):
    r_hat: Reals
    """Split R-hat of the bins: near 1 once the chains have mixed."""
    chance: Reals
    """The probability that chains which sample the same distribution differ as much."""
    variance: Reals
    """The variance of the overall mean, judged by the chains' means alone."""


def compare_chains(deviations: Reals, lengths: Longs) -> Agreement:
    """Analyse the variance of each column; chains with fewer than four bins take no part."""
    chains = [c for c in np.split(deviations, np.cumsum(lengths)[:-1]) if len(c) >= 4]
    width = deviations.shape[1]
    if not chains:
        return Agreement(np.full(width, np.nan), np.ones(width), np.zeros(width))
    halves = [half for chain in chains for half in np.array_split(chain, 2)]
    sizes = np.array([len(half) for half in halves], np.float64)
    means = np.array([half.mean(axis=0) for half in halves])
    between = sizes @ (means - sizes @ means / sizes.sum()) ** 2 / (len(halves) - 1)
    within, blocked, freedom = np.zeros(width), np.zeros(width), 0
    for half in halves:
        length = max(len(half) // _BLOCKS, 1)
        blocks = merged(half, length)
        within += half.var(axis=0, ddof=1) / len(halves)
        blocked += length * len(blocks) * blocks.var(axis=0)
        freedom += len(blocks) - 1
    r_hat = np.sqrt(1 + (_ratio(between, within) - 1) / sizes.mean())
    chance = fdtrc(len(halves) - 1, freedom, _ratio(between, blocked / freedom))
    whole = np.array([chain.mean(axis=0) for chain in chains]) if len(chains) > 1 else means
    return Agreement(r_hat, chance, whole.var(axis=0, ddof=1) / len(whole))


def _ratio(above: Reals, below: Reals) -> Reals:
    return np.divide(above, below, out=np.where(above > 0, np.inf, 1.0), where=below > 0)
