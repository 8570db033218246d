"""The lowest line of G(τ) = Σ wₙ e^(−τωₙ), from all times at once, with no window to choose.

G is fitted by one line, and by any positive spectrum that leaves some *clearance* above it. The
data say how much clearance they allow. The fit with half of that gives the gap, and its distance
from the fit with all of it is part of the bias. A continuum allows little, so its error is wide.
No data could exclude a lower line that is too faint to see.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pmrqmc_core.statistics.spectra import Data, best_fit

_CLEARANCES = 0.15 * 2 ** (np.arange(9) / 2)
"""Those that are tried, as shares of ``scale``. Each is half of the one after the next."""
_WORSE = 3.0
"""The χ² by which a clearance may fit worse than the least. More would merge lines."""
_BAND, _DOUBLET = 0.9, 0.1
"""Lines within a few times √(noise·scale) fit as well as one. The first share of that counts as
bias, so that four errors cover the edge of such a band. Where a matrix of correlations or a
symmetry has ruled out a band, the second share is kept for lines of another origin."""
_FLOOR = 2e-5
"""The relative error of G that the spacing of the higher lines leaves."""
_ABOVE = np.expm1(np.arange(160) * 0.04)
"""The higher lines, in units of ``scale``, from the end of the clearance."""
_TRIALS = np.linspace(1.5, -1.5, 61)
"""Gaps around the guess, in those units."""


class Gap(NamedTuple):
    value: float
    noise: float
    bias: float
    is_resolved: bool
    """The data fit, and show a line that stands apart."""


def lowest_line(
    data: Data, guess: float, scale: float, constant: bool, spread: float = math.inf
) -> Gap:
    """``scale`` is the energy over which lines are told apart.

    With ``constant``, the ground states may have a line of their own, at 0. ``spread`` is what is
    known from elsewhere of the width of a band that may stand in place of the line.
    """
    whitening = data.whitening(_FLOOR)
    values, trials = whitening @ data.values, guess + scale * _TRIALS
    trials = trials[trials > guess / 4] if constant else trials

    def misfit(gap: float, clearance: float) -> float:
        lines = np.concatenate([[gap], gap + scale * (clearance + _ABOVE), [0.0] * constant])
        kernel = np.exp(np.minimum(-np.outer(data.taus, lines), 300))
        return best_fit(whitening @ kernel, values)[1]

    def best(clearance: float, near: float) -> tuple[float, float]:
        """A line that lay a clearance lower would be left empty, so the search stays above that."""
        span = near - 0.6 * clearance * scale, near + 0.1 * scale
        found = optimize.minimize_scalar(
            misfit, bounds=span, args=(clearance,), options={"xatol": 1e-7 * scale}
        )
        return float(found.x), float(found.fun)

    # With no clearance, every gap fits up to the one that positivity allows.
    free = np.array([misfit(gap, 0) for gap in trials])
    least = free.min()
    k = max(int(np.argmax(free <= least + 2 * _WORSE)), 1)
    least = free[k : k + 8].min()
    fits = [(float(trials[k]), least)]
    for clearance in _CLEARANCES:
        fits.append(best(clearance, trials[k]))
        if fits[-1][1] > least + _WORSE and len(fits) > 2:
            fits.pop()
            break
    widest = len(fits) - 2
    chosen = max(widest - 2, 0)
    (gap, own), clearance = fits[1 + chosen], _CLEARANCES[chosen]

    def reach(sign: int) -> float:
        """Return how far the gap can move for a χ² of 4 more."""
        step, most = 1e-7 * scale, clearance * scale
        while step < most and misfit(gap + sign * step, clearance) < own + 4:
            step *= 1.2
        return min(step, most)

    noise = (reach(1) + reach(-1)) / 4
    unseen = math.sqrt(noise * scale)
    bias = math.hypot(fits[-1][0] - gap, _DOUBLET * unseen, min(spread, _BAND * unseen))
    return Gap(gap, noise, bias, bool(widest >= 2 and least < 3 * len(values)))
