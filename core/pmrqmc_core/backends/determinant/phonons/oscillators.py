"""The Gaussian weight of a path X(τ) of free harmonic modes, on evenly spaced times.

A normal mode ξ has ⟨ξ(τ) ξ⟩ = cosh ω(β/2 − τ) / sinh(βω/2). Paths have a row for each time.
From one time to the next, ξ decays by r = e^(−ωΔτ) and gains √(1 − r²) times a normal deviate. All
those deviates are the path's *noise*.
"""

import math
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.determinant.model import Phonons
from pmrqmc_core.compiled.jit import Reals, entry, kernel


def normal_modes(phonons: Phonons) -> tuple[Reals, Reals]:
    """Return the frequencies, and the matrix S of X = S ξ."""
    values, vectors = np.linalg.eigh(phonons.mobility)
    root = vectors * np.sqrt(values) @ vectors.T
    squares, shapes = np.linalg.eigh(root @ phonons.stiffness @ root)
    frequencies = 2 * np.sqrt(squares)
    return frequencies, root @ shapes * np.sqrt(2 / frequencies)


class Oscillators(NamedTuple):
    shapes: Reals
    inverse: Reals
    """S and its inverse."""
    rates: Reals
    """βω."""

    @staticmethod
    def of(phonons: Phonons, beta: float) -> "Oscillators":
        frequencies, shapes = normal_modes(phonons)
        return Oscillators(shapes, np.ascontiguousarray(np.linalg.inv(shapes)), beta * frequencies)

    @property
    def variances(self) -> Reals:
        """⟨X²⟩ of each mode."""
        return self.shapes**2 @ (1 / np.tanh(self.rates / 2))

    def noise(self, path: Reals) -> Reals:
        modes, steps = path @ self.inverse.T, self.rates / len(path)
        before = np.concatenate([modes[-1:], modes[:-1]])
        return np.asarray((modes - np.exp(-steps) * before) / np.sqrt(-np.expm1(-2 * steps)))

    def between(self, knots: Reals, path: Reals, times: Reals, rng: np.random.Generator) -> Reals:
        """Draw X at each of the times, given the path at the knots. Times are in units of β."""
        order = np.argsort(knots)
        knots = np.concatenate([knots[order[-1:]] - 1, knots[order], knots[order[:1]] + 1])
        modes = path[[order[-1], *order, order[0]]] @ self.inverse.T
        after = np.searchsorted(knots, times, "right")
        spans = times - knots[after - 1], knots[after] - times, knots[after] - knots[after - 1]
        past, ahead, whole = (np.sinh(np.outer(span, self.rates)) for span in spans)
        mean = (modes[after - 1] * ahead + modes[after] * past) / whole
        drawn = mean + np.sqrt(2 * past * ahead / whole) * rng.standard_normal(mean.shape)
        return np.asarray(drawn @ self.shapes.T)


@entry
def path_of(oscillators: Oscillators, noise: Reals) -> Reals:
    path: Reals = np.dot(_filtered(noise, oscillators.rates, 1), oscillators.shapes.T)
    return path


@kernel
def on_noise(oscillators: Oscillators, forces: Reals) -> Reals:
    """Turn a gradient with respect to the path into one with respect to the noise."""
    return _filtered(np.dot(forces, oscillators.shapes), oscillators.rates, -1)


@kernel
def _filtered(rows: Reals, rates: Reals, direction: int) -> Reals:
    """Run the recursion twice around. The first time finds the start that makes it periodic."""
    found, count = np.empty_like(rows), len(rows)
    for m in range(len(rates)):
        decay, width = math.exp(-rates[m] / count), math.sqrt(-math.expm1(-2 * rates[m] / count))
        value = 0.0
        for _ in range(2):
            value /= -math.expm1(-rates[m])
            for k in range(count):
                at = k if direction > 0 else count - 1 - k
                value = found[at, m] = decay * value + width * rows[at, m]
    return found
