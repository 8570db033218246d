"""Choose the rewriting of a problem, or take the one that a checkpoint has recorded."""

import contextlib

from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.backends.pmr.bases.mode_axes import driving_basis
from pmrqmc_core.backends.pmr.bases.stored import basis_from_tree, basis_to_tree
from pmrqmc_core.backends.pmr.planning.feasibility import check_feasible
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.rewriting.basis_choice import choose_basis, without_sources
from pmrqmc_core.backends.pmr.rewriting.rewriting import Rewriting
from pmrqmc_core.problem.measurements import Averages
from pmrqmc_core.running.checkpoint import Checkpoint


def best_rewriting(problem: FormProblem, betas: list[float]) -> Rewriting:
    """Choose for the largest β: a basis for the modes, their integration, and a basis for the rest.

    Modes stay if only that avoids a sign problem. Environments must go in any case.
    """
    arguments = (
        x.form for function in problem.functions.values() for x in function.arguments.values()
    )
    if any(term.ladders for form in arguments for term in form.diagonal):
        return least_rewriting(problem)  # A function needs the occupations of its modes.
    # At β = 0 an uncut mode has no thermal state, which the explicit form will say.
    integrated = (min(betas) or problem.environments) and choose_integration(problem)
    if not integrated:
        start = Rewriting.unchanged(problem)
        return (None if problem.functions else start.summed(betas)) or _in_best_basis(
            start, max(betas)
        )
    best = _in_best_basis(integrated, max(betas))
    if not (best.plan.layout.sign_free or problem.environments):
        with contextlib.suppress(ValueError):  # the explicit modes cannot be sampled
            explicit = _in_best_basis(Rewriting.unchanged(problem), max(betas))
            check_feasible(explicit.plan.hamiltonian, max(betas), "worldline", explicit.plan.sector)
            return explicit if explicit.plan.layout.sign_free else best
    return best


def least_rewriting(problem: FormProblem) -> Rewriting:
    """Keep the given basis and all modes. Environments have no sites, so they must still go."""
    if problem.environments and (found := Rewriting.integrated(problem, Basis(), keep_modes=True)):
        return _with_variances(found)
    return Rewriting.unchanged(problem)


def choose_integration(problem: FormProblem) -> Rewriting | None:
    """Take out as many modes as can go. With environments, any failure is raised."""
    if not problem.environments and 0 not in problem.hamiltonian.dims:
        return None
    turned = driving_basis(problem.hamiltonian, [e.coupling for e in problem.environments])
    if any(e.coupling.permutations for e in problem.environments):
        return Rewriting.integrated(problem, turned)
    options = [Rewriting.integrated(problem, Basis())]
    with contextlib.suppress(ValueError):  # an operator grows too large, or a charge is turned
        options += [Rewriting.integrated(problem, turned)] if turned else []
    return max(filter(None, options), key=_merit, default=None)


def record(rewriting: Rewriting, checkpoint: Checkpoint) -> None:
    checkpoint.kept = {"basis": basis_to_tree(rewriting.basis)} if rewriting.basis else {}
    checkpoint.identity |= {
        "pruned": True,
        "summed": rewriting.total is not None,
        "integrated": rewriting.integration and rewriting.modes,
        "squared": rewriting.squared,
    }


def recorded(
    problem: FormProblem, betas: list[float], checkpoint: Checkpoint, may_change: bool
) -> Rewriting:
    """Entries that an older file lacks stand for what its release did."""
    kept = checkpoint.identity
    basis = basis_from_tree(checkpoint.kept["basis"]) if checkpoint.kept else Basis()
    modes, found = kept.get("integrated"), None
    if not may_change and (basis or modes or kept.get("summed")):
        raise checkpoint.mismatch("basis")
    if modes is not None:
        found = Rewriting.integrated(problem, basis, keep_modes=not modes)
    if not found:
        found = Rewriting.unchanged(problem, kept.get("pruned", False))
        if kept.get("summed") and (total := found.summed(betas)):
            return total
        found = found.turned(basis) if basis else found
    return found.with_squares(kept.get("squared", ()))


def _in_best_basis(start: Rewriting, beta: float) -> Rewriting:
    """A mere change to a faster basis may not cost a variance."""
    best = without_sources(start, choose_basis(start, beta).rewriting, beta)
    if best is start:
        return _with_variances(start)
    best = _with_variances(best)
    cured = best.plan.layout.sign_free and not start.plan.layout.sign_free
    lost = set(_lost_variances(best)).difference(best.squared, _lost_variances(start))
    return _with_variances(start) if lost and not cured else best


def _merit(option: Rewriting) -> tuple[bool, int]:
    return option.plan.layout.sign_free, len(option.modes)


def _lost_variances(rewriting: Rewriting) -> list[int]:
    wanted = rewriting.given.measurement == Averages(thermodynamics=True)
    return rewriting.lost_variances() if wanted else []


def _with_variances(rewriting: Rewriting) -> Rewriting:
    return rewriting.with_squares(_lost_variances(rewriting))
