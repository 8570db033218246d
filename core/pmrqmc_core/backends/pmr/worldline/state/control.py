"""Control variates for the energy from a move's random choices, each less its expectation.

Subtracting any fixed multiple of each leaves the energy unbiased. They are uncorrelated, so the
warm-up finds the best multiple of each alone, and then those are frozen.
"""

import numpy as np

from pmrqmc_core.compiled.jit import Reals, Struct, inline, kernel
from pmrqmc_core.statistics.columns import ENERGY, ENERGY_SQUARED

from .chain import Chain, warmup_gain

FEWEST_EVENTS = 20.0
"""A variate is used only if the warm-up saw about so many events of size ≥ 1 in it. With fewer, a
count that stayed 0 could get a huge multiple and bias the energy; more would drop useful ones."""


class Control(Struct):
    centre: float = 0.0
    """The mean energy during the warm-up."""
    trace: Reals
    """For each variate, the sum of its values so far, with weights that fade."""
    covariance: Reals
    variance: Reals
    fourth: Reals
    """Running means of the trace times the energy's deviation, and of the variate's powers."""
    multiple: Reals


def empty_control(count: int) -> Control:
    names = ("trace", "covariance", "variance", "fourth", "multiple")
    return Control(**{name: np.zeros(count) for name in names})  # type: ignore[arg-type]


@kernel
def _learn(control: Control, chain: Chain, variates: Reals, energy: float, fading: float) -> None:
    gain = warmup_gain(chain)
    control.centre += gain * (energy - control.centre)
    for k in range(len(variates)):
        control.trace[k] = fading * control.trace[k] + variates[k]
        response = (energy - control.centre) * control.trace[k]
        control.covariance[k] += gain * (response - control.covariance[k])
        control.variance[k] += gain * (variates[k] ** 2 - control.variance[k])
        control.fourth[k] += gain * (variates[k] ** 4 - control.fourth[k])
        event = max(control.fourth[k], control.variance[k])
        steady = control.variance[k] ** 2 > FEWEST_EVENTS * gain * event
        control.multiple[k] = control.covariance[k] / control.variance[k] if steady else 0.0


@inline
def correct_energy(chain: Chain, centre: float, change: float) -> None:
    """Add to the measured H. H² gets the change that leaves the specific heat as it is."""
    chain.run.bins[chain.run.row + ENERGY] += change
    chain.run.bins[chain.run.row + ENERGY_SQUARED] += 2 * centre * change


@kernel
def subtract_controls(control: Control, chain: Chain, variates: Reals, fading: float) -> None:
    """Subtract the fitted multiple of each variate from the latest measurement of the energy.

    A variate also accounts for later energies, with weights that fade by ``fading`` in each sweep.
    """
    reading, total = chain.reading, 0.0
    if chain.run.tuning:
        _learn(control, chain, variates, reading.energy, fading)
    for k in range(len(variates)):
        total += control.multiple[k] * variates[k]
    reading.subtracted += total
    if not chain.run.tuning:
        correct_energy(chain, control.centre, -total)
