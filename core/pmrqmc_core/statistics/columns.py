"""The columns of a bin: what a sampler records, and how values follow from it.

Each column is a mean per sweep. With s the real part of a walk's phase, and m the mean over bins:

    average sign = m[SIGN] / m[NORM]
    ⟨H − e⟩      = m[ENERGY] / m[SIGN]             e = ``Layout.energy_offset``
    ⟨(H − e)²⟩   = m[ENERGY_SQUARED] / m[SIGN]
    mean q       = m[KINKS]
    value k      = offsets[k] + (m[c] + i·m[c + 1]) / m[SIGN]      c = FIRST_VALUE + PER_VALUE·k
    ⟨|A − offsets[k]|²⟩ = m[c + 2] / m[SIGN]       if value k is a diagonal observable A

The values are the observables in order, then the entries of the response; or else they are those
of a joint quantity.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SIGN, NORM, ENERGY, ENERGY_SQUARED, KINKS, FIRST_VALUE = range(6)
PER_VALUE = 3
VISITS, LOOSE, GLUED = range(PER_VALUE)
"""With replicas, the columns of value m: how often m sites are glued, and how many matched sites
are then loose and glued. One more value has the first of these times the sign, for each end."""


class Layout(NamedTuple):
    """What is known about each value before sampling."""

    energy_offset: float
    offsets: NDArray[np.complex128]
    exact: NDArray[np.bool_]
    """The value equals its offset, by symmetry or because the operator is a number."""
    diagonal: NDArray[np.bool_]
    sign_free: bool
    """The sign is proved to be 1."""
    energy_exact: bool
    """H is a number."""

    @property
    def columns(self) -> int:
        return FIRST_VALUE + PER_VALUE * len(self.offsets)
