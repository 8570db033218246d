"""The doubts that open walks leave: parts that none has measured, and walks that were undone."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.compiled.jit import Longs
from pmrqmc_core.problem.measurements import Correlations, Response
from pmrqmc_core.statistics.doubts import Doubt

UNVISITED = Doubt(
    "open walks that measure {names} were never visited, or too seldom to know their mean. Some "
    "off-diagonal part may be missing, and the error bar cannot show it. It may just be tiny. "
    "{mend}.",
    scarce=True,
)
DROPPED = Doubt(
    "some open walks would not close and were taken back, which may have biased {names}; "
    "stats['dropped sweeps'] counts them. Try the other method, or a basis in which the "
    "observables are diagonal."
)
MOST_DROPPED = 0.05
"""If a larger share of the sweeps is taken back, a move may be stuck."""
_LARGER = 10.0
"""A part that a histogram missed may outweigh its others so far, and stay within their error."""
_NEGLIGIBLE = 1e-6
"""Missed parts that hold less than this share of the amplitudes raise no doubt."""


def unvisited_values(plan: Plan, visits: Longs, pooled: Collection[int]) -> list[int]:
    """Return the requested values that have a part which no open walk has measured."""
    measurement, owners = plan.problem.measurement, _unvisited_owners(plan, visits, pooled)
    if isinstance(measurement, Response):  # Its open walks serve all of its entries.
        return list(range(measurement.size)) if len(plan.diagonals) in owners else []
    if not (owners and plan.pairing and isinstance(measurement, Correlations)):
        return owners
    missed = np.flatnonzero(visits[plan.first_tail :] == 0)
    rows = np.isin(np.arange(measurement.rows), np.array(plan.pairing.owners)[missed])
    entries = True if measurement.waves else np.repeat(rows, measurement.columns)
    return np.flatnonzero(np.tile(plan.pairing.opened & entries, len(measurement.taus))).tolist()


def _unvisited_owners(plan: Plan, visits: Longs, pooled: Collection[int]) -> list[int]:
    """Return the observables with a missing part. All tails count as one more, after them.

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
