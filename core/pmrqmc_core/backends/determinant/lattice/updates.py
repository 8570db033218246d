"""Carry the Green matrices past some points, and redraw each of those by heat bath.

Each leg that is taken out or put in adds a matrix of rank one. Those are kept apart, and only the
rows and columns that later legs need are brought up to date. They are added all at once, by one
product of matrices, when a block of points is done.
"""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.determinant.lattice.vertices import (
    MOST_LEGS,
    Fields,
    Numbers,
    Vertices,
    dressed_leg,
)
from pmrqmc_core.compiled.jit import Complexes, Longs, Reals, kernel, vectorised
from pmrqmc_core.compiled.rng import Generator, uniform

BLOCK = 12
"""Points in a block. Fewer make the products slow, and more the updates in between."""
X, Y, GX, YG = range(4)
"""For the leg 1 + δ x y: those vectors, and the same times the Green matrix G."""
PHASE, ACTIVITY, ORDER, CHANGES = range(4)
"""The configuration's phase; Σ over the points of the phase times the chance of a vertex there;
the vertices of the configuration; and the points that the heat bath has changed."""


class Pending(NamedTuple):
    """By flavour: the legs of a block, and the changes that G has yet to get."""

    legs: Numbers
    loaded: Longs
    seen: Longs
    """For each leg, how many of the changes its vectors include."""
    columns: Numbers
    rows: Numbers
    rank: Longs
    slot: Longs
    """For each point of the block and each of its legs, the leg's place within its flavour."""
    scratch: Numbers


@kernel
def new_pending(greens: Numbers) -> Pending:
    count, size, room = greens.shape[0], greens.shape[1], MOST_LEGS * BLOCK
    return Pending(
        np.empty((4, count, room, size), greens.dtype),
        np.zeros(count, np.int64),
        np.zeros((count, room), np.int64),
        np.empty((count, 2 * room, size), greens.dtype),
        np.empty((count, 2 * room, size), greens.dtype),
        np.zeros(count, np.int64),
        np.zeros((BLOCK, MOST_LEGS), np.int64),
        np.empty((size, size), greens.dtype),
    )


@kernel
def _multiply(a: Numbers, b: Numbers, product: Numbers) -> None:
    """Numba's call of BLAS counts references, so a vectorised kernel cannot make it."""
    np.dot(a, b, product)


@vectorised
def _element(pending: Pending, f: int, i: int, j: int) -> complex:
    """Return yᵢ G xⱼ, after adding the changes that the vectors of leg j lack."""
    legs, columns, rows = pending.legs, pending.columns, pending.rows
    for r in range(pending.seen[f, j], pending.rank[f]):
        along = across = legs[X, f, j, 0] * 0
        for k in range(legs.shape[3]):
            along += rows[f, r, k] * legs[X, f, j, k]
            across += legs[Y, f, j, k] * columns[f, r, k]
        for k in range(legs.shape[3]):
            legs[GX, f, j, k] += along * columns[f, r, k]
        for k in range(legs.shape[3]):
            legs[YG, f, j, k] += across * rows[f, r, k]
    pending.seen[f, j] = pending.rank[f]
    total: complex = legs[X, f, j, 0] * 0
    for k in range(legs.shape[3]):
        total += legs[Y, f, i, k] * legs[GX, f, j, k]
    return total


@vectorised
def _change_leg(pending: Pending, f: int, j: int, exponent: complex, behind: bool) -> None:
    """Multiply the propagator by a leg, ``behind`` the time of G or else just ahead of it.

    With r = 1 + δ (1 − yGx), G loses δ Gx y(1 − G)/r in the first case, and δ (1 − G)x yG/r else.
    """
    legs, r, delta = pending.legs, pending.rank[f], np.exp(exponent) - 1
    factor = -delta / (1 + delta * (1 - _element(pending, f, j, j)))
    for k in range(legs.shape[3] if behind else 0):
        pending.columns[f, r, k] = factor * legs[GX, f, j, k]
        pending.rows[f, r, k] = legs[Y, f, j, k] - legs[YG, f, j, k]
    for k in range(0 if behind else legs.shape[3]):
        pending.columns[f, r, k] = factor * (legs[X, f, j, k] - legs[GX, f, j, k])
        pending.rows[f, r, k] = legs[YG, f, j, k]
    pending.rank[f] += 1


@vectorised
def _pass_kick(vertices: Vertices, pending: Pending, kind: int, at: int, value: complex) -> float:
    """Turn G into B G B⁻¹ for each leg B, and return d ln|weight|/d value."""
    legs, first, force = pending.legs, vertices.first_leg[kind], 0.0
    for leg in range(first, vertices.first_leg[kind + 1]):
        f, j = vertices.flavour[leg], pending.slot[at, leg - first]
        r, own = pending.rank[f], _element(pending, f, j, j)
        delta = np.exp(value * vertices.power[leg]) - 1
        undone, both = -delta / (1 + delta), delta * own
        for k in range(legs.shape[3]):
            pending.columns[f, r, k] = delta * legs[X, f, j, k]
            pending.columns[f, r + 1, k] = undone * (legs[GX, f, j, k] + both * legs[X, f, j, k])
            pending.rows[f, r, k], pending.rows[f, r + 1, k] = legs[YG, f, j, k], legs[Y, f, j, k]
        pending.rank[f] += 2
        force += vertices.power[leg] * (1 - own.real)
    return force


@vectorised
def _moments(vertices: Vertices, pending: Pending, kind: int, at: int) -> tuple[complex, complex]:
    """Return ⟨A⟩ and ⟨A²⟩ at a point that has no vertex."""
    first, sigma, slot = vertices.first_leg[kind], vertices.sigma[kind], pending.slot
    count, f, i = vertices.first_leg[kind + 1] - first, vertices.flavour[first], slot[at, 0]
    one = 1 - _element(pending, f, i, i)
    two = one.conjugate()  # for a twin
    both = one * two
    if count > 1:
        other, j = vertices.flavour[first + 1], slot[at, 1]
        two = 1 - _element(pending, other, j, j)
        both = one * two
        if other == f:
            both -= _element(pending, f, i, j) * _element(pending, f, j, i)
        if count == MOST_LEGS:
            both -= _element(pending, f, slot[at, 2], j) * _element(pending, f, i, slot[at, 3])
    centre = (1 + sigma) / 2
    return one + sigma * two - centre, centre + sigma * (2 * both - one - two)


@vectorised
def _ratio(value: complex, moments: tuple[complex, complex]) -> complex:
    """Return ⟨e^(λsA)⟩, the factor by which a vertex changes the weight."""
    rise = np.exp(value)
    return complex(1 + ((rise - 1 / rise) * moments[0] + (rise + 1 / rise - 2) * moments[1]) / 2)


@vectorised
def _load(
    vertices: Vertices,
    points: Fields,
    block: tuple[int, int, float, float],
    greens: Numbers,
    pending: Pending,
) -> None:
    (first, last, start, beta), legs = block, pending.legs
    for point in range(first, last):
        kind, tau = points.kinds[point], beta * (points.times[point] - start)
        for leg in range(vertices.first_leg[kind], vertices.first_leg[kind + 1]):
            f = vertices.flavour[leg]
            j = pending.slot[point - first, leg - vertices.first_leg[kind]] = pending.loaded[f]
            dressed_leg(
                vertices.levels[f], vertices.orbital[leg], tau, legs[X, f, j], legs[Y, f, j]
            )
            pending.seen[f, j], pending.loaded[f] = 0, j + 1
    for f in range(len(greens)):
        count = pending.loaded[f]
        if count:
            _multiply(legs[X, f][:count], greens[f].T, legs[GX, f][:count])
            _multiply(legs[Y, f][:count], greens[f], legs[YG, f][:count])


@vectorised
def _flush(greens: Numbers, pending: Pending) -> None:
    change = pending.scratch
    for f in range(len(greens)):
        rank = pending.rank[f]
        if rank:
            _multiply(pending.columns[f][:rank].T, pending.rows[f][:rank], change)
            for i in range(len(change)):
                for j in range(len(change)):
                    greens[f, i, j] += change[i, j]
        pending.loaded[f] = pending.rank[f] = 0


@vectorised
def update_block(
    vertices: Vertices,
    points: Fields,
    block: tuple[int, int, float, float],
    stop_at_last: bool,
    wanted: Numbers,
    forces: Reals,
    greens: Numbers,
    pending: Pending,
    totals: Complexes,
    rng: Generator,
) -> None:
    """``block`` has the first point and the one after the last, the window's start, and β.

    A point is idle with the weight of its idle rate, and has the field s with (γ/2) |⟨e^(λsA)⟩|.
    If there are ``wanted`` values, it takes its own instead. With ``stop_at_last``, the last point
    is only made idle, and is left to the next block. A kick stays, and its force is noted.
    """
    _load(vertices, points, block, greens, pending)
    for point in range(block[0], block[1]):
        kind, old, at = points.kinds[point], points.values[point], point - block[0]
        if kind >= len(vertices.rate):
            forces[point] = _pass_kick(vertices, pending, kind, at, old)
            continue
        first, end = vertices.first_leg[kind], vertices.first_leg[kind + 1]
        for leg in range(first, end if old != 0 else first):
            j = pending.slot[at, leg - first]
            _change_leg(pending, vertices.flavour[leg], j, -old * vertices.power[leg], False)
        moments = _moments(vertices, pending, kind, at)
        if old != 0:
            totals[PHASE] *= abs(_ratio(old, moments)) / _ratio(old, moments)
            totals[ORDER] -= 1
        new = points.values[point] = 0 * old
        if stop_at_last and point == block[1] - 1:
            break
        new = wanted[point] if len(wanted) else _draw(vertices, kind, moments, totals, rng)
        for leg in range(first, end if new != 0 else first):
            j = pending.slot[at, leg - first]
            _change_leg(pending, vertices.flavour[leg], j, new * vertices.power[leg], True)
        if new != 0:
            totals[PHASE] *= _ratio(new, moments) / abs(_ratio(new, moments))
            totals[ORDER] += 1
        points.values[point] = new
        totals[CHANGES] += new != old
    _flush(greens, pending)


@vectorised
def _draw(
    vertices: Vertices,
    kind: int,
    moments: tuple[complex, complex],
    totals: Complexes,
    rng: Generator,
) -> complex:
    strength: complex = vertices.strength[kind]
    up = vertices.rate[kind] / 2 * _ratio(strength, moments)
    down = vertices.rate[kind] / 2 * _ratio(-strength, moments)
    total = vertices.idle_rate[kind] + abs(up) + abs(down)
    totals[ACTIVITY] += totals[PHASE] * (up + down) / total
    drawn = total * uniform(rng)
    return (
        strength if drawn < abs(up) else -strength if drawn < abs(up) + abs(down) else 0 * strength
    )
