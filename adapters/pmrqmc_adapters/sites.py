"""Sites as keys that sort into the order of the tensor factors, alike in every process."""

import numbers
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

FERMION, BOSON_MODE, _NUMBER, _TEXT, _TUPLE, _SET, _OTHER = range(7)

Site = tuple[int, Any]
"""A kind and a value. Only values of one kind are ever compared."""
Dims = dict[Site, int]

_first_use: dict[Hashable, int] = {}


@dataclass(frozen=True)
class _Unordered:
    """A label with no order of its own. It sorts by its repr, and then by first use."""

    label: Hashable

    def rank(self) -> tuple[str, int]:
        text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(self.label))
        return text, _first_use.setdefault(self.label, len(_first_use))

    def __lt__(self, other: "_Unordered") -> bool:
        return self.rank() < other.rank()


def site_of(label: Any) -> Site:
    """Return the site with a hashable label. Equal labels, such as 1 and 1.0, are one site."""
    if isinstance(label, int | numbers.Integral):
        return _NUMBER, int(label)
    if isinstance(label, str):
        return _TEXT, "".join(label)
    if isinstance(label, tuple):
        return _TUPLE, tuple(map(site_of, label))
    if isinstance(label, frozenset):
        return _SET, tuple(sorted(map(site_of, label)))
    if isinstance(label, numbers.Real):
        number = float(label)
        if number != number:
            raise ValueError("a site label must equal itself, and NaN does not")
        return _NUMBER, int(number) if number.is_integer() else number
    if not isinstance(label, Hashable):
        raise TypeError(
            f"a site label must be hashable, and the {type(label).__name__} {label!r} is not. "
            "Give one label per argument, as in local(qobj, 0, 1); a tuple is one label."
        )
    unordered = _Unordered(label)
    unordered.rank()
    return _OTHER, unordered


def _text(site: Site) -> str:
    """Return the repr of a site's label, with no address and with sets in order."""
    kind, value = site
    if kind == _TUPLE:
        return f"({', '.join(map(_text, value))}{',' if len(value) == 1 else ''})"
    if kind == _SET:
        return f"frozenset({{{', '.join(map(_text, value))}}})"
    return str(value.rank()[0]) if kind == _OTHER else repr(value)


def is_mode(site: Site) -> bool:
    return site[0] <= BOSON_MODE


def describe(site: Site) -> str:
    """Return a name such as "fermion 3" or "site 'impurity'"."""
    kind = {FERMION: "fermion", BOSON_MODE: "boson"}.get(site[0], "site")
    return f"{kind} {_text(site)}"


def check_same_sizes(known: Mapping[Site, int], more: Mapping[Site, int]) -> None:
    """Refuse two operators that give one site different dimensions."""
    for site, dim in more.items():
        if known.get(site, dim) != dim:
            raise ValueError(
                f"incompatible dims: {describe(site)} has dimension {known[site]} in one operator "
                f"and {dim} in another. Use matrices of one size on it, or different labels."
            )
