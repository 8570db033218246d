"""Long products of propagators, kept as U e^D T so that their small scales survive.

U is unitary, D holds the logs of the scales, and T is well conditioned. Time is cut into *windows*,
and after each the product is factored anew by QR, with its columns sorted first (Tomas, Chang,
Scalettar and Bai, IPDPS 2012).
"""

import math
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.determinant.lattice.vertices import Fields, Numbers, Vertices, dressed_leg
from pmrqmc_core.compiled.jit import Longs, Reals, entry, kernel

_BLOCK = 24
"""Legs that are multiplied in at once. Fewer make small products, and more a long recursion."""


class Stack(NamedTuple):
    """Products, by their time and flavour."""

    u: Numbers
    logs: Reals
    t: Numbers

    def entry(self, at: int | Longs) -> "Stack":
        return Stack(self.u[at], self.logs[at], self.t[at])


def unit_stack(vertices: Vertices, count: int) -> Stack:
    shape = (count, *vertices.levels.shape)
    u = np.zeros((*shape, shape[-1]), vertices.orbital.dtype) + np.eye(shape[-1])
    return Stack(u, np.zeros(shape), u.copy())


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


@entry
def fill_stack(vertices: Vertices, fields: Fields, edges: Reals, beta: float, stack: Stack) -> None:
    """Make entry k the propagator from time 0 to ``edges[k]``. Entry 0 must be the unit."""
    first = 0
    for k in range(len(edges) - 1):
        last = window_end(fields.times, first, edges[k + 1])
        extend(vertices, fields, (first, last, edges[k], edges[k + 1]), beta, stack, k)
        first = last


@kernel
def window_end(times: Reals, first: int, end: float) -> int:
    while first < len(times) and (times[first] < end or end == 1):
        first += 1
    return first


@kernel
def stable_green(left: Stack, at: int, right: Stack, other: int, f: int) -> Numbers:
    """Return (1 + L R)⁻¹, where ``right`` holds the adjoint of R. See `green_matrices`."""
    size, adjoint = left.logs.shape[2], adjoint_of(left.u[at, f])
    bracket = np.dot(adjoint, right.u[other, f])
    inner = np.dot(left.t[at, f], adjoint_of(right.t[other, f]))
    scales = np.empty((4, size))
    for i in range(size):
        a, b = left.logs[at, f, i], right.logs[other, f, i]
        scales[0, i], scales[1, i] = math.exp(-max(a, 0.0)), math.exp(min(a, 0.0))
        scales[2, i], scales[3, i] = math.exp(-max(b, 0.0)), math.exp(min(b, 0.0))
    for i in range(size):
        for j in range(size):
            bracket[i, j] *= scales[0, i] * scales[2, j]
            bracket[i, j] += inner[i, j] * (scales[1, i] * scales[3, j])
    inverse = np.linalg.inv(bracket)
    for i in range(size):
        for j in range(size):
            inner[i, j] = inverse[i, j] * (scales[2, i] * scales[0, j])
    green: Numbers = np.dot(np.dot(right.u[other, f], inner), adjoint)
    return green


def green_matrices(left: Stack, right: Stack) -> tuple[Numbers, Numbers, Numbers]:
    """Return G(τ, 0), G(0, τ) and G(τ, τ), from L = B(τ, 0) and the adjoint of R = B(β, τ).

    With each e^D split as b·s, into scales over 1 and under 1, nothing large is added to anything
    small in M = b⁻¹ U† U′ b′⁻¹ + s T T′† s′. Then G(τ, τ) = (1 + L R)⁻¹ = U′ b′⁻¹ M⁻¹ b⁻¹ U†.
    """
    (u, t), (v, w) = _halves(left), (_adjoint(x) for x in _halves(right))
    inverse = np.linalg.inv(u @ v + t @ w)
    return v @ inverse @ t, -w @ inverse @ u, v @ inverse @ u


def log_determinant(whole: Stack) -> complex:
    """Return ln det(1 + U e^D T), summed over all flavours."""
    u, t = _halves(whole)
    with np.errstate(divide="ignore", invalid="ignore"):  # A weight can be exactly 0.
        phases, logs = np.linalg.slogdet(np.concatenate([u + t, whole.u]))
    return complex(logs.sum() + np.maximum(whole.logs, 0).sum(), np.angle(phases.prod()))


def _halves(stack: Stack) -> tuple[Numbers, Numbers]:
    """Return b⁻¹ U† and s T."""
    logs = stack.logs[..., np.newaxis]
    return np.exp(-np.maximum(logs, 0)) * _adjoint(stack.u), np.exp(np.minimum(logs, 0)) * stack.t


def _adjoint(a: Numbers) -> Numbers:
    return a.conj().swapaxes(-1, -2)
