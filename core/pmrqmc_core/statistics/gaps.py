"""The lowest line of G(τ) = Σ wₙ e^(−τωₙ), from all times at once, with no window to choose.

For each trial gap, G is fitted by a line there, and by any positive spectrum a little above it. The
gaps that fit form an interval. Its upper end rests on positivity alone. Its lower end also assumes
that the lowest line is not too faint to see, which no data could exclude.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.statistics.spectra import Data, best_fit

_CLEARANCE = 0.3
"""The room that is left above the line, as a share of ``scale``. More gives smaller errors, but
merges more of a continuum into the line."""
_THRESHOLD = 6.0
"""Above the least χ², for a gap that fits. The interval then spans about four errors."""
_FLOOR = 2e-5
"""The relative error of G that the spacing of the higher lines leaves."""
_ABOVE = np.expm1(np.arange(160) * 0.04)
"""The higher lines, in units of ``scale``, from the end of that room."""
_STEPS, _HALVINGS = 40, 16
"""Trial gaps in each unit of ``scale``, and bisections for each end of the interval."""


class Gap(NamedTuple):
    value: float
    noise: float
    bias: float
    """What weight just above the line, as of a continuum, may have shifted it by."""
    fits: bool


def lowest_line(data: Data, guess: float, scale: float, constant: bool) -> Gap:
    """``scale`` is the energy over which lines are told apart.

    With ``constant``, the ground states may have a line of their own, at 0.
    """
    whitening = data.whitening(_FLOOR)
    values, clearance = whitening @ data.values, _CLEARANCE * scale

    def fit(gap: float) -> tuple[Reals, float]:
        lines = np.concatenate([[gap], gap + clearance + scale * _ABOVE, [0.0] * constant])
        kernel = np.exp(np.minimum(-np.outer(data.taus, lines), 300))
        return best_fit(whitening @ kernel, values)

    trials = guess + scale * np.linspace(2, -2, 4 * _STEPS + 1)
    trials = trials[trials > 0] if constant else trials
    misfits = np.array([fit(gap)[1] for gap in trials])
    least = misfits.min()

    def edge(inside: float, outside: float) -> float:
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            inside, outside = (
                (middle, outside) if fit(middle)[1] <= least + _THRESHOLD else (inside, middle)
            )
        return inside

    # A well may be narrower than the steps, so each dip is looked into, from the highest down.
    for k in range(1, len(trials) - 1):
        best = trials[k]
        if misfits[k] > least + _THRESHOLD and misfits[k] <= min(misfits[k - 1], misfits[k + 1]):
            best = _minimum(lambda gap: fit(gap)[1], trials[k + 1], trials[k - 1])
        if fit(best)[1] <= least + _THRESHOLD:
            break
    past = k + 1 + int(np.argmax(np.append(misfits[k + 1 : -1], np.inf) > least + _THRESHOLD))
    past = min(past, k + round(2 * _CLEARANCE * _STEPS))
    high, low = edge(best, trials[k - 1]), edge(min(best, trials[past - 1]), trials[past])
    weights = fit(value := (high + low) / 2)[0]
    near = weights[1:][: np.count_nonzero(_ABOVE < 2 * _CLEARANCE)].sum()
    bias = clearance * near / max(near + weights[0], 1e-300) / 2
    return Gap(value, (high - low) / 4, bias, bool(least < 3 * len(values)))


def _minimum(f: Callable[[float], float], low: float, high: float) -> float:
    found = optimize.minimize_scalar(f, bounds=(low, high), options={"xatol": 1e-6 * (high - low)})
    return float(found.x)
