"""What is known before sampling, and the formulas that turn the usual columns into values."""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Complexes, Longs, Reals
from pmrqmc_core.statistics.columns import (
    ENERGY,
    ENERGY_SQUARED,
    FIRST_VALUE,
    NORM,
    PER_VALUE,
    SIGN,
)
from pmrqmc_core.statistics.jackknife import Flags, Formulas, Means, Samples
from pmrqmc_core.statistics.series import Series

AVERAGE_SIGN, MEAN_ENERGY, SPECIFIC_HEAT, THERMODYNAMICS = range(4)
"""The order of `Known.thermodynamics`, and how many values it has."""


class Known(NamedTuple):
    """All that the formulas need, beside the bins, at one temperature."""

    beta: float
    offsets: Complexes
    exact: Flags
    """The value equals its offset, by symmetry or because its operator is a number."""
    scales: Reals
    """Roughly how much one move can change each value."""
    energy_offset: float
    energy_exact: bool
    energy_scale: float
    sign_exact: bool
    heat_offset: float = 0.0

    def plus(self, energy: float, heat: float, offsets: Complexes) -> "Known":
        """Add the share of a part of the model that is not sampled."""
        return self._replace(
            energy_offset=self.energy_offset + energy,
            heat_offset=self.heat_offset + heat,
            offsets=self.offsets + offsets,
        )

    def thermodynamics(self) -> Formulas:
        """The average sign, ⟨H⟩, and β²(⟨H²⟩ − ⟨H⟩²)."""

        def formula(means: Means, which: Longs) -> list[Samples]:
            sign, norm, first, second = means([SIGN, NORM, ENERGY, ENERGY_SQUARED]).T
            energy, zero = first / sign, np.zeros_like(sign)
            added = [sign / norm, energy, self.beta**2 * second / sign]
            taken = [zero, zero, -((self.beta * energy) ** 2)]
            return [np.array(part).T[:, which] for part in (added, taken)]

        return Formulas(
            formula,
            np.array([self.sign_exact, self.energy_offset, self.heat_offset], np.complex128),
            np.ones(3, np.bool_),
            np.array([self.sign_exact, self.energy_exact, self.energy_exact or not self.beta]),
            np.array([2, self.energy_scale, (self.beta * self.energy_scale) ** 2]),
        )

    def observables(self, real: Flags) -> Formulas:
        """⟨A⟩ for each observable that ``real`` covers. Any others are hidden."""

        def formula(means: Means, which: Longs) -> list[Samples]:
            return [self.centred(means, which, real=bool(real[which].all()))]

        shown = slice(len(real))
        return Formulas(formula, self.offsets[shown], real, self.exact[shown], self.scales[shown])

    def variance(self, k: int) -> Formulas:
        """⟨|A|²⟩ − |⟨A⟩|² for the diagonal observable k."""

        def formula(means: Means, which: Longs) -> list[Samples]:
            second = means([FIRST_VALUE + PER_VALUE * k + 2]) / means([SIGN])
            return [second, -(np.abs(self.centred(means, np.array([k]))) ** 2)]

        zero = np.zeros(1, np.complex128)
        return Formulas(formula, zero, np.ones(1, bool), self.exact[[k]], self.scales[[k]] ** 2)

    def variance_from(self, k: int, square: int) -> Formulas:
        """The same for any observable k, if the observable ``square`` is |A − its offset|²."""

        def formula(means: Means, which: Longs) -> list[Samples]:
            first, second = np.hsplit(self.centred(means, np.array([k, square])), 2)
            return [second.real, -(np.abs(first) ** 2)]

        exact, scale = self.exact[[k]] & self.exact[[square]], self.scales[[k]] ** 2
        return Formulas(formula, self.offsets[[square]], np.ones(1, bool), exact, scale)

    def centred(self, means: Means, which: Longs, real: bool = False) -> Samples:
        """Return some values without their offsets."""
        columns = FIRST_VALUE + PER_VALUE * which
        values: Samples = means(columns) if real else means(columns) + 1j * means(columns + 1)
        values /= means([SIGN])
        values[:, self.exact[which]] = 0
        return values


def energy_variance(series: Series) -> float:
    """Return the variance of the energy in one bin, allowing for the sign."""
    sign, energy = series.rows[:, SIGN], series.rows[:, ENERGY]
    total = sign.sum()
    return float(np.var((energy - energy.sum() / total * sign) / sign.mean())) if total else 0.0
