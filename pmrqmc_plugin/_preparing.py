"""Prepare a run: from the user's model, through a rewriting and its plan, to the samplers."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.bases.basis import Basis, TooLargeError
from pmrqmc_core.backends.pmr.planning.plan import Plan, make_plan
from pmrqmc_core.backends.pmr.planning.problem import Problem
from pmrqmc_core.backends.pmr.rewriting.basis_choice import choose_basis, in_basis
from pmrqmc_core.backends.pmr.rewriting.integration import Exact
from pmrqmc_core.backends.pmr.rewriting.mode_choice import (
    Integrated,
    choose_integration,
    integrated_in,
)
from pmrqmc_core.backends.pmr.rewriting.names import GIVEN, describe, describe_sum
from pmrqmc_core.backends.pmr.rewriting.operand_basis import operand_basis
from pmrqmc_core.backends.pmr.rewriting.squares import squared_deviation
from pmrqmc_core.backends.pmr.rewriting.uncoupled import UncoupledSum, uncoupled_sum
from pmrqmc_core.backends.pmr.sampler_choice import make_sampler
from pmrqmc_core.backends.pmr.sampling.sampler import Sampler
from pmrqmc_core.form.form import Form
from pmrqmc_core.running.checkpoint import Checkpoint
from pmrqmc_core.statistics.jackknife import Flags
from pmrqmc_core.statistics.known import Known, known_before_sampling
from pmrqmc_plugin._arguments.problem import Model
from pmrqmc_plugin._arguments.settings import Settings
from pmrqmc_plugin._collector import collector_paused

_MOST_HIDDEN_PARTS = 4096
"""Of a square in the new basis: more variances from one run, against sources that slow it down."""


class Rewriting(NamedTuple):
    """What is sampled in place of the problem as it was given."""

    plan: Plan
    description: str = GIVEN
    basis: Basis = Basis()
    squared: tuple[int, ...] = ()
    """The observables whose variances come from hidden ones, which follow the user's in order."""
    exact: Callable[[float], Exact] | None = None
    """Gives, for a β, what the plan leaves out."""
    indirect: tuple[int, ...] = ()
    """The observables of which the plan leaves something out."""
    modes: tuple[int, ...] | None = None
    """The modes that were integrated out, unless there was no integration."""
    log_partition: Callable[[float], float] | None = None
    """Gives, for a β, the ln Z of what the plan leaves out."""


class Prepared(NamedTuple):
    samplers: list[Sampler]
    knowns: list[Known]
    rewriting: Rewriting
    diagonal: Flags
    """Which observables are diagonal as the user wrote them."""
    searched: bool
    """Whether a better basis was sought."""


@collector_paused()
def prepare(
    model: Model,
    betas: list[float],
    settings: Settings,
    checkpoint: Checkpoint | None,
    *,
    with_variances: bool,
) -> Prepared:
    """Make every check. A checkpoint that resumes dictates the rewriting; a new one records it."""
    identity: dict[str, Any] = checkpoint.identity if checkpoint else {"pruned": True}
    problem, sites = model
    searched = settings.basis == "auto" and settings.method != "walk"
    if checkpoint and checkpoint.resumed:
        rewriting = _resumed(model, betas, checkpoint, settings)
        searched = identity.get("searched", False)
    elif searched:
        rewriting = rewrite(problem, sites, betas, with_variances=with_variances)
    elif problem.environments:
        rewriting = _integrated(model, Basis(), with_variances, keep_modes=True)
    else:
        rewriting = Rewriting(make_plan(problem))
    samplers = make_samplers(rewriting, betas, settings, checkpoint)
    if checkpoint:
        checkpoint.basis = rewriting.basis
        checkpoint.identity |= {
            "searched": searched,
            "summed": rewriting.exact is not None and rewriting.modes is None,
            "integrated": rewriting.modes,
            "squared": rewriting.squared,
        }
    return Prepared(samplers, knowns_of(rewriting, betas), rewriting, _diagonal(problem), searched)


def make_samplers(
    rewriting: Rewriting, betas: list[float], settings: Settings, checkpoint: Checkpoint | None
) -> list[Sampler]:
    """A checkpoint that resumes dictates the methods; a new one records them."""
    free = rewriting.description == GIVEN or rewriting.plan.problem.explicit
    methods = [settings.method if free else "worldline"] * len(betas)
    if checkpoint and checkpoint.resumed:
        methods = checkpoint.identity["method"]
    samplers = [make_sampler(rewriting.plan, *each) for each in zip(betas, methods, strict=True)]
    if checkpoint:
        checkpoint.identity["method"] = [sampler.name for sampler in samplers]
    return samplers


def rewrite(
    problem: Problem, sites: tuple[str, ...], betas: list[float], *, with_variances: bool = False
) -> Rewriting:
    """Choose for the largest β. A mere change to a faster basis may not cost a variance."""
    beta = max(betas)
    # At β = 0 an uncut mode has no thermal state, which the explicit form will say.
    if (min(betas) or problem.environments) and (found := choose_integration(problem, beta)):
        return _integrated(Model(problem, sites), found.basis, with_variances, found=found)
    given = make_plan(problem)
    if total := uncoupled_sum(given.problem, betas):
        return _summed(given.problem, total)
    basis, plan, _ = choose_basis(given, beta)
    basis, plan = operand_basis(given.problem, plan, beta) or (basis, plan)
    if not basis:
        return Rewriting(given)
    turned = given.layout.diagonal & ~plan.layout.diagonal
    lost = np.flatnonzero(turned).tolist() if with_variances else []
    squares = _squares(given.problem, basis, plan, lost)
    cured = plan.layout.sign_free and not given.layout.sign_free
    if len(squares) < len(lost) and not cured:
        return Rewriting(given)
    return _turned(plan, basis, squares, sites)


def _resumed(
    model: Model, betas: list[float], checkpoint: Checkpoint, settings: Settings
) -> Rewriting:
    identity, sites = checkpoint.identity, model.sites
    basis, summed, modes = checkpoint.basis, identity.get("summed"), identity.get("integrated")
    if settings.basis == "given" and (basis or summed or modes):
        raise checkpoint.mismatch("basis")
    if modes is not None:
        return _integrated(model, basis, bool(identity["squared"]), keep_modes=not modes)
    given = make_plan(model.problem, prune=identity.get("pruned", False))
    if summed and (total := uncoupled_sum(given.problem, betas)):
        return _summed(given.problem, total)
    if not basis:
        return Rewriting(given)
    plan = make_plan(in_basis(given.problem, basis))
    squares = _squares(given.problem, basis, plan, checkpoint.identity["squared"])
    return _turned(plan, basis, squares, sites)


def _summed(problem: Problem, total: UncoupledSum) -> Rewriting:
    """Leave a problem with no sites, so that the rest of the run needs no special case."""
    count = len(problem.observables) + len(total.varied)
    zeros = tuple(Form((), 0j, (), ()) for _ in range(count + 1))
    plan = make_plan(replace(problem, hamiltonian=zeros[0], observables=zeros[1:]))
    description = describe_sum(len(problem.hamiltonian.dims))
    return Rewriting(
        plan,
        description,
        squared=tuple(total.varied),
        exact=total,
        indirect=tuple(range(len(problem.observables))),
        log_partition=total.log_partition,
    )


def _integrated(
    model: Model,
    basis: Basis,
    with_variances: bool,
    *,
    keep_modes: bool = False,
    found: Integrated | None = None,
) -> Rewriting:
    """``found`` spares the work of integrating again. With ``keep_modes``, only environments go."""
    problem = model.problem
    found = found or integrated_in(problem, basis, keep_modes)
    assert found
    touched, count = found.integration.touched, len(problem.averaged)
    lost = _diagonal(problem)[:count] & ~found.plan.layout.diagonal[:count]
    lost[touched] = _diagonal(problem)[touched]
    wanted = [
        k
        for k in np.flatnonzero(lost).tolist()
        if problem.observables[k] is not problem.hamiltonian
    ]
    squares = _squares(problem, basis, found.plan, wanted if with_variances else [])
    if squares:
        turned = in_basis(problem, basis)
        more = replace(turned, observables=(*turned.observables, *squares.values()))
        fuller = integrated_in(more, Basis(), keep_modes)
        if fuller and fuller.integration.modes == found.integration.modes:
            found = fuller
        else:
            squares = {}
    integration = found.integration

    def exact(beta: float) -> Exact:
        """A hidden square is about the plan's offset, and the variance wants it about the whole."""
        known = integration.exact(beta)
        known.offsets[count : count + len(squares)] -= np.abs(known.offsets[list(squares)]) ** 2
        return known

    description = describe(basis, model.sites, integration.modes, len(problem.environments))
    modes = tuple(integration.modes)
    done = Rewriting(found.plan, description, basis, tuple(squares), exact, tuple(touched), modes)
    return done._replace(log_partition=integration.log_partition)


def _diagonal(problem: Problem) -> Flags:
    """Which values are diagonal observables, as the user wrote them."""
    own = [isinstance(x, Form) and not x.permutations for x in problem.averaged]
    return np.array(own + [False] * (problem.value_count - len(own)), np.bool_)


def _turned(
    plan: Plan, basis: Basis, squares: dict[int, Form], sites: tuple[str, ...]
) -> Rewriting:
    if squares:
        observables = (*plan.problem.observables, *squares.values())
        plan = make_plan(replace(plan.problem, observables=observables))
    return Rewriting(plan, describe(basis, sites), basis, tuple(squares))


def _squares(given: Problem, basis: Basis, plan: Plan, which: Iterable[int]) -> dict[int, Form]:
    """Return |A − offset|² in the new basis, for each of some observables where that is small."""
    squares = {}
    for k in which:
        a = given.observables[k]
        if isinstance(a, Form) and (square := squared_deviation(a, plan.layout.offsets[k])):
            with contextlib.suppress(TooLargeError):
                squares[k] = basis.apply(square)
    return {k: x for k, x in squares.items() if len(x.permutations) <= _MOST_HIDDEN_PARTS}


def knowns_of(rewriting: Rewriting, betas: list[float]) -> list[Known]:
    knowns, exact = known_before_sampling(rewriting.plan, betas), rewriting.exact
    return [known.plus(*exact(known.beta)) for known in knowns] if exact else knowns
