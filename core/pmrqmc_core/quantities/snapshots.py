"""Space snapshots out until they are nearly independent.

Each bin holds one snapshot. Once the chains have twice as many as are wanted, those are judged. If
they are correlated, every second one goes, the spacing doubles, and the chains fill up again.
"""

import math

import numpy as np

from pmrqmc_core.backends.pmr.analysis.sign.verdict import decide_sign
from pmrqmc_core.backends.pmr.sampling.sampler import Sampler
from pmrqmc_core.backends.pmr.worldline.measuring.snapshots import with_spacing
from pmrqmc_core.limits import MAX_BYTES
from pmrqmc_core.running.bins import Bins
from pmrqmc_core.running.budget import sweeps_per_step
from pmrqmc_core.running.ensemble import Chain, Ensemble, Stage
from pmrqmc_core.running.schedule import Decision, Schedule
from pmrqmc_core.running.stopping import BUDGET_SPENT, GAVE_UP, Goal
from pmrqmc_core.statistics.columns import FIRST_VALUE, SIGN
from pmrqmc_core.statistics.independence import are_independent
from pmrqmc_core.statistics.report import Doubt, Report, Request
from pmrqmc_core.statistics.series import merged

_FEWEST, _FEWEST_PER_CHAIN = 512, 16
"""Snapshots that are judged: weaker correlations seen, against the time of a small order."""
_COPIES = 4
"""Of the bins, that judging them takes."""
_ROUNDING = 1e-9
"""How far a mean sign may lie below 1: rounding in a long product, against faint phases."""
_CURABLE = {Doubt.DISAGREEMENT, Doubt.FEW_BINS, Doubt.NO_TRIPS}
"""The doubts that a wider spacing can lift."""
_NO_PROBABILITIES = (
    "H has a sign problem in a basis in which ops are diagonal, so the weights of its walks are "
    "not probabilities and give no snapshots. sign_problem(H) shows the cause. Averages are still "
    "served by thermal_expect and thermal_correlation_matrix."
)


class SnapshotSchedule(Schedule):
    """Raises ValueError for a sign problem: at once if that is proved, or else when it shows."""

    def __init__(
        self,
        sampler: Sampler,
        request: Request,
        goal: Goal,
        chains: int,
        capacity: int,
        tempering: bool | None,
        *,
        count: int,
        temperatures: int,
    ) -> None:
        capacity = max(math.ceil(max(2 * count, _FEWEST) / chains), _FEWEST_PER_CHAIN)
        size = _COPIES * 8 * sampler.layout.columns * capacity * chains * temperatures
        if size > MAX_BYTES:
            raise ValueError(
                f"count = {count:,} snapshots of {len(request.quantities.offset):,} operators need "
                f"{size / 2**30:.1f} GB of memory, past the limit of {MAX_BYTES >> 30} GB. Take "
                "them in several calls, with different seeds."
            )
        plan = sampler.plan
        # A walk with a phase may lie outside the sector.
        suspect = sampler.beta and not plan.layout.sign_free and not plan.sector
        if suspect and decide_sign(plan.hamiltonian).sign_free is False:
            raise ValueError(_NO_PROBABILITIES)
        super().__init__(sampler, request, goal, chains, capacity, tempering)

    def report(self, ensemble: Ensemble) -> Report:
        """An operator that seldom or never varies is no cause for doubt."""
        if ensemble.best_series().rows[:, SIGN].min() < 1 - _ROUNDING:
            raise ValueError(_NO_PROBABILITIES)
        return super().report(ensemble)._replace(bounded=True)

    def review(self, ensemble: Ensemble, time_used: float) -> Decision:
        if ensemble.series(FIRST_VALUE).rows[:, SIGN].min() < 1 - _ROUNDING:
            raise ValueError(_NO_PROBABILITIES)
        if ensemble.stage.tune:
            return super().review(ensemble, time_used)
        if ensemble.waiting() and self.goal.timeout is None and self._is_hopeless(ensemble):
            return Decision(ensemble, end=GAVE_UP, report=self.report(ensemble))
        if ensemble.waiting() or ensemble.chains[0].bins.full < self.capacity:
            return self._fill(ensemble)
        report = self.report(ensemble)
        if are_independent(ensemble.series()) and _CURABLE.isdisjoint(report.doubts()):
            return Decision(ensemble, end=BUDGET_SPENT, report=report)
        # Patience is for finding the spacing, however many snapshots are wanted.
        spent = (ensemble.work - ensemble.warmup_work) * _FEWEST / (self.capacity * self.chains)
        if self.goal.timeout is None and 2 * spent > self._work.patience:
            return Decision(ensemble, end=GAVE_UP, report=report)
        return self._fill(ensemble._replace(chains=tuple(map(_thinned, ensemble.chains))))

    def _is_hopeless(self, ensemble: Ensemble) -> bool:
        """A stage was cut short, as its sweeps take far longer than the warm-up's."""
        return ensemble.work > self._work.patience

    def _fill(self, ensemble: Ensemble) -> Decision:
        sweeps, rate = self.capacity * ensemble.chains[0].bins.size, ensemble.rate
        stage = Stage(False, sweeps, sweeps_per_step(ensemble.work / self.chains, rate))
        expected = ensemble.warmup_work + sweeps * self.chains * rate
        return Decision(ensemble._replace(stage=stage, spare=None), expected)


def _thinned(chain: Chain) -> Chain:
    """Merge each two bins, but keep the later one's snapshot."""
    rows, size = chain.bins.rows()[chain.bins.full % 2 :], 2 * chain.bins.size
    kept = np.hstack([merged(rows[:, :FIRST_VALUE], 2), rows[1::2, FIRST_VALUE:]])
    bins = Bins.empty(size, kept.shape[1])._replace(chunks=(kept,))
    return Chain(with_spacing(chain.state, size), bins, chain.work)
