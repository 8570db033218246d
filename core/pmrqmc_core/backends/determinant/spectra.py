"""The spectrum of free fermions, from their correlation in real time.

S(ω) = Re ∫₀^∞ e^(iωt − σ²t²/2) ⟨A†(t) A⟩ dt/π. The lines lie within a known range, so the
trapezoidal rule is exact once its step is short enough to keep their images out of sight.
"""

import math
from collections.abc import Sequence

import numpy as np

from pmrqmc_core.backends.determinant import wick
from pmrqmc_core.backends.determinant.flavours import Flavours
from pmrqmc_core.backends.determinant.polynomials import Polynomial, adjoint, magnitude
from pmrqmc_core.backends.determinant.readers import Reader
from pmrqmc_core.backends.determinant.samples import Quadrature, Samples, Times
from pmrqmc_core.backends.protocol import UnableError
from pmrqmc_core.compiled.jit import Complexes
from pmrqmc_core.problem.measurements import Spectrum

_WIDTHS = 8.0
"""A Gaussian is cut so many standard deviations out, where it is under rounding."""
_MOST_TIMES = 100_000
"""More would take minutes."""


class SpectrumReader(Reader):
    def __init__(
        self, flavours: Flavours, operators: Sequence[Polynomial], asked: Spectrum
    ) -> None:
        super().__init__(flavours)
        self._count, self._frequencies = len(operators), np.array(asked.frequencies)
        self._a, self._b = flavours.words(list(map(adjoint, operators))), flavours.words(operators)
        level = np.abs(flavours.bands[0]).max() + np.abs(flavours.model.potentials) @ np.abs(
            flavours.charges
        ).max(axis=(1, 2), initial=0)
        letters = max((len(word) for operator in operators for word in operator), default=0)
        span = letters * level + np.abs(self._frequencies).max() + _WIDTHS * asked.width
        step = math.tau / span
        if (count := _WIDTHS / asked.width / step) > _MOST_TIMES:
            raise UnableError("the width is too small beside the bandwidth.")
        times = step * np.arange(math.ceil(count) + 1)
        weights = step / math.pi * np.exp(-((asked.width * times) ** 2) / 2)
        self._times = Times(1j * times, weights * np.where(times, 1, 0.5))
        peaks = np.repeat([magnitude(x) ** 2 / asked.width for x in operators], asked.size)
        self._append(peaks, peaks)

    def times(self, beta: float, quadrature: Quadrature) -> Times:
        return self._times

    def read(self, samples: Samples, times: Times, beta: float) -> Complexes:
        found = [
            wick.correlations(self._a, self._b, samples.at(k), samples.weights, self._count).ravel()
            for k in range(len(times.taus))
        ]
        waves = np.exp(np.outer(times.taus, self._frequencies)) * times.weights[:, np.newaxis]
        return np.asarray((np.transpose(found) @ waves).real.ravel() + 0j)
