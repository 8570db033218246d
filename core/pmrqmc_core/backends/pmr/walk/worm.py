"""The worm: open walks, which carry the extra weight g, and the moves that open and close them."""

import math

from pmrqmc_core.backends.pmr.sampling.lookup import find
from pmrqmc_core.backends.pmr.sampling.tables import shift_hash, shifted
from pmrqmc_core.backends.pmr.walk.draws import chance, draw_op, draw_reach, draw_source, pick
from pmrqmc_core.backends.pmr.walk.tail_moves import propose_insertion, propose_removal
from pmrqmc_core.backends.pmr.walk.walker import Walker, is_closed, op_at
from pmrqmc_core.compiled.jit import inline, kernel

_CLOSE, _LINK, _TOUCH, _ANY = 0.25, 2.0, 0.7, 0.05
"""Odds of proposing the op that closes the walk, one on a route, one on an open site, or any. More
closing makes worms too short to mix, and less leaves them open for long."""


@inline
def penalty_class(chain: Walker) -> int:
    """Return the index of the walk in ``Tuning.penalty``."""
    return 2 * chain.gap.distance + chain.walk.has_source


@kernel
def locate(chain: Walker) -> None:
    """Look up the gap: the op that closes it, its stage, and its weight g."""
    gap, stages = chain.gap, chain.guide.stages
    gap.closer = find(chain.guide.closers, gap.key)
    low, high = 0, len(stages.key)
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if stages.key[middle] <= gap.key else (low, middle)
    gap.index = low if stages.key[low] == gap.key and not chain.walk.has_source else -1
    gap.log_weight = chain.tuning.penalty[penalty_class(chain)]
    if gap.index > 0:
        gap.log_weight = chain.tuning.stage_weight[stages.stage[gap.index]]


@kernel
def shift_gap(chain: Walker, op: int, sign: int) -> None:
    """Note that an op joins the walk (sign 1) or leaves it (sign −1)."""
    gap = chain.gap
    for leg in range(chain.leg_start[op], chain.leg_stop[op]):
        site = chain.leg_site[leg]
        old = gap.shift[site]
        new = gap.shift[site] = shifted(old, -sign * chain.leg_shift[leg], chain.tables.dims[site])
        gap.key ^= shift_hash(site, old) ^ shift_hash(site, new)
        if old == 0:
            gap.sites[gap.distance], gap.place[site] = site, gap.distance
            gap.distance += 1
        elif new == 0:
            gap.distance -= 1
            last = gap.sites[gap.distance]
            gap.sites[gap.place[site]], gap.place[last] = last, gap.place[site]
    if op >= chain.tables.permutations:
        chain.walk.has_source = not chain.walk.has_source
    chain.run.work += 30
    locate(chain)


@kernel
def turn(chain: Walker) -> None:
    """Read the walk backwards from now on. That conjugates w, and keeps g."""
    walk, gap = chain.walk, chain.gap
    walk.base, walk.direction = walk.base + walk.direction * walk.q, -walk.direction
    walk.tip, walk.phase = len(gap.shift) - walk.tip, walk.phase.conjugate()
    if gap.distance:
        gap.key = 0
        for k in range(gap.distance):
            site = gap.sites[k]
            gap.shift[site] = shifted(0, -gap.shift[site], chain.tables.dims[site])
            gap.key ^= shift_hash(site, gap.shift[site])
        locate(chain)


@inline
def _links(chain: Walker) -> tuple[int, int]:
    start, index = chain.guide.stages.link_start, chain.gap.index
    return (start[index], start[index + 1]) if index >= 0 else (0, 0)


@inline
def _mixture(chain: Walker) -> tuple[float, float, float, float]:
    """Return the weights of the op that closes, one on a route, one on an open site, and any."""
    gap, (first, stop) = chain.gap, _links(chain)
    close, link = _CLOSE * (gap.closer >= 0), _LINK * (stop > first)
    return (close, link, _TOUCH, _ANY) if gap.distance else (0.0, link, 0.0, 2 * _LINK)


@inline
def _draw_step(chain: Walker) -> int:
    """Return the op by which the worm tries to move z_q, or −1."""
    tables, gap, rng = chain.tables, chain.gap, chain.run.rng
    close, link, touch, other = _mixture(chain)
    choice = chance(rng) * (close + link + touch + other)
    if choice < close:
        return gap.closer
    if choice < close + link:
        first, stop = _links(chain)
        return int(chain.guide.stages.link[first + pick(rng, stop - first)])
    if choice < close + link + touch:
        site = gap.sites[pick(rng, gap.distance)]
        first, stop = tables.mover_start[site], tables.mover_start[site + 1]
        return tables.mover[first + pick(rng, stop - first)] if stop > first else -1
    return draw_op(chain)


@kernel
def _step_chance(chain: Walker, op: int) -> float:
    """Return the probability that `_draw_step` gives ``op``."""
    gap, start = chain.gap, chain.tables.mover_start
    close, link, touch, other = _mixture(chain)
    total = close * (op == gap.closer) + other * float(chain.guide.chance[op])
    first, stop = _links(chain)
    for k in range(first, stop):
        if chain.guide.stages.link[k] == op:
            total += link / (stop - first)
    chain.run.work += 10 + (stop - first) // 2
    for leg in range(chain.leg_start[op], chain.leg_stop[op]):
        site = chain.leg_site[leg]
        if gap.shift[site]:
            total += touch / (gap.distance * (start[site + 1] - start[site]))
    return total / (close + link + touch + other)


@inline
def _open_by(chain: Walker, op: int) -> None:
    """Move the gap on by ``op``, and multiply the bias by g_new / g_old."""
    proposal = chain.proposal
    proposal.left_class, proposal.left_weight = penalty_class(chain), chain.gap.log_weight
    shift_gap(chain, op, 1)
    proposal.net = op
    proposal.bias *= math.exp(chain.gap.log_weight - proposal.left_weight)


@inline
def worm(chain: Walker) -> bool:
    """Insert an op, or remove the nearest copy of its inverse.

    The bias is that of the insertion or removal, times g_new p_new(inverse) / g_old p_old(op).
    """
    op = -1 if chain.walk.projected else _draw_step(chain)
    inverse = chain.guide.inverse[op] if op >= 0 else -1
    if inverse < 0:
        return False
    reach = draw_reach(chain)
    if chance(chain.run.rng) < 0.5:
        propose_insertion(chain, op, reach)
    elif not propose_removal(chain, inverse, chain.walk.q, reach):
        return False
    forward = _step_chance(chain, op)
    _open_by(chain, op)
    chain.proposal.bias *= _step_chance(chain, inverse) / forward
    return True


@inline
def source(chain: Walker) -> bool:
    """Insert a source if there is none, and otherwise remove it.

    A worm that carries the source's shift right round the walk changes what H conserves. Walks
    with a source are weighted by the chance of drawing it, so that chance leaves the bias.
    """
    walk, op, reach = chain.walk, chain.tables.permutations, draw_reach(chain)
    if walk.has_source:
        if not propose_removal(chain, op, walk.q, reach):
            return False
        op = chain.guide.inverse[op_at(chain, walk.q - chain.proposal.cut)]
    elif walk.projected or not draw_source(chain):
        return False
    else:
        propose_insertion(chain, op, reach)
    _open_by(chain, op)
    return True


@inline
def projection(chain: Walker) -> bool:
    """Switch a closed walk between the weights |w| and |Re w|, and return whether it did.

    Walks with Re w = 0 thus stay open to the worm, and cannot cut the chain apart.
    """
    walk = chain.walk
    if is_closed(chain) and (walk.projected or chance(chain.run.rng) < abs(walk.phase.real)):
        walk.projected = not walk.projected
        return True
    return False
