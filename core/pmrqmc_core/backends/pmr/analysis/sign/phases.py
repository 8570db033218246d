"""One-site phases that make every amplitude of H negative.

With U = Πᵢ exp(iθᵢ(zᵢ)), each nonzero amplitude d from z to z′ asks for
arg d + Σᵢ θᵢ(z′ᵢ) − θᵢ(zᵢ) ≡ π. We set θᵢ(0) = 0, and θᵢ(n) = n θᵢ(1) on a boson mode.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.backends.pmr.analysis.sign.congruences import (
    ANGLE,
    HALF_TURN,
    Congruences,
    angle_of,
)
from pmrqmc_core.form.form import Form
from pmrqmc_core.form.shifts.hermite import Vector
from pmrqmc_core.form.states import forward_permutations, table_key

_WORK, _WORK_PER_PERMUTATION = 1_000_000, 200
"""Work allowed for the equations, plus some per permutation. More is slow; less misses gauges."""


class _Equation(NamedTuple):
    """An equation within one table, with unknowns given as (axis, level − 1, coefficient)."""

    unknowns: list[tuple[int, int, int]]
    angle: int


class Phases(NamedTuple):
    """Site i has θ(z) = ``angles[kinds[i]][z]``. A boson mode lists only θ(0) and θ(1)."""

    kinds: list[int]
    angles: list[NDArray[np.int64]]


def fit_phases(h: Form) -> Phases:
    """Return the phases, or raise FrustratedError. Strings are not looked at."""
    starts = [0, *itertools.accumulate(dim - 1 if dim else 1 for dim in h.dims)]
    system = Congruences({}, _WORK + _WORK_PER_PERMUTATION * len(h.permutations))
    known: dict[object, list[_Equation]] = {}
    seen: set[tuple[tuple[int, int], ...]] = set()
    for j, part in forward_permutations(h):
        shifts = dict(part.shifts)
        for term in part.terms:
            total = {starts[site]: shift for site, shift in part.shifts if not h.dims[site]}
            angle, differences = HALF_TURN, []
            for sites, table in term.blocks:
                own = tuple([shifts.get(site, 0) for site in sites])
                if (key := (table_key(table), own)) not in known:
                    known[key] = _table_equations(table, own, j)
                first, *others = known[key]
                angle += first.angle
                for axis, level, a in first.unknowns:
                    total[starts[sites[axis]] + level] = a
                for unknowns, value in others:
                    pairs = [(starts[sites[axis]] + level, a) for axis, level, a in unknowns]
                    if (equation := (*pairs, (ANGLE, value))) not in seen:
                        seen.add(equation)
                        differences.append(equation)
            system.require(total | {ANGLE: angle}, j)
            for equation in differences:
                system.require(dict(equation), j)
    angles = system.solve()
    found = [(0, *[angles.get(k, 0) for k in range(*ends)]) for ends in itertools.pairwise(starts)]
    distinct: dict[tuple[int, ...], int] = {}
    kinds = [distinct.setdefault(own, len(distinct)) for own in found]
    return Phases(kinds, [np.array(own, np.int64) for own in distinct])


def _table_equations(
    table: NDArray[np.complex128], shifts: tuple[int, ...], permutation: int
) -> list[_Equation]:
    """Return the phase of one entry, then the equations that give all others the same phase."""
    width = max(table.shape, default=1)

    def phase(entry: tuple[int, ...]) -> Counter[int]:
        vector = Counter({ANGLE: -angle_of(complex(table[entry]))})
        for axis, (level, shift, dim) in enumerate(zip(entry, shifts, table.shape, strict=True)):
            for own, sign in ((level, -1), ((level + shift) % dim, 1)):
                if own:
                    vector[axis * width + own - 1] += sign
        return vector

    def placed(vector: Vector) -> _Equation:
        unknowns = [(*divmod(key, width), a) for key, a in vector.items() if a and key != ANGLE]
        return _Equation(sorted(unknowns), vector.get(ANGLE, 0))

    entries = _telling_entries(table)
    first, system = phase(next(entries)), Congruences({}, _WORK)
    for entry in entries:
        difference = phase(entry)
        difference.subtract(first)
        system.require(difference, permutation)
    return [placed(first), *map(placed, system.equations)]


def _telling_entries(table: NDArray[np.complex128]) -> Iterator[tuple[int, ...]]:
    """Yield nonzero entries whose equations imply those of the rest, if a solution exists.

    Where the nonzero entries fill a box, the lines through one of them are enough.
    """
    entries = np.argwhere(table).tolist()
    if len(entries) == math.prod(len(set(levels)) for levels in zip(*entries, strict=True)):
        away = np.count_nonzero(np.array(entries) != entries[0], axis=1)
        entries = list(itertools.compress(entries, away <= 1))
    return map(tuple, entries)
