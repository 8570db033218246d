"""Give uncut modes a last level that no chain will reach, for quantities that need finite sites.

A short run measures each mode's factorial moments mₖ = ⟨n(n − 1)…(n − k + 1)⟩. A level L is then at
most as likely as mₖ / (L(L − 1)…(L − k + 1)), by Markov's inequality.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.backends.pmr.planning.plan import Plan, make_plan
from pmrqmc_core.backends.pmr.planning.problem import Problem
from pmrqmc_core.backends.pmr.rewriting.basis_choice import in_basis
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.form import Block, Form, Ladder, Term
from pmrqmc_core.running.ensemble import Ensemble
from pmrqmc_core.running.schedule import Decision, Schedule
from pmrqmc_core.running.stopping import BUDGET_SPENT

_ORDERS = (2, 4, 8, 16)
"""More would bound a level more tightly, and slow the short run."""
_RARE = 1e-6
"""The bound on a level's chance from which it is cut: less bias, against more levels."""
_MARGIN, _SPARE = 1.2, 3
"""A factor and some levels more, for what the short run missed: the same trade."""


def moments_plan(problem: Problem, modes: Sequence[int]) -> Plan:
    """Return a plan for the moments under |w|, whose tails are the ones that a cut could clip."""
    one, dims = Block((), np.ones((), np.complex128)), problem.hamiltonian.dims
    terms = (Term((one,), (Ladder(mode, k, k),)) for mode in modes for k in _ORDERS)
    plan = make_plan(replace(problem, observables=tuple(Form(dims, 0j, (t,), ()) for t in terms)))
    return replace(plan, layout=plan.layout._replace(sign_free=True))


class Glance(Schedule):
    """Ends a run with its first stage after the warm-up."""

    def review(self, ensemble: Ensemble, time_used: float) -> Decision:
        if ensemble.stage.tune:
            return super().review(ensemble, time_used)
        return Decision(ensemble, end=BUDGET_SPENT)


def fit_levels(problem: Problem, modes: Sequence[int], moments: Reals) -> list[int]:
    """Return the levels for each mode, from the values of `moments_plan`."""
    steps = (abs(k) for part in problem.hamiltonian.permutations for _, k in part.shifts)
    widest = min(max(steps, default=0), _ORDERS[-1])
    found = []
    for row in np.maximum(moments, 0).reshape(len(modes), -1):
        level = min((m / _RARE) ** (1 / k) + k - 1 for k, m in zip(_ORDERS, row, strict=True))
        found.append(max(math.ceil(_MARGIN * level) + _SPARE, 2 * widest + 1))
    return found


def with_levels(problem: Problem, modes: Sequence[int], levels: Sequence[int]) -> Problem:
    """Return the problem projected on the lowest levels of some modes."""
    return in_basis(problem, Basis(levels=dict(zip(modes, levels, strict=True))))
