"""Divided differences of the exponential, updated in constant time.

    exp[y₁ … y_m] = (1/2πi) ∮ eˣ / Π(x − yᵢ) dx

The contour is a hyperbola that crosses the real axis just right of the integrand's saddle point,
scaled by the saddle's width. In that unit every such integrand lies between one pole and a
Gaussian, so the trapezoid rule on a fixed number of nodes gives about 13 digits, however many
the inputs, however far apart, and whether or not they are equal. An input is one factor at each
node: adding or removing it cancels nothing. As the inputs drift the contour stops fitting them,
which `settle` detects.
"""

import math

import numpy as np

from pmrqmc_core.compiled.jit import Reals, Struct, inline, kernel

NODES = 48
"""Quadrature nodes in the upper half plane. Fewer lose digits; more slow down every update."""
_STEP, _ANGLE, _STRETCH = 0.08, 0.6, 3.5
"""The nodes' spacing and the hyperbola's shape. Coarser loses digits; finer cuts off the tail."""
_PARAMETER = _STEP * np.arange(NODES)
_PATH = _STRETCH * (math.sin(_ANGLE) - np.sin(_ANGLE - 1j * _PARAMETER))
_RULE = _STRETCH * np.cos(_ANGLE - 1j * _PARAMETER) * _STEP / math.pi
_RULE[0] /= 2
_WIDTH_STEP = 0.25
"""Widths are multiples of this. More fits the saddle worse; less needs more products for eˣ."""
_GROWTH = np.exp(_WIDTH_STEP * _PATH)
_PATH_REAL, _PATH_IMAG = _PATH.real.copy(), _PATH.imag.copy()
_GROWTH_REAL, _GROWTH_IMAG = _GROWTH.real.copy(), _GROWTH.imag.copy()
_CLEARANCE = 0.8
"""Widths kept between the contour and any input. Less loses digits; more forces more refits."""
_FLOOR = 1e-60
"""The least modulus of a fitted node. Less risks underflow; the sum errs by about this much."""


class Contour(Struct):
    """exp[y₁ … y_m] = e^``log_scale`` × ``total``, where ``total`` sums the nodes' real parts."""

    nodes: Reals
    """The real parts of the weighted integrand, then its imaginary parts."""
    crossing: float = 0.0
    width: float = 1.0
    log_scale: float = 0.0
    total: float = 1.0
    clear: bool = True
    """No input has come near the contour."""


def new_contour() -> Contour:
    return Contour(nodes=np.zeros(2 * NODES))


@inline
def copy_contour(target: Contour, source: Contour) -> None:
    for k in range(2 * NODES):
        target.nodes[k] = source.nodes[k]
    target.crossing, target.width, target.clear = source.crossing, source.width, source.clear
    target.log_scale, target.total = source.log_scale, source.total


@inline
def _multiply(nodes: Reals, k: int, real: float, imag: float) -> None:
    a, b = nodes[k], nodes[NODES + k]
    nodes[k], nodes[NODES + k] = a * real - b * imag, a * imag + b * real


@inline
def _divide(nodes: Reals, distance: float, width: float, scale: float) -> None:
    """Multiply by scale / (x − y), for y at ``distance`` left of the crossing."""
    for k in range(NODES):
        real, imag = width * _PATH_REAL[k] + distance, width * _PATH_IMAG[k]
        inverse = scale / (real * real + imag * imag)
        _multiply(nodes, k, real * inverse, -imag * inverse)


@inline
def add(contour: Contour, y: float) -> None:
    distance = contour.crossing - y
    contour.clear &= distance > _CLEARANCE * contour.width
    _divide(contour.nodes, distance, contour.width, 1.0)


@inline
def remove(contour: Contour, y: float) -> None:
    nodes, distance, width = contour.nodes, contour.crossing - y, contour.width
    for k in range(NODES):
        _multiply(nodes, k, width * _PATH_REAL[k] + distance, width * _PATH_IMAG[k])


@kernel
def settle(contour: Contour) -> bool:
    """Sum the nodes, and return whether the sum is good to about ten digits.

    The rule converges exponentially, so its error is about the square of that on every other
    node. The far end must be negligible, and the sum must not cancel or near overflow.
    """
    nodes = contour.nodes
    a = b = c = d = 0.0
    for k in range(0, NODES, 4):
        a, b, c, d = a + nodes[k], b + nodes[k + 1], c + nodes[k + 2], d + nodes[k + 3]
    even, odd = a + c, b + d
    total = contour.total = even + odd
    tail = abs(nodes[NODES - 1]) + abs(nodes[2 * NODES - 1])
    converged = abs(even - odd) < 2e-6 * total and tail < 1e-11 * total
    return bool(contour.clear and converged and nodes[0] < 100 * total and 1e-40 < total < 1e40)


@inline
def log_value(contour: Contour) -> float:
    return contour.log_scale + math.log(contour.total)


@inline
def _saddle(inputs: Reals, count: int) -> tuple[float, float]:
    """Return the x right of all inputs where Σ 1/(x − y) = 1, and the integrand's width there."""
    top = inputs[0]
    for i in range(count):
        top = max(top, inputs[i])
    x = width = 1.0
    for _ in range(100):
        first = second = 0.0
        for i in range(count):
            inverse = 1 / (x + (top - inputs[i]))
            first, second = first + inverse, second + inverse * inverse
        # Newton's method on 1/first, which is concave, so that x never overshoots.
        step, width = (first - 1) * first / second, 1 / math.sqrt(second)
        x += step
        if step < 0.05 * width:
            break
    return top + x, width


@kernel
def fit(contour: Contour, inputs: Reals, count: int) -> None:
    """Start again from the first ``count`` inputs, on a contour that suits them."""
    saddle, width = _saddle(inputs, count)
    steps = int(width / _WIDTH_STEP + 0.5)
    width = steps * _WIDTH_STEP
    crossing, nodes = saddle + width, contour.nodes
    for k in range(NODES):
        nodes[k], nodes[NODES + k] = _RULE[k].real, _RULE[k].imag
    log_scale, product, due, done = crossing, 1 / width, 0.0, 0
    for i in range(count):
        distance = crossing - inputs[i]
        _divide(nodes, distance, width, distance)
        product *= distance
        if product > 1e100:
            log_scale, product = log_scale - math.log(product), 1.0
        # eˣ enters in steps that balance the poles so far; all at once it would underflow.
        due = steps if i == count - 1 else min(due + steps / distance, steps)
        while done + 1 <= due:
            done += 1
            for k in range(NODES):
                _multiply(nodes, k, _GROWTH_REAL[k], _GROWTH_IMAG[k])
    for k in range(2 * NODES):
        nodes[k] = nodes[k] if abs(nodes[k]) > _FLOOR else _FLOOR
    contour.crossing, contour.width, contour.clear = crossing, width, True
    contour.log_scale = log_scale - math.log(product)
    settle(contour)


@kernel
def time_averages(
    contour: Contour, inputs: Reals, values: Reals, count: int, shares: Reals, work: Reals
) -> tuple[float, float]:
    """Return the mean and mean square of v̄ = Σ tᵢvᵢ, and write each ⟨tᵢ⟩ to ``shares``.

    exp[y₁ … y_m] integrates exp(Σ tᵢyᵢ) over the shares of time tᵢ ≥ 0 with Σ tᵢ = 1. So ⟨tᵢ⟩ is
    the contour's mean of 1/(x − yᵢ), and ⟨v̄²⟩ that of (Σ vᵢ/(x − yᵢ))² + Σ (vᵢ/(x − yᵢ))².
    ``work`` holds 5 × NODES numbers.
    """
    nodes, width, mean = contour.nodes, contour.width, 0.0
    for k in range(4 * NODES):
        work[k] = 0.0
    for i in range(count):
        distance, value = contour.crossing - inputs[i], values[i]
        for k in range(NODES):
            real, imag = width * _PATH_REAL[k] + distance, width * _PATH_IMAG[k]
            inverse = 1 / (real * real + imag * imag)
            work[4 * NODES + k] = (nodes[k] * real + nodes[NODES + k] * imag) * inverse
            real, imag = value * real * inverse, -value * imag * inverse
            work[k] += real
            work[NODES + k] += imag
            work[2 * NODES + k] += real * real - imag * imag
            work[3 * NODES + k] += 2 * real * imag
        even = odd = 0.0
        for k in range(4 * NODES, 5 * NODES, 2):
            even, odd = even + work[k], odd + work[k + 1]
        shares[i] = (even + odd) / contour.total
        mean += shares[i] * value
    square = 0.0
    for k in range(NODES):
        real, imag = work[k], work[NODES + k]
        square += nodes[k] * (real * real - imag * imag + work[2 * NODES + k])
        square -= nodes[NODES + k] * (2 * real * imag + work[3 * NODES + k])
    return mean, square / contour.total
