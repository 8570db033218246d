"""A basis in which the operands of `Correlations` are diagonal, so that they need no sources."""

from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.backends.pmr.bases.mode_axes import driving_basis
from pmrqmc_core.backends.pmr.planning.feasibility import check_feasible
from pmrqmc_core.backends.pmr.planning.plan import Plan, make_plan
from pmrqmc_core.backends.pmr.planning.problem import Problem
from pmrqmc_core.backends.pmr.rewriting.basis_choice import in_basis
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.form.form import Form


def has_fast_moves(sampler: WorldlineSampler) -> bool:
    """Whether the seam worm is needed neither to move nor to measure."""
    covered = sampler.mix.covered
    fast = covered.everything or covered.cycles or (covered.singles and covered.states)
    return fast and not sampler.mix.measures("seam")


def operand_basis(given: Problem, chosen: Plan, beta: float) -> tuple[Basis, Plan] | None:
    """Return one if the ``chosen`` plan needs sources, and it has fast moves and no sign problem.

    Sources visit one pair of operands at a time, where a closed walk gives all pairs.
    """
    if not chosen.pairing or not WorldlineSampler(chosen, beta).mix.measures("seam"):
        return None
    basis = driving_basis(Form(given.hamiltonian.dims, 0j, (), ()), given.operands)
    if not basis:
        return None
    try:
        plan = make_plan(in_basis(given, basis))
        check_feasible(plan.hamiltonian, beta, "worldline", plan.sector)
    except ValueError:  # an operator grows too large, or a charge is no longer diagonal
        return None
    good = plan.layout.sign_free and has_fast_moves(WorldlineSampler(plan, beta))
    return (basis, plan) if good else None
