"""What a back end can be asked to measure. Every quantity is a formula over one of these.

A measurement yields a row of *values* at each β. The operators that it needs come beside it.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from pmrqmc_core.compiled.jit import Reals


class Measurement:
    name: ClassVar[str]
    """As it stands in a message."""
    averages_operators: ClassVar[bool] = False
    """The first values are the averages of the operators."""
    keeps_diagonal: ClassVar[bool] = False
    """The operators must be diagonal in the basis that is sampled."""
    size = 0
    """How many values follow those averages."""
    taus: tuple[float, ...] = ()
    region: tuple[int, ...] = ()
    """Sites that must be sampled, even if they could be integrated out or summed exactly."""


@dataclass(frozen=True)
class Averages(Measurement):
    """⟨A⟩ for each operator."""

    thermodynamics: bool = False
    """The energy, the specific heat and the variances of diagonal operators are wanted too."""
    name = "averages"
    averages_operators = True


class Waves(NamedTuple):
    """One row for each position r, and for each wavevector k."""

    positions: Reals
    wavevectors: Reals


class TwoTimes(Measurement):
    """⟨aᵢ(τ) bⱼ⟩ or an integral of it, for ``rows`` operators a, and ``columns`` operators b."""

    kind: str = "correlation"
    rows = columns = 1
    waves: Waves | None = None

    @property
    def width(self) -> int:
        """The values at one τ."""
        return len(self.waves.wavevectors) if self.waves else self.rows * self.columns

    @property
    def size(self) -> int:  # type: ignore[override]
        return (len(self.taus) or 1) * self.width


@dataclass(frozen=True)
class Response(TwoTimes):
    """⟨a⟩ and ⟨b⟩ of two operators, and then their response in imaginary time.

    ``"correlation"`` is ⟨a(τ) b⟩ at each of ``taus``, ``"susceptibility"`` its integral over
    0 … β, and ``"fidelity"`` the integral of τ times it over 0 … β/2, for a = b.
    There both operators enter without their constants, and no product of means is subtracted.
    """

    kind: Literal["correlation", "susceptibility", "fidelity"] = "correlation"
    taus: tuple[float, ...] = ()
    name = "a response"
    averages_operators = True


@dataclass(frozen=True, eq=False)
class Correlations(TwoTimes):
    """⟨aᵢ(τ) bⱼ⟩, in the order [τ, i, j].

    With ``waves``, aᵢ is bᵢ†, and the values are Σᵢⱼ e^(ik·(rᵢ − rⱼ)) ⟨aᵢ(τ) bⱼ⟩ / N, as [τ, k].
    """

    taus: tuple[float, ...] = ()
    rows: int = 1
    columns: int = 1
    waves: Waves | None = None
    name = "a correlation matrix or a structure factor"


@dataclass(frozen=True)
class Twist(Measurement):
    """The response to a twist, for one operator: the position.

    The stiffness is (x + y²)/β for the value x + iy. With windings W, x = ⟨W²⟩ and y = ⟨W⟩/i.
    """

    period: float
    name = "a stiffness"
    keeps_diagonal = True
    size = 1


@dataclass(frozen=True)
class Snapshots(Measurement):
    """The values of ``size`` diagonal operators in one basis state for each bin."""

    size: int = 0
    name = "snapshots"
    refusal: ClassVar[str] = (
        "H has a sign problem in a basis in which ops are diagonal, so the weights of its walks "
        "are not probabilities and give no snapshots. sign_problem(H) shows the cause. Averages "
        "are still served by thermal_expect and thermal_correlation_matrix."
    )
    keeps_diagonal = True


@dataclass(frozen=True)
class ReducedState(Measurement):
    """The entries ρ[a, b] of a region's density matrix, for a ≤ b as in ``np.triu_indices``."""

    region: tuple[int, ...] = ()
    name = "a reduced state"
    averages_operators = True


@dataclass(frozen=True)
class Purity(Measurement):
    """−ln Tr ρ² of a region."""

    region: tuple[int, ...] = ()
    name = "a Rényi entropy"


@dataclass(frozen=True)
class Potential(Measurement):
    """The free energy −ln Z/β, or the entropy ln Z + β⟨H⟩. One job may give it at all β."""

    entropy: bool
    name = "a free energy or an entropy"


@dataclass(frozen=True)
class Spectrum(Measurement):
    """Each operator's lines, smoothed by a Gaussian. A sampler's come from a `Response` instead."""

    frequencies: tuple[float, ...]
    width: float
    name = "a spectrum"

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.frequencies)


@dataclass(frozen=True)
class LowestLine(Measurement):
    """The least energy that one operator adds to the ground states, in leaving them. Likewise."""

    name = "a gap"
    size = 1
