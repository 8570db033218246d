"""The formulas that turn the columns of `statistics/columns.py` into physical quantities."""

import itertools
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.planning.problem import Problem, Response
from pmrqmc_core.compiled.jit import Complexes, Longs, Reals
from pmrqmc_core.form.form import Form, Term
from pmrqmc_core.limits import MAX_MAGNITUDE
from pmrqmc_core.problem.measurements import Correlations, Twist
from pmrqmc_core.statistics.columns import (
    ENERGY,
    ENERGY_SQUARED,
    FIRST_VALUE,
    NORM,
    PER_VALUE,
    SIGN,
)
from pmrqmc_core.statistics.jackknife import Flags, Means, Quantities, Samples
from pmrqmc_core.statistics.series import Series

AVERAGE_SIGN, MEAN_ENERGY, SPECIFIC_HEAT = range(3)
"""The order of `Known.thermodynamics`."""


class Known(NamedTuple):
    """All that the formulas need, beside the bins, at one temperature."""

    beta: float
    offsets: Complexes
    exact: Flags
    scales: Reals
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

    def thermodynamics(self) -> Quantities:
        """The average sign, ⟨H⟩, and β²(⟨H²⟩ − ⟨H⟩²)."""

        def formula(means: Means, which: Longs) -> list[Samples]:
            sign, norm, first, second = means([SIGN, NORM, ENERGY, ENERGY_SQUARED]).T
            energy, zero = first / sign, np.zeros_like(sign)
            added = [sign / norm, energy, self.beta**2 * second / sign]
            taken = [zero, zero, -((self.beta * energy) ** 2)]
            return [np.array(part).T[:, which] for part in (added, taken)]

        return Quantities(
            formula,
            np.array([self.sign_exact, self.energy_offset, self.heat_offset], np.complex128),
            np.ones(3, np.bool_),
            np.array([self.sign_exact, self.energy_exact, self.energy_exact or not self.beta]),
            np.array([2, self.energy_scale, (self.beta * self.energy_scale) ** 2]),
        )

    def observables(self, real: Flags) -> Quantities:
        """⟨A⟩ for each observable that ``real`` covers. Any others are hidden."""

        def formula(means: Means, which: Longs) -> list[Samples]:
            return [self.centred(means, which, real=bool(real[which].all()))]

        shown = slice(len(real))
        return Quantities(formula, self.offsets[shown], real, self.exact[shown], self.scales[shown])

    def variance(self, k: int) -> Quantities:
        """⟨|A|²⟩ − |⟨A⟩|² for the diagonal observable k."""

        def formula(means: Means, which: Longs) -> list[Samples]:
            second = means([FIRST_VALUE + PER_VALUE * k + 2]) / means([SIGN])
            return [second, -(np.abs(self.centred(means, np.array([k]))) ** 2)]

        zero = np.zeros(1, np.complex128)
        return Quantities(formula, zero, np.ones(1, bool), self.exact[[k]], self.scales[[k]] ** 2)

    def variance_from(self, k: int, square: int) -> Quantities:
        """The same for any observable k, if the observable ``square`` is |A − its offset|²."""

        def formula(means: Means, which: Longs) -> list[Samples]:
            first, second = np.hsplit(self.centred(means, np.array([k, square])), 2)
            return [second.real, -(np.abs(first) ** 2)]

        exact, scale = self.exact[[k]] & self.exact[[square]], self.scales[[k]] ** 2
        return Quantities(formula, self.offsets[[square]], np.ones(1, bool), exact, scale)

    def response(self, response: Response, real: bool) -> Quantities:
        """The response of observables 0 and 1, with their constants or means accounted for."""
        (a, b), (a_exact, b_exact) = self.offsets[:2], self.exact[:2]
        if response.kind == "correlation":
            span, offset = 1.0, a * b
            exact = self.exact[2:] & (a_exact or not b) & (b_exact or not a)
        else:
            span, offset = self.beta if response.kind == "susceptibility" else self.beta**2 / 8, 0
            exact = (self.exact[2:] & (a_exact or b_exact)) | (self.beta == 0)

        def formula(means: Means, which: Longs) -> list[Samples]:
            first, second = np.hsplit(self.centred(means, np.arange(2)), 2)
            measured = self.centred(means, which + 2)
            if response.kind == "correlation":
                return [measured, a * second, b * first]
            return [measured, -span * first * second]

        size, scale = response.size, span * self.scales[0] * self.scales[1]
        offsets = offset + self.offsets[2:]
        return Quantities(formula, offsets, np.full(size, real), exact, np.full(size, scale))

    def stiffness(self) -> Quantities:
        """(⟨W²⟩ − ⟨W⟩²)/β, from the value of a `Twist`. It vanishes with β."""
        temperature = 1 / self.beta if self.beta else 0.0

        def formula(means: Means, which: Longs) -> list[Samples]:
            moments = self.centred(means, which)
            return [temperature * moments.real, temperature * moments.imag**2]

        exact = self.exact | (self.beta == 0)
        return Quantities(formula, self.offsets, np.ones(1, bool), exact, temperature * self.scales)

    def centred(self, means: Means, which: Longs, real: bool = False) -> Samples:
        """Return some values without their offsets."""
        columns = FIRST_VALUE + PER_VALUE * which
        values: Samples = means(columns) if real else means(columns) + 1j * means(columns + 1)
        values /= means([SIGN])
        values[:, self.exact[which]] = 0
        return values


class Kinks(NamedTuple):
    """The part of an error that no scatter shows: kinks too rare to be seen, as at small β."""

    effect: Reals
    """The change per unit of mean q in the sign, the energy, the specific heat and each value."""
    most: float
    """A rough bound on the mean q, from second-order perturbation theory."""

    @classmethod
    def of(cls, plan: Plan, beta: float) -> "Kinks":
        response, parts = plan.problem.response, plan.hamiltonian.permutations
        powers = plan.energy_powers[2:] if response else plan.energy_powers
        if not beta or not parts:
            return cls(np.zeros(3 + len(powers)), 0.0)
        sample = parts[:: len(parts) // 64 + 1]
        strength = np.array([sum(term.bound() for term in part.terms) for part in sample])
        with np.errstate(over="ignore"):
            most = len(parts) * float(np.mean((beta * strength) ** 2))
        values = (np.abs(powers[:, 0]) + 2 * powers[:, 1] / beta) / beta
        for probe in () if response else plan.probes:
            if probe.counted(beta) and not plan.layout.exact[probe.value]:
                size = sum(term.bound() for term in probe.part.terms) / (beta * probe.strength)
                values[probe.value] = max(values[probe.value], size)
        return cls(np.array([0, 1 / beta, 1, *values]), most)

    def unseen(self, sweeps: int) -> Reals:
        """Return what about two more pairs of kinks would have added."""
        return self.effect * min(self.most, 3 / sweeps) if self.most else np.zeros_like(self.effect)


def energy_variance(series: Series) -> float:
    """Return the variance of the energy in one bin, allowing for the sign."""
    sign, energy = series.rows[:, SIGN], series.rows[:, ENERGY]
    total = sign.sum()
    return float(np.var((energy - energy.sum() / total * sign) / sign.mean())) if total else 0.0


def known_before_sampling(plan: Plan, betas: Sequence[float]) -> list[Known]:
    layout, problem = plan.layout, plan.problem
    energy_scale = _typical_term(plan.hamiltonian)
    scales = np.zeros(len(layout.offsets))
    for k, observable in enumerate(problem.averaged):
        scales[k] = _typical_term(observable) if isinstance(observable, Form) else energy_scale**2
    if problem.joint:
        scales[:] = _joint_scales(problem)
    if problem.memory:
        energy_scale = max(energy_scale, *problem.memory.binding().values(), 0.0)
        for monomial in problem.memory.moments.monomials:
            size = abs(monomial.coefficient) * (monomial.term.bound() if monomial.term else 1)
            scales[monomial.value] = max(scales[monomial.value], size)
    _check_units(energy_scale, betas)
    warm = Known(
        beta=1.0,
        offsets=layout.offsets,
        exact=layout.exact,
        scales=scales,
        energy_offset=layout.energy_offset,
        energy_exact=layout.energy_exact,
        energy_scale=energy_scale,
        sign_exact=layout.sign_free,
    )
    return [warm._replace(beta=beta) if beta else _infinitely_hot(warm, plan) for beta in betas]


def _check_units(energy: float, betas: Sequence[float]) -> None:
    if max(energy, *betas) > MAX_MAGNITUDE:
        raise ValueError(
            f"with terms of H near {energy:.0e} and beta = {max(betas):.0e}, their squares do not "
            "fit in a float. Choose units in which H is nearer to 1: divide H by some energy, and "
            "multiply beta by the same."
        )


def _joint_scales(problem: Problem) -> Reals:
    joint = problem.joint
    sizes = np.array([_typical_term(x) or abs(x.constant) for x in problem.operands])
    if isinstance(joint, Correlations):
        a, b = sizes[: joint.rows], sizes[joint.rows :]
        each = np.full(joint.width, np.mean(a * b)) if joint.waves else np.outer(a, b).ravel()
        return np.tile(each, len(joint.taus))
    return np.array([joint.period**2]) if isinstance(joint, Twist) else sizes


def _infinitely_hot(known: Known, plan: Plan) -> Known:
    """At β = 0 the state is diagonal, so off-diagonal parts average to exactly 0."""
    exact = known.exact.copy()
    for k, observable in enumerate(plan.problem.averaged):
        exact[k] |= isinstance(observable, Form) and not observable.diagonal
    if plan.pairing:
        exact |= np.tile(~plan.pairing.undone & ~plan.pairing.closed, len(plan.problem.taus))
    no_energy = not plan.hamiltonian.diagonal
    return known._replace(beta=0.0, exact=exact, energy_exact=no_energy, sign_exact=True)


def _typical_term(form: Form) -> float:
    shifting = (term for part in form.permutations for term in part.terms)
    terms: list[Term] = [*form.diagonal[:16], *itertools.islice(shifting, 16)]
    return statistics.median_high(term.bound() for term in terms) if terms else 0.0
