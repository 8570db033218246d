"""Keep the workers busy until every temperature has ended."""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pmrqmc_core.running.budget import SECOND, STEP_WORK, most_step_work
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.running.ensemble import Ensemble
from pmrqmc_core.running.schedule import Decision, Schedule
from pmrqmc_core.running.stopping import TIMED_OUT
from pmrqmc_core.running.threads import Task, Workers
from pmrqmc_core.statistics.report import Report

_POLL_SECONDS = 0.05
"""The longest wait for a worker: less updates the watchers sooner, and wakes this thread more."""
_LEAST_POLL_SECONDS = 0.002
"""The shortest wait: less keeps closer to a timeout, and spins more once it has passed."""
_ANALYSIS_SHARE = 0.2
"""The most of a timeout that is kept for the last analysis: ending on time, against sampling."""
_TASKS_LEFT = 8
"""So many tasks should fit in the time left: less work lost at a timeout, against more tasks."""
_OVERRUN = 16
"""A stage is cut short at this many times all earlier work, as when its sweeps have slowed down."""


class Finished(NamedTuple):
    ensemble: Ensemble
    end: str
    report: Report


class Runner:
    """Chains run freely within a stage, and the temperature with the least work goes first."""

    def __init__(
        self, schedules: Sequence[Schedule], ensembles: Sequence[Ensemble], clock: Clock
    ) -> None:
        self._schedules, self._clock = schedules, clock
        self._latest = [Decision(e, s.budget) for e, s in zip(ensembles, schedules, strict=True)]
        self._ready: list[tuple[int, int, int, int]] = []
        self._most_work: dict[int, list[float]] = {}
        self._ticket = itertools.count()
        self._running = len(schedules)
        self._set_up = math.inf
        """When the first step came back. Until then, workers start and build their tables."""
        analysis = sum(schedule.analysis_work for schedule in schedules) / SECOND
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
            for temperature in range(len(self._latest)):
                self._open_stage(temperature)
            while self._running and not self._out_of_time():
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
                    latest = self._latest[task.temperature]
                    ensemble = latest.ensemble.after(task.chain, outcome)
                    self._latest[task.temperature] = latest._replace(ensemble=ensemble)
                    if task.chain in (waiting := self._waiting(task.temperature)):
                        self._enqueue(task.temperature, task.chain)
                    elif not waiting:
                        self._open_stage(task.temperature)
        finally:
            workers.close()
        return [
            Finished(d.ensemble, d.end or TIMED_OUT, d.report or schedule.report(d.ensemble))
            for d, schedule in zip(self._latest, self._schedules, strict=True)
        ]

    def _open_stage(self, temperature: int) -> None:
        latest = self._latest[temperature]
        if not self._waiting(temperature):
            latest = self._schedules[temperature].review(latest.ensemble, self._time_used())
            self._latest[temperature] = latest
        self._running -= bool(latest.end)
        ensemble, usual = latest.ensemble, self._schedules[temperature].budget
        allowed = max(_OVERRUN * ensemble.work, usual) / len(ensemble.chains)
        self._most_work[temperature] = [chain.work + allowed for chain in ensemble.chains]
        for chain in () if latest.end else ensemble.waiting():
            self._enqueue(temperature, chain)

    def _waiting(self, temperature: int) -> list[int]:
        """Return the chains that have sweeps of their stage left, and work left for them."""
        ensemble, most = self._latest[temperature].ensemble, self._most_work.get(temperature)
        return [k for k in ensemble.waiting() if not most or ensemble.chains[k].work < most[k]]

    def _enqueue(self, temperature: int, chain: int) -> None:
        work = self._latest[temperature].ensemble.work
        heapq.heappush(self._ready, (work, next(self._ticket), temperature, chain))

    def _dispatch(self, workers: Workers) -> None:
        while self._ready and workers.has_room():
            _, _, temperature, k = heapq.heappop(self._ready)
            ensemble = self._latest[temperature].ensemble
            # The timeout discards unfinished tasks, so they shrink as it nears.
            steps = max(min(workers.batch, self._time_left() * SECOND / STEP_WORK / _TASKS_LEFT), 1)
            orders = itertools.islice(ensemble.chains[k].orders(ensemble.stage), int(steps))
            state, most = ensemble.chains[k].state, most_step_work(ensemble)
            workers.submit(Task(temperature, k, state, list(orders), most))

    def _time_left(self) -> float:
        return self._deadline - self._clock.elapsed()

    def _time_used(self) -> float:
        if math.isinf(self._set_up):
            return 0.0
        span = self._deadline - self._set_up
        return (self._clock.elapsed() - self._set_up) / span if span > 0 else 1.0

    def _out_of_time(self) -> bool:
        """Whether the time is up, and every temperature has something to show."""
        return self._time_left() <= 0 and self._has_bins()

    def _has_bins(self) -> bool:
        return all(latest.ensemble.has_bins() for latest in self._latest)
