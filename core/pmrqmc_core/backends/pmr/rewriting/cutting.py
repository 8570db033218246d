"""Give uncut modes a last level that no chain will reach, for quantities that need finite sites.

A short run measures each mode's factorial moments mₖ = ⟨n(n − 1)…(n − k + 1)⟩. A level L is then at
most as likely as mₖ / (L(L − 1)…(L − k + 1)), by Markov's inequality.
"""

import math
from dataclasses import replace

import numpy as np

from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.rewriting.turning import in_basis
from pmrqmc_core.backends.pmr.sampler_choice import make_sampler
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.form import Block, Form, Ladder, Term
from pmrqmc_core.problem.measurements import Averages
from pmrqmc_core.running.session import Job, Session
from pmrqmc_core.statistics.report import Request
from pmrqmc_core.tempering.tempered import tempered

_ORDERS = (2, 4, 8, 16)
"""More would bound a level more tightly, and slow the short run."""
_RARE = 1e-6
"""A level is cut once its chance is surely below this, which bounds the bias."""
_MARGIN, _SPARE = 1.2, 3
"""A factor and some levels more, for what the short run missed."""


def with_finite_modes(
    problem: FormProblem, modes: list[int], betas: list[float], session: Session
) -> FormProblem:
    """A checkpoint keeps the levels, so that its run resumes with the same ones."""
    if not modes:
        return problem
    levels = session.remembered(
        "levels", lambda: _levels(problem, _moments(problem, modes, betas, session.trial()))
    )
    return in_basis(problem, Basis(levels=dict(zip(modes, levels, strict=True))))


def _moments(problem: FormProblem, modes: list[int], betas: list[float], trial: Session) -> Reals:
    """Return each mode's moments under |w|, whose tails are the ones that a cut could clip.

    Heat fills a mode, and so may a drive that wins in the cold. So both ends of β are tried.
    """
    one, dims = Block((), np.ones((), np.complex128)), problem.hamiltonian.dims
    terms = (Term((one,), (Ladder(mode, k, k),)) for mode in modes for k in _ORDERS)
    forms = tuple(Form(dims, 0j, (term,), ()) for term in terms)
    plan = make_plan(replace(problem, observables=forms, measurement=Averages(), weights="moduli"))
    jobs = []
    for beta in sorted({min(betas), max(betas)}):
        sampler = tempered(make_sampler(plan, beta, "worldline"), trial.settings.tempering)
        formulas = sampler.formulas(np.ones(len(forms), np.bool_))
        jobs.append(Job(sampler, Request(sampler.known, formulas)))
    found = [run.report.requested.value.real for run in trial.run(jobs)]
    return np.reshape(np.max(found, axis=0), (len(modes), -1))


def _levels(problem: FormProblem, moments: Reals) -> list[int]:
    steps = (abs(k) for part in problem.hamiltonian.permutations for _, k in part.shifts)
    widest = min(max(steps, default=0), _ORDERS[-1])
    found = []
    for row in np.maximum(moments, 0):
        level = min((m / _RARE) ** (1 / k) + k - 1 for k, m in zip(_ORDERS, row, strict=True))
        found.append(max(math.ceil(_MARGIN * level) + _SPARE, 2 * widest + 1))
    return found
