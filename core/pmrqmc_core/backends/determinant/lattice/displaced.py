"""Green matrices between two times, with a random point of a configuration as the origin."""

import numpy as np

from pmrqmc_core.backends.determinant.lattice.products import (
    even_edges,
    green_factors,
    safe_windows,
    stack_of,
)
from pmrqmc_core.backends.determinant.lattice.vertices import Fields, Numbers, Vertices, reverse
from pmrqmc_core.compiled.jit import Longs, Reals, entry, kernel

FORWARD, BACKWARD, LATER = range(3)
"""G(τ, 0), G(0, τ) and G(τ, τ)."""


@entry
def displaced_greens(
    vertices: Vertices,
    all_fields: Fields,
    origins: tuple[Longs, Longs, Reals],
    lags: Reals,
    beta: float,
    windows: int,
) -> Numbers:
    """Return them by kind, lag, configuration and flavour. Times are in units of β.

    The first lag is 0. The configurations follow each other. ``origins`` has the bounds between
    them, and for each the vertex that is taken out, or −1, and the time of the origin.
    """
    (bounds, taken, starts), (flavours, size) = origins, vertices.levels.shape
    found = np.empty((3, len(lags), len(starts), flavours, size, size), vertices.orbital.dtype)
    for s in range(len(starts)):
        fields = _turned(all_fields, bounds[s], bounds[s + 1], taken[s], starts[s])
        edges, places = _with_lags(even_edges(safe_windows(vertices, fields, windows)), lags)
        left = stack_of(vertices, fields, edges[: places.max() + 1], beta)
        right = stack_of(vertices, reverse(fields), 1 - edges[::-1], beta)
        for k, at in enumerate(places):
            if k and not at:
                found[:, k, s] = found[:, 0, s]
                continue
            for f in range(flavours):
                a, u, t, c = green_factors(left, at, right, len(edges) - 1 - at, f, True)
                np.dot(a, t, found[FORWARD, k, s, f])
                np.dot(-c, u, found[BACKWARD, k, s, f])
                np.dot(a, u, found[LATER, k, s, f])
    return found


@kernel
def _turned(fields: Fields, first: int, end: int, taken: int, origin: float) -> Fields:
    """Return the points from ``first`` to ``end`` but the one taken, with the origin at time 0."""
    count, start = end - first - (taken >= 0), first
    own = Fields(np.empty(count), np.empty(count, np.int64), np.empty(count, fields.values.dtype))
    while start < end and (start <= taken if taken >= 0 else fields.times[start] < origin):
        start += 1
    for k in range(count):
        wraps = start + k >= end
        point = start + k - wraps * (end - first)
        own.times[k] = fields.times[point] - origin + wraps
        own.kinds[k], own.values[k] = fields.kinds[point], fields.values[point]
    return own


@kernel
def _with_lags(even: Reals, lags: Reals) -> tuple[Reals, Longs]:
    """Return the edges together with the lags, and the place of each lag among them."""
    edges, places = [0.0], np.zeros(len(lags), np.int64)
    while edges[-1] < 1:
        following = 1.0
        for times in (even, lags):
            for time in times:
                following = time if edges[-1] < time < following else following
        for k in range(len(lags)):
            places[k] = len(edges) if lags[k] >= following else places[k]
        edges.append(following)
    return np.array(edges), places
