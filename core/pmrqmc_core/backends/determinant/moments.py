"""Polynomials in a sum of occupations M = Σ wₐnₐ, at the cost of a matrix product for each order.

In a Gaussian state with ρ = 1 − G, the cumulants follow from ln⟨e^(λM)⟩ = Tr ln[1 + ρ(e^(λw) − 1)].
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import polynomial as series

from pmrqmc_core.backends.determinant.flavours import Flavours
from pmrqmc_core.backends.determinant.polynomials import Polynomial, linear_weights
from pmrqmc_core.backends.determinant.wick import Greens
from pmrqmc_core.backends.protocol import UnableError
from pmrqmc_core.compiled.jit import Complexes
from pmrqmc_core.problem.composite import Composite


class Moments:
    def __init__(
        self, flavours: Flavours, function: Composite, operators: list[Polynomial]
    ) -> None:
        coefficients = function.polynomial
        argument = operators[next(iter(function.arguments))] if coefficients is not None else {}
        if coefficients is None or (weights := linear_weights(argument)) is None:
            raise UnableError(
                "determinants never visit a basis state, so of all functions of long sums they "
                "give only polynomials in one real sum of occupations, such as M**4. Use "
                'method="worldline" or method="lanczos".'
            )
        own = np.zeros(flavours.model.modes)
        own[flavours.index[list(weights)]] = list(weights.values())
        holes = flavours.gauged.holes > 0
        self._constant = argument.get((), 0j) + own[holes].sum()
        own[holes] *= -1
        self._weights, self._share = flavours.by_row(own), flavours.share
        if flavours.nambu:
            self._weights[0, len(own) :], self._constant = -own, self._constant + own.sum() / 2
        self._coefficients = coefficients
        self.magnitude = float(
            series.polyval(abs(own).sum() + abs(self._constant), abs(coefficients))
        )
        self.scale, self.work = function.scale, len(coefficients) * (flavours.size**3 // 4 + 10_000)

    def means(self, greens: Greens) -> Complexes:
        """Return the polynomial in each sample."""
        coefficients = self._coefficients
        cumulants = self._cumulants(greens, len(coefficients) - 1)
        moments: list[Any] = [np.ones(len(greens))]
        for n in range(len(cumulants)):
            moments.append(
                sum(math.comb(n, k) * cumulants[k] * moments[n - k] for k in range(n + 1))
            )
        return np.asarray(coefficients @ np.array(moments))

    def _cumulants(self, greens: Greens, count: int) -> list[Complexes]:
        """The derivative of the logarithm is Tr w e^(λw) R, with R = [1 + ρ(e^(λw) − 1)]⁻¹ρ."""
        rho, w = np.eye(greens.shape[-1]) - greens, self._weights
        terms, cumulants = [rho], []
        for n in range(count):
            if n:
                powers = (w[..., np.newaxis] ** k / math.factorial(k) for k in range(1, n + 1))
                terms.append(-rho @ sum(x * y for x, y in zip(powers, terms[::-1], strict=True)))
            traces = (
                np.einsum("sfii,fi->s", terms[n - k], w ** (k + 1)) / math.factorial(k)
                for k in range(n + 1)
            )
            cumulants.append(
                math.factorial(n) * self._share * sum(traces) + self._constant * (not n)
            )
        return cumulants
