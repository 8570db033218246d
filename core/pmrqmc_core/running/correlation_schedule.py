"""Judge the many entries of a correlation matrix or a structure factor together."""

import numpy as np

from pmrqmc_core.backends.pmr.rewriting.operand_basis import has_fast_moves
from pmrqmc_core.backends.pmr.worldline.pooling import with_pooled_errors
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.problem.measurements import Correlations
from pmrqmc_core.running.ensemble import Ensemble
from pmrqmc_core.running.schedule import Schedule
from pmrqmc_core.statistics.report import Report


class CorrelationSchedule(Schedule):
    def report(self, ensemble: Ensemble) -> Report:
        """Rare entries are pooled only under fast moves, and never with sources.

        Otherwise an entry may be rare because it is hard to reach, and not because it is small.
        """
        report, sampler = super().report(ensemble), self.sampler
        assert isinstance(sampler, WorldlineSampler)
        assert sampler.plan.pairing
        if not has_fast_moves(sampler):
            return report
        scale = self.request.quantities.scale
        return with_pooled_errors(report, scale, sampler.plan.pairing.opened)

    def unvisited(self, ensemble: Ensemble) -> list[int]:
        """Return the entries in whose row a part was missed."""
        plan = self.sampler.plan
        joint = plan.problem.joint
        assert isinstance(joint, Correlations)
        assert plan.pairing
        if not self.sampler.unvisited(ensemble.states):
            return []
        visits = np.max([state.visits for state in ensemble.states], axis=0)
        missed = np.flatnonzero(visits[plan.first_tail :] == 0)
        rows = np.isin(np.arange(joint.rows), np.array(plan.pairing.owners)[missed])
        entries = plan.pairing.opened & (True if joint.waves else np.repeat(rows, joint.columns))
        return np.flatnonzero(np.tile(entries, len(joint.taus))).tolist()
