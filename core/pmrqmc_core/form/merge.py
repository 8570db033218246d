"""From a sum of products to the PMR form: merge by permutation, then tabulate."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.form.compare import vanish
from pmrqmc_core.form.couplings import LonePairs
from pmrqmc_core.form.form import RESIDUE, Block, Form, Ladder, Permutation, Shifts, Term
from pmrqmc_core.form.states import read_only
from pmrqmc_core.form.terms import (
    BOSON,
    Band,
    CoupledProducts,
    Product,
    Terms,
    jordan_wigner,
    string_sites,
)
from pmrqmc_core.limits import MAX_PERMUTATIONS

_MAX_TABLE = 4096
"""The most entries of a table on several sites. More need memory; fewer make more terms."""
_MAX_FACTORS = 10_000_000
"""Factors in all the products of an operator. More take too long and too much memory to merge."""
_Values = tuple[complex, ...]
_Factors = tuple[tuple[int, int], ...]
"""(site, the number under which its amplitudes are kept) pairs, sorted by site."""
_Monomial = tuple[complex, _Factors, tuple[Ladder, ...], int]
"""Coefficient, amplitudes on finite sites, boson ladders, string."""
_Table = tuple[tuple[int, ...], NDArray[np.complex128]]
"""The axes that a sum depends on, and its table over them."""


class _Choice(NamedTuple):
    """A part of a one-site operator with a single shift. With no amplitudes it is 1 or Pauli Z."""

    scale: complex
    shift: int = 0
    vector: int | None = None
    powers: tuple[int, int] | None = None
    pauli_z: bool = False


_EXPANDING = "expanding the operators into permutations"


def to_form(terms: Terms) -> Form:
    """Return the PMR form, having merged all terms of one permutation before any modulus."""
    merger, coupled = _Merger(terms.dims), None
    if isinstance(terms.products, CoupledProducts):
        coupled, terms = terms.products, terms._replace(products=terms.products.others)
    merger.check_size(products := jordan_wigner(terms))
    groups: defaultdict[Shifts, list[_Monomial]] = defaultdict(list)
    for product in products:
        merger.expand(product, groups)
    constant, diagonal = merger.diagonal(groups.pop((), []), coupled)
    merged = (merger.permutation(shifts, groups.pop(shifts)) for shifts in sorted(groups))
    return Form(terms.dims, constant, diagonal, tuple(p for p in merged if p.terms))


class _Merger:
    """Remembers each distinct site operator and table, as lattice models repeat a few of them."""

    def __init__(self, dims: tuple[int, ...]) -> None:
        self.dims = dims
        self._numbers: dict[_Values, int] = {}
        self._vectors: list[NDArray[np.complex128]] = []
        self._choices: dict[tuple[int, bool], list[_Choice]] = {}
        self._pairs: dict[tuple[int, int], tuple[int, int]] = {}
        self._sums: dict[object, _Table | None] = {}
        self._scaled: dict[tuple[int, complex], NDArray[np.complex128]] = {}
        self._blocks: dict[tuple[int, int], Block] = {}

    def check_size(self, products: Sequence[Product]) -> None:
        parts = factors = 0
        for product in products:
            count = math.prod([len(self._split(*factor)) for factor in product.factors])
            parts, factors = parts + count, factors + count * len(product.factors)
        if parts > MAX_PERMUTATIONS or factors > _MAX_FACTORS:
            raise ValueError(
                f"the operator expands into about 2**{parts.bit_length() - 1} permutations, past "
                f"the limit of {MAX_PERMUTATIONS:,} with {_MAX_FACTORS:,} factors in all. A factor "
                "such as a spin-1 Sx has two shifts and doubles the count of its product. Shorten "
                "the long products, or rotate the basis with Operator.transform so that their "
                "factors are diagonal."
            )

    def expand(self, product: Product, groups: defaultdict[Shifts, list[_Monomial]]) -> None:
        """File each single-permutation part of a product under its shifts."""
        check_deadline(_EXPANDING)
        sites = [site for site, _ in product.factors]
        shared = self._pairs.setdefault
        for choices in itertools.product(*[self._split(*factor) for factor in product.factors]):
            coefficient, string = complex(product.coefficient), product.string
            shifts, factors, ladders = [], [], []
            for site, (scale, shift, vector, powers, pauli_z) in zip(sites, choices, strict=True):
                coefficient *= scale
                if shift:
                    shifts.append(shared((site, shift), (site, shift)))
                if vector is not None:
                    factors.append(shared((site, vector), (site, vector)))
                elif powers is not None:
                    ladders.append(Ladder(site, *powers))
                elif pauli_z:
                    string |= 1 << site
            if coefficient:
                groups[tuple(shifts)].append((coefficient, tuple(factors), tuple(ladders), string))

    def _split(self, site: int, bands: tuple[Band, ...]) -> list[_Choice]:
        # The terms outlive the merger, so an id stands for its bands and saves hashing them.
        key = (id(bands), self.dims[site] == BOSON)
        if key not in self._choices:
            split = _boson_choices if key[1] else self._finite_choices
            self._choices[key] = [choice for band in bands for choice in split(band)]
        return self._choices[key]

    def _finite_choices(self, band: Band) -> list[_Choice]:
        shift, values = band
        if not any(values):
            return []
        if not shift and len(set(values)) == 1:
            return [_Choice(values[0])]
        if not shift and len(values) == 2 and values[0] == -values[1]:
            return [_Choice(values[0], pauli_z=True)]
        scale = max(values, key=abs)
        normalised = tuple(1 if value == scale else value / scale for value in values)
        return [_Choice(scale, shift, self._number(normalised))]

    def _number(self, values: _Values) -> int:
        number = self._numbers.setdefault(values, len(self._numbers))
        if number == len(self._vectors):
            self._vectors.append(read_only(values))
        return number

    def diagonal(
        self, monomials: list[_Monomial], coupled: CoupledProducts | None
    ) -> tuple[complex, Sequence[Term]]:
        """Return the constant and the terms of D₀, one term for each set of sites."""
        plain, pairs = [self._absorb(m, m[3]) for m in monomials], None
        if coupled:
            taken = ((m[1][0][0], m[1][1][0]) for m in plain if len(m[1]) == 2 and not m[2])
            pairs = LonePairs(coupled, taken, len(self.dims))
            plain += map(self._coupling, pairs.shared)
        numbers = [c for c, factors, ladders, _ in plain if not factors and not ladders]
        places, own = list[Sequence[int]](), list[Term]()
        for sites, term in self._by_sites((m for m in plain if m[1] or m[2]), ()):
            if term.ladders or term.blocks[0].sites:
                places.append(sites)
                own.append(term)
            else:
                numbers.append(term.blocks[0].table.item())
        terms: Sequence[Term] = tuple(own)
        if pairs:
            kinds = [
                term for x in pairs.kinds() for _, term in self._by_sites([self._coupling(x)], ())
            ]
            terms = pairs.among(own, places, kinds)
        # Terms on different sets of sites can still cancel, as n₀n₁ + n₀(1 − n₁) − n₀ does.
        return _cancel(numbers), () if vanish(terms, self.dims) else terms

    def _coupling(self, product: Product) -> _Monomial:
        groups: defaultdict[Shifts, list[_Monomial]] = defaultdict(list)
        self.expand(product, groups)
        (monomial,) = groups[()]
        return self._absorb(monomial, monomial[3])

    def permutation(self, shifts: Shifts, monomials: list[_Monomial]) -> Permutation:
        """Return one permutation with its string factored out; with no terms if it vanishes."""
        check_deadline(_EXPANDING)
        string = _commonest_string([m[3] for m in monomials])
        monomials = [self._absorb(m, m[3] ^ string) for m in monomials]
        shifted = tuple([site for site, _ in shifts])
        sites = sorted({site for m in monomials for site, _ in m[1]})
        if self._fits(sites):
            by_ladders = defaultdict(list)
            for m in monomials:
                by_ladders[m[2]].append(m)
            found = [self._term(sites, by_ladders[key], shifted) for key in sorted(by_ladders)]
            return Permutation(shifts, tuple([term for term in found if term]), string)
        terms = tuple([term for _, term in self._by_sites(monomials, shifted)])
        return Permutation(shifts, () if vanish(terms, self.dims) else terms, string)

    def _absorb(self, monomial: _Monomial, string: int) -> _Monomial:
        """Multiply (−1)^z on the sites of ``string`` into the factors."""
        if not string:
            return monomial
        factors = dict(monomial[1])
        for site in string_sites(string):
            even, odd = self._vectors[factors[site]].tolist() if site in factors else (1, 1)
            factors[site] = self._number((even, -odd))
        return monomial[0], tuple(sorted(factors.items())), monomial[2], 0

    def _fits(self, sites: Sequence[int]) -> bool:
        return len(sites) <= 1 or math.prod([self.dims[site] for site in sites]) <= _MAX_TABLE

    def _by_sites(
        self, monomials: Iterable[_Monomial], shifted: tuple[int, ...]
    ) -> Iterator[tuple[tuple[int, ...], Term]]:
        """Yield the terms in order, each with the finite sites of its monomials."""
        groups = defaultdict(list)
        for m in monomials:
            groups[tuple([site for site, _ in m[1]]), m[2]].append(m)
        for (sites, ladders), group in sorted(groups.items()):
            if not self._fits(sites):
                yield from ((sites, term) for term in self._long_terms(group, ladders))
            elif term := self._term(sites, group, shifted):
                yield sites, term

    def _term(
        self, sites: Sequence[int], group: list[_Monomial], shifted: tuple[int, ...]
    ) -> Term | None:
        """Tabulate a group in units of its first coefficient, so random couplings share the sum."""
        unit = abs(group[0][0])
        axis = {site: k for k, site in enumerate(sites)}
        shape = tuple([self.dims[site] for site in sites])
        parts = tuple([(m[0] / unit, tuple([(axis[site], v) for site, v in m[1]])) for m in group])
        needed = tuple([site in shifted for site in sites])
        key = (shape, parts, needed)
        if key not in self._sums:
            self._sums[key] = _sum_table(shape, parts, needed, self._vectors)
        found = self._sums[key]
        if found is None:
            return None
        block = Block(tuple([sites[k] for k in found[0]]), self._times(found[1], unit))
        return Term((block,), group[0][2])

    def _times(self, table: NDArray[np.complex128], scale: complex) -> NDArray[np.complex128]:
        key = (id(table), scale)
        if key not in self._scaled:
            self._scaled[key] = read_only(table * scale)
        return self._scaled[key]

    def _long_terms(self, group: list[_Monomial], ladders: tuple[Ladder, ...]) -> list[Term]:
        """Keep monomials on too many sites for one table as products of one-site tables."""
        coefficients = defaultdict(list)
        for coefficient, factors, _, _ in group:
            coefficients[factors].append(coefficient)
        terms = []
        for factors, parts in coefficients.items():
            if coefficient := _cancel(parts):
                first, *rest = map(self._block, factors)
                first = Block(first.sites, self._times(first.table, coefficient))
                terms.append(Term((first, *rest), ladders))
        return terms

    def _block(self, factor: tuple[int, int]) -> Block:
        if factor not in self._blocks:
            self._blocks[factor] = Block(factor[:1], self._vectors[factor[1]])
        return self._blocks[factor]


def _boson_choices(band: Band) -> list[_Choice]:
    shift, values = band
    powers = [(k + max(shift, 0), k + max(-shift, 0)) for k in range(len(values))]
    pairs = zip(values, powers, strict=True)
    return [_Choice(value, shift, powers=p if any(p) else None) for value, p in pairs if value]


def _sum_table(
    shape: tuple[int, ...],
    parts: Iterable[tuple[complex, _Factors]],
    needed: tuple[bool, ...],
    vectors: list[NDArray[np.complex128]],
) -> _Table | None:
    """Sum products of one-axis tables, and return the axes that matter with their table."""
    total, moduli = np.zeros(shape, np.complex128), np.zeros(shape)
    for coefficient, factors in parts:
        value = np.array(coefficient, np.complex128)
        for axis, number in factors:
            value = value * vectors[number].reshape((-1,) + (1,) * (len(shape) - axis - 1))
        total += value
        moduli += np.abs(value)
    for component in (total.real, total.imag):
        component[np.abs(component) <= RESIDUE * moduli] = 0
    if not total.any():
        return None
    kept = tuple(k for k in range(len(shape)) if needed[k] or np.diff(total, axis=k).any())
    index = tuple(slice(None) if k in kept else 0 for k in range(len(shape)))
    return kept, read_only(total[index])


def _cancel(numbers: list[complex]) -> complex:
    parts = math.fsum([x.real for x in numbers]), math.fsum([x.imag for x in numbers])
    residue = RESIDUE * sum(map(abs, numbers))
    return complex(*[part if abs(part) > residue else 0 for part in parts])


def _commonest_string(strings: list[int]) -> int:
    """Return the mask of the sites that lie on more than half of the strings."""
    first = strings[0]
    if strings.count(first) == len(strings):
        return first
    votes = Counter(site for string in strings[1:] for site in string_sites(string ^ first))
    return first ^ sum(1 << site for site, count in votes.items() if 2 * count > len(strings))
