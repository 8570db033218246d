"""What a caller asks the samplers for."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from pmrqmc_core.backends.pmr.modes.memory import Memory
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.form import Form
from pmrqmc_core.problem.measurements import Correlations, Joint


class EnergySquared(NamedTuple):
    """Stands for the observable H², which has an estimator of its own."""


class Response(NamedTuple):
    """An imaginary-time response of a = ``observables[0]`` and b = ``observables[1]``.

    ``"correlation"`` is ⟨a(τ) b⟩ at each of ``taus``, ``"susceptibility"`` its integral over
    0 … β, and ``"fidelity"`` the integral of τ times it over 0 … β/2, for a = b.
    Both operators enter without their constants, and no product of means is subtracted.
    """

    kind: Literal["correlation", "susceptibility", "fidelity"]
    taus: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        return len(self.taus) if self.kind == "correlation" else 1


class Environment(NamedTuple):
    """Harmonic modes outside H, each coupled as g · ``coupling`` · (b + b†)."""

    coupling: Form
    frequencies: Reals
    strengths: Reals
    """g² for each frequency."""


class Replicas(NamedTuple):
    """H is two copies of a model, the second on the upper half of the sites."""

    region: tuple[int, ...]
    """The sites of the first copy that can be glued to their twins."""
    crossings: tuple[int, ...]
    """For each of them, a bit mask of the sites outside that it passes to stand before them all."""
    signed: bool
    """Whether a weight can be negative, with none of the region glued or all of it."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A Hermitian H and the values wanted from it. All forms have the same ``dims``.

    ``sector`` pairs each conserved diagonal operator with its value.
    """

    hamiltonian: Form
    observables: tuple[Form | EnergySquared, ...] = ()
    response: Response | None = None
    sector: tuple[tuple[Form, float], ...] = ()
    weights: Literal["abs", "real"] = "abs"
    environments: tuple[Environment, ...] = ()
    """These must be integrated out before a problem can be planned."""
    memory: Memory | None = None
    """What integrated modes have left behind."""
    explicit: tuple[int, ...] = ()
    """Sites that are sampled, even if they could be integrated out or summed exactly."""
    replicas: Replicas | None = None
    joint: Joint | None = None
    """If given, it has all the values, and the observables are its operands."""

    @property
    def averaged(self) -> tuple[Form | EnergySquared, ...]:
        """The observables that have values of their own, which come first."""
        return () if self.joint else self.observables

    @property
    def operands(self) -> list[Form]:
        """The observables that a response or a joint quantity is made of."""
        used = self.observables if self.response or self.joint else ()
        return [x for x in used if isinstance(x, Form)]

    @property
    def kept_diagonal(self) -> list[Form]:
        """The operators that a change of basis must leave diagonal."""
        pinned = [] if self.response or isinstance(self.joint, Correlations) else self.operands
        return [*(charge for charge, _ in self.sector), *pinned]

    @property
    def value_count(self) -> int:
        more = self.joint or self.response
        return len(self.averaged) + (more.size if more else 0)

    @property
    def taus(self) -> tuple[float, ...]:
        """The times at which a correlation is wanted."""
        timed = self.joint if isinstance(self.joint, Correlations) else self.response
        return timed.taus if timed else ()
