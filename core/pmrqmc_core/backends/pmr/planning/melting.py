"""The hottest temperature that parallel tempering needs: no energy barrier traps a chain there."""

import math
from collections import defaultdict

import numpy as np

from pmrqmc_core.backends.pmr.planning.feasibility import check_feasible
from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.form.census import census_of, term_bounds

_BARRIER = 2.0
"""β times the summed terms on one site. Less needs more temperatures; more may leave all stuck."""
_FULLEST = 200.0
"""The most quanta that heat may put into a mode. Fuller ones need large tables, and mix slowly."""


def melting_beta(plan: Plan, beta: float) -> float:
    """Return a β, at most the given one, at which every site changes its state freely."""
    h, sector, memory = plan.hamiltonian, plan.sector, plan.problem.memory
    census, bound = census_of(h), term_bounds()
    quantum: defaultdict[int, float] = defaultdict(float)
    for term, count in zip(census.kinds, np.bincount(census.kind).tolist(), strict=True):
        if term.ladders and len(term.sites) == 1:
            quantum[term.sites[0]] += count * bound(term)
    binding = memory.binding() if memory else {}
    diagonal = np.array([binding.get(s, 0.0) for s in range(len(h.dims))], float)
    diagonal += census.summed([bound(term) for term in census.kinds], len(h.dims))
    scales: list[float] = diagonal.tolist()
    for term in h.shifting_terms:
        size = bound(term)
        if len(term.ladders) == 1 and quantum[term.ladders[0].site]:
            size += size**2 / (2 * quantum[term.ladders[0].site])  # the mode is displaced
        for site in term.sites:
            scales[site] += size
    hottest = _BARRIER / max(scales) if any(scales) else math.inf
    hottest = max([hottest, *(1 / (_FULLEST * size) for size in quantum.values() if size)])
    while hottest < beta and 0 in h.dims:
        try:
            check_feasible(h, hottest, "worldline", sector)
            break
        except ValueError:
            hottest *= 2
    return min(hottest, beta)
