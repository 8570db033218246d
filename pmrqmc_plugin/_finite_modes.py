"""Find where uncut modes can end unnoticed, by a short run before the real one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmrqmc_core.backends.pmr.planning.problem import Problem
from pmrqmc_core.backends.pmr.rewriting.cutting import Glance, fit_levels, moments_plan, with_levels
from pmrqmc_core.backends.pmr.sampler_choice import make_sampler
from pmrqmc_core.statistics.known import known_before_sampling
from pmrqmc_core.statistics.report import Request
from pmrqmc_plugin._sampling import Call, run_chains


def with_finite_modes(
    problem: Problem, modes: Sequence[int], betas: Sequence[float], call: Call
) -> Problem:
    """A checkpoint keeps the levels, so that its run resumes with the same ones."""
    if not modes:
        return problem
    levels = call.remembered("levels", lambda: _levels(problem, modes, betas, call.trial()))
    return with_levels(problem, modes, levels)


def _levels(
    problem: Problem, modes: Sequence[int], betas: Sequence[float], call: Call
) -> list[int]:
    """Heat fills a mode, and so may a drive that wins in the cold. So both ends are tried."""
    plan, ends = moments_plan(replace(problem, weights="abs"), modes), {min(betas), max(betas)}
    samplers = [make_sampler(plan, beta, "worldline") for beta in sorted(ends)]
    real = np.ones(len(plan.problem.observables), np.bool_)
    knowns = known_before_sampling(plan, sorted(ends))
    requests = [Request.of(plan, known, known.observables(real), False) for known in knowns]
    runs = run_chains(samplers, requests, call, Glance)
    moments = np.max([run.report.requested.value.real for run in runs], axis=0)
    return fit_levels(problem, modes, moments)
