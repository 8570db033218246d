"""A question in PMR form, as the rewritings pass it on and a plan answers it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from pmrqmc_core.backends.pmr.modes.memory import Memory
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.form import Form
from pmrqmc_core.problem.baths.continuum import Spectrum
from pmrqmc_core.problem.composite import Composite
from pmrqmc_core.problem.measurements import Averages, Measurement
from pmrqmc_core.problem.problem import EnergySquared, Operand, Question


class Environment(NamedTuple):
    """Harmonic modes outside H, each coupled as g · ``coupling`` · (b + b†)."""

    coupling: Form
    frequencies: Reals
    strengths: Reals
    """g² for each frequency."""


@dataclass(frozen=True)
class Replicas(Measurement):
    """H is two copies of a model, the second on the upper half of the sites."""

    region: tuple[int, ...] = ()
    """The sites of the first copy that can be glued to their twins."""
    crossings: tuple[int, ...] = ()
    """For each of them, a bit mask of the sites outside that it passes to stand before them all."""
    signed: bool = False
    """Whether a weight can be negative, with none of the region glued or all of it."""

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.region) + 2


@dataclass(frozen=True, eq=False)
class FormProblem:
    """A Hermitian H and the values wanted from it. All forms have the same ``dims``."""

    hamiltonian: Form
    observables: tuple[Form | EnergySquared, ...] = ()
    measurement: Measurement = field(default_factory=Averages)
    sector: tuple[tuple[Form, float], ...] = ()
    weights: Literal["abs", "real", "moduli"] = "abs"
    """With "moduli" a walk's phase is dropped, so the averages are those under |w|."""
    environments: tuple[Environment, ...] = ()
    """These must be integrated out before a problem can be planned."""
    memory: Memory | None = None
    """What integrated modes have left behind."""
    functions: Mapping[int, Composite] = field(default_factory=dict)
    """By position, the observables that are functions of others. Their own forms are 0."""

    @classmethod
    def of(cls, question: Question, weights: Literal["abs", "real"]) -> "FormProblem":
        problem, measurement, operators, _ = question
        functions = {k: x for k, x in enumerate(operators) if isinstance(x, Composite)}
        zero = Form(problem.dims, 0j, (), ())
        observables = [
            x.form if isinstance(x, Operand) else zero if isinstance(x, Composite) else x
            for x in operators
        ]
        for k, argument in (pair for x in functions.values() for pair in x.arguments.items()):
            observables[k] = replace(argument.form)  # It needs running sums even if it is H.
        return cls(
            problem.hamiltonian.form,
            tuple(observables),
            measurement,
            tuple((charge.form, value) for charge, value in problem.sector),
            weights,
            tuple(Environment(q.form, *x) for q, x in problem.baths if isinstance(x, Spectrum)),
            functions=functions,
        )

    @property
    def arguments(self) -> list[int]:
        """The positions of the observables that the functions take."""
        return sorted({k for x in self.functions.values() for k in x.arguments})

    @property
    def averaged(self) -> tuple[Form | EnergySquared, ...]:
        """The observables that have values of their own, which come first."""
        return self.observables if self.measurement.averages_operators else ()

    @property
    def operands(self) -> list[Form]:
        """The observables that further values, such as a response, are made of."""
        return [x for x in self.observables if self.measurement.size and isinstance(x, Form)]

    @property
    def kept_diagonal(self) -> list[Form]:
        """The operators that a change of basis must leave diagonal."""
        pinned = self.operands if self.measurement.keeps_diagonal else []
        pinned += [x for k in self.arguments if isinstance(x := self.observables[k], Form)]
        return [*(charge for charge, _ in self.sector), *pinned]

    @property
    def value_count(self) -> int:
        return len(self.averaged) + self.measurement.size

    @property
    def replicas(self) -> Replicas | None:
        return self.measurement if isinstance(self.measurement, Replicas) else None
