"""Which shifts the walks of H can make, so that averages forbidden by conservation are exactly 0.

Shifts count here as true changes z′ − z and not modulo the dimension. On two levels that tells
raising from lowering, and so sees a conserved particle number. The changes that H makes span an
integer lattice, and an operator whose own changes all lie outside it averages to 0.
"""

import contextlib
import math
from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.form.form import Form, Permutation, Term
from pmrqmc_core.form.shifts.hermite import Lattice, TooDenseError, Vector
from pmrqmc_core.form.states import forward_permutations, table_key

_MAX_COSETS = 256
"""Pairs of cosets summed for one term. More are slow; fewer prove fewer averages to be 0."""
_WORK, _WORK_PER_VECTOR = 1_000_000, 100
"""Work allowed for the lattice, plus some per generator. Less means fewer averages proved 0."""
_Change = tuple[tuple[int, int], ...]


class Reach:
    """The integer span of the changes that H makes with nonzero amplitude, built on demand."""

    def __init__(self, h: Form) -> None:
        self._h = h
        self._patterns: dict[object, tuple[NDArray[np.complex128], list[list[int]]]] = {}
        self._known: dict[int, tuple[Permutation, set[_Change] | None]] = {}

    def __reduce__(self) -> tuple[type["Reach"], tuple[Form]]:
        """Leave out the caches, which go by the identity of objects."""
        return Reach, (self._h,)

    def allows(self, *parts: Permutation) -> bool:
        """Return False only if no walk of H undoes the product of ``parts``."""
        if len(parts) == 1 and self._is_undone_at_once(parts[0]):
            return True
        total: set[_Change] | None = {()}
        for part in parts:
            total = self._sums(total, self._known_cosets(part))
        return total is None or () in total

    def kind_of(self, part: Permutation) -> Hashable:
        """Return a key that is equal for parts which `allows` treats alike in any product."""
        cosets = self._known_cosets(part)
        return None if cosets is None else frozenset(cosets)

    def _known_cosets(self, part: Permutation) -> set[_Change] | None:
        if id(part) not in self._known:
            self._known[id(part)] = (part, None if self._lattice is None else self._cosets(part))
        return self._known[id(part)][1]

    def _is_undone_at_once(self, part: Permutation) -> bool:
        j = self._h.index.get(part.shifts)
        if j is None:
            return not part.shifts
        own = [self.changes(term, part) for term in part.terms]
        host = self._h.permutations[j]
        return any(self.changes(term, host) in own for term in host.terms)

    @cached_property
    def _lattice(self) -> Lattice | None:
        vectors = sorted(set(self.generators()))
        moduli: dict[int, int] = {}
        for (site, change), *others in vectors:
            if not others:
                moduli[site] = math.gcd(moduli.get(site, 0), change)
        # Should the true changes fill in, shifts modulo the dimensions may still be cheap.
        coarse = {s: math.gcd(dim, moduli.get(s, 0)) for s, dim in enumerate(self._h.dims)}
        for own in (moduli, coarse):
            lattice = Lattice(own, _WORK + _WORK_PER_VECTOR * len(vectors))
            with contextlib.suppress(TooDenseError):
                for vector in vectors:
                    lattice.add(dict(vector))
                lattice.normalise()
                lattice.work = math.inf
                return lattice
        return None

    def generators(self) -> Iterator[_Change]:
        """Yield one change of each term, and how each block can differ from it."""
        for _, part in forward_permutations(self._h):
            for term in part.terms:
                options = self.changes(term, part)
                yield _upright(sorted(pair for first, *_ in options for pair in first))
                for first, *others in options:
                    for other in others:
                        pairs = zip(first, other, strict=True)
                        yield _upright([(s, b - a) for (s, a), (_, b) in pairs if a != b])

    def changes(self, term: Term, part: Permutation) -> list[list[_Change]]:
        """Return the changes that each factor of a term can make."""
        shifts, dims = dict(part.shifts), self._h.dims
        options: list[list[_Change]] = [[((s, shifts[s]),)] for s in shifts if not dims[s]]
        for sites, table in term.blocks:
            own = tuple([shifts.get(site, 0) for site in sites])
            key = (table_key(table), own)
            if key not in self._patterns:
                self._patterns[key] = (table, _true_changes(table, own))
            moved = [site for site in sites if site in shifts]
            if moved:
                options.append([tuple(zip(moved, c, strict=True)) for c in self._patterns[key][1]])
        return options

    def _cosets(self, part: Permutation) -> set[_Change] | None:
        """Return the cosets of a part's changes, or None if they are too many to list."""
        found: set[_Change] = set()
        for term in part.terms:
            total: set[_Change] | None = {()}
            for changes in self.changes(term, part):
                total = self._sums(total, {self._coset(dict(change)) for change in changes})
            if total is None:
                return None
            found |= total
        return found

    def _sums(self, first: set[_Change] | None, second: set[_Change] | None) -> set[_Change] | None:
        if first is None or second is None or len(first) * len(second) > _MAX_COSETS:
            return None
        if first == {()}:
            return second
        sums = set()
        for one in first:
            for other in second:
                total = dict(one)
                for site, change in other:
                    total[site] = total.get(site, 0) + change
                sums.add(self._coset(total))
        return sums

    def _coset(self, vector: Vector) -> _Change:
        assert self._lattice is not None
        return tuple(sorted(self._lattice.reduce(vector).items()))


def _true_changes(table: NDArray[np.complex128], shifts: tuple[int, ...]) -> list[list[int]]:
    """Return the distinct z′ − z, on the shifted axes, among the nonzero entries of a table."""
    if not any(shifts):
        return []
    columns = [
        ((z + shift) % dim - z).tolist()
        for z, shift, dim in zip(np.nonzero(table), shifts, table.shape, strict=True)
        if shift
    ]
    return [list(change) for change in sorted(set(zip(*columns, strict=True)))]


def _upright(change: list[tuple[int, int]]) -> _Change:
    """Return whichever of ±change starts with a positive entry."""
    return tuple(change if change[0][1] > 0 else [(site, -value) for site, value in change])
