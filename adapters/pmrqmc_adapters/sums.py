"""An immutable sum of terms that grows in constant time per term."""

import threading
from collections.abc import Iterable
from itertools import chain, islice
from typing import Any

from pmrqmc_adapters.algebra import MAX_TERMS, Item, merged
from pmrqmc_adapters.couplings import Couplings
from pmrqmc_adapters.sites import Dims, check_same_sizes

LONG = 20_000
"""From so many terms on, a sum keeps further couplings in arrays. A shorter one gains nothing."""
_lock = threading.RLock()
_NONE = Couplings()


class Sum:
    """Terms, and the dimension of every site that was named, even if its terms have cancelled.

    A sum sees only a prefix of its list, its couplings and its dict. The newest sum on them may
    therefore append in place without changing older ones, and any other copies its prefix first.
    """

    __slots__ = ("_coupled", "_couplings", "_dims", "_items", "_length", "_merged", "_sites")

    def __init__(self, items: list[Item], dims: Dims, merged: int | None = None) -> None:
        """Take over ``items``, of which the first ``merged`` (default: all) are distinct."""
        self._items, self._dims = items, dims
        self._length, self._sites = len(items), len(dims)
        self._merged = len(items) if merged is None else merged
        self._couplings, self._coupled = _NONE, 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Sum, (self.items(), self.dims())

    def dims(self) -> Dims:
        """Return a new dict of the sites' dimensions."""
        with _lock:
            if len(self._dims) == self._sites:
                return self._dims.copy()
            return dict(islice(self._dims.items(), self._sites))

    def items(self) -> list[Item]:
        """Return a new list of the terms, with like terms added."""
        with _lock:
            items, couplings, count = self.split()
            return merged(chain(items, couplings.items(count))) if count else items

    def split(self) -> tuple[list[Item], Couplings, int]:
        """Return the terms that are in no array, and the couplings, unmerged, with their number."""
        with _lock:
            if self._merged < self._length:
                self._items, self._dims = merged(self._items[: self._length]), self.dims()
                self._length = self._merged = len(self._items)
            return self._items[: self._length], self._couplings, self._coupled

    def sole(self) -> tuple[Item, Dims] | None:
        """Return its term and its sites, if it plainly has just one term."""
        with _lock:
            is_sole = self._length == 1 and not self._coupled
            return (self._items[0], self.dims()) if is_sole else None

    def scaled(self, number: complex) -> "Sum":
        items, couplings, count = self.split() if number else ([], _NONE, 0)
        new = Sum([(key, value * number) for key, value in items], self.dims())
        if count:
            new._couplings, new._coupled = couplings.scaled(count, number), count
        return new

    def __add__(self, other: "Sum") -> "Sum":
        with _lock:
            if other._size() > self._size():
                self, other = other, self
            items = chain(other._items[: other._length], other._couplings.items(other._coupled))
            return self.extended(items, other.dims())

    def extended(self, terms: Iterable[Item], more_dims: Dims) -> "Sum":
        """Return the sum with some more terms, on these sites."""
        with _lock:
            items, dims, couplings, count = self._items, self._dims, self._couplings, self._coupled
            if len(items) > self._length or len(dims) > self._sites:
                items, dims = items[: self._length], self.dims()
            if not more_dims.items() <= dims.items():
                check_same_sizes(dims, more_dims)
                dims.update(more_dims)
            if not count and len(items) < LONG:
                items += terms
            else:
                if not count or len(couplings) > count:
                    couplings = couplings.scaled(count, 1) if count else Couplings()
                for item in terms:
                    if couplings.take(item):
                        count += 1
                    else:
                        items.append(item)
            total = Sum(items, dims, self._merged)
            if count and not self._coupled:  # Like terms must all be in one place.
                total = Sum([item for item in items if not couplings.take(item)], dims.copy(), 0)
                count = len(couplings)
            if count:
                total._couplings, total._coupled = couplings, count
                if count > MAX_TERMS:  # This raises, unless many of them are alike.
                    return Sum(total.items(), total.dims())
            # Merging at each doubling keeps the cost linear and H = H + H from filling memory.
            if total._length > 2 * total._merged + 1000:
                total.split()
            return total

    def _size(self) -> int:
        return self._length + self._coupled + self._sites
