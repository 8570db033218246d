"""Choose whether to integrate harmonic modes out, and in which basis."""

import contextlib
from typing import NamedTuple

from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.backends.pmr.bases.mode_axes import driving_basis
from pmrqmc_core.backends.pmr.planning.plan import Plan, make_plan
from pmrqmc_core.backends.pmr.planning.problem import Problem
from pmrqmc_core.backends.pmr.rewriting.basis_choice import choose_basis, in_basis
from pmrqmc_core.backends.pmr.rewriting.integration import Integration, integrate


class Integrated(NamedTuple):
    basis: Basis
    integration: Integration
    plan: Plan


def integrated_in(problem: Problem, basis: Basis, keep_modes: bool = False) -> Integrated | None:
    integration = integrate(in_basis(problem, basis) if basis else problem, keep_modes)
    return integration and Integrated(basis, integration, make_plan(integration.problem))


def choose_integration(problem: Problem, beta: float) -> Integrated | None:
    """Take out as many modes as can go, unless only keeping them avoids a sign problem.

    Environments must go, so with those any failure is raised.
    """
    if not problem.environments and 0 not in problem.hamiltonian.dims:
        return None
    turned = driving_basis(problem.hamiltonian, [e.coupling for e in problem.environments])
    if problem.environments and any(e.coupling.permutations for e in problem.environments):
        return integrated_in(problem, turned)
    options = [integrated_in(problem, Basis())]
    with contextlib.suppress(ValueError):  # an operator grows too large, or a charge is turned
        options += [integrated_in(problem, turned)] if turned else []
    best = max(filter(None, options), key=_merit, default=None)
    if best and not best.plan.layout.sign_free and not problem.environments:
        with contextlib.suppress(ValueError):  # the explicit modes cannot be sampled
            if not choose_basis(make_plan(problem), beta).score.signed:
                return None
    return best


def _merit(option: Integrated) -> tuple[bool, int]:
    return option.plan.layout.sign_free, len(option.integration.modes)
