"""Short runs at rising β, which find the β that stands for ∞.

They watch the energy, and the susceptibility of a random sum over the sites. That grows as β for as
long as levels under the temperature are left, whatever their cause. A projection has a single
ground state and no susceptibility, so there they watch only the energy.
"""

import math
from typing import NamedTuple

import numpy as np

from pmrqmc_core.cooling.probes import probe, slow_patterns
from pmrqmc_core.cooling.series import BRIEF, RunSeries, scales
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.running.runner import Finished
from pmrqmc_core.statistics.doubts import DISAGREEMENT, LOST_SIGN
from pmrqmc_core.statistics.drift import SIGMAS
from pmrqmc_core.statistics.jackknife import Estimates
from pmrqmc_core.statistics.known import AVERAGE_SIGN, MEAN_ENERGY

_FIRST, _DEGENERATE, LAST = 2.0, 2048.0, 1e9
"""β times the usual term of H: at the start, from where levels that are still not told apart count
as degenerate, and at most."""
_WEAKEST = 4.0
"""β times the weakest term of H, from which that has had its effect."""
_STEP, _THRIFT = 4, 4
"""The factor between two short runs, and how much less they may cost once they see no change."""
_GROWTH = 0.1
"""A response has grown if it has by this share, beyond its noise."""
_VAGUE, _FAINT = 0.25, 0.005
"""A response may have grown unseen if its error is over these shares of itself and of β."""
_REPEAT = 8
"""How much more sampling such a response then gets."""
_SHARE = 0.25
"""Of a timeout, for all short runs. With more, the long ones would be short of time."""
_LONG_SWEEPS = 2500
"""Of all chains in the long runs. With fewer, those would be little but warm-up."""
_FARTHEST_LEAP = 8
"""The most that the long runs go past the last short one."""
_COLDER = {4: 16, 2: 5}
"""Factors past the plateau, and how often the long runs must then fit in the work that is left."""
_DOUBLET, _FEW_DOUBLETS = 0.28, 3.0
"""β times the most energy that two levels can hold above the lower one. More such pairs than the
second number are worth a run to count them."""
_HELD_SHARE = 0.5
"""Of an energy's tolerance, for what such levels hold."""
_TOO_LONG = "a larger one would take too long"


class Climb(NamedTuple):
    beta: float
    obstacle: str = ""
    """Why β could not be raised as far as it should."""
    held: float = 0.0
    """β times the most energy that the levels under the temperature may hold, if they are left."""
    colder: int = 1
    """A factor on β that costs little. An energy's error for given work does not depend on it."""


class _ShortRun(NamedTuple):
    beta: float
    run: Finished
    work: int
    seconds: float
    """These two are without any repeat."""

    @property
    def found(self) -> Estimates:
        return self.run.report.estimates

    @property
    def is_sign_free(self) -> bool:
        return bool(self.found.value[AVERAGE_SIGN].real >= 1)

    def reach(self, series: RunSeries) -> float:
        """Return the largest β that the long runs can afford."""
        allowed = series.allowance(self.work / self.seconds)
        return self.beta * allowed / (_LONG_SWEEPS * self.run.ensemble.rate)


def climb(series: RunSeries, least: float = 0.0, margin: int = 1, is_energy: bool = False) -> Climb:
    """Return ``margin`` times a β past which short runs see no change, as far as it is in reach.

    If all that is asked for ``is_energy``, levels may be left that hold little of it.
    """
    usual, weakest, strongest = scales(series.problem)
    if series.problem.projected:  # No susceptibility would show the exchange 4t²/U.
        weakest *= min(4 * weakest / strongest, 1)
    watched, degenerate = probe(series.problem), max(_DEGENERATE / usual, _WEAKEST / weakest)
    last, plateau = _short_run(series, watched, max(_FIRST / usual, least)), math.inf
    cools, obstacle, patterns = True, _TOO_LONG, None
    # A plateau is tested further only while that is cheap.
    while _affords(series, last, _STEP * (1 if math.isinf(plateau) else _THRIFT)):
        try:
            now = _short_run(series, watched, beta := _STEP * last.beta)
        except (ValueError, TimeoutError):
            obstacle = "a larger one would pass a limit"
            break
        if LOST_SIGN in now.run.report.doubts():
            obstacle = "a larger one has too small a sign"
            break
        if _is_stuck(last.found, now):
            obstacle = "chains at a larger one stay in excited states"
            break
        (grows, cools), last = _changes(last.found, now.found, beta), now
        plateau = math.inf if grows or cools else min(plateau, beta)
        if plateau < beta and beta * weakest >= _WEAKEST:
            break
        if grows and not cools and beta >= degenerate:
            obstacle = ""
            break
        if grows and not cools and is_energy and not series.problem.projected:
            if (
                patterns is None
                and _doublets(last) > _FEW_DOUBLETS
                and _affords(series, last, _STEP)
            ):
                patterns = slow_patterns(series, beta, _SHARE)
            held = _DOUBLET * min(_doublets(last), patterns or math.inf)
            if held < _HELD_SHARE * _tolerance(series, last) * beta:
                return Climb(beta, _TOO_LONG, held)
        if beta * usual > LAST:
            obstacle = "the values still change"
            break
    if plateau < math.inf:
        return _at_plateau(series, last, margin * plateau, max(plateau / _STEP, least))
    beta = _beta_in_reach(series, last, least, obstacle)
    if obstacle != _TOO_LONG or cools:
        return Climb(beta, obstacle)
    doublets = _doublets(last) * max(last.beta / beta, 1)
    return Climb(beta, obstacle, _DOUBLET * min(doublets, patterns or math.inf))


def _at_plateau(series: RunSeries, last: _ShortRun, plateau: float, least: float) -> Climb:
    """The short run before the plateau had the same values, so its β is the ``least`` one."""
    reach = max(last.reach(series), least)
    spare = last.is_sign_free and last.run.sampler.mixes_freely
    colder = (k for k, fits in _COLDER.items() if spare and k * fits * plateau < reach)
    return Climb(min(plateau, reach), colder=next(colder, 1))


def _beta_in_reach(series: RunSeries, last: _ShortRun, least: float, obstacle: str) -> float:
    """Short of a plateau, the long runs go as far as they can, if only time was lacking."""
    leaps = obstacle == _TOO_LONG and last.is_sign_free and series.settings.goal.timeout
    beta = min(last.reach(series), last.beta * (_FARTHEST_LEAP if leaps else 1))
    return max(beta, last.beta / _STEP, least)


def _doublets(short: _ShortRun) -> float:
    """Return how many free spins would give the probe's response."""
    return float(max(4 * short.found.value[-1].real / short.beta, 1))


def _tolerance(series: RunSeries, short: _ShortRun) -> float:
    absolute, relative = series.settings.goal.tolerance or (0, 0)
    return float(absolute + relative * abs(short.found.value[MEAN_ENERGY]))


def _short_run(series: RunSeries, watched: Quantity, beta: float) -> _ShortRun:
    """If its response is vague, a longer run reports in its place."""
    before = series.clock.elapsed()
    (run,) = series.run_on_part(watched, [beta], BRIEF, _SHARE).runs
    short = _ShortRun(beta, run, run.ensemble.work, max(series.clock.elapsed() - before, 1e-3))
    if _is_vague(short.found, beta) and _affords(series, short, _REPEAT):
        (run,) = series.run_on_part(watched, [beta], BRIEF, _SHARE, 2 * _REPEAT).runs
    return short._replace(run=run)


def _affords(series: RunSeries, short: _ShortRun, factor: float) -> bool:
    """Whether there is room for a short run that costs so many times as much."""
    if timeout := series.settings.goal.timeout:
        return series.clock.elapsed() + factor * short.seconds < _SHARE * timeout
    return factor * short.work < series.allowance()


def _changes(warm: Estimates, cold: Estimates, beta: float) -> tuple[bool, bool]:
    """Return whether the probe's response may have grown, and whether the energy has fallen."""
    change, noise = (cold.value - warm.value).real, SIGMAS * np.hypot(cold.stderr, warm.stderr)
    grows = change[-1] > max(noise[-1], _GROWTH * abs(cold.value[-1]))
    return bool(grows or _is_vague(cold, beta)), bool(-change[MEAN_ENERGY] > noise[MEAN_ENERGY])


def _is_stuck(warm: Estimates, cold: _ShortRun) -> bool:
    """Whether the chains differ in their energy, or share one that has risen with β."""
    rise, noise = (cold.found.value - warm.value).real, np.hypot(cold.found.stderr, warm.stderr)
    disagree = MEAN_ENERGY in cold.run.report.doubts().get(DISAGREEMENT, ())
    return bool(disagree or rise[MEAN_ENERGY] > 2 * SIGMAS * noise[MEAN_ENERGY])


def _is_vague(found: Estimates, beta: float) -> bool:
    return bool(found.stderr[-1] > max(_VAGUE * abs(found.value[-1]), _FAINT * beta))
