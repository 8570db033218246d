"""Run a problem at each temperature under the user's settings."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from pmrqmc_core.backends.pmr.planning.problem import Problem
from pmrqmc_core.backends.pmr.sampling.energy_origin import energy_origin
from pmrqmc_core.backends.pmr.sampling.sampler import Sampler
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.problem.fingerprint import fingerprints
from pmrqmc_core.running.budget import bins_per_chain
from pmrqmc_core.running.checkpoint import Checkpoint
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.running.ensemble import Ensemble
from pmrqmc_core.running.remote import Remote, worker_count
from pmrqmc_core.running.runner import Finished, Runner
from pmrqmc_core.running.schedule import Schedule
from pmrqmc_core.running.stopping import Goal
from pmrqmc_core.running.threads import Threads, Workers
from pmrqmc_core.statistics.covariance import coarse_enough, deviations
from pmrqmc_core.statistics.jackknife import Quantities
from pmrqmc_core.statistics.known import Known
from pmrqmc_core.statistics.report import Request
from pmrqmc_plugin._arguments.problem import Model
from pmrqmc_plugin._arguments.settings import Settings
from pmrqmc_plugin._messages.progress import progress_bar
from pmrqmc_plugin._preparing import Prepared, knowns_of, prepare
from pmrqmc_plugin._values import Scatter, sampled

_FEWEST_CHAINS = 4
_TRIAL_SHARE = 0.15
"""Of a timeout, for each short run that prepares the real one: a better set-up, against samples."""
_TRIAL_KEY = 1 << 31
"""Keeps the seeds of such a run apart from those of every temperature."""
_Kept = TypeVar("_Kept")


class Call(NamedTuple):
    """What the runs of one call share."""

    settings: Settings
    clock: Clock
    seeds: np.random.SeedSequence
    chains: int
    checkpoint: Checkpoint | None

    def trial(self) -> "Call":
        """Return the same for a short run that prepares the real one, and is not saved."""
        timeout = self.settings.timeout
        timeout = timeout and self.clock.elapsed() + _TRIAL_SHARE * timeout
        settings = replace(self.settings, tolerance=(math.inf, 0), timeout=timeout)
        seeds = _children(self.seeds, _TRIAL_KEY, 1)[0]
        return Call(replace(settings, progress_bar=False), self.clock, seeds, self.chains, None)

    def remembered(self, name: str, find: Callable[[], _Kept]) -> _Kept:
        """Return ``find()``, which is plain data, or what the checkpoint kept of it."""
        identity: dict[str, Any] = self.checkpoint.identity if self.checkpoint else {}
        if name not in identity:
            identity[name] = find()
        return cast(_Kept, identity[name])


class Sampled(NamedTuple):
    """One temperature of a finished run."""

    sampler: Sampler
    known: Known
    finished: Finished
    seeds: np.random.SeedSequence
    prepared: Prepared
    """Shared by all temperatures."""


def sample(
    model: Model,
    betas: Reals,
    settings: Settings,
    clock: Clock,
    wanted: Callable[[Known], Quantities],
    *,
    with_energy: bool = False,
    rules: Callable[..., Schedule] = Schedule,
) -> list[Sampled]:
    """Make every check, and then sample until the ``wanted`` quantities meet the goal."""
    flat = betas.ravel().tolist()
    call = identify(model.problem, flat, settings, clock)
    prepared = prepare(model, flat, settings, call.checkpoint, with_variances=with_energy)
    if with_energy:
        prepared = _about_origin(prepared, flat, call)
    samplers, knowns, plan = prepared.samplers, prepared.knowns, prepared.rewriting.plan
    requests = [Request.of(plan, known, wanted(known), with_energy) for known in knowns]
    runs = zip(samplers, knowns, run_chains(samplers, requests, call, rules), strict=True)
    return [Sampled(*each, call.seeds, prepared) for each in runs]


def _about_origin(prepared: Prepared, betas: list[float], call: Call) -> Prepared:
    """A checkpoint that does not name the origin of its energies has it at 0."""
    coldest = prepared.samplers[int(np.argmax(betas))]
    resumed = call.checkpoint and call.checkpoint.resumed
    origin = call.remembered(
        "energy origin", lambda: 0.0 if resumed else energy_origin(coldest, call.trial().seeds)
    )
    if not origin:
        return prepared
    rewriting = prepared.rewriting._replace(plan=prepared.rewriting.plan.about(origin))
    samplers = [type(each)(rewriting.plan, each.beta) for each in prepared.samplers]
    knowns = knowns_of(rewriting, betas)
    return prepared._replace(samplers=samplers, knowns=knowns, rewriting=rewriting)


def run_chains(
    samplers: Sequence[Sampler],
    requests: Sequence[Request],
    call: Call,
    rules: Callable[..., Schedule] = Schedule,
) -> list[Finished]:
    """Sample each temperature until its request meets the goal. ``rules`` makes its schedule."""
    settings, clock, seeds, chains, checkpoint = call
    capacity = bins_per_chain(samplers[0].layout.columns, chains, len(samplers))
    goal = Goal(settings.tolerance, settings.timeout)
    tempering = checkpoint.identity["choice of tempering"] if checkpoint else settings.tempering
    schedules = [
        rules(sampler, request, goal, chains, capacity, tempering)
        for sampler, request in zip(samplers, requests, strict=True)
    ]
    ensembles = (checkpoint and checkpoint.resumed) or [
        Ensemble.start(sampler, _children(seeds, k, chains)) for k, sampler in enumerate(samplers)
    ]
    runner = Runner(schedules, ensembles, clock)
    del ensembles
    workers: Workers = Threads(samplers, settings.num_cpus)
    if settings.executor:
        workers = Remote(samplers, settings.executor, clock)
    with contextlib.ExitStack() as stack:
        watchers = [stack.enter_context(progress_bar(settings.progress_bar, runner.progress))]
        if checkpoint:
            watchers.append(stack.enter_context(checkpoint.guarding(lambda: runner.ensembles)))
        return runner.run(workers, watchers)


def gathered(
    runs: list[Sampled], wanted: Callable[[Known], Quantities], shape: tuple[int, ...], real: bool
) -> Any:
    """Return what was ``wanted`` at all temperatures, with its errors and their covariance."""
    reports = [run.finished.report for run in runs]
    values = np.reshape([report.requested.value for report in reports], shape)
    errors = np.reshape([report.requested.stderr for report in reports], shape)
    tables = []
    for run, report in zip(runs, reports, strict=True):
        series = coarse_enough(report.series, len(report.requested.value))
        tables.append(deviations(series, wanted(run.known), report.requested))
    return sampled(values.real.copy() if real else values, errors, Scatter.of(tables, shape))


def identify(
    problem: Problem, betas: list[float], settings: Settings, clock: Clock, quantity: str = ""
) -> Call:
    """Settle the seed and the chains. A checkpoint's hold, as do its methods, unless asked for.

    ``quantity`` names what is asked for, if the problem does not say it.
    """
    workers = worker_count(settings.executor) if settings.executor else settings.num_cpus
    chains = settings.chains or max(_FEWEST_CHAINS, workers)
    seeds = settings.seeds or np.random.SeedSequence()
    if settings.checkpoint is None:
        return Call(settings, clock, seeds, chains, None)
    identity = fingerprints(problem) | {
        "quantity or region": quantity,
        "beta": betas,
        "method": None if settings.method == "auto" else [settings.method] * len(betas),
        "choice of weights": settings.weights,
        "choice of tempering": settings.tempering,
        "number of chains": settings.chains,
        "choice of seeds": settings.seeds and seed_record(seeds),
    }
    checkpoint = Checkpoint(settings.checkpoint, identity)
    if checkpoint.resumed is None:
        checkpoint.identity |= {"number of chains": chains, "choice of seeds": seed_record(seeds)}
        checkpoint.identity["pruned"] = True
    seeds = np.random.SeedSequence(**checkpoint.identity["choice of seeds"])
    return Call(settings, clock, seeds, checkpoint.identity["number of chains"], checkpoint)


def seed_record(seeds: np.random.SeedSequence) -> dict[str, Any]:
    """Return the arguments that make an equal sequence, as plain integers."""
    entropy: Any = seeds.entropy
    return {
        "entropy": [int(x) for x in entropy] if np.ndim(entropy) else int(entropy),
        "spawn_key": [int(x) for x in seeds.spawn_key],
        "pool_size": int(seeds.pool_size),
    }


def _children(
    seeds: np.random.SeedSequence, temperature: int, chains: int
) -> list[np.random.SeedSequence]:
    """Spawn from a copy, as spawning would change the caller's sequence and so the next run."""
    record = seed_record(seeds)
    record["spawn_key"].append(temperature)
    return np.random.SeedSequence(**record).spawn(chains)
