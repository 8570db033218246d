"""The free energy and the entropy, by switching the interaction on.

With H = K + gV, dF/dg = ⟨V⟩, and F at g = 0 is a formula. Each node of Gauss and Radau's rule has a
walker. The rule's own error follows from how fast the integrand's Legendre series falls off.
"""

import math
from typing import Self

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from pmrqmc_core.backends.determinant.decoupling import Decoupling
from pmrqmc_core.backends.determinant.free import FreeState
from pmrqmc_core.backends.determinant.lattice.chain import Arrays
from pmrqmc_core.backends.determinant.lattice.engine import Engine
from pmrqmc_core.backends.determinant.lattice.walker import Reading
from pmrqmc_core.backends.determinant.readers import InteractionReader
from pmrqmc_core.backends.determinant.rung import Chains
from pmrqmc_core.backends.determinant.sampler import NODES, DeterminantSampler, totals_of
from pmrqmc_core.backends.determinant.translation import Translated
from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.statistics.columns import ENERGY, FIRST_VALUE, SIGN
from pmrqmc_core.statistics.jackknife import Flags, Formulas, Means, Samples
from pmrqmc_core.statistics.known import THERMODYNAMICS
from pmrqmc_core.statistics.report import Report


class IntegratingSampler(DeterminantSampler):
    """Its first walker is at g = 1. From FIRST_VALUE on, each has its ⟨V⟩ and its sign."""

    def __init__(self, asked: Translated, beta: float, entropy: bool) -> None:
        flavours, model = asked.flavours, asked.flavours.model
        strongest = np.bincount(model.pairs.ravel(), np.repeat(np.abs(model.couplings), 2)).max()
        shares, self._to_series = _rule(beta * strongest / 4, len(model.pairs))
        each = (Decoupling(flavours, model.pairs, g * model.couplings) for g in shares)
        own = asked._replace(reader=InteractionReader(flavours), powers=np.zeros((1, 2)))
        super().__init__([Engine(flavours, x) for x in each], own, beta)
        self._entropy = entropy
        self._free = FreeState(flavours, beta).log_partition + asked.spectators.log_partition(beta)

    @property
    def columns(self) -> int:
        return FIRST_VALUE + 2 * len(self.engines)

    def at(self, beta: float) -> Self:
        return DeterminantSampler(self.engines, self.asked.bare(), beta)  # type: ignore[return-value]

    def _combined(self, rows: list[Reals], readings: list[Reading]) -> tuple[Reals, Arrays]:
        nodes = np.array(rows)[:, [FIRST_VALUE, SIGN]]
        return np.append(rows[0][:FIRST_VALUE], nodes), {NODES: nodes}

    def formulas(self, real: Flags) -> Formulas:
        def formula(means: Means, which: Longs) -> list[Samples]:
            columns = FIRST_VALUE + 2 * np.arange(len(self.engines))
            work = (means(columns) / means(columns + 1)) @ self._to_series[:1].T
            if not self._entropy:
                return [work]
            return [-self.beta * work, self.beta * means([ENERGY]) / means([SIGN])]

        offset = self._free if self._entropy else -self._free / self.beta
        scale = self.known.energy_scale * (self.beta if self._entropy else 1)
        flags = np.ones(1, np.bool_)
        return Formulas(formula, np.array([offset + 0j]), flags, ~flags, np.array([scale]))

    def assess(self, report: Report, states: list[Chains]) -> Report:
        """The rule is exact to twice the degree that its nodes show, so their fall counts twice."""
        sums = totals_of(states).get(NODES, np.ones((len(self.engines), 2)))
        series = np.abs(self._to_series @ (sums[:, 0] / np.where(sums[:, 1], sums[:, 1], np.inf)))
        left = series[-1] * series[-2:].max() / (series.max() or 1)
        left *= self.beta if self._entropy else 1
        return super().assess(report, states).widened(np.append(np.zeros(THERMODYNAMICS), left))


def _rule(steepness: float, interactions: int) -> tuple[Reals, Reals]:
    """Return g at each node, and the matrix from ⟨V⟩ there to the integrand's Legendre series.

    On one site ⟨V⟩ goes as tanh(steepness · g), so the nodes are spread in ln(1 + steepness · g).
    A large model gets more of them, as it may pass a transition.
    """
    span = max(math.log1p(steepness), 1e-6)
    count = math.ceil(3 + 1.5 * span + math.log2(max(interactions / 8, 1)))
    nodes = np.append(1, special.roots_jacobi(count - 1, 1, 0)[0][::-1])
    logs = span * (nodes + 1) / 2
    slopes = span * np.exp(logs) / math.expm1(span)
    return np.expm1(logs) / np.expm1(span), np.linalg.inv(
        legendre.legvander(nodes, count - 1)
    ) * slopes
