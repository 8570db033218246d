"""The rules that end a run after its warm-up, or say how much work it should reach."""

import math
from collections.abc import Callable
from typing import NamedTuple

from pmrqmc_core.running.budget import SECOND, Budget
from pmrqmc_core.running.ensemble import Ensemble
from pmrqmc_core.statistics.doubts import TO_STOP, TO_TRUST
from pmrqmc_core.statistics.report import Report

TOLERANCE_MET, BUDGET_SPENT = "target tolerance reached", "default work done"
TIMED_OUT, GAVE_UP = "timeout", "gave up"

_NEARLY, _NEARLY_LEAST = 0.9, 0.8
"""These shares of a budget and of the least sampling will do. With 1, tiny stages would follow."""
_OVERSHOOT = 1.15
"""Times the sampling that should just meet a tolerance. With 1, runs would stop on low errors."""
_LEAST_GROWTH, _DOUBTFUL_GROWTH = 1.2, 2
"""Of the sampling between analyses, without and with doubts. Less would analyse too often."""
_HOPELESS = 86400 * SECOND
"""A run gives up if each chain would need more work than this."""
_SCARCE_LIMITS = 2
"""Multiples of the limit that are spent in waiting for rare events, which may never come."""
_BINS_PER_INDEPENDENT, _INDEPENDENT_PER_EVENT = 10, 4
"""These ease the standard for runs that may keep few bins, and so could never meet it."""
_LARGEST_EXCESS = 1e100
"""Keeps the square of an error over its tolerance finite."""


class Goal(NamedTuple):
    tolerance: tuple[float, float] | None
    timeout: float | None
    brief: bool = False
    """The run ends with its first stage after the warm-up, whatever the errors."""


class Stop(NamedTuple):
    end: str
    report: Report


class StoppingRules:
    """Each rule returns either a `Stop`, or the total work that the run should go on to."""

    def __init__(
        self,
        goal: Goal,
        budget: Budget,
        chains: int,
        capacity: int,
        analyse: Callable[[Ensemble], Report],
    ) -> None:
        self._goal, self._budget, self._chains, self._analyse = goal, budget, chains, analyse
        few = capacity * chains / _BINS_PER_INDEPENDENT
        self._standard = TO_STOP._replace(
            independent=min(TO_STOP.independent, max(few, TO_TRUST.independent)),
            events=min(TO_STOP.events, max(few / _INDEPENDENT_PER_EVENT, TO_TRUST.events)),
            heeds_lasting=False,
        )

    def judge(self, ensemble: Ensemble) -> Stop | float:
        tolerance, timeout, _ = self._goal
        if timeout is not None and (tolerance is None or ensemble.hurried):
            return math.inf
        if tolerance is None:
            return self._by_budget(ensemble)
        least = max(self._budget.least, ensemble.warmup_work / 2)
        if ensemble.work < ensemble.warmup_work + _NEARLY_LEAST * least:
            return ensemble.warmup_work + least
        return self._by_tolerance(ensemble, tolerance)

    def _by_budget(self, ensemble: Ensemble) -> Stop | float:
        """Spend the usual work, and then go on up to the limit for as long as there are doubts."""
        budget = self._budget
        if ensemble.work < _NEARLY * budget.usual:
            return budget.usual
        report = self._analyse(ensemble)
        if ensemble.work < _NEARLY * budget.limit and report.doubts(self._standard):
            return min(_DOUBTFUL_GROWTH * ensemble.work, budget.limit)
        return Stop(BUDGET_SPENT, report)

    def _by_tolerance(self, ensemble: Ensemble, tolerance: tuple[float, float]) -> Stop | float:
        """Stop once the errors are small and can be trusted, or there is no hope of that."""
        budget, work, report = self._budget, ensemble.work, self._analyse(ensemble)
        excess = min(float(report.excess(*tolerance).max()), _LARGEST_EXCESS)
        patient = work < _NEARLY * budget.patience
        doubts = set(report.doubts(self._standard if patient else TO_TRUST))
        waited_out = all(each.scarce for each in doubts) and work >= _SCARCE_LIMITS * budget.limit
        if excess <= 1 and (not doubts or waited_out):
            return Stop(GAVE_UP if report.doubts() else TOLERANCE_MET, report)
        wanted = _forecast(ensemble, excess, bool(doubts))
        if self._goal.timeout is None:
            hopeless = wanted > _HOPELESS * self._chains and not doubts
            if (hopeless and work >= budget.limit) or (doubts and not patient):
                return Stop(GAVE_UP, report)
        return min(wanted, budget.patience) if doubts and patient else wanted


def _forecast(ensemble: Ensemble, excess: float, doubtful: bool) -> float:
    """Return the total work for errors ``excess`` times smaller, which fall as its square root.

    Aim past the tolerance: a run that creeps up to it stops on a lucky, low error bar.
    """
    growth = max(_OVERSHOOT * excess**2, _DOUBTFUL_GROWTH if doubtful else _LEAST_GROWTH)
    return ensemble.warmup_work + (ensemble.work - ensemble.warmup_work) * growth
