"""The free energy and the entropy, from the columns of `tempering/bridges.py`.

The bridges join the sampled weights. The true Z of a rung is the sum of those times its mean sign,
and the hottest rung is so hot that its Z is the number of basis states.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.statistics.columns import ENERGY, FIRST_VALUE, SIGN
from pmrqmc_core.statistics.jackknife import Formulas, Means, Samples
from pmrqmc_core.tempering.bridges import (
    FROM_HOTTER,
    PER_RUNG,
    RUNG_ENERGY,
    RUNG_SIGN,
    TO_HOTTER,
    Bridges,
)

_WITHIN_REACH = 4.0
"""What a state that was never seen may add to the entropy, per unit of its probability."""


class Unsampled(NamedTuple):
    """At one β: the ln Z and the energy of all but the sampled H, without its constant."""

    log_partition: float
    energy: float


def potentials(
    bridges: Bridges | None, betas: Reals, known: Sequence[Unsampled], entropy: bool
) -> Formulas:
    """Return S = ln Z + β⟨H⟩, or else F = −ln Z/β, at each β. With no bridges all is known."""
    logs, energies = np.array(known).T
    offset = logs + betas * energies if entropy else -logs / betas
    scale = np.full(len(betas), _WITHIN_REACH) if entropy else 1 / betas

    def formula(means: Means, which: Longs) -> list[Samples]:
        assert bridges
        own = betas[which]
        rungs = np.searchsorted(-bridges.betas, -own)
        first = FIRST_VALUE + PER_RUNG * np.arange(len(bridges.betas))
        steps = np.log(means(first[:-1] + FROM_HOTTER) / means(first[:-1] + TO_HOTTER))
        climbed = np.cumsum((steps - bridges.centres)[:, ::-1], axis=1)[:, ::-1]
        sign = means(np.where(rungs, first[rungs] + RUNG_SIGN, SIGN))
        log_z = climbed[:, rungs] + np.log(np.abs(sign / means(first[-1:] + RUNG_SIGN)))
        if not entropy:
            return [-log_z / own]
        return [log_z, own * means(np.where(rungs, first[rungs] + RUNG_ENERGY, ENERGY)) / sign]

    exact = (betas == 0) | (bridges is None)
    return Formulas(formula, offset + 0j, np.ones(len(betas), np.bool_), exact, scale)
