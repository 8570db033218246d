"""Moves that rewrite the last ops of a walk and keep both of its ends.

Block swaps bring any stretch of the walk to the end. Like every move, each of these fills in
``chain.proposal`` and returns whether there is anything to decide.
"""

from pmrqmc_core.backends.pmr.sampling.tables import shifted
from pmrqmc_core.backends.pmr.walk.draws import chance, draw_op, draw_reach, heavy_tailed, pick
from pmrqmc_core.backends.pmr.walk.walker import Walker, op_at, propose
from pmrqmc_core.compiled.jit import inline, kernel


@kernel
def copy_ops(chain: Walker, first: int, stop: int, place: int) -> None:
    """Copy the walk's ops first … stop − 1 into the proposal, from ``place`` on."""
    for k in range(first, stop):
        chain.proposal.ops[place + k - first] = op_at(chain, k)


@kernel
def count_others(chain: Walker, op: int, stop: int, limit: int) -> int:
    """Count back from ``stop`` to the nearest ``op``, the walk's start or ``limit``.

    Both directions of the source count as one op.
    """
    source, count = chain.tables.permutations, 0
    while count < min(limit, stop) and min(op_at(chain, stop - 1 - count), source) != op:
        count += 1
    chain.run.work += 5 + count
    return count


@kernel
def propose_insertion(chain: Walker, op: int, reach: int) -> bool:
    """Put ``op`` at any of the n places within reach that follow its last copy; the bias is n."""
    q = chain.walk.q
    places = 1 + count_others(chain, op, q, reach)
    depth = pick(chain.run.rng, places)
    chain.proposal.ops[0] = op
    copy_ops(chain, q - depth, q, 1)
    return propose(chain, depth, depth + 1, float(places))


@kernel
def propose_removal(chain: Walker, op: int, stop: int, reach: int) -> bool:
    """Undo `propose_insertion` on the first ``stop`` ops, and drop the rest; the bias is 1/n."""
    depth = count_others(chain, op, stop, reach + 1)
    if depth == min(reach + 1, stop):
        return False
    places = 1 + depth + count_others(chain, op, stop - depth - 1, reach - depth)
    copy_ops(chain, stop - depth, stop, 0)
    return propose(chain, chain.walk.q - stop + depth + 1, depth, 1 / places)


@inline
def local_swap(chain: Walker) -> bool:
    """Swap the last op with the one before it, or carry it over several, either way. Bias 1."""
    q, rng = chain.walk.q, chain.run.rng
    size = 1 + heavy_tailed(rng)
    if size > q:
        return False
    split = q - 1 if chance(rng) < 0.5 else q - size + 1
    copy_ops(chain, split, q, 0)
    copy_ops(chain, q - size, split, q - split)
    return propose(chain, size, size, 1.0)


@inline
def pair(chain: Walker) -> bool:
    """Insert an op and append its inverse, with bias n / p(op), or undo that."""
    guide, proposal, q = chain.guide, chain.proposal, chain.walk.q
    reach = draw_reach(chain)
    if chance(chain.run.rng) < 0.5:
        op = draw_op(chain)
        propose_insertion(chain, op, reach)
        proposal.ops[proposal.count] = guide.inverse[op]
        proposal.count += 1
        proposal.bias /= guide.chance[op]
        return True
    if q < 2:
        return False
    op = guide.inverse[op_at(chain, q - 1)]
    if op >= chain.tables.permutations or not propose_removal(chain, op, q - 1, reach):
        return False
    proposal.bias *= guide.chance[op]
    return True


@kernel
def _loop_start(chain: Walker, stop: int, loops: int, first: int) -> int:
    """Return the place of the ``loops``-th visit to z_stop from the end, or −1 past ``first``."""
    drawn, differing, k = chain.drawn, 0, stop
    while loops and k > first:
        k -= 1
        op = op_at(chain, k)
        for leg in range(chain.leg_start[op], chain.leg_stop[op]):
            site = chain.leg_site[leg]
            shift = shifted(drawn[site], chain.leg_shift[leg], chain.tables.dims[site])
            differing += (shift != 0) - (drawn[site] != 0)
            drawn[site] = shift
        loops -= differing == 0
    for site in range(len(drawn)):
        drawn[site] = 0
    chain.run.work += 10 + len(drawn) // 8 + 6 * (stop - k)
    return -1 if loops else k


@inline
def loop_reversal(chain: Walker) -> bool:
    """Walk the last loop, or the last few, backwards. Bias 1."""
    q = chain.walk.q
    start = _loop_start(chain, q, heavy_tailed(chain.run.rng), max(q - 2 - draw_reach(chain), 0))
    if start < 0:
        return False
    for k in range(q - start):
        chain.proposal.ops[k] = chain.guide.inverse[op_at(chain, q - 1 - k)]
    return propose(chain, q - start, q - start, 1.0)


@inline
def loop_exchange(chain: Walker) -> bool:
    """Exchange the last loop with an earlier one through the same state. Bias 1."""
    q = chain.walk.q
    first = max(q - 4 - draw_reach(chain), 0)
    last = _loop_start(chain, q, 1, first)
    if last < 0:
        return False
    between = _loop_start(chain, last, heavy_tailed(chain.run.rng) - 1, first)
    start = _loop_start(chain, between, 1, first) if between >= 0 else -1
    if start < 0:
        return False
    copy_ops(chain, last, q, 0)
    copy_ops(chain, between, last, q - last)
    copy_ops(chain, start, between, q - between)
    return propose(chain, q - start, q - start, 1.0)
