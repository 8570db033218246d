"""Carry the Green matrices past some points, and redraw each of those.

Each leg that is taken out or put in adds a matrix of rank one. Those are kept apart, and only the
rows and columns that later legs need are brought up to date. They are added all at once, by one
product of matrices, when a block of points is done.
"""

import math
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

_MOST_POINTS = 12
"""In a block. Fewer make the products slow, and more the updates in between."""
X, Y, GX, YG = range(4)
"""For the leg 1 + δ x y: those vectors, and the same times the Green matrix G."""
PHASE, ORDER, CHANGES, POINTS, PRESENT, ACTIVITY, IDLENESS, KINETIC, SURPLUS, TOTALS = range(10)
"""The configuration's phase and its vertices, and then sums over the points of a pass.

Those count the points that have changed, and all. With the phase, they count the
vertices that it met; the chances of a vertex and of none; the latter times Tr ε G; and the fresh
idle points, less their mean number.
"""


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
    former: Longs
    """Its one entry is the s of a point that was made idle and awaits its new one, or else 0."""
    trace: Complexes
    """Its one entry is Tr ε G, with the changes of all legs but those of kicks."""


@kernel
def new_pending(vertices: Vertices, greens: Numbers) -> Pending:
    """A block has no more legs than the matrices have rows."""
    count, size = greens.shape[0], greens.shape[1]
    points = min(max(count * size // vertices.first_leg[1], 1), _MOST_POINTS)
    room = MOST_LEGS * points
    return Pending(
        np.empty((4, count, room, size), greens.dtype),
        np.zeros(count, np.int64),
        np.zeros((count, room), np.int64),
        np.empty((count, 2 * room, size), greens.dtype),
        np.empty((count, 2 * room, size), greens.dtype),
        np.zeros(count, np.int64),
        np.zeros((points, MOST_LEGS), np.int64),
        np.empty((size, size), greens.dtype),
        np.zeros(1, np.int64),
        np.zeros(1, np.complex128),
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
def _change_leg(
    vertices: Vertices, pending: Pending, leg: int, j: int, value: complex, behind: bool
) -> None:
    """Multiply the propagator by a leg, ``behind`` the time of G or else just ahead of it.

    With r = 1 + δ (1 − yGx), G loses δ Gx y(1 − G)/r in the first case, and δ (1 − G)x yG/r else.
    """
    legs, f, delta = pending.legs, vertices.flavour[leg], np.exp(value * vertices.power[leg]) - 1
    r, trace = pending.rank[f], 0 * delta
    factor = -delta / (1 + delta * (1 - _element(pending, f, j, j)))
    for k in range(legs.shape[3] if behind else 0):
        pending.columns[f, r, k] = factor * legs[GX, f, j, k]
        pending.rows[f, r, k] = legs[Y, f, j, k] - legs[YG, f, j, k]
    for k in range(0 if behind else legs.shape[3]):
        pending.columns[f, r, k] = factor * (legs[X, f, j, k] - legs[GX, f, j, k])
        pending.rows[f, r, k] = legs[YG, f, j, k]
    for k in range(legs.shape[3]):
        trace += vertices.levels[f, k] * pending.columns[f, r, k] * pending.rows[f, r, k]
    pending.trace[0] += trace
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
def _ratios(value: complex, moments: tuple[complex, complex]) -> tuple[complex, complex]:
    """Return ⟨e^(±value·A)⟩, the factors by which a vertex changes the weight."""
    rise = np.exp(value)
    odd, even = (rise - 1 / rise) / 2 * moments[0], 1 + ((rise + 1 / rise) / 2 - 1) * moments[1]
    return complex(even + odd), complex(even - odd)


@vectorised
def _modulus(z: complex) -> float:
    """It is much quicker than ``abs``, which guards against overflow."""
    return math.sqrt(z.real**2 + z.imag**2)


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
    pending.trace[0] = 0
    for f in range(len(greens)):
        for k in range(greens.shape[1]):
            pending.trace[0] += vertices.levels[f, k] * greens[f, k, k]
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
            _change_leg(vertices, pending, leg, j, -old, False)
        strength = vertices.strength[kind]
        up, down = _ratios(strength, _moments(vertices, pending, kind, at))
        if old != 0:
            s = pending.former[0] = 1 if _modulus(old - strength) < _modulus(old + strength) else -1
            ratio = up if s > 0 else down
            totals[PRESENT] += totals[PHASE]
            totals[PHASE] *= ratio.conjugate() * (1 / _modulus(ratio))
            totals[ORDER] -= 1
        points.values[point] = 0
        if stop_at_last and point == block[1] - 1:
            break
        if len(wanted):
            new = wanted[point]
        else:
            new = strength * _draw(vertices, kind, (up, down), pending, totals, rng)
        for leg in range(first, end if new != 0 else first):
            j = pending.slot[at, leg - first]
            _change_leg(vertices, pending, leg, j, new, True)
        if new != 0:
            ratio = up if _modulus(new - strength) < _modulus(new + strength) else down
            totals[PHASE] *= ratio * (1 / _modulus(ratio))
            totals[ORDER] += 1
        totals[CHANGES] += new != pending.former[0] * strength
        points.values[point], pending.former[0] = new, 0
    _flush(greens, pending)


@vectorised
def _draw(
    vertices: Vertices,
    kind: int,
    ratios: tuple[complex, complex],
    pending: Pending,
    totals: Complexes,
    rng: Generator,
) -> int:
    """Return s, or 0 for an idle point. The three weights are arcs of a circle.

    A random place on the former one's arc goes to the opposite side. That keeps the weights, and
    leaves a point as it was more seldom than a heat bath would (Suwa, arXiv:2208.03935).
    """
    half, idle, trace = vertices.rate[kind] / 2, vertices.idle_rate[kind], pending.trace[0]
    up, down = half * _modulus(ratios[0]), half * _modulus(ratios[1])
    share = totals[PHASE] * (1 / (idle + up + down))
    totals[ACTIVITY] += share * half * (ratios[0] + ratios[1])
    totals[IDLENESS] += share * idle
    has_twin = vertices.first_leg[1] == 1
    totals[KINETIC] += share * idle * (2 * trace.real if has_twin else trace)
    s, around = pending.former[0], idle + up + down
    start, arc = (0.0, up) if s > 0 else (up, down) if s < 0 else (up + down, idle)
    drawn = start + arc * uniform(rng) + around / 2
    drawn -= around * (drawn >= around)
    return 1 if drawn < up else -1 if drawn < up + down else 0
