"""A specific heat that its fluctuations cannot resolve, as the slope of the energy.

In a cold system C is a small difference between Var(q) and ⟨q⟩, for q kinks. The true energy varies
by only √C/β, so it is a smooth function of β over a range of β/√C. Two further runs, that far to
either side, give its slope with an error that is smaller by about √(q/C).
"""

import math

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.statistics.known import MEAN_ENERGY, SPECIFIC_HEAT
from pmrqmc_plugin._messages.warnings import MISSED, collected
from pmrqmc_plugin._results.record import Record
from pmrqmc_plugin._solvers.further_run import FurtherRun

_WIDEST, _WIDTH = 0.7, 1.5
"""The distance of the two β, over β: at most, and times √C. More would show the curvature."""
_SHARE, _LONGEST = 1.0, 60.0
"""The work of the further runs over that of the first, and their most seconds."""
_RESOLVED, _LEAST_GAIN = 0.2, 2.5
"""They are made if C has a larger relative error, and they would cut that by this factor."""


def lacks_heat(record: Record) -> bool:
    return any(_width(record, k) for k in range(record.beta.size))


def with_cold_heat(further: FurtherRun, record: Record) -> Record:
    """Return the record with the weighted mean of both estimates, unless the new runs warn."""
    value, stderr, known = record.value.copy(), record.stderr.copy(), list(record.known)
    keywords = further.keywords | {
        "seeds": _other_seeds(record),
        "chains": record.stats["chains"],
        "method": "worldline",
    }
    keywords["timeout"] = min(_SHARE * record.stats["run time"] + 5, _LONGEST) / record.beta.size
    for k, beta in enumerate(record.beta.ravel().tolist()):
        if not (width := _width(record, k)):
            continue
        ratio = width / 2 + math.hypot(width / 2, 1)
        betas, h = np.array([beta / ratio, beta * ratio]), further.hamiltonian
        with collected() as warnings:
            try:
                tolerance = stderr[k, MEAN_ENERGY] * math.sqrt(2 / _SHARE)
                energies = further.expect(h, h, betas, target_tol=tolerance, **keywords)
            except (ValueError, TimeoutError):  # The colder one passes a limit.
                continue
        if all(MISSED in message for message in warnings):
            slope, error = _slope(
                beta, betas, np.asarray(energies), energies.stderr, value[k, MEAN_ENERGY].real
            )
            own = stderr[k, SPECIFIC_HEAT]
            shift = (slope - value[k, SPECIFIC_HEAT].real) * own**2 / (own**2 + error**2)
            value[k, SPECIFIC_HEAT] += shift
            stderr[k, SPECIFIC_HEAT] = own * error / math.hypot(own, error)
            known[k] = known[k].plus(0, shift, 0 * known[k].offsets)
    return record._replace(value=value, stderr=stderr, known=known)


def _width(record: Record, k: int) -> float:
    """Return the distance of the two β over β, or 0 if they would not help."""
    beta, heat, error = (
        record.beta.flat[k],
        record.value[k, SPECIFIC_HEAT].real,
        record.stderr[k, SPECIFIC_HEAT],
    )
    if not (0 < beta < math.inf and math.inf > error > _RESOLVED * abs(heat)):
        return 0.0
    width = min(_WIDEST, _WIDTH / math.sqrt(max(heat, 0) + 2 * error))
    share = _SHARE * min(_LONGEST / (_SHARE * record.stats["run time"]), 1)
    expected = 2 * beta * record.stderr[k, MEAN_ENERGY] / math.sqrt(share) / width
    return width if 0 < _LEAST_GAIN * expected < error else 0.0


def _slope(
    beta: float, betas: Reals, energies: Reals, errors: Reals, middle: float
) -> tuple[float, float]:
    """Return −β² dE/dβ and its error, which covers a slope that falls exponentially with β."""
    hot, cold = -(beta**2) * (energies - middle) / (betas - beta)
    slope, noise = (
        np.array([energies[0] - energies[1], math.hypot(*errors)]) * beta**2 / np.ptp(betas)
    )
    bend = abs(hot - cold) / 2
    return float(slope), math.hypot(noise, bend * bend / max(abs(slope), bend, 1e-300) / 2)


def _other_seeds(record: Record) -> np.random.SeedSequence:
    seeds = record.stats["seeds"]
    return np.random.SeedSequence(seeds.entropy, spawn_key=(*seeds.spawn_key, 1 << 30))
