"""Snapshots, which are spaced out until they are nearly independent.

Each bin holds one snapshot. Once the chains have twice as many as are wanted, those are judged. If
they are correlated, every second one goes, the spacing doubles, and the chains fill up again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmrqmc_core.backends.protocol import Prepared
from pmrqmc_core.limits import MAX_BYTES
from pmrqmc_core.problem.measurements import Snapshots
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.running.bins import Bins
from pmrqmc_core.running.budget import sweeps_per_step
from pmrqmc_core.running.ensemble import BinnedChain, Ensemble, Stage
from pmrqmc_core.running.sampler import Sampler
from pmrqmc_core.running.schedule import Decision, Schedule
from pmrqmc_core.running.stopping import BUDGET_SPENT, GAVE_UP, Goal
from pmrqmc_core.statistics.columns import FIRST_VALUE, SIGN
from pmrqmc_core.statistics.independence import are_independent
from pmrqmc_core.statistics.report import Report, Request
from pmrqmc_core.statistics.series import Series, merged

_FEWEST, _FEWEST_PER_CHAIN = 512, 16
"""Snapshots that are judged, however few are wanted. Fewer would hide weak correlations."""
_COPIES = 4
"""Of the bins, that judging them takes."""
_ROUNDING = 1e-9
"""How far rounding in a long product may leave a mean sign below 1."""


@dataclass
class Draws(Quantity):
    count: int = 1
    temperatures: int = 1

    @property
    def schedule(self) -> Callable[..., Schedule]:
        return self._schedule

    def request(self, sampler: Sampler[Any], prepared: Prepared) -> Request:
        """An operator that seldom or never varies is no cause for doubt."""

        def refine(report: Report) -> Report:
            _check_sign(report.series)
            return report._replace(bounded=np.ones_like(report.bounded))

        return Request(sampler.known, self.formulas(sampler), refine=refine)

    def _schedule(
        self, sampler: Sampler[Any], request: Request, goal: Goal, chains: int, _: int
    ) -> Schedule:
        capacity = max(math.ceil(max(2 * self.count, _FEWEST) / chains), _FEWEST_PER_CHAIN)
        size = _COPIES * 8 * sampler.columns * capacity * chains * self.temperatures
        if size > MAX_BYTES:
            raise ValueError(
                f"count = {self.count:,} snapshots of {len(self.operators):,} operators need "
                f"{size / 2**30:.1f} GB of memory, past the limit of {MAX_BYTES >> 30} GB. Take "
                "them in several calls, with different seeds."
            )
        return _Thinning(sampler, request, goal, chains, capacity)


def _check_sign(series: Series) -> None:
    if series.rows[:, SIGN].min() < 1 - _ROUNDING:
        raise ValueError(Snapshots.refusal)


class _Thinning(Schedule):
    """Ends a run when its bins are independent, and not when their errors are small."""

    def review(self, ensemble: Ensemble, time_used: float) -> Decision:
        _check_sign(ensemble.series(FIRST_VALUE))
        if ensemble.stage.tune:
            return super().review(ensemble, time_used)
        if ensemble.waiting() and self.goal.timeout is None and self._is_hopeless(ensemble):
            return Decision(ensemble, end=GAVE_UP, report=self.report(ensemble))
        if ensemble.waiting() or ensemble.chains[0].bins.full < self.capacity:
            return self._fill(ensemble)
        report = self.report(ensemble)
        if are_independent(ensemble.series()) and not any(x.slow for x in report.doubts()):
            return Decision(ensemble, end=BUDGET_SPENT, report=report)
        # Patience is for finding the spacing, however many snapshots are wanted.
        spent = (ensemble.work - ensemble.warmup_work) * _FEWEST / (self.capacity * self.chains)
        if self.goal.timeout is None and 2 * spent > self.budget.patience:
            return Decision(ensemble, end=GAVE_UP, report=report)
        return self._fill(ensemble._replace(chains=tuple(map(self._thinned, ensemble.chains))))

    def _is_hopeless(self, ensemble: Ensemble) -> bool:
        """A stage was cut short, as its sweeps take far longer than the warm-up's."""
        return ensemble.work > self.budget.patience

    def _fill(self, ensemble: Ensemble) -> Decision:
        sweeps, rate = self.capacity * ensemble.chains[0].bins.size, ensemble.rate
        stage = Stage(False, sweeps, sweeps_per_step(ensemble.work / self.chains, rate))
        expected = ensemble.warmup_work + sweeps * self.chains * rate
        return Decision(ensemble._replace(stage=stage, spare=None), expected)

    def _thinned(self, chain: BinnedChain) -> BinnedChain:
        """Merge each two bins, but keep the later one's snapshot."""
        rows, size = chain.bins.rows()[chain.bins.full % 2 :], 2 * chain.bins.size
        kept = np.hstack([merged(rows[:, :FIRST_VALUE], 2), rows[1::2, FIRST_VALUE:]])
        bins = Bins.empty(size, kept.shape[1])._replace(chunks=(kept,))
        return BinnedChain(self.sampler.with_bin_size(chain.state, size), bins, chain.work)
