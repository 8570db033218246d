"""Linear equations between angles, with integer coefficients.

An angle is a whole number of parts of ``TURN``, so that sums of signs and quarter turns are exact.
"""

import cmath
import math
from collections.abc import Mapping

from pmrqmc_core.form.shifts.hermite import Lattice, TooDenseError, Vector

TURN = 1 << 60
HALF_TURN = TURN // 2
ANGLE = -1
"""The key of an equation's right-hand side. The unknowns have the keys 0, 1, …"""
_TOLERANCE = TURN >> 30
"""A smaller mismatch of angles is rounding. More hides weak fluxes; less fails on long loops."""


class FrustratedError(Exception):
    """No gauge was found; the search stopped at this permutation."""

    def __init__(self, permutation: int) -> None:
        super().__init__(permutation)
        self.permutation = permutation


class Congruences:
    """Equations Σₖ aₖ xₖ ≡ b (mod ``TURN``). An unknown with a given order m also has m x ≡ 0."""

    def __init__(self, orders: Mapping[int, int], work: float = math.inf) -> None:
        self._lattice = Lattice({**orders, ANGLE: TURN}, work)

    @property
    def equations(self) -> list[Vector]:
        """Independent equations with the same solutions."""
        return list(self._lattice.rows.values())

    def require(self, equation: Vector, permutation: int) -> None:
        """Add an equation, or blame a permutation if that contradicts the others."""
        try:
            mismatch = self._lattice.add(equation).get(ANGLE, 0)
        except TooDenseError:
            raise FrustratedError(permutation) from None
        if abs(mismatch) > _TOLERANCE:
            raise FrustratedError(permutation)

    def solve(self) -> dict[int, int]:
        """Return a solution. The unknowns that it leaves out are 0."""
        angles: dict[int, int] = {}
        for pivot, row in sorted(self._lattice.rows.items()):
            known = sum([a * angles[key] for key, a in row.items() if key in angles])
            if angle := (row.get(ANGLE, 0) - known) % TURN // row[pivot]:
                angles[pivot] = angle
        return angles


def angle_of(value: complex) -> int:
    return round(cmath.phase(value) / math.tau * TURN)
