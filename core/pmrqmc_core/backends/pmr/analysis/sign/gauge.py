"""A diagonal change of basis that makes every amplitude of H real and ≤ 0."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.backends.pmr.analysis.sign.congruences import (
    HALF_TURN,
    TURN,
    FrustratedError,
    angle_of,
)
from pmrqmc_core.backends.pmr.analysis.sign.phases import Phases, fit_phases
from pmrqmc_core.backends.pmr.analysis.sign.reorder import fit_reordering
from pmrqmc_core.form.form import Block, Form, Permutation, Term
from pmrqmc_core.form.states import read_only, table_key

_ROUNDING = 1e-10
"""A phase within this many radians of 0 or π is rounded to it. More would erase true phases."""
_PAULI_Z = (-1, 0)
"""Stands for (−1)^z where a site otherwise has a kind of phases and a shift."""
_Table = NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class Gauge:
    """U = Πᵢ exp(iθᵢ(zᵢ)) · (−1)^(Σ_{i<k} Q_ik zᵢ z_k); see `phases` and `reorder`."""

    phases: Phases | None = None
    reordering: dict[int, int] | None = None
    done: tuple[Form, Form] | None = None
    """H, and U H U†."""

    def apply(self, form: Form) -> Form:
        """Return U form U†, with the same shifts in the same order."""
        if self.done and form is self.done[0]:
            return self.done[1]
        if self.reordering is not None:
            form = _Rephaser(form, Phases([], [])).reordered(self.reordering)
        return form if self.phases is None else _Rephaser(form, self.phases).rotated()


def stoquastic_gauge(h: Form) -> Gauge | None:
    """Return a gauge in which H is stoquastic and has no strings, if one is found."""
    with contextlib.suppress(FrustratedError):
        return find_gauge(h)
    return None


def find_gauge(h: Form) -> Gauge:
    """Return the gauge, having checked every amplitude in it, or raise FrustratedError."""
    if _first_not_negative(h) is None:
        return Gauge()
    reordering = fit_reordering(h)
    reordered = Gauge(None, reordering).apply(h)
    phases = fit_phases(reordered)
    gauged = Gauge(phases).apply(reordered)
    if (j := _first_not_negative(gauged)) is not None:
        raise FrustratedError(j)
    return Gauge(phases, reordering, (h, gauged))


def _first_not_negative(h: Form) -> int | None:
    """Find a permutation with a string, or a term that is not one table ≤ 0 times tables ≥ 0."""
    passed: set[tuple[int, bool]] = set()
    for j, part in enumerate(h.permutations):
        if part.string:
            return j
        for term in part.terms:
            for k, (_, table) in enumerate(term.blocks):
                if (key := (id(table), k == 0)) not in passed:
                    if not np.array_equal(table, np.abs(table) if k else -np.abs(table)):
                        return j
                    passed.add(key)
    return None


class _Rephaser:
    """Multiplies the tables of one form by phases, and keeps equal tables as one."""

    def __init__(self, form: Form, phases: Phases) -> None:
        self._form = form
        self._kinds, self._phases = phases
        self._made: dict[object, tuple[_Table, int]] = {}
        self._equal: dict[object, _Table] = {}

    def rotated(self) -> Form:
        """Return the form under the one-site phases."""
        dims, parts = self._form.dims, []
        for part in self._form.permutations:
            angle, turns = 0, {}
            for site, shift in part.shifts:
                if dims[site]:
                    turns[site] = (self._kinds[site], shift)
                else:
                    angle += shift * int(self._phases[self._kinds[site]][1])
            terms = tuple([self._term(term, turns, angle) for term in part.terms])
            parts.append(Permutation(part.shifts, terms, part.string))
        return replace(self._form, permutations=tuple(parts))

    def reordered(self, rows: dict[int, int]) -> Form:
        """Return the form under the quadratic signs, with strings moved into tables if they fit."""
        parts = []
        for part in self._form.permutations:
            string, flipped, pairs = part.string, 0, 0
            for site, _ in part.shifts:
                string ^= rows.get(site, 0)
                pairs += (rows.get(site, 0) & flipped).bit_count()
                flipped |= 1 << site
            common = set.intersection(*(set(term.sites) for term in part.terms))
            turns = {site: _PAULI_Z for site in common if string & 1 << site}
            terms = tuple([self._term(term, turns, pairs * HALF_TURN) for term in part.terms])
            parts.append(Permutation(part.shifts, terms, string ^ sum(1 << site for site in turns)))
        return replace(self._form, permutations=tuple(parts))

    def _term(self, term: Term, turns: dict[int, tuple[int, int]], angle: int) -> Term:
        """Rephase each block, and gather the overall phases of a product in its first block."""
        blocks = []
        for k in reversed(range(len(term.blocks))):
            sites, table = term.blocks[k]
            own, extra = tuple([turns.get(site) for site in sites]), None if k else angle % TURN
            if (key := (table_key(table), own, extra)) not in self._made:
                self._made[key] = self._table(table, own, extra)
            table, taken = self._made[key]
            angle += taken
            blocks.append(Block(sites, table))
        return Term(tuple(reversed(blocks)), term.ladders)

    def _table(
        self, table: _Table, turns: Sequence[tuple[int, int] | None], extra: int | None
    ) -> tuple[_Table, int]:
        """Return a rephased table. With no ``extra`` angle, take out its first entry's angle."""
        angles = np.full((1,) * table.ndim, (extra or 0) / TURN)
        for axis, turn in enumerate(turns):
            if turn is not None:
                change = self._change(turn).reshape((-1,) + (1,) * (table.ndim - axis - 1))
                angles = angles + change
        rotated, taken = np.asarray(table * np.exp(2j * np.pi * angles)), 0
        if extra is None:
            taken = angle_of(complex(rotated[rotated != 0][0]))
            rotated = rotated * np.exp(-2j * np.pi * taken / TURN)
        moduli = np.abs(table)
        real = np.abs(rotated.imag) <= _ROUNDING * moduli
        result = read_only(np.where(real, np.copysign(moduli, rotated.real) + 0.0, rotated))
        return self._equal.setdefault((result.shape, result.tobytes()), result), taken

    def _change(self, turn: tuple[int, int]) -> NDArray[np.float64]:
        """Return the turns that each level of a site gains."""
        if turn == _PAULI_Z:
            return np.array([0, 0.5])
        kind, shift = turn
        phases = self._phases[kind]
        return (np.roll(phases, -shift) - phases) % TURN / TURN
