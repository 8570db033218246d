"""Tune g, so that each number m of glued sites comes up in proportion to the noise that it adds.

Let Z(m) sum over all ways to glue m sites. Each matched site that is glued among m + 1 is a matched
one that is loose among m, so Z(m + 1) ⟨matched and glued⟩ₘ₊₁ = Z(m) ⟨matched and loose⟩ₘ.
"""

import math

import numpy as np

from pmrqmc_core.compiled.jit import Reals, Struct, kernel

from ...state.glue import Glue

_PRIOR_SWEEPS = 4.0
"""What the rates of m − 1 count for at m. They lead the way to unseen m, and soon fade."""
_END_SHARE = 0.25
"""The weight of each end where a sign is measured, over that of all other m together."""


class Matches(Struct):
    """For each m, running means over the warm-up."""

    visits: Reals
    loose: Reals
    glued: Reals


def no_matches(sites: int) -> Matches:
    return Matches(visits=np.zeros(sites + 1), loose=np.zeros(sites + 1), glued=np.zeros(sites + 1))


@kernel
def fit_weights(glue: Glue, seen: Matches, sweeps: int, signed: bool, exploring: bool) -> None:
    """Set g = √(1/(m + 1) + 1/(n − m + 1))/Z. ``exploring`` favours the m that were seen least."""
    sites, prior = len(glue.log_g) - 1, _PRIOR_SWEEPS / (sweeps + 1)
    loose_rate = glued_rate = 0.5
    glue.log_g[0] = 0.0
    for m in range(sites):
        loose_rate = (seen.loose[m] / (sites - m) + prior * loose_rate) / (seen.visits[m] + prior)
        glued_rate = seen.glued[m + 1] / (m + 1) + prior * glued_rate
        glued_rate /= seen.visits[m + 1] + prior
        loose_rate, glued_rate = max(loose_rate, 1e-9), max(glued_rate, 1e-9)
        glue.log_g[m + 1] = glue.log_g[m] + math.log(
            glued_rate * (m + 1) / (loose_rate * (sites - m))
        )
    for m in range(sites + 1):
        glue.log_g[m] += 0.5 * math.log(1 / (m + 1) + 1 / (sites - m + 1))
        if exploring:
            glue.log_g[m] -= math.log(seen.visits[m] + prior)
        elif signed and m in (0, sites):
            glue.log_g[m] += math.log(1 + _END_SHARE * (sites - 1))
