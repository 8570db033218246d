"""Choose a sampler for a plan."""

from pmrqmc_core.backends.pmr.planning.feasibility import check_feasible
from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.planning.waves import check_phases
from pmrqmc_core.backends.pmr.sampling.sampler import Sampler
from pmrqmc_core.backends.pmr.walk.walk_sampler import WalkSampler
from pmrqmc_core.backends.pmr.worldline.model import model_of
from pmrqmc_core.backends.pmr.worldline.moves.cluster.cluster_move import ClusterMove
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.problem.measurements import Correlations

METHODS = ("auto", "worldline", "walk")
_FEW_SITES, _FEW_KINKS = 8, 10
"""A walk up to this size is short: cheap sources, against moves whose cost grows with the walk."""
_LONGER_FOR_ELEMENTS = 3
"""So many times more for a reduced state, each of whose elements would be a source of its own."""
_SMALL_SPREAD = 100
"""The most β times an energy change for a free choice: the same gain, against stiffer walks."""


def make_sampler(plan: Plan, beta: float, method: str) -> Sampler:
    """Raise ValueError if the method cannot serve the plan, or the run would pass a limit.

    The worldline sampler is the cheaper one, except for short walks with observables that it must
    insert one at a time, as sources. The walk sampler reads those off every open walk.
    """
    joint = plan.problem.joint
    if method == "walk" and plan.problem.response:
        raise ValueError(
            'method="walk" has no imaginary times, so it cannot measure a response. '
            'Use method="auto" or method="worldline".'
        )
    if method == "walk" and joint:
        raise ValueError(
            'method="walk" measures only averages, and no correlation matrix, structure factor, '
            'stiffness or snapshots. Use method="auto" or method="worldline".'
        )
    kinks, spread = check_feasible(plan.hamiltonian, beta, method, plan.sector)
    if method == "walk":
        return WalkSampler(plan, beta)
    sampler = WorldlineSampler(plan, beta)
    if isinstance(joint, Correlations) and joint.waves and sampler.mix.measures("seam"):
        check_phases(joint.waves, "the operators need sources")
    elements = bool(plan.problem.explicit)
    size = max(len(plan.hamiltonian.dims) / _FEW_SITES, kinks / _FEW_KINKS)
    short = size <= (_LONGER_FOR_ELEMENTS if elements else 1)
    timed = plan.problem.operands or plan.problem.memory
    free = method == "auto" and not timed and spread <= _SMALL_SPREAD
    sources = free and short and sampler.mix.measures("seam")
    if sources and (elements or not ClusterMove(model_of(plan), beta).fits):
        return WalkSampler(plan, beta)
    return sampler
