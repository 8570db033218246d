"""Moves that change z₀."""

from pmrqmc_core.backends.pmr.sampling.tables import function_value
from pmrqmc_core.backends.pmr.walk.decide import apply_op
from pmrqmc_core.backends.pmr.walk.draws import draw_source, heavy_tailed
from pmrqmc_core.backends.pmr.walk.tail_moves import copy_ops
from pmrqmc_core.backends.pmr.walk.walker import (
    Walker,
    copy_end,
    energy_at,
    is_closed,
    op_at,
    propose,
)
from pmrqmc_core.compiled.jit import inline


@inline
def block_swap(chain: Walker) -> bool:
    """Move the first ops of the walk to its end. Bias 1.

    The same move on the reversed walk undoes it. So the walk turns round after a rejection, and
    its end keeps travelling one way in place of diffusing.
    """
    size = heavy_tailed(chain.run.rng)
    if size > chain.walk.q:
        return False
    copy_ops(chain, 0, size, 0)
    propose(chain, 0, size, 1.0)
    chain.proposal.skip = size
    return True


@inline
def classical_update(chain: Walker) -> bool:
    """Shift one site, or a few, along the whole of a closed walk, within the sector. Bias 1."""
    proposal, q = chain.proposal, chain.walk.q
    if not is_closed(chain) or not draw_source(chain):
        return False
    copy_end(chain, proposal.z, False)
    factor, change = apply_op(chain, chain.tables.permutations)
    if factor == 0:
        return False
    for site in range(len(proposal.z)):
        proposal.start[site] = proposal.z[site]
    proposal.energies[0] = energy_at(chain.walk, 0) + change
    copy_ops(chain, 0, q, 0)
    propose(chain, q, q, 1.0)
    proposal.moved = True
    return True


@inline
def mirror(chain: Walker) -> bool:
    """Flip all sites of a closed walk. Bias 1."""
    tables, proposal, q = chain.tables, chain.proposal, chain.walk.q
    if not is_closed(chain):
        return False
    copy_end(chain, proposal.start, False)
    for site in range(len(proposal.start)):
        proposal.start[site] = tables.dims[site] - 1 - proposal.start[site]
    proposal.energies[0] = function_value(tables.energy, 0, proposal.start).real
    chain.run.work += 3 * len(tables.energy.owner)
    for k in range(q):
        proposal.ops[k] = tables.mirror[op_at(chain, k)]
    propose(chain, q, q, 1.0)
    proposal.moved = True
    return True
