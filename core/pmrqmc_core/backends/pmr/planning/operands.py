"""Plan a *joint* measurement, whose values are made of all its operators together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.backends.pmr.planning.correlations import Pairing, diagonal_part, pair_parts
from pmrqmc_core.backends.pmr.planning.twisting import wrapping_permutations
from pmrqmc_core.form.form import Form, Term
from pmrqmc_core.form.shifts.reach import Reach
from pmrqmc_core.problem.measurements import Correlations, Measurement, Twist

_IN_PHASE = 1e-12
"""Turns within which all positions have one phase. It only has to cover rounding."""


class JointPlan(NamedTuple):
    diagonals: list[tuple[Term, ...]]
    offsets: NDArray[np.complex128]
    exact: NDArray[np.bool_]
    diagonal: NDArray[np.bool_]
    """These three are as in `Layout`."""
    pairing: Pairing | None = None
    wrapping: tuple[int, ...] = ()
    """The permutations of H whose kinks can add to a winding."""


def plan_joint(
    joint: Measurement,
    operands: list[Form],
    h: Form,
    reach: Reach,
    fixed: Callable[[tuple[Term, ...]], complex | None],
) -> JointPlan:
    """``fixed`` gives the value of diagonal terms that the sector fixes.

    Raise ValueError if an operand that must be diagonal is not. So no such basis is chosen.
    """
    diagonals, offsets = list(map(diagonal_part, operands)), np.zeros(joint.size, np.complex128)
    nothing, shifting = np.zeros(joint.size, np.bool_), any(x.permutations for x in operands)
    if isinstance(joint, Correlations):
        pairing, times = pair_parts(joint, operands, reach), len(joint.taus)
        exact = np.tile(~pairing.opened & ~pairing.closed, times)
        if joint.waves and not shifting:
            own = operands[joint.rows :]
            total = fixed(tuple(term for form in own for term in form.diagonal))
            if total is not None:
                uniform = np.tile(_in_phase(*joint.waves), times)
                offsets[uniform] = abs(total + sum(x.constant for x in own)) ** 2 / len(own)
                exact |= uniform
        return JointPlan(diagonals, offsets, exact, np.tile(~pairing.opened, times), pairing)
    if shifting:
        name = "position" if isinstance(joint, Twist) else "each of ops"
        raise ValueError(
            f"{name} must stay diagonal in the basis that makes the couplings of baths diagonal, "
            "so it must commute with each Q."
        )
    if isinstance(joint, Twist):
        wrapping = tuple(wrapping_permutations(h, operands[0], joint.period))
        return JointPlan(diagonals, offsets, nothing | (not wrapping), nothing, wrapping=wrapping)
    return JointPlan(diagonals, offsets, nothing, ~nothing)


def _in_phase(
    positions: NDArray[np.float64], wavevectors: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """Which wavevectors give all positions the same phase."""
    offsets = positions - positions[0]
    turns = (offsets @ k / (2 * np.pi) for k in wavevectors)
    return np.array([np.abs(x - np.rint(x)).max() <= _IN_PHASE for x in turns])
