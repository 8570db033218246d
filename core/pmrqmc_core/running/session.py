"""What the jobs of one call share: the goal, the seeds, the workers and the checkpoint."""

import contextlib
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar, cast

import numpy as np

from pmrqmc_core.running.budget import bins_per_chain
from pmrqmc_core.running.checkpoint import Checkpoint
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.running.ensemble import Ensemble
from pmrqmc_core.running.remote import Remote, worker_count
from pmrqmc_core.running.runner import Finished, Runner
from pmrqmc_core.running.sampler import Sampler
from pmrqmc_core.running.schedule import Schedule
from pmrqmc_core.running.stopping import Goal
from pmrqmc_core.running.threads import Threads, Workers
from pmrqmc_core.statistics.report import Request

_FEWEST_CHAINS = 4
_TRIAL_SHARE = 0.15
"""The share of a timeout for each short run that prepares the real one."""
_TRIAL_KEY = 1 << 31
"""Keeps the seeds of such a run apart from those of every job."""
_Kept = TypeVar("_Kept")
Display = Callable[[Callable[[], float]], contextlib.AbstractContextManager[Callable[[], None]]]
"""Given a function for the share that is done, it yields one that redraws a progress bar."""


@dataclass(frozen=True)
class Settings:
    """The user's choices that are no part of the model."""

    goal: Goal
    seeds: np.random.SeedSequence | None
    method: str
    basis: str
    tempering: bool | None
    weights: Literal["abs", "real"]
    num_cpus: int
    chains: int | None
    executor: Executor | None
    checkpoint: Path | None
    display: Display | None
    cleared: float = field(default=0.0, kw_only=True)
    """The β up to which an earlier run of the same call has found tempering needless."""


class Job(NamedTuple):
    """The chains of one sampler. Their seeds follow from the job's position in its list."""

    sampler: Sampler[Any]
    request: Request
    schedule: Callable[..., Schedule] = Schedule


class Session(NamedTuple):
    settings: Settings
    clock: Clock
    seeds: np.random.SeedSequence
    chains: int
    checkpoint: Checkpoint | None = None

    @classmethod
    def open(
        cls, settings: Settings, clock: Clock, identity: Callable[[], dict[str, Any]]
    ) -> "Session":
        """Settle the seed, the chains and tempering. A checkpoint's hold, unless others are named.

        ``identity()`` has all else that must be equal for a checkpoint to resume.
        """
        workers = worker_count(settings.executor) if settings.executor else settings.num_cpus
        chains = settings.chains or max(_FEWEST_CHAINS, workers)
        seeds = settings.seeds or np.random.SeedSequence()
        if settings.checkpoint is None:
            return cls(settings, clock, seeds, chains)
        choices = {
            "choice of weights": settings.weights,
            "choice of tempering": settings.tempering,
            "number of chains": settings.chains,
            "choice of seeds": settings.seeds and seed_record(seeds),
        }
        checkpoint = Checkpoint(settings.checkpoint, identity() | choices)
        kept = checkpoint.identity
        if not checkpoint.resumed:
            kept |= {"number of chains": chains, "choice of seeds": seed_record(seeds)}
        seeds = np.random.SeedSequence(**kept["choice of seeds"])
        settings = replace(settings, tempering=kept["choice of tempering"])
        return cls(settings, clock, seeds, kept["number of chains"], checkpoint)

    @property
    def resumed(self) -> Checkpoint | None:
        """The checkpoint, if it has a run to go on with."""
        return self.checkpoint if self.checkpoint and self.checkpoint.resumed else None

    def trial(self) -> "Session":
        """Return the same for a short run that prepares the real one, and is not saved."""
        timeout = self.settings.goal.timeout
        timeout = timeout and self.clock.elapsed() + _TRIAL_SHARE * timeout
        settings = replace(self.settings, goal=Goal((math.inf, 0), timeout, True), display=None)
        return Session(settings, self.clock, self._spawn(_TRIAL_KEY, 1)[0], self.chains)

    def remembered(self, name: str, find: Callable[[], _Kept]) -> _Kept:
        """Return ``find()``, which is plain data, or what the checkpoint kept of it."""
        kept: dict[str, Any] = self.checkpoint.identity if self.checkpoint else {}
        if name not in kept:
            kept[name] = find()
        return cast(_Kept, kept[name])

    def run(self, jobs: Sequence[Job]) -> list[Finished]:
        """Sample until each job's request meets the goal."""
        settings, samplers = self.settings, [job.sampler for job in jobs]
        capacity = bins_per_chain(max(each.columns for each in samplers), self.chains, len(jobs))
        schedules = [
            job.schedule(job.sampler, job.request, settings.goal, self.chains, capacity)
            for job in jobs
        ]
        runner = Runner(schedules, self._ensembles(samplers), self.clock)
        workers: Workers = Threads(samplers, settings.num_cpus)
        if settings.executor:
            workers = Remote(samplers, settings.executor, self.clock)
        watchers = [settings.display(runner.progress)] if settings.display else []
        if self.checkpoint:
            watchers.append(self.checkpoint.guarding(samplers, lambda: runner.ensembles))
        with contextlib.ExitStack() as stack:
            return runner.run(workers, list(map(stack.enter_context, watchers)))

    def _ensembles(self, samplers: list[Sampler[Any]]) -> list[Ensemble]:
        if self.resumed:
            return self.resumed.restore(samplers)
        return [Ensemble.start(x, self._spawn(k, self.chains)) for k, x in enumerate(samplers)]

    def _spawn(self, key: int, count: int) -> list[np.random.SeedSequence]:
        """Spawn from a copy, as spawning would change the caller's sequence and so the next run."""
        record = seed_record(self.seeds)
        record["spawn_key"].append(key)
        return np.random.SeedSequence(**record).spawn(count)


def seed_record(seeds: np.random.SeedSequence) -> dict[str, Any]:
    """Return the arguments that make an equal sequence, as plain integers."""
    entropy: Any = seeds.entropy
    return {
        "entropy": [int(x) for x in entropy] if np.ndim(entropy) else int(entropy),
        "spawn_key": [int(x) for x in seeds.spawn_key],
        "pool_size": int(seeds.pool_size),
    }
