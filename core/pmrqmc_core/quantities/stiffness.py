"""The response of the free energy to a twist."""

from typing import Any

import numpy as np

from pmrqmc_core.compiled.jit import Longs
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.running.sampler import Sampler
from pmrqmc_core.statistics.jackknife import Formulas, Means, Samples


class Stiffness(Quantity):
    def formulas(self, sampler: Sampler[Any]) -> Formulas:
        """(⟨W²⟩ − ⟨W⟩²)/β, from the value of a `Twist`. It vanishes with β."""
        known = sampler.known
        temperature = 1 / known.beta if known.beta else 0.0

        def formula(means: Means, which: Longs) -> list[Samples]:
            moments = known.centred(means, which)
            return [temperature * moments.real, temperature * moments.imag**2]

        exact, scale = known.exact | (known.beta == 0), temperature * known.scales
        return Formulas(formula, known.offsets, np.ones(1, bool), exact, scale)
