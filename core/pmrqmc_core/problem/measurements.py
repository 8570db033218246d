"""The *joint* quantities: each takes all observables of a problem as its operands.

The operands turn with H in a change of basis, and have no values of their own.
"""

from typing import NamedTuple

from pmrqmc_core.compiled.jit import Reals


class Waves(NamedTuple):
    """One row for each position r, and for each wavevector k."""

    positions: Reals
    wavevectors: Reals


class Correlations(NamedTuple):
    """⟨aᵢ(τ) bⱼ⟩, in the order [τ, i, j]. The first ``rows`` operands are the a, the rest the b.

    With ``waves``, aᵢ is bᵢ†, and the values are Σᵢⱼ e^(ik·(rᵢ − rⱼ)) ⟨aᵢ(τ) bⱼ⟩ / N, as [τ, k].
    """

    taus: tuple[float, ...]
    rows: int
    columns: int
    waves: Waves | None = None

    @property
    def width(self) -> int:
        """The values at one τ."""
        return len(self.waves.wavevectors) if self.waves else self.rows * self.columns

    @property
    def size(self) -> int:
        return len(self.taus) * self.width


class Twist(NamedTuple):
    """The stiffness for one operand, the position.

    With W the winding of a walk, the value's real part is ⟨W²⟩ and its imaginary part ⟨W⟩/i.
    """

    period: float
    size: int = 1


class Snapshots(NamedTuple):
    """The values of ``size`` diagonal operands in single basis states."""

    size: int


Joint = Correlations | Twist | Snapshots
