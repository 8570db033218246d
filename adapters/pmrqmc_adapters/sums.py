"""An immutable sum of terms that grows in constant time per term."""

import threading
from itertools import islice
from typing import Any

from pmrqmc_adapters.algebra import Item, merged
from pmrqmc_adapters.sites import Dims, check_same_sizes

_lock = threading.RLock()


class Sum:
    """Terms, and the dimension of every site that was named, even if its terms have cancelled.

    A sum sees only a prefix of its list and its dict. The newest sum on them may therefore append
    in place without changing the older ones, and any other copies its prefix first.
    """

    __slots__ = ("_dims", "_items", "_length", "_merged", "_sites")

    def __init__(self, items: list[Item], dims: Dims, merged: int | None = None) -> None:
        """Take over ``items``, of which the first ``merged`` (default: all) are distinct."""
        self._items, self._dims = items, dims
        self._length, self._sites = len(items), len(dims)
        self._merged = len(items) if merged is None else merged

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
            if self._merged < self._length:
                self._items, self._dims = merged(self._items[: self._length]), self.dims()
                self._length = self._merged = len(self._items)
            return self._items[: self._length]

    def sole(self) -> tuple[Item, Dims] | None:
        """Return its term and its sites, if it plainly has just one term.

        Couplings of all pairs multiply a million of these, so they go without the lock.
        """
        if self._length != 1:
            return None
        items, dims = self._items, self._dims.copy()
        return (items[0], dims) if items and len(dims) == self._sites else None

    def __add__(self, other: "Sum") -> "Sum":
        with _lock:
            if other._length + other._sites > self._length + self._sites:
                self, other = other, self
            items, dims = self._items, self._dims
            more_items, more_dims = other._items[: other._length], other.dims()
            if len(items) > self._length or len(dims) > self._sites:
                items, dims = items[: self._length], self.dims()
            check_same_sizes(dims, more_dims)
            items += more_items
            dims.update(more_dims)
            total = Sum(items, dims, self._merged)
            # Merging at each doubling keeps the cost linear and H = H + H from filling memory.
            if total._length > 2 * total._merged + 1000:
                total.items()
            return total
