"""The retarded interaction as *links*: one exponential kernel between two one-site functions f.

The log weight is ½ Σ strength · ∫₀^β dτ ⟨f_a(τ) f_b(τ + s)⟩, where the lag s has the density
(ω/2) e^(−ω|s|), and every link is listed under a as well as under b. So a channel feels the energy
−f_a(τ) Σ strength · ⟨f_b(τ + s)⟩, summed over its own links.

A band of modes couples all channels, but in sum only near ones. To let far ones cancel, its modes
are first spread over a few common frequencies.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BarycentricInterpolator
from scipy.sparse.csgraph import connected_components

from pmrqmc_core.backends.pmr.modes.memory import Memory
from pmrqmc_core.compiled.jit import Ints, Reals
from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.problem.baths.quadrature import distinct, gauss_rule, octaves

_BAND_NODES = 9
"""Interpolation nodes in each octave of a band. Fewer lose accuracy; more make more links."""
_NEGLIGIBLE = 1e-11
"""Links under this share of the strongest are rounding error, or as good as that."""
_AT_ONCE = 1 << 21
"""Links computed at once. More need memory; fewer need more NumPy calls."""


class Links(NamedTuple):
    """Those of channel a are ``start[a] : start[a + 1]``, by partner and then frequency."""

    start: Ints
    other: Ints
    frequency: Reals
    strength: Reals


def links_of(memory: Memory) -> Links:
    count = len(memory.channels)
    sizes = [len(bath.frequencies) for bath in memory.baths]
    patterns = sparse.csr_array(
        (
            np.concatenate([[], *(bath.weights for bath in memory.baths)]),
            np.concatenate([[], *(bath.channels for bath in memory.baths)]).astype(np.int64),
            np.cumsum([0, *(len(bath.channels) for bath in memory.baths)]),
        ),
        (len(sizes), count),
    )
    owner = np.repeat(np.arange(len(sizes)), sizes)
    frequencies = np.concatenate([[], *(bath.frequencies for bath in memory.baths)])
    strengths = np.concatenate([[], *(bath.strengths for bath in memory.baths)])
    web = sparse.block_array([[None, patterns], [patterns.T, None]])
    group = connected_components(web, directed=False)[1][owner] if count else owner
    pieces = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0), np.zeros(0))]
    order = np.argsort(group, kind="stable")
    for own in np.split(order, 1 + np.flatnonzero(np.diff(group[order]))) if len(order) else ():
        pieces += _linked(patterns[owner[own]], frequencies[own], strengths[own])
    one, *columns = map(np.concatenate, zip(*pieces, strict=True))
    del pieces
    if (one[1:] < one[:-1]).any():
        order = np.argsort(one, kind="stable")
        one, columns = one[order], [column[order] for column in columns]
    return Links(np.searchsorted(one, np.arange(count + 1)).astype(np.int32), *columns)


def _linked(
    patterns: sparse.csr_array, frequencies: Reals, strengths: Reals
) -> Iterator[tuple[Ints, Ints, Reals, Reals]]:
    """Yield channel, channel, ω and strength, in that order, for modes that share channels."""
    used = np.unique(patterns.indices).astype(np.int32)
    dense = patterns[:, used].toarray()
    kept, which = distinct(frequencies)
    weights = np.bincount(which, strengths * (dense**2).sum(axis=1)).astype(np.float64)
    one_bath = bool((dense == dense[0]).all())
    floor = _NEGLIGIBLE * float(((dense**2).T @ (strengths / frequencies)).max())
    common, factors = [], []
    for own in octaves(kept):
        nodes = kept[own] if one_bath else gauss_rule(kept[own], weights[own], _BAND_NODES)[0]
        shares = np.zeros((len(kept), len(nodes)))
        if len(nodes) == len(own):
            shares[own] = np.eye(len(own))
        else:
            interpolate = BarycentricInterpolator(np.log(nodes), np.eye(len(nodes)), rng=0)
            shares[own] = interpolate(np.log(kept[own]))
        for node, share in zip(nodes, shares.T, strict=True):
            live = np.flatnonzero(share[which])
            common.append(node)
            factors.append((live, (2 * strengths / frequencies * share[which])[live]))
    rising = np.argsort(common, kind="stable")
    rows = max(_AT_ONCE // (len(used) * len(common)), 1)
    for first in range(0, len(used), rows):
        check_deadline("tabulating the memory of the harmonic modes")
        some = dense[:, first : first + rows]
        each = [some[live].T * scaled @ dense[live] for live, scaled in factors]
        matrix = np.stack([each[k] for k in rising], axis=-1)
        a, b, node = np.nonzero(np.abs(matrix) > floor)
        yield used[first + a], used[b], np.take(common, rising)[node], matrix[a, b, node]
