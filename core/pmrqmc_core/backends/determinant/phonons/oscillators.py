"""The Gaussian weight of a path X(τ) of free harmonic modes, on evenly spaced times.

A normal mode ξ has ⟨ξ(τ) ξ⟩ = cosh ω(β/2 − τ) / sinh(βω/2). Paths have a row for each time.
"""

import numpy as np

from pmrqmc_core.backends.determinant.model import Phonons
from pmrqmc_core.compiled.jit import Reals


def normal_modes(phonons: Phonons) -> tuple[Reals, Reals]:
    """Return the frequencies, and the matrix S of X = S ξ."""
    values, vectors = np.linalg.eigh(phonons.mobility)
    root = vectors * np.sqrt(values) @ vectors.T
    squares, shapes = np.linalg.eigh(root @ phonons.stiffness @ root)
    frequencies = 2 * np.sqrt(squares)
    return frequencies, root @ shapes * np.sqrt(2 / frequencies)


class Oscillators:
    """A path is a linear function of *noise*, whose entries are independent normal deviates."""

    def __init__(self, phonons: Phonons, beta: float, slices: int) -> None:
        frequencies, self._shapes = normal_modes(phonons)
        self._inverse, self._rates = np.linalg.inv(self._shapes), beta * frequencies
        step, angles = self._rates / slices, np.pi * np.arange(slices // 2 + 1) / slices
        gaps = 2 * np.sinh(step / 2) ** 2 + 2 * np.sin(angles[:, np.newaxis]) ** 2
        self._widths = np.sqrt(np.sinh(step) / gaps)
        self.variances: Reals = self._shapes**2 @ (1 / np.tanh(self._rates / 2))
        """⟨X²⟩ of each mode."""

    def path(self, noise: Reals) -> Reals:
        return _filtered(noise, self._widths) @ self._shapes.T

    def noise(self, path: Reals) -> Reals:
        return _filtered(path @ self._inverse.T, 1 / self._widths)

    def on_noise(self, forces: Reals) -> Reals:
        """Turn a gradient with respect to the path into one with respect to the noise."""
        return _filtered(forces @ self._shapes, self._widths)

    def between(self, knots: Reals, path: Reals, times: Reals, rng: np.random.Generator) -> Reals:
        """Draw X at each of the times, given the path at the knots. Times are in units of β."""
        order = np.argsort(knots)
        knots = np.concatenate([knots[order[-1:]] - 1, knots[order], knots[order[:1]] + 1])
        modes = path[[order[-1], *order, order[0]]] @ self._inverse.T
        after = np.searchsorted(knots, times, "right")
        spans = times - knots[after - 1], knots[after] - times, knots[after] - knots[after - 1]
        past, ahead, whole = (np.sinh(np.outer(span, self._rates)) for span in spans)
        mean = (modes[after - 1] * ahead + modes[after] * past) / whole
        drawn = mean + np.sqrt(2 * past * ahead / whole) * rng.standard_normal(mean.shape)
        return np.asarray(drawn @ self._shapes.T)


def _filtered(rows: Reals, factors: Reals) -> Reals:
    return np.fft.irfft(np.fft.rfft(rows, axis=0) * factors, len(rows), axis=0)
