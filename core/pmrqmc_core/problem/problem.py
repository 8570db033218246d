"""The user's model, as every back end receives it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from pmrqmc_core.form.form import Form
from pmrqmc_core.form.merge import to_form
from pmrqmc_core.form.terms import Terms
from pmrqmc_core.problem.baths.continuum import Spectrum
from pmrqmc_core.problem.baths.leads import Lead
from pmrqmc_core.problem.composite import Composite
from pmrqmc_core.problem.measurements import Measurement


@dataclass(frozen=True, eq=False)
class Operand:
    """An operator as it was written, in which fermion operators are still fermion operators."""

    terms: Terms

    @cached_property
    def form(self) -> Form:
        """Its PMR form. That is unique, so it also serves to compare and to check operators."""
        return to_form(self.terms)


class EnergySquared(NamedTuple):
    """Stands for the observable H², which every back end measures in its own way."""


Observable = Operand | EnergySquared | Composite


@dataclass(frozen=True, eq=False)
class Problem:
    """A Hermitian H with its surroundings. All operands are written on the same sites."""

    hamiltonian: Operand
    sites: tuple[str, ...]
    """The user's name for each site."""
    sector: tuple[tuple[Operand, float], ...] = ()
    """Each conserved diagonal operator, with its value."""
    baths: tuple[tuple[Operand, Spectrum | Lead], ...] = ()
    """Each operator Q, with the modes that couple to it as g·Q·(b + b†), or with its lead."""
    projected: bool = False
    """In place of the trace, e^(−βH) acts between two trial states, and operators stand midway."""

    @property
    def leads(self) -> list[tuple[Operand, Lead]]:
        return [(coupling, bath) for coupling, bath in self.baths if isinstance(bath, Lead)]

    @property
    def dims(self) -> tuple[int, ...]:
        return self.hamiltonian.terms.dims

    @property
    def fermions(self) -> int:
        """So many of the first sites are fermion modes."""
        return self.hamiltonian.terms.fermions


class Question(NamedTuple):
    """What a back end is asked: to measure some operators of a problem at each β."""

    problem: Problem
    measurement: Measurement
    operators: tuple[Observable, ...]
    betas: list[float]
