"""Take modes out of an operator, and number the other sites anew."""

import itertools
from collections.abc import Collection, Sequence

from pmrqmc_core.form.form import Block, Form, Permutation, Term
from pmrqmc_core.form.terms import string_sites


class Removal:
    def __init__(self, dims: tuple[int, ...], modes: Collection[int]) -> None:
        self.modes = frozenset(modes)
        self.kept = [site for site in range(len(dims)) if site not in self.modes]
        self.dims = tuple(dims[site] for site in self.kept)
        self.number = dict(zip(self.kept, itertools.count()))
        self._first = min(self.modes, default=len(dims))

    def touches(self, term: Term) -> bool:
        return any(ladder.site in self.modes for ladder in term.ladders)

    def form(self, form: Form) -> Form:
        """Return the form less its terms on those modes."""
        parts = []
        for part in form.permutations:
            if terms := self._terms(part.terms):
                shifts = tuple((self.number[site], shift) for site, shift in part.shifts)
                parts.append(Permutation(shifts, terms, self._string(part.string)))
        return Form(self.dims, form.constant, self._terms(form.diagonal), tuple(parts))

    def term(self, term: Term) -> Term:
        """Return a term less its ladders on those modes."""
        number = self.number
        blocks = tuple(Block(tuple(number[s] for s in b.sites), b.table) for b in term.blocks)
        ladders = tuple(x._replace(site=number[x.site]) for x in term.ladders if x.site in number)
        return Term(blocks, ladders)

    def _terms(self, terms: Sequence[Term]) -> tuple[Term, ...]:
        return tuple(self.term(term) for term in terms if not self.touches(term))

    def _string(self, string: int) -> int:
        if not string >> self._first:
            return string
        return sum(1 << self.number[site] for site in string_sites(string))
