"""Choose between the worldline sampler and the walk sampler."""

from pmrqmc_core.backends.pmr.planning.feasibility import check_feasible
from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.planning.waves import check_phases
from pmrqmc_core.backends.pmr.sampling.sampler import PMRSampler
from pmrqmc_core.backends.pmr.walk.walk_sampler import WalkSampler
from pmrqmc_core.backends.pmr.worldline.glued_sampler import GluedSampler
from pmrqmc_core.backends.pmr.worldline.mix import mix_of
from pmrqmc_core.backends.pmr.worldline.model import model_of
from pmrqmc_core.backends.pmr.worldline.moves.cluster.cluster_move import ClusterMove
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.problem.measurements import Correlations, ReducedState
from pmrqmc_core.statistics.known import Known

_FEW_SITES, _FEW_KINKS = 8, 10
"""A walk up to this size is short. In a longer one, each move of the walk sampler is too slow."""
_LONGER_FOR_ELEMENTS = 3
"""So many times more for a reduced state, each of whose elements would be a source of its own."""
_SMALL_SPREAD = 100
"""The most β times an energy change. Past it, the walk's divided differences are slow to find."""


def make_sampler(plan: Plan, beta: float, method: str, known: Known | None = None) -> PMRSampler:
    """Raise ValueError if the run would pass a limit."""
    kinks, spread = check_feasible(plan.hamiltonian, beta, method, plan.sector)
    if method == "walk" or (method == "auto" and _prefers_walks(plan, beta, kinks, spread)):
        return WalkSampler(plan, beta, known)
    asked = plan.problem.measurement
    if isinstance(asked, Correlations) and asked.waves and mix_of(plan, beta).measures("seam"):
        check_phases(asked.waves, "the operators need sources")
    return (GluedSampler if plan.problem.replicas else WorldlineSampler)(plan, beta, known)


def _prefers_walks(plan: Plan, beta: float, kinks: float, spread: float) -> bool:
    """The worldline sampler is the cheaper one, except for short walks with observables that it
    must insert one at a time, as sources. The walk sampler reads those off every open walk.
    """
    elements = isinstance(plan.problem.measurement, ReducedState)
    size = max(len(plan.hamiltonian.dims) / _FEW_SITES, kinks / _FEW_KINKS)
    needs_times = plan.problem.operands or plan.problem.memory
    if needs_times or spread > _SMALL_SPREAD or size > (_LONGER_FOR_ELEMENTS if elements else 1):
        return False
    sources = mix_of(plan, beta).measures("seam")
    return sources and (elements or not ClusterMove(model_of(plan), beta).fits)
