"""Decide, whenever all chains of a temperature have finished a stage, what they do next.

Work is counted, in about nanoseconds, and never timed. So equal seeds give equal stages on any
machine. The one exception is the share of a timeout that has gone, which can end a warm-up.

`budget` has the amounts of work, `warmup_rules` and `stopping` judge a stage, and this module lays
out the next one.
"""

import math
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.sampling.sampler import Sampler
from pmrqmc_core.backends.pmr.sampling.state import State, Tallies
from pmrqmc_core.backends.pmr.worldline.recall import as_if_recalled, close_stage, still_wound
from pmrqmc_core.running.bins import Bins
from pmrqmc_core.running.budget import WARMUP_BINS, make_budget, sweeps_per_step
from pmrqmc_core.running.ensemble import Chain, Ensemble, Stage
from pmrqmc_core.running.stopping import BUDGET_SPENT, TOLERANCE_MET, Goal, Stop, StoppingRules
from pmrqmc_core.running.warmup_rules import Progress, is_warm, must_hurry, next_warmup_sweeps
from pmrqmc_core.statistics.columns import FIRST_VALUE
from pmrqmc_core.statistics.jackknife import Flags
from pmrqmc_core.statistics.known import MEAN_ENERGY, energy_variance
from pmrqmc_core.statistics.report import THERMODYNAMICS, TO_TRUST, Report, Request, analyse
from pmrqmc_core.tempering.tempered import FIRST_SWEEPS, Tempering, sweep_cost

_MOST_GROWTH = 3.0
"""Of the sweeps in one stage: fewer analyses, against overshooting on a poor forecast."""
_MOST_STEPS = 1000
"""In one stage: fewer waits for the slowest chain, against rarer reviews of a long run."""


class Decision(NamedTuple):
    """Either ``ensemble`` has a new stage, or the run has come to the given ``end``."""

    ensemble: Ensemble
    expected: float = math.inf
    """A guess at the total work."""
    end: str = ""
    report: Report | None = None


class Schedule:
    """The rules for one temperature."""

    def __init__(
        self,
        sampler: Sampler,
        request: Request,
        goal: Goal,
        chains: int,
        capacity: int,
        tempering: bool | None,
    ) -> None:
        self.sampler, self.request, self.goal = sampler, request, goal
        self.chains, self.capacity = chains, capacity
        self._tempering = self._make_tempering(tempering)
        sites, values = len(sampler.plan.hamiltonian.dims), len(request.quantities.offset)
        self._work = make_budget(sites, chains, capacity, values)
        self.budget, self.analysis_work = self._work.usual, self._work.analysis

    def unvisited(self, ensemble: Ensemble) -> list[int]:
        """Return the requested quantities that lack a part which open walks should measure."""
        unvisited = self.sampler.unvisited(ensemble.states)
        count = len(self.request.quantities.offset)
        if self.sampler.plan.problem.response:
            # a, b and then the response: its open walks serve all of its entries.
            unvisited = list(range(count)) if 2 in unvisited else []
        return [k for k in unvisited if k < count]

    def report(self, ensemble: Ensemble) -> Report:
        unvisited = self.unvisited(ensemble)
        tallies, ladders = self._tallies(ensemble.states)
        report = analyse(ensemble.best_series(), self.request, unvisited, tallies, ladders)
        stderr = report.estimates.stderr[MEAN_ENERGY]
        return report._replace(
            visit=ensemble.trail.visit(report.series, stderr),
            unvisited=report.unvisited | self._seldom_seen(ensemble, report),
        )

    def _seldom_seen(self, ensemble: Ensemble, report: Report) -> Flags:
        """Which estimates rest on too few open walks with a source."""
        seldom, found = np.zeros_like(report.unvisited), report.requested
        sourced, pairing = self.sampler.sourced_values(), self.sampler.plan.pairing
        few = found.events < TO_TRUST.events
        seldom[THERMODYNAMICS:] = few & np.isin(np.arange(len(few)), sourced)
        if -1 in sourced:
            opened = np.resize(pairing.opened, len(few)) if pairing else True
            seldom[THERMODYNAMICS:] |= opened & (few | self.sampler.seldom_crossed(ensemble.states))
        return seldom & (report.estimates.stderr > 0)

    def review(self, ensemble: Ensemble, time_used: float) -> Decision:
        """``time_used`` is the share of the timeout that has gone."""
        if self.request.is_exact():
            return Decision(ensemble, end=TOLERANCE_MET if self.goal.tolerance else BUDGET_SPENT)
        if ensemble.stage.tune:
            return Decision(self._after_warmup_stage(ensemble, time_used))
        rules = StoppingRules(self.goal, self._work, self.chains, self.capacity, self.report)
        verdict = rules.judge(ensemble)
        if isinstance(verdict, Stop):
            return Decision(ensemble, end=verdict.end, report=verdict.report)
        return self._extend(ensemble, verdict)

    def _make_tempering(self, asked: bool | None) -> Tempering:
        return Tempering(self.sampler, asked)

    def _tallies(self, states: list[State]) -> tuple[Tallies, int]:
        """Return what has happened to all chains, and how many of them have a ladder."""
        return Tallies.total(s.tallies for s in states), sum(bool(s.hotter) for s in states)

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
            ensemble = ensemble._replace(
                sweep_variance=energy_variance(ensemble.series(FIRST_VALUE))
            )
        chains = tuple(c._replace(bins=c.bins.resized(size)) for c in ensemble.chains)
        stage = Stage(False, math.ceil((done + more) / size) * size, step)
        return Decision(ensemble._replace(chains=chains, stage=stage, spare=None), wanted)

    def _after_warmup_stage(self, ensemble: Ensemble, time_used: float) -> Ensemble:
        """Open another stage of warm-up, or the first one that measures, with empty bins."""
        series, rate, last = ensemble.series(), ensemble.rate, ensemble.stage.sweeps
        swept, work = ensemble.warmup_sweeps + last, ensemble.work
        wound = still_wound(self.sampler.plan.hamiltonian, ensemble)
        plain = as_if_recalled(series, wound) if wound else series
        verdict = self._tempering.review(ensemble.states, plain, swept, rate)
        progress = Progress(swept, work, time_used, bool(verdict.states[0].hotter), verdict.ready)
        warm = is_warm(series, progress, self.chains, self.goal, self._work)
        sweeps = FIRST_SWEEPS if verdict.built else next_warmup_sweeps(last, rate, progress)
        growth = sweep_cost(verdict.states[0]) / sweep_cost(ensemble.states[0])
        hurried = not warm and must_hurry(progress, sweeps * self.chains * rate * growth)
        tune = not (warm or hurried)
        if tune:
            states = self._tempering.before_warmup_stage(verdict.states)
        elif verdict.built and not self._tempering.asked:
            states = ensemble.states  # too late to be tuned, a ladder would only waste the run
        else:
            states = self._tempering.before_measuring(verdict.states)
        states, trail = close_stage(ensemble, series, wound, states, tune)
        rate *= sweep_cost(states[0]) / sweep_cost(ensemble.states[0])
        if tune:
            size = max(sweeps // WARMUP_BINS, 1)
        else:
            sweeps = min(max(last, math.ceil(self._work.least / self.chains / rate)), self.capacity)
            size = 1
        bins = Bins.empty(size, self.sampler.layout.columns)
        chains = tuple(Chain(state, bins) for state in states)
        stage = Stage(tune, sweeps, sweeps_per_step(work / self.chains, rate))
        return Ensemble(chains, stage, series, swept, work, hurried=hurried, trail=trail)
