"""Cycle completion with gaps: replace half of a cycle by the inverse of its other half."""

from pmrqmc_core.backends.pmr.walk.draws import chance, pick
from pmrqmc_core.backends.pmr.walk.walker import Walker, op_at, propose
from pmrqmc_core.compiled.jit import Ints, inline, kernel

_ANOTHER_GAP = 0.5
"""The chance to skip one more op. More reaches more cycles, but is slower and accepted less."""


@kernel
def _sort(ops: Ints, count: int) -> float:
    """Sort the first ``count`` ops, and return how many distinct orders they have."""
    orders = 1.0
    for k in range(count):
        op, place, copies = ops[k], k, 1
        while place and ops[place - 1] >= op:
            copies += ops[place - 1] == op
            ops[place] = ops[place - 1]
            place -= 1
        ops[place] = op
        orders *= (k + 1) / copies
    return orders


@kernel
def _matches(chain: Walker, size: int) -> tuple[int, int]:
    """Count the cycles of which the sorted ``chain.picked`` is half, and draw one of them."""
    cycles, picked = chain.guide.cycles, chain.picked
    count, chosen = 0, -1
    for k in range(cycles.member_start[picked[0]], cycles.member_start[picked[0] + 1]):
        cycle = cycles.member[k]
        first, stop = cycles.op_start[cycle], cycles.op_start[cycle + 1]
        chain.run.work += 5
        if abs(stop - first - 2 * size) > 1:
            continue
        found = 0
        for place in range(first, stop):
            found += found < size and cycles.op[place] == picked[found]
        if found == size:
            count += 1
            chosen = cycle if pick(chain.run.rng, count) == 0 else chosen
    return count, chosen


@inline
def _take_half(chain: Walker, size: int, gaps: int) -> None:
    """Split the last ops at random: ``size`` to ``picked``, and the gaps to the proposal."""
    taken, q = 0, chain.walk.q
    for k in range(size + gaps):
        op = op_at(chain, q - size - gaps + k)
        if pick(chain.run.rng, size + gaps - k) < size - taken:
            chain.picked[taken] = op
            taken += 1
        else:
            chain.proposal.ops[k - taken] = op


@inline
def _pick_other_half(chain: Walker, cycle: int, size: int) -> int:
    """Replace ``picked`` by the inverse of the rest of the cycle, and return its length."""
    cycles, picked = chain.guide.cycles, chain.picked
    found = rest = 0
    for place in range(cycles.op_start[cycle], cycles.op_start[cycle + 1]):
        if found < size and cycles.op[place] == picked[found]:
            found += 1
        else:
            picked[size + rest] = chain.guide.inverse[cycles.op[place]]
            rest += 1
    for k in range(rest):
        picked[k] = picked[size + k]
    return rest


@inline
def cycle_completion(chain: Walker) -> bool:
    """Replace r of the last r + u ops by r′ others, shuffled in among the u gaps.

    The bias is p(r′)/p(r) · n_c/n_c′ · (r′!/Π s′ᵢ!) / (r!/Π sᵢ!). Here n_c counts the cycles that
    the old ops are half of, and sᵢ their multiplicities. The list holds the inverse of each
    cycle, so that the reverse move completes that inverse.
    """
    cycles, rng, ops = chain.guide.cycles, chain.run.rng, chain.proposal.ops
    size, gaps = cycles.halves[pick(rng, len(cycles.halves))], 0
    while chance(rng) < _ANOTHER_GAP:
        gaps += 1
    if size + gaps > chain.walk.q:
        return False
    chain.run.work += 30 + size * (15 + size // 4)
    _take_half(chain, size, gaps)
    orders = _sort(chain.picked, size)
    count, cycle = _matches(chain, size)
    if count == 0:
        return False
    rest = _pick_other_half(chain, cycle, size)
    bias = _sort(chain.picked, rest) / orders * cycles.half_count[rest] / cycles.half_count[size]
    bias *= count / _matches(chain, rest)[0]
    for k in range(rest):
        place = pick(rng, gaps + k + 1)
        for later in range(gaps + k, place, -1):
            ops[later] = ops[later - 1]
        ops[place] = chain.picked[k]
    return propose(chain, size + gaps, rest + gaps, bias)
