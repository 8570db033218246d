"""Some hundred fermion levels that stand for a continuous lead."""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.problem.baths.density import Density, reorganisation
from pmrqmc_core.problem.baths.quadrature import compressed

_REACH = 2.0**40
"""J is read up to this factor above and below 1 and 1/β, on either side of μ."""


class Lead(NamedTuple):
    """Levels f that couple to an annihilator Q as V·(Q†f + f†Q), with J(ω) = 2π Σ V² δ(ω − ε)."""

    levels: Reals
    """ε − μ."""
    strengths: Reals
    """V²."""
    potential: float
    """μ."""


def discretised_lead(density: Density, potential: float, betas: Reals) -> Lead:
    """A level counts as V²/|ε − μ − iπ/β|. Errors are those of `reorganisation`."""
    positive = betas[betas > 0] if betas.any() else np.ones(1)
    hot, cold = float(positive.min()), float(positive.max())
    levels, strengths = [], []
    for side in (-1, 1):

        def weighted(omega: Reals, side: int = side) -> Reals:
            return density(potential + side * omega) * omega / np.hypot(omega, np.pi / cold) / 2

        omega, shares = reorganisation(weighted, 1 / (_REACH * max(cold, 1)), _REACH / min(hot, 1))
        omega, shares = compressed(omega, shares)
        levels.append(side * omega)
        strengths.append(shares * np.hypot(omega, np.pi / cold))
    return Lead(np.concatenate(levels), np.concatenate(strengths), potential)
