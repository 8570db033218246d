"""Control variates for the energy: some *variates* of mean 0 that share its noise.

Subtracting any fixed multiple of each leaves the energy unbiased. The warm-up finds the best
multiples, as if the variates were uncorrelated, and then they are frozen.
"""

import numpy as np

from pmrqmc_core.compiled.jit import Reals, Struct, kernel
from pmrqmc_core.statistics.columns import ENERGY, ENERGY_SQUARED

from .chain import Chain, warmup_gain

_FEWEST_EVENTS = 20.0
"""A variate that is seldom nonzero has no trustworthy multiple. An event counts as at least 1 in
size. Otherwise a count that was always 0 would pass, its tiny expectation would get a huge
multiple, and the energy would be biased until the count came up."""


class Control(Struct):
    centre: float = 0.0
    """The mean energy during the warm-up."""
    trace: Reals
    covariance: Reals
    variance: Reals
    fourth: Reals
    multiple: Reals


def empty_control(count: int) -> Control:
    names = ("trace", "covariance", "variance", "fourth", "multiple")
    return Control(**{name: np.zeros(count) for name in names})  # type: ignore[arg-type]


@kernel
def _learn(control: Control, chain: Chain, variates: Reals, energy: float, memory: float) -> None:
    gain = warmup_gain(chain)
    control.centre += gain * (energy - control.centre)
    for k in range(len(variates)):
        control.trace[k] = memory * control.trace[k] + variates[k]
        response = (energy - control.centre) * control.trace[k]
        control.covariance[k] += gain * (response - control.covariance[k])
        control.variance[k] += gain * (variates[k] ** 2 - control.variance[k])
        control.fourth[k] += gain * (variates[k] ** 4 - control.fourth[k])
        event = max(control.fourth[k], control.variance[k])
        steady = control.variance[k] ** 2 > _FEWEST_EVENTS * gain * event
        control.multiple[k] = control.covariance[k] / control.variance[k] if steady else 0.0


@kernel
def subtract_luck(control: Control, chain: Chain, variates: Reals, memory: float) -> None:
    """Correct the latest measurement. H² gets the change that leaves the specific heat as it is.

    A variate also accounts for later energies, with weights that fade by ``memory`` in each sweep.
    The multiples are fitted to what earlier controls have left of the energy.
    """
    reading, luck = chain.reading, 0.0
    if chain.run.tuning:
        _learn(control, chain, variates, reading.energy - reading.luck, memory)
    for k in range(len(variates)):
        luck += control.multiple[k] * variates[k]
    reading.luck += luck
    if not chain.run.tuning:
        chain.run.bins[chain.run.row + ENERGY] -= luck
        chain.run.bins[chain.run.row + ENERGY_SQUARED] -= 2 * control.centre * luck
