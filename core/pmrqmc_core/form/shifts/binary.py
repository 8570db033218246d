"""Linear algebra modulo 2, on bit masks of sites."""

from collections.abc import Iterable

_MOST_ELIMINATIONS = 500_000
"""More would delay the first sweep."""


class BinarySpan:
    """The XORs of some masks. A set of them is itself a mask, over their positions."""

    def __init__(self, masks: Iterable[int]) -> None:
        self.relations: list[int] = []
        """Independent sets whose XOR is 0: a basis of those, if it `is_complete`."""
        self._pivots: dict[int, tuple[int, int]] = {}
        self._work = 0
        for k, mask in enumerate(masks):
            rest, used = self._reduced(mask, 1 << k)
            if rest:
                self._pivots[rest.bit_length()] = rest, used
            else:
                self.relations.append(used)
            if self._work > _MOST_ELIMINATIONS:
                break
        self.is_complete = self._work <= _MOST_ELIMINATIONS

    def solve(self, mask: int) -> int | None:
        """Return a set whose XOR is this mask, if one is found."""
        rest, used = self._reduced(mask, 0)
        return None if rest else used

    def _reduced(self, rest: int, used: int) -> tuple[int, int]:
        while pivot := self._pivots.get(rest.bit_length()):
            rest, used, self._work = rest ^ pivot[0], used ^ pivot[1], self._work + 1
        return rest, used
