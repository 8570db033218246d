"""Long products of propagators, kept as U e^D T so that their small scales survive.

U is unitary, D holds the logs of the scales, and T is well conditioned. Time is cut into *windows*,
and after each the product is factored anew by QR, with its columns sorted first (Tomas, Chang,
Scalettar and Bai, IPDPS 2012).
"""

import math
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.determinant.lattice.vertices import (
    Fields,
    Numbers,
    Vertices,
    dressed_leg,
    reverse,
)
from pmrqmc_core.compiled.jit import Reals, entry, kernel

_BLOCK = 24
"""Legs that are multiplied in at once. Fewer make small products, and more a long recursion."""
_GROWTH_PER_WINDOW = 6.0
"""The mean Σ|λ| of one interaction's vertices in a window that is not checked.
With more, its product could lose all digits."""


class Stack(NamedTuple):
    """Products, by their time and flavour."""

    u: Numbers
    logs: Reals
    t: Numbers


Carried = tuple[Stack, Stack, Numbers]
"""Between passes: the propagators of the reversed configuration, a stack that gets those of the
next one, and the Green matrices at time 0."""


@kernel
def new_stack(vertices: Vertices, count: int) -> Stack:
    """Its first entry is the factor at the end of time."""
    flavours, size = vertices.levels.shape
    u = np.zeros((count, flavours, size, size), vertices.orbital.dtype)
    stack = Stack(u, np.zeros((count, flavours, size)), u.copy())
    for f in range(flavours):
        for i in range(size):
            stack.logs[0, f, i] = vertices.trial_logs[i]
            for j in range(size):
                stack.u[0, f, i, j] = vertices.trial[i, j]
                stack.t[0, f, i, j] = vertices.trial[j, i].conjugate()
    return stack


@kernel
def adjoint_of(a: Numbers) -> Numbers:
    b = np.empty((len(a), len(a)), a.dtype)
    for i in range(len(a)):
        for j in range(len(a)):
            b[i, j] = a[j, i].conjugate()
    return b


@kernel
def _apply_legs(u: Numbers, right: Numbers, left: Numbers, deltas: Numbers) -> None:
    """Multiply u from the left by (1 + δ x y) for each row x and y, the first one first."""
    z, overlaps = np.dot(left, u), np.dot(left, right.T)
    for j in range(len(z)):
        for i in range(j):
            factor = overlaps[j, i]
            for k in range(len(u)):
                z[j, k] += factor * z[i, k]
        delta = deltas[j]
        for k in range(len(u)):
            z[j, k] *= delta
    change = np.dot(right.T, z)
    for i in range(len(u)):
        for k in range(len(u)):
            u[i, k] += change[i, k]


@kernel
def extend(
    vertices: Vertices,
    fields: Fields,
    window: tuple[int, int, float, float],
    beta: float,
    stack: Stack,
    at: int,
) -> None:
    """Set entry ``at`` + 1 of a stack to entry ``at``, times the propagator of a window.

    The window is its first point and the one after its last, its start, and its end.
    """
    first, last, start, end = window
    size = vertices.levels.shape[1]
    right, left = np.empty((_BLOCK, size), stack.u.dtype), np.empty((_BLOCK, size), stack.u.dtype)
    deltas = np.empty(_BLOCK, stack.u.dtype)
    for f in range(len(vertices.levels)):
        u, count, levels = stack.u[at, f].copy(), 0, vertices.levels[f]
        for point in range(first, last):
            kind, tau = fields.kinds[point], beta * (fields.times[point] - start)
            for leg in range(vertices.first_leg[kind], vertices.first_leg[kind + 1]):
                if vertices.flavour[leg] == f and fields.values[point] != 0:
                    dressed_leg(levels, vertices.orbital[leg], tau, right[count], left[count])
                    deltas[count] = np.exp(fields.values[point] * vertices.power[leg]) - 1
                    count = (count + 1) % _BLOCK
                    if not count:
                        _apply_legs(u, right, left, deltas)
        if count:
            _apply_legs(u, right[:count], left[:count], deltas)
        _factor(u, levels, beta * (end - start), stack, at, f)


@kernel
def _factor(u: Numbers, levels: Reals, tau: float, stack: Stack, at: int, f: int) -> None:
    """Factor e^(−τε) u e^D T, where D and T are those of entry ``at``."""
    size, logs = len(u), stack.logs[at, f]
    norms = np.zeros(size)
    for i in range(size):
        decay = math.exp(-tau * levels[i])
        for j in range(size):
            u[i, j] *= decay
            norms[j] += u[i, j].real ** 2 + u[i, j].imag ** 2
    order = np.zeros(size, np.int64)
    for j in range(size):  # Insert by falling scale. The columns are nearly in that order.
        norms[j], k = logs[j] + 0.5 * math.log(norms[j]), j
        while k and norms[order[k - 1]] < norms[j]:
            order[k], k = order[k - 1], k - 1
        order[k] = j
    columns, rows = np.empty((size, size), u.dtype), np.empty((size, size), u.dtype)
    for i in range(size):
        for j in range(size):
            columns[i, j], rows[i, j] = u[j, order[i]], stack.t[at, f, order[i], j]
    q, r = np.linalg.qr(columns.T)
    for i in range(size):
        stack.logs[at + 1, f, i] = logs[order[i]] + math.log(abs(r[i, i]))
        norms[i] = math.exp(logs[order[i]] - logs[order[max(i - 1, 0)]])
    for i in range(size):
        scale = 1 / abs(r[i, i])
        for j in range(size):
            scale *= norms[j] if j > i else 1.0
            stack.u[at + 1, f, i, j], columns[i, j] = q[i, j], r[i, j] * scale
    np.dot(columns, rows, stack.t[at + 1, f])


@kernel
def stack_of(vertices: Vertices, fields: Fields, edges: Reals, beta: float) -> Stack:
    """Entry k is the propagator from time 0 to ``edges[k]``."""
    stack, first = new_stack(vertices, len(edges)), 0
    for k in range(len(edges) - 1):
        last = window_end(fields.times, first, edges[k + 1])
        extend(vertices, fields, (first, last, edges[k], edges[k + 1]), beta, stack, k)
        first = last
    return stack


@kernel
def even_edges(windows: int) -> Reals:
    edges = np.empty(windows + 1)
    for k in range(windows + 1):
        edges[k] = k / windows
    return edges


@kernel
def safe_windows(vertices: Vertices, fields: Fields, windows: int) -> int:
    """Return the windows of a product whose precision nothing checks.

    The given number suits the usual configuration, and one with many vertices needs more.
    """
    growth = np.zeros(len(vertices.rate))
    for point in range(len(fields.kinds)):
        if fields.kinds[point] < len(growth):
            growth[fields.kinds[point]] += abs(fields.values[point].real)
    return max(windows, math.ceil(growth.max() / _GROWTH_PER_WINDOW))


@kernel
def first_carried(vertices: Vertices, fields: Fields, beta: float, windows: int) -> Carried:
    right = stack_of(vertices, reverse(fields), even_edges(windows), beta)
    greens = np.empty_like(right.u[0])
    for f in range(len(greens)):
        a, u, _, _ = green_factors(right, 0, right, windows, f, False)
        np.dot(a, u, greens[f])
    return right, new_stack(vertices, windows + 1), greens


@kernel
def window_end(times: Reals, first: int, end: float) -> int:
    while first < len(times) and (times[first] < end or end == 1):
        first += 1
    return first


@kernel
def _halves(stack: Stack, at: int, f: int, adjoint: bool) -> tuple[Numbers, Numbers]:
    """Split e^D as b·s, into scales over 1 and under 1, and return (b⁻¹ U†)ᵀ and s T.

    With ``adjoint``, return their conjugates. Transposing is left to BLAS, which does it for free.
    """
    u, t, logs = np.empty_like(stack.u[at, f]), np.empty_like(stack.u[at, f]), stack.logs[at, f]
    large = np.empty(len(u))
    for i in range(len(u)):
        large[i] = math.exp(-max(logs[i], 0.0))
    for i in range(len(u)):
        small = math.exp(min(logs[i], 0.0))
        for j in range(len(u)):
            x, y = stack.u[at, f, i, j] * large[j], stack.t[at, f, i, j] * small
            u[i, j], t[i, j] = (x, y.conjugate()) if adjoint else (x.conjugate(), y)
    return u, t


@kernel
def green_factors(
    left: Stack, at: int, right: Stack, other: int, f: int, displaced: bool
) -> tuple[Numbers, Numbers, Numbers, Numbers]:
    """Return a, u, t and c, with G(τ, τ) = a u, G(τ, 0) = a t and G(0, τ) = −c u.

    ``left`` holds L = B(τ, 0), and ``right`` the adjoint of R = B(β, τ), whose halves are primed.
    Nothing large is added to anything small in M = u u′† + t t′†. Then (1 + L R)⁻¹ = u′† M⁻¹ u.
    The factor c = t′† M⁻¹ is found only if ``displaced``.
    """
    (u, t), (v, w) = _halves(left, at, f, False), _halves(right, other, f, True)
    bracket, inner = np.dot(v.T, u), np.dot(w, t.T)
    for i in range(len(u)):
        for j in range(len(u)):
            bracket[i, j] += inner[i, j]
    inverse = np.linalg.inv(bracket.T)
    return np.dot(v, inverse), u.T, t, np.dot(w.T, inverse) if displaced else w


@kernel
def log_determinant(stack: Stack) -> complex:
    """Return ln det(1 + U e^D T) of the last entry, summed over all flavours."""
    last, total = len(stack.u) - 1, 0j
    for f in range(stack.u.shape[1]):
        u, t = _halves(stack, last, f, False)
        t += u.T
        for matrix in (t, stack.u[last, f]):
            phase, log = np.linalg.slogdet(matrix)
            total += complex(log, math.atan2(phase.imag, phase.real))
        for log in stack.logs[last, f]:
            total += max(log, 0.0)
    return total


@entry
def whole_determinant(vertices: Vertices, fields: Fields, beta: float, windows: int) -> complex:
    edges = even_edges(safe_windows(vertices, fields, windows))
    return log_determinant(stack_of(vertices, fields, edges, beta))
