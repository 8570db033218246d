"""The stages of a run on two glued copies."""

import numpy as np

from pmrqmc_core.backends.pmr.worldline.moves.gluing.glue_move import Gluing
from pmrqmc_core.backends.pmr.worldline.moves.gluing.purity import end_signs
from pmrqmc_core.running.ensemble import Chain, Ensemble
from pmrqmc_core.running.schedule import Decision, Schedule
from pmrqmc_core.statistics.jackknife import estimate
from pmrqmc_core.statistics.known import AVERAGE_SIGN
from pmrqmc_core.statistics.report import Report


class GluingSchedule(Schedule):
    def review(self, ensemble: Ensemble, time_used: float) -> Decision:
        """All chains measure with one g. Each would otherwise have averages of its own."""
        decision = super().review(ensemble, time_used)
        after = decision.ensemble
        if not ensemble.stage.tune or after.stage.tune:
            return decision
        each = [state.tuning[Gluing.name] for state in after.states]
        pooled = {Gluing.name: {key: np.mean([x[key] for x in each], axis=0) for key in each[0]}}
        chains = (Chain(s._replace(tuning=s.tuning | pooled), bins) for s, bins, _ in after.chains)
        return decision._replace(ensemble=after._replace(chains=tuple(chains)))

    def report(self, ensemble: Ensemble) -> Report:
        """The average sign is that of the end where it is less clearly above 0."""
        report, replicas = super().report(ensemble), self.sampler.plan.problem.replicas
        if replicas and replicas.signed:
            signs = estimate(report.series, end_signs(len(replicas.region)))
            worse = np.argmin(np.nan_to_num(signs.value.real / signs.stderr, nan=np.inf))
            for field, both in zip(report.estimates, signs, strict=True):
                field[AVERAGE_SIGN] = both[worse]
        return report
