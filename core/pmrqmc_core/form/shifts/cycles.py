"""Multisets of permutations whose product is the identity.

They solve the Diophantine system Σⱼ aⱼ shiftⱼ(site) + dim(site) k(site) = 0, in which a boson has
dim 0. Of a permutation and its inverse only the first is an unknown; the other is its negative.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

from pmrqmc_core.form.form import Form, Shifts
from pmrqmc_core.form.shifts.hermite import Lattice, Vector, centred
from pmrqmc_core.form.states import forward_permutations
from pmrqmc_core.limits import MAX_WALK_LENGTH

Cycle = tuple[int, ...]
_Power = tuple[int, int]
"""A permutation, and ±1."""
_Known = tuple[Shifts, _Power]

_BRANCHES = 24
"""Permutations tried at each step towards a cycle of four. More are slow; fewer miss some."""
_PASSES = 6
"""How often a permutation is put off to find it a short cycle. More are slow; fewer miss some."""
_SEARCH_WORK, _SEARCH_WORK_EACH = 500_000, 100
"""Shifts that the searches may try, plus some per permutation. Fewer leave longer cycles."""
_SHORTENING_WORK = 2_000_000
"""Entries compared to shorten cycles. More are slow; fewer leave long ones, seldom accepted."""


def fundamental_cycles(form: Form, strict: bool = False) -> list[Cycle]:
    """Return short cycles that, with inverse pairs and trivial cycles, generate every cycle.

    Irregular boson models can have cycles far too long to list, or to occur in a walk. Those are
    left out, or with ``strict`` raise ValueError.
    """
    orders = [permutation_order(part.shifts, form.dims) for part in form.permutations]
    inverses = [form.index.get(form.inverse(part.shifts)) for part in form.permutations]
    relations = _relations(form, orders)
    _shorten(relations, orders)
    listed = [relation for relation in relations if _length(relation) <= MAX_WALK_LENGTH]
    if strict and len(listed) < len(relations):
        raise ValueError(
            f"a fundamental cycle of H stays longer than the limit of {MAX_WALK_LENGTH:,} "
            "permutations. Pass cutoff=, which bounds the power of each permutation."
        )
    cycles = {_multiset(relation, orders, inverses) for relation in listed}
    return sorted(cycles - {()}, key=lambda cycle: (len(cycle), cycle))


def _relations(form: Form, orders: Sequence[int]) -> list[Vector]:
    """Return a basis of the solutions.

    A permutation that is a product of earlier ones adds nothing to the lattice, and any such
    product serves as its relation. Putting it off often finds one of two or three factors.
    """
    moduli = dict(enumerate(form.dims)) | {~j: order for j, order in enumerate(orders)}
    lattice, earlier = Lattice(moduli), _Earlier(form)
    relations: list[Vector] = []
    waiting = [j for j, _ in forward_permutations(form)]
    for attempt in range(_PASSES + 1):
        left = []
        for j in waiting:
            shifts = form.permutations[j].shifts
            if (relation := earlier.cancel(shifts)) is not None:
                relations.append(_added(relation, 1, {j: 1}, orders))
            elif (
                attempt < _PASSES and not (attempt and j == waiting[0]) and dict(shifts) in lattice
            ):
                left.append(j)
                continue
            else:
                record = lattice.add(dict(shifts) | {~j: 1}, as_is=True)
                relations.append({~k: a for k, a in record.items()})
            earlier.add(j, shifts)
        waiting = left
    return [relation for relation in relations if relation]


def trivial_cycles(form: Form) -> list[Cycle]:
    """Return each permutation of finite order, repeated until it gives the identity."""
    orders = (permutation_order(part.shifts, form.dims) for part in form.permutations)
    return [(j,) * order for j, order in enumerate(orders) if order]


def permutation_order(shifts: Shifts, dims: Sequence[int]) -> int:
    """Return the order of a permutation, or 0 if it is infinite."""
    return math.lcm(*(dims[site] // math.gcd(dims[site], shift) for site, shift in shifts))


class _Earlier:
    """The permutations seen so far, and their inverses."""

    def __init__(self, form: Form) -> None:
        self._form = form
        self._undoing: dict[Shifts, _Power] = {}
        self._movers: defaultdict[int, list[_Known]] = defaultdict(list)
        self._alike: defaultdict[tuple[int, ...], list[_Known]] = defaultdict(list)
        self._work = _SEARCH_WORK + _SEARCH_WORK_EACH * len(form.permutations)

    def add(self, j: int, shifts: Shifts) -> None:
        inverse = self._form.inverse(shifts)
        for own, sign in {inverse: -1, shifts: 1}.items():
            self._undoing[own] = (j, -sign)
            self._alike[tuple(dict(own))].append((own, (j, sign)))
            for site, _ in own:
                self._movers[site].append((own, (j, sign)))

    def cancel(self, shifts: Shifts) -> Vector | None:
        """Return the powers of two or three permutations that undo ``shifts``, if some do.

        Those on the same sites come first, since one product of spin operators gives many.
        """
        alike = self._alike[tuple(dict(shifts))][-_BRANCHES:]
        found = self._search(shifts, 3, alike)
        if self._work > 0:
            found = self._search(shifts, 2) or found or self._search(shifts, 3)
        powers: Counter[int] = Counter()
        for j, sign in found:
            powers[j] += sign
        return dict(powers) if found else None

    def _search(
        self, shifts: Shifts, length: int, among: list[_Known] | None = None, first: bool = True
    ) -> list[_Power]:
        if shifts in self._undoing:
            return [self._undoing[shifts]]
        if length == 1 or not shifts:
            return []
        options = among
        if options is None:
            movers = min([self._movers[site] for site, _ in shifts], key=len)
            options = movers[: _BRANCHES**2 if first and length == 2 else _BRANCHES]
        for other, power in options:
            self._work -= len(other)
            if found := self._search(self._product(shifts, other), length - 1, among, False):
                return [*found, power]
        return []

    def _product(self, first: Shifts, second: Shifts) -> Shifts:
        dims, total = self._form.dims, dict(first)
        for site, shift in second:
            shift += total.pop(site, 0)
            if shift := shift % dims[site] if dims[site] else shift:
                total[site] = shift
        return tuple(sorted(total.items()))


def _added(first: Vector, sign: int, second: Vector, orders: Sequence[int]) -> Vector:
    total = {
        j: centred(first.get(j, 0) + sign * second.get(j, 0), orders[j]) for j in first | second
    }
    return {j: power for j, power in total.items() if power}


def _length(relation: Vector) -> int:
    return sum(map(abs, relation.values()))


def _shorten(relations: list[Vector], orders: Sequence[int]) -> None:
    """Add cycles to one another for as long as that makes one shorter, within a bound on work."""
    users: defaultdict[int, set[int]] = defaultdict(set)
    for k, relation in enumerate(relations):
        for j in relation:
            users[j].add(k)
    work, improved = 0, True
    while improved:
        improved = False
        for k in sorted(range(len(relations)), key=lambda k: _length(relations[k])):
            if _length(relations[k]) <= 4:
                continue
            for other in sorted(set().union(*(users[j] for j in relations[k])) - {k}):
                work += len(relations[other])
                if work > _SHORTENING_WORK:
                    return
                if times := _best_multiple(relations[k], relations[other], orders):
                    shorter = _added(relations[k], times, relations[other], orders)
                    work += len(shorter)
                    for j in relations[k].keys() ^ shorter.keys():
                        users[j] ^= {k}
                    relations[k], improved = shorter, True


def _best_multiple(relation: Vector, other: Vector, orders: Sequence[int]) -> int:
    """Return the multiple of ``other`` that most shortens a relation; 0 if none does."""
    shared = relation.keys() & other.keys()
    best, least = 0, sum([abs(relation[j]) for j in shared])
    if len(other) - len(shared) >= least:
        return 0
    ratios = {-(relation[j] // other[j]) for j in shared}
    for times in sorted((ratios | {-1, 1}) - {0}):
        length = sum(
            abs(centred(relation.get(j, 0) + times * power, orders[j]))
            for j, power in other.items()
        )
        if length < least:
            best, least = times, length
    return best


def _multiset(relation: Vector, orders: Sequence[int], inverses: Sequence[int | None]) -> Cycle:
    """Spell a relation with positive powers; it is empty if that needs an inverse that H lacks."""
    for sign in (1, -1):
        cycle: list[int] = []
        for j, power in relation.items():
            power, inverse = sign * power, inverses[j]
            if power > 0:
                cycle += [j] * power
            elif inverse is not None:
                cycle += [inverse] * -power
            elif orders[j]:
                cycle += [j] * (power % orders[j])
            else:
                break
        else:
            return tuple(sorted(cycle))
    return ()
