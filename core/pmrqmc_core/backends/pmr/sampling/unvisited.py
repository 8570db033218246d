"""Which values lack a part that open walks should have measured."""

from collections import defaultdict
from collections.abc import Collection

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.compiled.jit import Longs

_LARGER = 10.0
"""How far a part that a histogram missed may outweigh its others: false alarms, against misses."""
_NEGLIGIBLE = 1e-6
"""The share of the amplitudes that any missed parts may hold: the same trade."""


def unvisited_values(plan: Plan, visits: Longs, pooled: Collection[int]) -> list[int]:
    """Return the values with a missing part; a response counts as one, after the observables.

    The ``pooled`` parts are entries of one histogram, with equal weights. One that was never hit
    is rarer than those that were, so it is within their error unless its amplitude is far larger.
    """
    first = len(plan.hamiltonian.permutations)
    owners = [probe.value for probe in plan.probes] + [len(plan.diagonals)] * len(plan.tails)
    seen: defaultdict[int, list[int]] = defaultdict(list)
    missed: defaultdict[int, list[int]] = defaultdict(list)
    for op, value in enumerate(owners, first):
        if visits[op] >= 0:
            (seen if visits[op] else missed)[value].append(op)

    def amplitude(op: int) -> float:
        return sum(term.bound() for term in plan.parts[op].terms)

    def matters(seen: list[int], missed: list[int]) -> bool:
        covered = _LARGER * max((amplitude(op) for op in seen if op in pooled), default=0.0)
        lost = sum(amplitude(op) for op in missed if op not in pooled or amplitude(op) > covered)
        return lost > _NEGLIGIBLE * max(map(amplitude, seen), default=0.0)

    return sorted(value for value, ops in missed.items() if matters(seen[value], ops))
