"""One pass through imaginary time, which redraws every vertex and some fresh idle points.

A sweep ends by reversing time, which keeps the modulus of the weight. The products that it has
built from the left are then just those that the next one needs from the right.
"""

import math
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.determinant.lattice.products import (
    Carried,
    adjoint_of,
    extend,
    green_factors,
    window_end,
)
from pmrqmc_core.backends.determinant.lattice.updates import (
    ORDER,
    PHASE,
    POINTS,
    SURPLUS,
    new_pending,
    update_block,
)
from pmrqmc_core.backends.determinant.lattice.vertices import Fields, Numbers, Vertices
from pmrqmc_core.compiled.jit import Complexes, Longs, Reals, kernel
from pmrqmc_core.compiled.rng import Generator, below, exponential, uniform

NEVER = 1 << 60
"""The spacing of samples in a pass that takes none."""


@kernel
def _with_idle_points(vertices: Vertices, fields: Fields, beta: float, rng: Generator) -> Fields:
    summed = np.cumsum(vertices.idle_rate)
    rate, count = beta * summed[-1], len(fields.times)
    room = count + int(rate + 12 * math.sqrt(rate)) + 40  # It is passed once in 10³⁰ sweeps.
    points = Fields(np.empty(room), np.empty(room, np.int64), np.zeros(room, fields.values.dtype))
    idle, old, k = exponential(rng) / rate, 0, 0
    while k < room and (old < count or idle < 1):
        if old < count and fields.times[old] <= idle:
            points.times[k], points.kinds[k] = fields.times[old], fields.kinds[old]
            points.values[k], old = fields.values[old], old + 1
        else:
            drawn, low, high = uniform(rng) * summed[-1], 0, len(summed) - 1
            while low < high:
                middle = (low + high) >> 1
                low, high = (middle + 1, high) if summed[middle] <= drawn else (low, middle)
            points.times[k], points.kinds[k] = idle, low
            idle += exponential(rng) / rate
        k += 1
    return Fields(points.times[:k], points.kinds[:k], points.values[:k])


@kernel
def _propagate(greens: Numbers, levels: Reals, tau: float, later: Numbers) -> None:
    """Set ``later`` to e^(−τε) G e^(τε)."""
    rise = np.empty(levels.shape[1])
    for f in range(len(greens)):
        for i in range(len(rise)):
            rise[i] = math.exp(tau * levels[f, i])
        for i in range(len(rise)):
            for j in range(len(rise)):
                later[f, i, j] = greens[f, i, j] * (rise[j] * (1 / rise[i]))


@kernel
def _replace(greens: Numbers, f: int, rebuilt: Numbers) -> float:
    """Return by how much the carried matrix differed, relative to its size."""
    error, largest = 0.0, 1.0
    for i in range(len(rebuilt)):
        for j in range(len(rebuilt)):
            miss, value = rebuilt[i, j] - greens[f, i, j], rebuilt[i, j]
            error += miss.real**2 + miss.imag**2
            largest += value.real**2 + value.imag**2
            greens[f, i, j] = value
    return math.sqrt(error / largest)


class Swept(NamedTuple):
    fields: Fields
    """The new configuration, reversed."""
    greens: Numbers
    seen: Complexes
    """The Green matrices of some idle points, and for each its phase, order and time."""
    forces: Reals
    """At each point that is a kick."""
    error: float
    """Of the carried Green matrix, from rounding."""


@kernel
def _marks(vertices: Vertices, points: Fields, spacing: int, rng: Generator) -> Longs:
    """Return one in ``spacing`` of the points that are no kicks, and then one past the end."""
    marks, count, wait = np.empty(len(points.kinds) + 1, np.int64), 0, below(rng, spacing)
    for point in range(len(points.kinds)):
        if points.kinds[point] < len(vertices.rate):
            marks[count], count, wait = point, count + (wait == 0), (wait or spacing) - 1
    marks[count] = len(points.kinds)
    return marks[: count + 1]


@kernel
def sweep(
    vertices: Vertices,
    fields: Fields,
    wanted: Numbers,
    beta: float,
    spacing: int,
    carried: Carried,
    totals: Complexes,
    rng: Generator,
) -> Swept:
    """Pass all points. One in ``spacing`` is measured, while it is idle."""
    points = fields if len(wanted) else _with_idle_points(vertices, fields, beta, rng)
    right, left, greens = carried
    pending, forces = new_pending(vertices, greens), np.zeros(len(points.times))
    fresh, totals[POINTS] = len(points.times) - len(fields.times), len(points.times)
    totals[SURPLUS] = totals[PHASE] * (fresh - beta * vertices.idle_rate.sum())
    marks, measured = _marks(vertices, points, spacing, rng), 0
    samples = np.empty((len(marks) - 1, *greens.shape), greens.dtype)
    seen = np.empty((len(marks) - 1, 3), np.complex128)
    windows, first, error = len(left.u) - 1, 0, 0.0
    for w in range(windows):
        start, end = w / windows, (w + 1) / windows
        last, point = window_end(points.times, first, end), first
        while point < last:
            mark = marks[measured]
            stop = min(point + len(pending.slot), last, mark + 1)
            block, idle = (point, stop, start, beta), stop == mark + 1
            update_block(
                vertices, points, block, idle, wanted, forces, greens, pending, totals, rng
            )
            point = mark if idle else stop
            if idle:
                time = seen[measured, 2] = points.times[mark]
                _propagate(greens, vertices.levels, beta * (time - start), samples[measured])
                seen[measured, 0], seen[measured, 1] = totals[PHASE], totals[ORDER]
                measured += 1
        _propagate(greens, vertices.levels, beta * (end - start), greens)
        extend(vertices, points, (first, last, start, end), beta, left, w)
        for f in range(len(greens)):
            a, u, _, _ = green_factors(left, w + 1, right, windows - w - 1, f, False)
            error += _replace(greens, f, np.dot(a, u))
        first = last
    for f in range(len(greens)):
        _replace(greens, f, adjoint_of(greens[f]))
    totals[PHASE] = totals[PHASE].conjugate() / abs(totals[PHASE])
    return Swept(_without_idle(vertices, points), samples, seen, forces, error / windows)


@kernel
def _without_idle(vertices: Vertices, points: Fields) -> Fields:
    """Return the other points, reversed."""
    count, k = len(points.times), 0
    kept = Fields(np.empty(count), np.empty(count, np.int64), np.empty(count, points.values.dtype))
    for point in range(count - 1, -1, -1):
        if points.values[point] != 0 or points.kinds[point] >= len(vertices.rate):
            kept.times[k], kept.kinds[k] = 1 - points.times[point], points.kinds[point]
            kept.values[k], k = points.values[point].conjugate(), k + 1
    return Fields(kept.times[:k], kept.kinds[:k], kept.values[:k])
