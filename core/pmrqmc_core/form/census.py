"""The terms of D₀ as arrays, so that a model with very many is analysed once for each kind."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pmrqmc_core.form.form import Block, Form, Permutation, Term

_Indices = NDArray[np.int32]
_known: WeakKeyDictionary[Form, "Census"] = WeakKeyDictionary()


class Pairs(NamedTuple):
    """The terms that are one table on two sites."""

    term: _Indices
    """Their positions in ``Form.diagonal``."""
    sites: _Indices
    kind: _Indices
    corners: NDArray[np.float64]
    """The 2 × 2 values of each kind on the lowest two states of its sites."""

    @property
    def coupling(self) -> NDArray[np.float64]:
        """The coefficient of z·z′ in each term."""
        (a, b), (c, d) = self.corners.transpose(1, 2, 0)
        return np.asarray((a + d - b - c)[self.kind])

    def where(self, mask: NDArray[np.bool_]) -> "Pairs":
        if mask.all():
            return self
        return Pairs(self.term[mask], self.sites[mask], self.kind[mask], self.corners)


@dataclass(frozen=True, eq=False)
class Census(Sequence[Term]):
    """Terms are of one *kind* if they share their tables and have the same ladders.

    A form with very many couplings keeps only this, which makes each term anew when it is read.
    """

    kinds: list[Term]
    """One term of each kind."""
    kind: _Indices
    start: _Indices
    site: _Indices
    """For each term, its sites."""

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k := range(len(self))[k], range):
            return tuple(self[each] for each in k)
        return self._term(self.kind[k], self.site[self.start[k] : self.start[k + 1]].tolist())

    def __iter__(self) -> Iterator[Term]:
        kind, start, site = (x.data for x in (self.kind, self.start, self.site))
        return (self._term(x, site[start[k] : start[k + 1]]) for k, x in enumerate(kind))

    def _term(self, kind: int, sites: Iterable[int]) -> Term:
        (blocks, ladders), left = self.kinds[kind], iter(sites)
        return Term(tuple([Block(tuple(islice(left, x.ndim)), x) for _, x in blocks]), ladders)

    def summed(self, values: Sequence[float], sites: int) -> NDArray[np.float64]:
        """From one value for each kind, return the sum over the terms on each site."""
        sums, each = np.zeros(sites), np.array(values, np.float64)[self.kind]
        np.add.at(sums, self.site, np.repeat(each, np.diff(self.start)))
        return sums

    def by_axis(self, rows: Sequence[Sequence[float]]) -> NDArray[np.float64]:
        """Spread one value for each site of each kind over the entries of ``site``."""
        values = np.array([x for row in rows for x in row], np.float64)
        return values[spread([len(row) for row in rows], self.kind)[1]]

    def touching(self, sites: int) -> tuple[_Indices, _Indices]:
        """Return, for each site, its terms in rising order: where each row starts, and all rows."""
        marks = np.ones(len(self.site), np.bool_)
        rows = sparse.csr_array((marks, self.site, self.start), (len(self), sites)).tocsc()
        return rows.indptr, rows.indices

    def pairs(self) -> Pairs:
        corners, paired = np.zeros((len(self.kinds), 2, 2)), np.zeros(len(self.kinds), np.bool_)
        for k, (blocks, ladders) in enumerate(self.kinds):
            if len(blocks) == 1 and not ladders and len(blocks[0].sites) == 2:
                corners[k], paired[k] = blocks[0].table[:2, :2].real, True
        term = np.flatnonzero(paired[self.kind]).astype(np.int32)
        sites = np.column_stack([self.site[self.start[term] + axis] for axis in (0, 1)])
        return Pairs(term, sites, self.kind[term], corners)


def term_bounds() -> Callable[[Term], float]:
    """Return a `Term.bound` that computes each bound once for all terms with the same tables."""
    known: dict[object, float] = {}

    def bound(term: Term) -> float:
        key = (*(id(block.table) for block in term.blocks), *(x[1:] for x in term.ladders))
        return known[key] if key in known else known.setdefault(key, term.bound())

    return bound


def terms_key(terms: Sequence[Term], *sites: int) -> tuple[object, ...]:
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
        _known[form] = counted(form.diagonal)
    return _known[form]


def of_each_kind(terms: Sequence[Term]) -> Sequence[Term]:
    """Return some of the terms, with at least one of each kind."""
    return terms.kinds if isinstance(terms, Census) else terms


def counted(terms: Sequence[Term]) -> Census:
    if isinstance(terms, Census):
        return terms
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
    return Census(kinds, *(np.array(x, np.int32) for x in (kind, start, site)))


def spread(lengths: Sequence[int] | _Indices, kind: _Indices) -> tuple[_Indices, _Indices]:
    """Lay out one row for each entry of ``kind``, from rows of these lengths that lie end to end.

    Return where each starts, and where each of its entries lies among the given ones.
    """
    first, start = np.cumsum([0, *lengths], dtype=np.int32), np.zeros(len(kind) + 1, np.int32)
    own = np.diff(first)[kind]
    np.cumsum(own, out=start[1:])
    places = np.repeat(first[kind] - start[:-1], own)
    places += np.arange(len(places), dtype=np.int32)
    return start, places
