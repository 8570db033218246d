"""The terms of D₀ as arrays, so that a model with very many is analysed once for each kind."""

from collections.abc import Callable, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.form.form import Form, Permutation, Term

_Indices = NDArray[np.intp]
_known: WeakKeyDictionary[Form, "Census"] = WeakKeyDictionary()


class Pairs(NamedTuple):
    """The terms that are one table on two sites."""

    term: _Indices
    """Their positions in ``Form.diagonal``."""
    sites: _Indices
    corner: NDArray[np.float64]
    """The 2 × 2 values of each on the lowest two states of its sites."""

    @property
    def coupling(self) -> NDArray[np.float64]:
        """The coefficient of z·z′ in each corner."""
        (a, b), (c, d) = self.corner.transpose(1, 2, 0)
        return np.asarray(a + d - b - c)

    def where(self, mask: NDArray[np.bool_]) -> "Pairs":
        return Pairs(self.term[mask], self.sites[mask], self.corner[mask])


class Census(NamedTuple):
    """Terms are of one *kind* if they share their tables and have the same ladders."""

    kinds: list[Term]
    """The first term of each kind."""
    kind: _Indices
    start: _Indices
    site: _Indices
    """For each term, its sites."""

    def by_term(self, values: Sequence[float]) -> NDArray[np.float64]:
        """Spread one value for each kind over the entries of ``site``."""
        return np.repeat(np.array(values, np.float64)[self.kind], np.diff(self.start))

    def by_axis(self, rows: Sequence[Sequence[float]]) -> NDArray[np.float64]:
        """Spread one value for each site of each kind over the entries of ``site``."""
        first = np.cumsum([0, *map(len, rows)])
        shift = np.repeat(first[self.kind] - self.start[:-1], np.diff(self.start))
        values = np.array([x for row in rows for x in row], np.float64)
        return np.asarray(values[shift + np.arange(len(self.site))])

    def pairs(self) -> Pairs:
        corners, paired = np.zeros((len(self.kinds), 2, 2)), np.zeros(len(self.kinds), np.bool_)
        for k, (blocks, ladders) in enumerate(self.kinds):
            if len(blocks) == 1 and not ladders and len(blocks[0].sites) == 2:
                corners[k], paired[k] = blocks[0].table[:2, :2].real, True
        term = np.flatnonzero(paired[self.kind])
        sites = self.site[self.start[term, None] + np.arange(2)]
        return Pairs(term, sites, corners[self.kind[term]])


def term_bounds() -> Callable[[Term], float]:
    """Return a `Term.bound` that computes each bound once for all terms with the same tables."""
    known: dict[object, float] = {}

    def bound(term: Term) -> float:
        key = (*(id(block.table) for block in term.blocks), *(x[1:] for x in term.ladders))
        return known[key] if key in known else known.setdefault(key, term.bound())

    return bound


def terms_key(terms: tuple[Term, ...] | list[Term], *sites: int) -> tuple[object, ...]:
    """Equal for functions that are equal as seen from ``sites``, which may leave out one."""
    rank = {site: k for k, site in enumerate(sites)}.get
    return tuple(
        (
            tuple((id(b.table), *map(rank, b.sites)) for b in term.blocks),
            tuple((rank(x.site), x.raised, x.lowered) for x in term.ladders),
        )
        for term in terms
    )


def is_flat(part: Permutation, known: dict[object, bool]) -> bool:
    """True only if the amplitude plainly has one modulus on all states."""
    if len(part.terms) > 1 or part.terms[0].ladders:
        return False
    for _, table in part.terms[0].blocks:
        if id(table) not in known:
            known[id(table)] = not np.ptp(np.abs(table))
    return all(known[id(table)] for _, table in part.terms[0].blocks)


def census_of(form: Form) -> Census:
    if form not in _known:
        _known[form] = _count(form.diagonal)
    return _known[form]


def _count(terms: Sequence[Term]) -> Census:
    numbers: dict[object, int] = {}
    kinds, kind, start, site = list[Term](), list[int](), [0], list[int]()
    for term in terms:
        blocks, ladders = term
        plain = len(blocks) == 1 and not ladders
        key = id(blocks[0].table) if plain else (*[id(b.table) for b in blocks], ladders)
        kind.append(numbers.setdefault(key, len(kinds)))
        if kind[-1] == len(kinds):
            kinds.append(term)
        site += blocks[0].sites if plain else term.sites
        start.append(len(site))
    return Census(kinds, np.array(kind, np.intp), np.array(start, np.intp), np.array(site, np.intp))
