"""Integer combinations of sparse vectors, through their Hermite normal form."""

import heapq
import math
from collections.abc import Container, Mapping

Vector = dict[int, int]
"""The nonzero entries of an integer vector."""


class TooDenseError(Exception):
    """The elimination filled in, and used up the work that it was allowed."""


class Lattice:
    """The integer span of some vectors, as one row for each pivot, which is the row's top key.

    An entry with a nonzero modulus counts modulo it, as if modulus × its unit vector had been
    added. Negative keys are never pivots. They are the columns of an augmented matrix, which record
    how a row was made or hold the right-hand side of an equation.
    """

    def __init__(self, moduli: Mapping[int, int], work: float = math.inf) -> None:
        self.rows: dict[int, Vector] = {}
        self._moduli = moduli
        self.work = work

    def __contains__(self, vector: Vector) -> bool:
        return not self._tops_no_row(vector) and max(self.reduce(vector), default=-1) < 0

    def _tops_no_row(self, vector: Vector) -> bool:
        top = max(vector, default=-1)
        free = top >= 0 and top not in self.rows
        return free and centred(vector[top], self._moduli.get(top, 0)) != 0

    def add(self, vector: Vector, as_is: bool = False) -> Vector:
        """Add a vector. If that gives a relation, return the relation's augmented columns.

        Every step is unimodular, so these relations generate all relations among the vectors.
        With ``as_is``, a vector that can be a row is not reduced first, which keeps records short.
        """
        as_is = as_is and self._tops_no_row(vector)
        vector = self._centred(vector) if as_is else self.reduce(vector)
        while vector and (pivot := max(vector)) >= 0:
            row = self.rows.get(pivot) or {pivot: self._moduli.get(pivot, 0)}
            old, new = row[pivot], vector[pivot]
            if not old:
                self.rows[pivot] = vector if new > 0 else self._combine(-1, vector, 0, {})
                return {}
            divisor, x, y = _bezout(old, new)
            tail = self._combine(x, row, y, vector)
            del tail[pivot]
            tail = self._centred(tail) if as_is else self.reduce(tail)
            self.rows[pivot] = tail | {pivot: divisor}
            vector = self._centred(self._combine(old // divisor, vector, -new // divisor, row))
            vector = self.reduce(vector)
        return vector

    def reduce(self, vector: Vector) -> Vector:
        """Return the one representative of the vector's coset; it is empty for a member."""
        rows = self.rows
        vector = dict(vector)
        pending = [-key for key in vector if key in rows]
        heapq.heapify(pending)
        while pending:
            pivot = -heapq.heappop(pending)
            row = rows[pivot]
            if times := vector[pivot] // row[pivot]:
                self._spend(len(row) * (1 + (times.bit_length() >> 5)))
                for key, value in row.items():
                    if key in vector:
                        vector[key] -= times * value
                        continue
                    vector[key] = -times * value
                    if key in rows:
                        heapq.heappush(pending, -key)
        return self._centred(vector, rows)

    def _centred(self, vector: Vector, skipped: Container[int] = ()) -> Vector:
        moduli, reduced = self._moduli, {}
        for key, value in vector.items():
            if value and key in moduli and key not in skipped:
                value = centred(value, moduli[key])
            if value:
                reduced[key] = value
        return reduced

    def normalise(self) -> None:
        """Reduce each row by those below it. That is the normal form, where `reduce` is fastest."""
        for pivot in sorted(self.rows):
            row = self.rows[pivot]
            lead = row.pop(pivot)
            self.rows[pivot] = self.reduce(row) | {pivot: lead}

    def _combine(self, x: int, first: Vector, y: int, second: Vector) -> Vector:
        self._spend((len(first) + len(second)) * (1 + ((abs(x) + abs(y)).bit_length() >> 5)))
        return {key: x * first.get(key, 0) + y * second.get(key, 0) for key in first | second}

    def _spend(self, work: int) -> None:
        self.work -= work
        if self.work < 0:
            raise TooDenseError


def centred(value: int, modulus: int) -> int:
    """Return the residue in (−modulus/2, modulus/2], or the value itself if the modulus is 0."""
    if not modulus:
        return value
    value %= modulus
    return value - modulus if 2 * value > modulus else value


def _bezout(a: int, b: int) -> tuple[int, int, int]:
    """Return g = gcd(a, b), and x and y with xa + yb = g and |y| least, for a > 0."""
    divisor = math.gcd(a, b)
    y = centred(pow(b // divisor, -1, a // divisor), a // divisor)
    return divisor, (divisor - y * b) // a, y
