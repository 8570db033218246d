"""A ladder that reaches β = 0 and measures on every rung, for the free energy and the entropy."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize, special

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.limits import MAX_KINKS
from pmrqmc_core.running.budget import STEP_WORK
from pmrqmc_core.running.sampler import Order, Review, Sampler, Warmup
from pmrqmc_core.running.session import Session
from pmrqmc_core.statistics.columns import FIRST_VALUE
from pmrqmc_core.statistics.jackknife import Flags, Formulas
from pmrqmc_core.statistics.report import Report
from pmrqmc_core.tempering.bridges import FROM_HOTTER, PER_RUNG, TO_HOTTER, Bridges
from pmrqmc_core.tempering.partition import Unsampled, potentials
from pmrqmc_core.tempering.state import TemperedState
from pmrqmc_core.tempering.temperable import OPENING_SWEEPS, Temperable
from pmrqmc_core.tempering.tempered import FIRST_SWEEPS, LEAST_SWEEPS, SMALL_SITES, States, Tempered

_INFINITELY_HOT = 1e-12
"""Stands for β = 0, in units of the next rung. The samplers' weights need a β above 0."""
_WIDEST = 2.0
"""The ratio of neighbours' β. A rare state may weigh much more at one than at the other."""
_DISTANCE, _FARTHEST = 1.3, 1.9
"""The spread of ln r that a split aims for, and that calls for one. Wider gaps hardly overlap."""
_SETTLING, _TRIAL_SWEEPS = 24, 48
"""Sweeps before and in each trial of the rungs. More would place them better, and take longer."""
_MOST_TRIALS = 6
"""More would resolve a sharper transition, and chase more noise."""


class Bridged(Tempered):
    """Builds its ladder once the chains have opened, and never moves it."""

    def __init__(self, inner: Temperable[Any], asked: bool | None, bridges: Bridges | None) -> None:
        super().__init__(inner, asked)
        self.bridges = bridges

    @property
    def columns(self) -> int:
        return FIRST_VALUE + PER_RUNG * (len(self.bridges.betas) if self.bridges else 0)

    def assess(self, report: Report, states: States) -> Report:
        """Round trips count only where a ladder would be on trial, or was asked for."""
        needs_trips = self.asked or (self.asked is None and self.sites <= SMALL_SITES)
        return super().assess(report, [s if needs_trips else TemperedState(s.cold) for s in states])

    def _review_ladder(self, states: States, stage: Warmup) -> Review[TemperedState]:
        if states[0].hotter:
            return Review(states, ready=states[0].sweeps >= LEAST_SWEEPS)
        if stage.sweeps < OPENING_SWEEPS:
            return Review(states, ready=False)
        return Review(self._before_measuring(states), ready=False, sweeps=FIRST_SWEEPS)

    def _with_better_rungs(self, states: States) -> States:
        return states

    def _before_measuring(self, states: States) -> States:
        """The rungs of some chains start cold and of others hot, so that hysteresis shows."""
        assert self.bridges
        return [self.with_ladder(s, self.bridges.betas, k % 2 == 0) for k, s in enumerate(states)]


class PotentialSampler(Bridged):
    """Its values are the free energy or the entropy at each of ``betas``.

    ``inner`` is at the largest of them, and has finite sites. It is not needed if H is a number.
    """

    def __init__(
        self,
        inner: Temperable[Any],
        betas: list[float],
        unsampled: list[Unsampled],
        entropy: bool,
        session: Session,
    ) -> None:
        asked, bridges = session.settings.tempering, None
        if inner.beta and not inner.known.energy_exact:
            found = session.remembered("bridges", lambda: _place(inner, betas, session.trial()))
            bridges = Bridges(np.array(found[0]), np.array(found[1]), asked is not False)
        super().__init__(inner, asked, bridges)
        self._wanted = np.array(betas), unsampled, entropy

    def formulas(self, real: Flags) -> Formulas:
        return potentials(self.bridges, *self._wanted)


def _place(sampler: Temperable[Any], betas: list[float], trial: Session) -> list[list[float]]:
    """Split the gaps between the ``betas`` until one short chain finds them all bridged.

    Return the rungs, and Bennett's constants. The placing changes no mean.
    """
    rungs, plain = _first_rungs(sampler, [x for x in betas if x]), Tempered(sampler, False)
    state, _ = _sweep(plain, plain.start(trial.seeds, 0), OPENING_SWEEPS, trial)
    for attempt in itertools.count(1):
        _check_size(sampler, len(rungs))
        probing = Bridged(sampler, True, Bridges(rungs, np.zeros(0)))
        state = probing.with_ladder(state, rungs)
        state, rows = _sweep(probing, state, _SETTLING + _TRIAL_SWEEPS, trial)
        rows = rows[len(rows) * _SETTLING // (_SETTLING + _TRIAL_SWEEPS) :, FIRST_VALUE:]
        there, back = (rows[:, k::PER_RUNG].T[:-1] for k in (TO_HOTTER, FROM_HOTTER))
        centres, pieces = zip(*map(_judge, there, back), strict=True)
        if max(pieces) == 1 or attempt == _MOST_TRIALS or _is_late(trial):
            break
        rungs = _split(rungs, pieces)
    return [rungs.tolist(), list(centres)]


def _first_rungs(sampler: Temperable[Any], betas: Sequence[float]) -> Reals:
    """Go by steps of at most `_WIDEST` to where the sites together hardly notice H."""
    _check_size(sampler, int(2 * math.sqrt(sampler.expected_order) / _DISTANCE))
    hottest = min(sampler.melting_beta / math.sqrt(sampler.sites), *betas)
    rungs = [sampler.beta]
    for beta in sorted({*betas, hottest}, reverse=True)[1:]:
        count = math.ceil(math.log(rungs[-1] / beta, _WIDEST))
        rungs += [*np.geomspace(rungs[-1], beta, count + 1)[1:-1], beta]
    return np.array([*rungs, _INFINITELY_HOT * hottest])


def _check_size(sampler: Temperable[Any], rungs: int) -> None:
    size = rungs * (sampler.expected_order + sampler.sites)
    if size > MAX_KINKS:
        raise ValueError(
            f"the way from beta = {sampler.beta:g} to 0 takes {rungs:,} temperatures or more, with "
            f"{size:.1e} sites and operators in all, past the limit of {MAX_KINKS:,}. Lower beta "
            "or the size, or ask for fewer values of beta."
        )


def _is_late(trial: Session) -> bool:
    return trial.clock.elapsed() > (trial.settings.goal.timeout or math.inf)


def _sweep(sampler: Sampler[Any], state: Any, sweeps: int, trial: Session) -> tuple[Any, Reals]:
    """Return a row for each sweep. There are fewer if time is up, but at least one."""
    rows: list[Reals] = []
    while len(rows) < sweeps and not (rows and _is_late(trial)):
        step = sampler.advance(state, Order(sweeps - len(rows), 1, True, STEP_WORK))
        assert step
        state, rows = step.state, [*rows, *step.bins]
    return state, np.array(rows)


def _judge(there: Reals, back: Reals) -> tuple[float, int]:
    """Return Bennett's constant for one gap, and the number of pieces that it should become."""

    def imbalance(centre: float) -> float:
        return float(special.expit(there - centre).sum() - special.expit(back + centre).sum())

    both = np.concatenate([there, -back])
    centre = optimize.brentq(imbalance, both.min() - 1, both.max() + 1)
    # For normal ln r of spread d, the mean shares fall about as e^(−d²/5)/2 until they vanish.
    overlap = 2 * special.expit(there - centre).mean()
    if overlap > math.exp(-(_FARTHEST**2) / 5):
        return centre, 1
    distance = math.sqrt(abs(np.median(there) + np.median(back)))
    return centre, max(round(distance / _DISTANCE), 2)


def _split(rungs: Reals, pieces: Sequence[int]) -> Reals:
    """Divide each gap evenly in √β, as distance grows so where the expansion order dominates it."""
    roots = np.sqrt(rungs)
    added = [np.linspace(roots[k], roots[k + 1], n + 1)[1:-1] ** 2 for k, n in enumerate(pieces)]
    return np.sort(np.concatenate([rungs, *added]))[::-1].copy()
