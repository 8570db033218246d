"""Keep the workers busy until every job has ended."""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pmrqmc_core.deadline import check_still_wanted
from pmrqmc_core.running.budget import SECOND, STEP_WORK, most_step_work
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.running.ensemble import Ensemble
from pmrqmc_core.running.sampler import Sampler
from pmrqmc_core.running.schedule import Decision, Schedule
from pmrqmc_core.running.stopping import TIMED_OUT
from pmrqmc_core.running.threads import Task, Workers
from pmrqmc_core.statistics.report import Report

_POLL_SECONDS = 0.05
"""The longest wait for a worker: less updates the watchers sooner, and wakes this thread more."""
_LEAST_POLL_SECONDS = 0.002
"""The shortest wait: less keeps closer to a timeout, and spins more once it has passed."""
_ANALYSIS_SHARE = 0.2
"""The largest share of a timeout that is kept back for the last analysis."""
_TASKS_LEFT = 8
"""So many tasks should fit in the time left, as a timeout discards the unfinished ones."""
_OVERRUN = 16
"""A stage is cut short at this many times all earlier work, as when its sweeps have slowed down."""


class Finished(NamedTuple):
    sampler: Sampler[Any]
    ensemble: Ensemble
    end: str
    report: Report


class Runner:
    """Chains run freely within a stage, and the job with the least work goes first."""

    def __init__(
        self, schedules: Sequence[Schedule], ensembles: Sequence[Ensemble], clock: Clock
    ) -> None:
        self._schedules, self._clock = schedules, clock
        self._latest = [
            Decision(e, s.budget.usual) for e, s in zip(ensembles, schedules, strict=True)
        ]
        self._ready: list[tuple[int, int, int, int]] = []
        self._most_work: dict[int, list[float]] = {}
        self._ticket = itertools.count()
        self._running = len(schedules)
        self._set_up = math.inf
        """When the first step came back. Until then, workers start and build their tables."""
        analysis = sum(schedule.budget.analysis for schedule in schedules) / SECOND
        timeout = schedules[0].goal.timeout or math.inf
        self._deadline = timeout - min(
            analysis, _ANALYSIS_SHARE * max(timeout - clock.elapsed(), 0)
        )

    @property
    def ensembles(self) -> list[Ensemble]:
        return [latest.ensemble for latest in self._latest]

    def progress(self) -> float:
        """Return a guess at the share of the run that is done."""
        work = [latest.ensemble.work for latest in self._latest]
        expected = [
            w if d.end else max(d.expected, w) for w, d in zip(work, self._latest, strict=True)
        ]
        return min(max(sum(work) / max(sum(expected), 1), self._time_used()), 1.0)

    def run(self, workers: Workers, watchers: Sequence[Callable[[], None]]) -> list[Finished]:
        """The ``watchers`` are called often, and always between two consistent states."""
        try:
            for job in range(len(self._latest)):
                self._open_stage(job)
            while self._running and not self._out_of_time():
                check_still_wanted()
                if not self._has_bins():
                    workers.check_start()
                self._dispatch(workers)
                for watch in watchers:
                    watch()
                if done := workers.collect(
                    max(min(self._time_left(), _POLL_SECONDS), _LEAST_POLL_SECONDS)
                ):
                    task, outcome = done
                    self._set_up = min(self._set_up, self._clock.elapsed())
                    latest = self._latest[task.job]
                    ensemble = latest.ensemble.after(task.chain, outcome)
                    self._latest[task.job] = latest._replace(ensemble=ensemble)
                    if task.chain in (waiting := self._waiting(task.job)):
                        self._enqueue(task.job, task.chain)
                    elif not waiting:
                        self._open_stage(task.job)
        finally:
            workers.close()
        return [
            Finished(s.sampler, d.ensemble, d.end or TIMED_OUT, d.report or s.report(d.ensemble))
            for d, s in zip(self._latest, self._schedules, strict=True)
        ]

    def _open_stage(self, job: int) -> None:
        latest = self._latest[job]
        if not self._waiting(job):
            latest = self._schedules[job].review(latest.ensemble, self._time_used())
            self._latest[job] = latest
        self._running -= bool(latest.end)
        ensemble, usual = latest.ensemble, self._schedules[job].budget.usual
        allowed = max(_OVERRUN * ensemble.work, usual) / len(ensemble.chains)
        self._most_work[job] = [chain.work + allowed for chain in ensemble.chains]
        for chain in () if latest.end else ensemble.waiting():
            self._enqueue(job, chain)

    def _waiting(self, job: int) -> list[int]:
        """Return the chains that have sweeps of their stage left, and work left for them."""
        ensemble, most = self._latest[job].ensemble, self._most_work.get(job)
        return [k for k in ensemble.waiting() if not most or ensemble.chains[k].work < most[k]]

    def _enqueue(self, job: int, chain: int) -> None:
        work = self._latest[job].ensemble.work
        heapq.heappush(self._ready, (work, next(self._ticket), job, chain))

    def _dispatch(self, workers: Workers) -> None:
        while self._ready and workers.has_room():
            _, _, job, k = heapq.heappop(self._ready)
            ensemble = self._latest[job].ensemble
            # The timeout discards unfinished tasks, so they shrink as it nears.
            steps = max(min(workers.batch, self._time_left() * SECOND / STEP_WORK / _TASKS_LEFT), 1)
            chain = ensemble.chains[k]
            orders = chain.orders(ensemble.stage, most_step_work(ensemble))
            workers.submit(Task(job, k, chain.state, list(itertools.islice(orders, int(steps)))))

    def _time_left(self) -> float:
        return self._deadline - self._clock.elapsed()

    def _time_used(self) -> float:
        if math.isinf(self._set_up):
            return 0.0
        span = self._deadline - self._set_up
        return (self._clock.elapsed() - self._set_up) / span if span > 0 else 1.0

    def _out_of_time(self) -> bool:
        """Whether the time is up, and every job has something to show."""
        return self._time_left() <= 0 and self._has_bins()

    def _has_bins(self) -> bool:
        return all(latest.ensemble.has_bins() for latest in self._latest)
