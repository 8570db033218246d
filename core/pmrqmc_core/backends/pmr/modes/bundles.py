"""Links that are drawn together, so that they can cancel.

The links of a band between two channels have both signs, and sum to far less than their moduli. So
they are drawn as one *bundle*, from a single exponential that bounds their sum at every lag.
"""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.modes.links import Links
from pmrqmc_core.compiled.jit import Ints, Reals
from pmrqmc_core.deadline import check_deadline

_SLOWER = 0.8
"""The bound's ω over its links' lowest. Less loosens it at short lags, and more at long ones."""
_LAGS = np.linspace(0, 6, 385) ** 2
"""The values of ωs at which the bound is fitted. More are slow; fewer could miss a peak."""
_MARGIN = 1.02
"""Raises the bound to cover peaks between those lags. Less risks a bias; more wastes draws."""
_AT_ONCE = 4096
"""Bundles fitted at once. More need memory; fewer need more NumPy calls."""


class Bundles(NamedTuple):
    """Channel a has ``bundle_start[a] : bundle_start[a + 1]``, each of consecutive links."""

    bundle_start: Ints
    link_start: Ints
    envelope: Reals
    """The ω of the bounding exponential."""
    bound: Reals


def bundles_of(links: Links) -> Bundles:
    """Bundle the links of one pair of channels within an octave, if their signs differ."""
    if (links.strength > 0).all():
        each = np.arange(len(links.other) + 1, dtype=np.int32)
        return Bundles(links.start, each, links.frequency, links.strength)
    owner = np.repeat(np.arange(len(links.start) - 1), np.diff(links.start))
    fresh = np.ones(len(owner), np.bool_)
    fresh[1:] = (np.diff(owner) != 0) | (np.diff(links.other) != 0)
    least = links.frequency[fresh][np.cumsum(fresh) - 1]
    fresh[1:] |= np.diff(np.floor(np.log2(links.frequency / least))) != 0
    run = np.cumsum(fresh) - 1
    mixed = np.abs(np.bincount(run, np.sign(links.strength))) < np.bincount(run)
    first = np.flatnonzero(fresh | ~mixed[run])
    link_start = np.append(first, len(owner)).astype(np.int32)
    frequency, bound = links.frequency[first], np.abs(links.strength[first])
    sizes = np.diff(link_start)
    frequency[sizes > 1] *= _SLOWER
    for size in np.unique(sizes[sizes > 1]).tolist():
        alike = np.flatnonzero(sizes == size)
        for some in np.array_split(alike, 1 + len(alike) // _AT_ONCE):
            check_deadline("tabulating the memory of the harmonic modes")
            own = first[some, None] + np.arange(size)
            ratios = links.frequency[own] / frequency[some, None]
            bound[some] = _MARGIN * _largest_sum(ratios, links.strength[own])
    return Bundles(
        np.searchsorted(first, links.start).astype(np.int32), link_start, frequency, bound
    )


def _largest_sum(ratios: Reals, strengths: Reals) -> Reals:
    """Return each row's largest |sum| over the bounding exponential. Rows share few frequencies."""
    largest = np.empty(len(ratios))
    _, firsts, which = np.unique(ratios @ np.cos(range(ratios.shape[1])), True, True)
    for k, row in enumerate(ratios[firsts]):
        shapes = strengths[which == k] @ (np.exp(np.outer(1 - row, _LAGS)) * row[:, None])
        largest[which == k] = np.abs(shapes).max(axis=1)
    return largest
