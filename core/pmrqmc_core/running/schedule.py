"""Decide, whenever all chains of a job have finished a stage, what they do next.

Work is counted and never timed, so equal seeds give equal stages on any machine. The one exception
is the share of a timeout that has gone, which can end a warm-up.

`budget` has the amounts of work, `warmup_rules` and `stopping` judge a stage, and this module lays
out the next one.
"""

import math
from typing import Any, NamedTuple

from pmrqmc_core.running.bins import Bins
from pmrqmc_core.running.budget import WARMUP_BINS, make_budget, sweeps_per_step
from pmrqmc_core.running.ensemble import BinnedChain, Ensemble, Stage
from pmrqmc_core.running.sampler import Sampler, Warmup
from pmrqmc_core.running.stopping import (
    BUDGET_SPENT,
    GAVE_UP,
    TOLERANCE_MET,
    Goal,
    Stop,
    StoppingRules,
)
from pmrqmc_core.running.warmup_rules import Progress, is_warm, must_hurry, next_warmup_sweeps
from pmrqmc_core.statistics.columns import FIRST_VALUE
from pmrqmc_core.statistics.known import energy_variance
from pmrqmc_core.statistics.report import Report, Request, analyse

_MOST_GROWTH = 3.0
"""The most that one stage multiplies the sweeps by. More would overshoot on a poor forecast."""
_MOST_STEPS = 1000
"""In one stage. With more, a long run would seldom be reviewed."""


class Decision(NamedTuple):
    """Either ``ensemble`` has a new stage, or the run has come to the given ``end``."""

    ensemble: Ensemble
    expected: float = math.inf
    """A guess at the total work."""
    end: str = ""
    report: Report | None = None


class Schedule:
    """The rules for one job. ``capacity`` is the number of bins that a chain may keep."""

    def __init__(
        self, sampler: Sampler[Any], request: Request, goal: Goal, chains: int, capacity: int
    ) -> None:
        self.sampler, self.request, self.goal = sampler, request, goal
        self.chains, self.capacity = chains, capacity
        self.budget = make_budget(sampler.sites, chains, capacity, len(request.formulas.offset))

    def report(self, ensemble: Ensemble) -> Report:
        report = analyse(ensemble.best_series(), self.request)
        return self.request.refine(self.sampler.assess(report, ensemble.states))

    def review(self, ensemble: Ensemble, time_used: float) -> Decision:
        """``time_used`` is the share of the timeout that has gone."""
        if self.request.is_exact():
            report, tolerance = self.report(ensemble), self.goal.tolerance
            missed = tolerance and report.excess(*tolerance).max() > 1
            end = GAVE_UP if missed else TOLERANCE_MET if tolerance else BUDGET_SPENT
            return Decision(ensemble, end=end, report=report)
        if ensemble.stage.tune:
            return Decision(self._after_warmup_stage(ensemble, time_used))
        if self.goal.brief:
            return Decision(ensemble, end=BUDGET_SPENT)
        rules = StoppingRules(self.goal, self.budget, self.chains, self.capacity, self.report)
        verdict = rules.judge(ensemble)
        if isinstance(verdict, Stop):
            return Decision(ensemble, end=verdict.end, report=verdict.report)
        return self._extend(ensemble, verdict)

    def _extend(self, ensemble: Ensemble, wanted: float) -> Decision:
        """Open a stage that goes towards the ``wanted`` work, with bins long enough to hold it."""
        done, rate = ensemble.stage.sweeps, ensemble.rate
        step = sweeps_per_step(ensemble.work / self.chains, rate)
        more = (wanted - ensemble.work) / (rate * self.chains)
        more = max(min(more, (_MOST_GROWTH - 1) * done, _MOST_STEPS * step), 1)
        size = ensemble.chains[0].bins.size
        while done + more > self.capacity * size:
            size *= 2
        if ensemble.chains[0].bins.size == 1 < size:
            variance = energy_variance(ensemble.series(FIRST_VALUE))
            ensemble = ensemble._replace(sweep_variance=variance)
        chains = tuple(c._replace(bins=c.bins.resized(size)) for c in ensemble.chains)
        stage = Stage(False, math.ceil((done + more) / size) * size, step)
        return Decision(ensemble._replace(chains=chains, stage=stage, spare=None), wanted)

    def _after_warmup_stage(self, ensemble: Ensemble, time_used: float) -> Ensemble:
        """Open another stage of warm-up, or the first one that measures, with empty bins."""
        sampler, last, work = self.sampler, ensemble.stage.sweeps, ensemble.work
        stage = Warmup(ensemble.series(), ensemble.warmup_sweeps + last, ensemble.rate)
        review = sampler.review(ensemble.states, stage)
        progress = Progress(stage.sweeps, work, time_used, review.patience, review.ready)

        def rate_of(states: list[Any]) -> float:
            before = sampler.relative_work(ensemble.states[0])
            return stage.rate * (sampler.relative_work(states[0]) / before)

        sweeps = review.sweeps or next_warmup_sweeps(last, stage.rate, progress)
        warm = is_warm(stage.series, progress, self.chains, self.goal, self.budget)
        hurried = not warm and must_hurry(progress, sweeps * self.chains * rate_of(review.states))
        measuring = warm or hurried
        states = sampler.next_stage(review.states, stage, measuring)
        rate = rate_of(states)
        if measuring:
            sweeps = min(
                max(last, math.ceil(self.budget.least / self.chains / rate)), self.capacity
            )
        bins = Bins.empty(1 if measuring else max(sweeps // WARMUP_BINS, 1), sampler.columns)
        chains = tuple(BinnedChain(state, bins) for state in states)
        following = Stage(not measuring, sweeps, sweeps_per_step(work / self.chains, rate))
        return Ensemble(chains, following, stage.series, stage.sweeps, work, hurried=hurried)
