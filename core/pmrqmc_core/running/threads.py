"""Take steps on threads of this process."""

import contextvars
import queue
import threading
import time
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pmrqmc_core.compiled.jit import Longs
from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.running.ensemble import Outcome
from pmrqmc_core.running.sampler import Order, Sampler


class Task(NamedTuple):
    """Consecutive steps of one chain."""

    job: int
    chain: int
    state: Any
    orders: list[Order]


class Workers(Protocol):
    batch: int
    """The most steps that a task should hold."""

    def check_start(self) -> None:
        """Raise TimeoutError if the first bins are too late."""

    def has_room(self) -> bool: ...

    def submit(self, task: Task) -> None: ...

    def collect(self, seconds: float) -> tuple[Task, Outcome] | None:
        """Wait this long at most for a finished task, or raise what it raised."""

    def close(self) -> None:
        """Abandon all unfinished tasks."""


def perform(sampler: Sampler[Any], task: Task, stop: Longs | None = None) -> Outcome | None:
    state, pieces, work = task.state, [], 0
    for order in task.orders:
        step = sampler.advance(state, order, stop)
        if step is None:
            return None
        if len(step.bins):
            pieces.append((step.bins, order.sweeps))
        if step.rest:
            pieces.append(step.rest)
        state, work = step.state, work + max(int(step.work), len(step.bins) * order.sweeps)
        if len(step.bins) < order.bins:
            break  # it ended early, so the later orders no longer fit
    return Outcome(state, pieces, work)


class Threads:
    """Daemon threads: unlike a ThreadPoolExecutor, they let Python exit while one compiles."""

    batch = 1

    def __init__(self, samplers: Sequence[Sampler[Any]], count: int) -> None:
        self._samplers, self._count, self._busy = samplers, count, 0
        self._stop = np.zeros(1, np.int64)
        self._tasks: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
        self._done: queue.SimpleQueue[tuple[Task, Outcome] | BaseException] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []

    def check_start(self) -> None:
        check_deadline("taking its first sweeps", "or lower beta, the size or the temperatures")

    def has_room(self) -> bool:
        return self._busy < 2 * self._count

    def submit(self, task: Task) -> None:
        self._busy += 1
        self._tasks.put(task)
        if len(self._threads) < min(self._count, self._busy):
            run = contextvars.copy_context().run  # The deadline holds for the tables, too.
            thread = threading.Thread(target=run, args=(self._work,), name="pmrqmc", daemon=True)
            thread.start()
            self._threads.append(thread)

    def collect(self, seconds: float) -> tuple[Task, Outcome] | None:
        try:
            done = self._done.get(timeout=seconds)
        except queue.Empty:
            return None
        self._busy -= 1
        if isinstance(done, BaseException):
            raise done
        return done

    def close(self) -> None:
        self._stop[0] = 1
        for _ in range(self._count):
            self._tasks.put(None)
        deadline = time.monotonic() + 0.3
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _work(self) -> None:
        while (task := self._tasks.get()) is not None and not self._stop[0]:
            try:
                if outcome := perform(self._samplers[task.job], task, self._stop):
                    self._done.put((task, outcome))
            except BaseException as error:
                self._done.put(error)
