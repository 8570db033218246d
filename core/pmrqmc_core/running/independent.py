"""One job of independent samples, each of which serves all temperatures."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from pmrqmc_core.running.ensemble import Ensemble
from pmrqmc_core.running.runner import Finished
from pmrqmc_core.running.sampler import Sampler
from pmrqmc_core.running.schedule import Decision, Schedule
from pmrqmc_core.running.session import Job, Session
from pmrqmc_core.running.stopping import BUDGET_SPENT, GAVE_UP, Goal, Stop, StoppingRules
from pmrqmc_core.statistics.report import Report, Request

FEWEST_SAMPLES = 32
"""Before a run may end by itself. With fewer, it would often stop on a lucky, low error bar."""


def run_jointly(session: Session, joint: Sampler[Any], jobs: Sequence[Job]) -> list[Finished]:
    """Return a run for each job. The bins of ``joint`` hold the columns of one after another."""
    (whole,) = session.run([Job(joint, jobs[0].request, partial(_JointSchedule, jobs))])
    schedule = _JointSchedule(jobs, joint, jobs[0].request, session.settings.goal, 1, 1)
    shares = schedule.shares(whole.ensemble)
    return [Finished(x.sampler, own, whole.end, x.report(own)) for x, own in shares]


class _JointSchedule(Schedule):
    """Goes on for as long as any temperature wants more."""

    def __init__(
        self,
        jobs: Sequence[Job],
        sampler: Sampler[Any],
        request: Request,
        goal: Goal,
        chains: int,
        capacity: int,
    ) -> None:
        super().__init__(sampler, request, goal, chains, capacity)
        self._each = [Schedule(job.sampler, job.request, goal, chains, capacity) for job in jobs]

    def shares(self, ensemble: Ensemble) -> Iterator[tuple[Schedule, Ensemble]]:
        width = self.sampler.columns // len(self._each)
        for k, schedule in enumerate(self._each):
            own = slice(k * width, (k + 1) * width)
            chains = tuple(x._replace(bins=x.bins.columns(own)) for x in ensemble.chains)
            yield schedule, ensemble._replace(chains=chains, sweep_variance=0.0)

    def report(self, ensemble: Ensemble) -> Report:
        schedule, own = next(self.shares(ensemble))
        return schedule.report(own)

    def review(self, ensemble: Ensemble, time_used: float) -> Decision:
        verdicts: list[Stop | float] = [FEWEST_SAMPLES * ensemble.rate]
        if sum(chain.bins.sweeps for chain in ensemble.chains) >= FEWEST_SAMPLES:
            verdicts = [
                StoppingRules(self.goal, self.budget, self.chains, self.capacity, x.report).judge(
                    own
                )
                for x, own in self.shares(ensemble)
                if not x.request.is_exact()
            ]
        if self.goal.brief and len(ensemble.series(1).rows) >= FEWEST_SAMPLES:
            return Decision(ensemble, end=BUDGET_SPENT)
        ends = [x.end for x in verdicts if isinstance(x, Stop)]
        if len(ends) == len(verdicts):
            return Decision(ensemble, end=GAVE_UP if GAVE_UP in ends else ends[0])
        decision = self._extend(ensemble, max(x for x in verdicts if not isinstance(x, Stop)))
        stage, batch = decision.ensemble.stage, self.sampler.batch
        sweeps, step = (batch * math.ceil(x / batch) for x in (stage.sweeps, stage.step))
        stage = stage._replace(sweeps=sweeps, step=step)
        return decision._replace(ensemble=decision.ensemble._replace(stage=stage))
