"""Find the modes that enter H as a quadratic form plus f b† + h.c., for a one-site *drive* f."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from pmrqmc_core.compiled.jit import Complexes
from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.form.form import Form, Shifts, Term, tabulate
from pmrqmc_core.form.states import connected_sites, string_blocks
from pmrqmc_core.form.terms import BOSON

_ROUNDING = 1e-12
"""The relative misfit allowed to a sum of one-site functions. More would drop weak couplings."""
_MOST_STRING = 12
"""Sites of a string that are looked at, as a few signs may be one-site functions in disguise."""
Letter = tuple[int, bool]
"""A mode, and whether it is raised."""
Pairs = defaultdict[int, defaultdict[tuple[bool, Letter], complex]]
"""At ``[m][raised, y]``, the coefficient of x y, with the letter x = (m, raised)."""


@dataclass
class Drive:
    """constant + Σ functions[site](z), where each function has mean 0."""

    constant: complex = 0j
    functions: dict[int, Complexes] = field(default_factory=dict)

    def add(self, term: Term, string: int, dims: tuple[int, ...]) -> bool:
        """Add a term's finite part, or return False if that is no sum of one-site functions."""
        if len(term.blocks) > 1 or string.bit_count() > _MOST_STRING:
            return False
        signed = with_signs(Term(term.blocks), string)
        sites = sorted(set(signed.sites))
        rest = table = tabulate([signed], sites, dims)
        self.constant += (mean := complex(table.mean()))
        for axis, site in enumerate(sites):
            others = tuple(k for k in range(table.ndim) if k != axis)
            own = table.mean(axis=others, keepdims=True) - mean
            rest = rest - own
            if np.abs(own).max() > _ROUNDING * np.abs(table).max():
                self.functions[site] = self.functions.get(site, 0) + own.ravel()
        return bool(np.abs(rest - mean).max() <= _ROUNDING * np.abs(table).max())


def with_signs(term: Term, string: int) -> Term:
    """Return the term times (−1)^z on the sites of a string."""
    return Term(term.blocks + string_blocks(string), term.ladders)


def all_terms(form: Form) -> Iterator[tuple[Shifts, Term, int]]:
    for shifts, terms, string in (((), form.diagonal, 0), *form.permutations):
        check_deadline("looking for harmonic modes")
        yield from ((shifts, term, string) for term in terms)


def letters_of(term: Term) -> list[Letter]:
    """Return the term's ladder operators, in normal order on each mode."""
    return [(s, up) for s, r, k in term.ladders for up in (True,) * r + (False,) * k]


class Quadratic:
    """H's terms on harmonic modes: Σ pairs · x y + Σ (drives[m] · b†_m + h.c.)."""

    def __init__(self, h: Form) -> None:
        self.pairs: Pairs = defaultdict(lambda: defaultdict(complex))
        self.drives: defaultdict[int, Drive] = defaultdict(Drive)
        self._dims, self._spoilt = h.dims, set[int]()
        for shifts, term, string in all_terms(h):
            if term.ladders and not self._take(shifts, term, string):
                self._spoilt.update(ladder.site for ladder in term.ladders)

    def _take(self, shifts: Shifts, term: Term, string: int) -> bool:
        letters = letters_of(term)
        if len(letters) > 2 or any(self._dims[site] for site, _ in shifts):
            return False
        mode, raised = letters[0]
        if len(letters) == 1:
            return not raised or self.drives[mode].add(term, string, self._dims)
        if string or any(block.sites for block in term.blocks):
            return False
        self.pairs[mode][raised, letters[1]] += term.blocks[0].table.item()
        return True

    def blocks(self, needed: Iterable[int]) -> list[list[int]]:
        """Return the sets of modes that are coupled to each other, and to none that must stay."""
        staying = self._spoilt.union(needed)
        modes = [site for site, dim in enumerate(self._dims) if dim == BOSON]
        bonds = [[mode, *(other for _, (other, _) in self.pairs[mode])] for mode in modes]
        return [own for own in connected_sites(bonds, len(self._dims)) if staying.isdisjoint(own)]
