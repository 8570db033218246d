"""What a ladder of temperatures needs from the walk sampler."""

import math

from pmrqmc_core.backends.pmr.walk.divided import fit, log_value
from pmrqmc_core.backends.pmr.walk.walker import BOOSTED, Walker, energy_at
from pmrqmc_core.compiled.program import Routine


@Routine
def weigh(chain: Walker, other: Walker) -> None:
    """The weight depends on β through β^q and the divided difference."""
    q, beta = chain.walk.q, other.run.beta
    for k in range(q + 1):
        chain.inputs[k] = -beta * energy_at(chain.walk, k)
    fit(chain.trial, chain.inputs, q + 1)
    boosted = min(q, BOOSTED)
    powers = boosted * math.log(other.coupling / chain.coupling)
    powers += (q - boosted) * math.log(beta / chain.run.beta)
    chain.run.log_ratio = powers + log_value(chain.trial) - log_value(chain.contour)
    chain.run.work += 120 + 25 * q


@Routine
def exchange(chain: Walker, other: Walker) -> None:
    """Swap the copies of the walks. The next sweep of each builds its walk from that."""
    one, two = chain.proposal, other.proposal
    for site in range(len(one.start)):
        one.start[site], two.start[site] = two.start[site], one.start[site]
    for k in range(max(chain.walk.q, other.walk.q)):
        one.ops[k], two.ops[k] = two.ops[k], one.ops[k]
    chain.walk.q, other.walk.q = other.walk.q, chain.walk.q
    chain.loaded_beta = other.loaded_beta = -1.0
