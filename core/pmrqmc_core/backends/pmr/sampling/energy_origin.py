"""Where energies are measured from, if a huge term of H is frozen.

The specific heat is a difference of ⟨H²⟩ and ⟨H⟩². Beside a pinning field of 10⁷, both are 10¹⁴,
and the difference would be lost to rounding.
"""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.sampler import PMRSampler
from pmrqmc_core.form.census import of_each_kind
from pmrqmc_core.running.sampler import Order
from pmrqmc_core.statistics.columns import ENERGY, SIGN

_HUGE = 1e3
"""β times a term from which a trial finds the origin. Below it, at most six digits are lost."""
_CHAINS, _SWEEPS = 4, 64
"""Of that trial. One chain of each kind of start, long enough to fall into the frozen state."""


def energy_origin(sampler: PMRSampler, seeds: np.random.SeedSequence) -> float:
    """Return roughly ⟨H⟩ without its constant, or 0 if that is near enough."""
    terms = of_each_kind(sampler.plan.hamiltonian.diagonal)
    patterns = {tuple(id(block.table) for block in term.blocks): term for term in terms}
    largest = max((term._replace(ladders=()).bound() for term in patterns.values()), default=0.0)
    if sampler.beta * largest < _HUGE:
        return 0.0
    found = []
    for chain, seed in enumerate(seeds.spawn(_CHAINS)):
        step = sampler.advance(sampler.start(seed, chain), Order(_SWEEPS, 1, True, 1e8))
        assert step
        found += [row[ENERGY] / row[SIGN] for row in step.bins[-4:] if row[SIGN]]
    return float(min(found, default=0.0))
