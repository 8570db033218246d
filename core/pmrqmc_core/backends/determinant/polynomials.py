"""Operators as polynomials in the fermions' annihilators and creators, and in quadratures."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

from pmrqmc_core.backends.protocol import UnableError
from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.form.form import RESIDUE
from pmrqmc_core.form.terms import Band, Product, Terms

Word = tuple[int, ...]
"""A product of *letters* as they are written: 2a stands for cₐ, and 2a + 1 for its adjoint.

For the boson mode m, −2 − 2m stands for X = b + b†, and −1 − 2m for P = i(b† − b). These come
first, and their products are symmetrised as Weyl's are.
"""
Polynomial = dict[Word, complex]
_MOST_WORDS = 1 << 16
"""Of one product. A string of k factors such as 1 − 2n expands into 2ᵏ words."""


def polynomial(terms: Terms) -> Polynomial:
    """Return an operator on fermion and boson modes. In a word, the fermion modes rise."""
    if not terms.fermions:
        terms = _as_fermions(terms)
    return summed(word for p in terms.products for word in _words(p, terms.fermions))


def _as_fermions(terms: Terms) -> Terms:
    """Undo Jordan and Wigner's strings, for qubits that stand for fermion modes."""
    products = []
    for product in terms.products:
        given = dict(product.factors)
        sites = range(max([*given, product.string.bit_length() - 1]), -1, -1)
        for chosen in itertools.product(*(given.get(k, [Band(0, (1, 1))]) for k in sites)):
            factors, odd = [], 0
            for site, (shift, (empty, filled)) in zip(sites, chosen, strict=True):
                sign = (-1) ** (odd + (product.string >> site & 1))
                factors.append((site, (Band(shift, (empty, sign * filled)),)))
                odd ^= shift
            products.append(Product(product.coefficient, tuple(factors[::-1])))
    return Terms(terms.dims, products, len(terms.dims))


def summed(words: Iterable[tuple[Word, complex]]) -> Polynomial:
    """Add up equal words, and drop those that cancel."""
    sums: defaultdict[Word, complex] = defaultdict(complex)
    moduli: defaultdict[Word, float] = defaultdict(float)
    for word, value in words:
        sums[word] += value
        moduli[word] += abs(value)
    return {word: value for word, value in sums.items() if abs(value) > RESIDUE * moduli[word]}


def _words(product: Product, fermions: int) -> list[tuple[Word, complex]]:
    check_deadline("writing the operators in creators and annihilators")
    words: list[tuple[Word, complex]] = [((), product.coefficient)]
    for site, bands in product.factors:
        if site < fermions:
            own = [(word, x) for band in bands for word, x in _letters(site, band) if x]
            words = [(left + right, x * y) for left, x in words for right, y in own]
        else:
            own = [word for band in bands for word in _quadratures(site - fermions, band)]
            words = [(left + right, x * y) for right, x in words for left, y in own]
        if len(words) > _MOST_WORDS:
            raise UnableError(
                f"a term has more than {_MOST_WORDS:,} products of creators and annihilators, each "
                "of which Wick's theorem would take on its own. Shorten it, or leave method out."
            )
    return words


def _letters(mode: int, band: Band) -> list[tuple[Word, complex]]:
    (from_empty, from_filled), c = band.values, 2 * mode
    if band.shift:
        return [((c + 1,), from_empty), ((c,), from_filled)]
    return [((), from_empty), ((c + 1, c), from_filled - from_empty)]


def _quadratures(mode: int, band: Band) -> Iterator[tuple[Word, complex]]:
    """Symmetrise each b†ʲ bᵏ, and expand it with b = (X + iP)/2."""
    x, p = -2 - 2 * mode, -1 - 2 * mode
    for power, value in enumerate(band.values):
        j, k = power + max(band.shift, 0), power + max(-band.shift, 0)
        for r in range(min(j, k) + 1 if value else 0):
            weight = value * (-2) ** r * math.perm(j, r) * math.comb(k, r) / 2 ** (j + k)
            for u, v in itertools.product(range(j - r + 1), range(k - r + 1)):
                ways = math.comb(j - r, u) * math.comb(k - r, v) * (-1j) ** u * 1j**v
                yield (x,) * (j + k - 2 * r - u - v) + (p,) * (u + v), weight * ways


def parts(word: Word) -> tuple[Word, Word]:
    """Return the letters of the bosons, and those of the fermions."""
    count = sum(letter < 0 for letter in word)
    return word[:count], word[count:]


def boson_mode(letter: int) -> int:
    return -1 - letter // 2


def adjoint(operator: Polynomial) -> Polynomial:
    found = ((parts(word), value) for word, value in operator.items())
    return {own + tuple(x ^ 1 for x in word[::-1]): y.conjugate() for (own, word), y in found}


def without_constant(operator: Polynomial) -> Polynomial:
    return {word: value for word, value in operator.items() if word}


def magnitude(operator: Polynomial) -> float:
    """Return a bound on the norm of an operator."""
    return sum(map(abs, operator.values()))


def linear_weights(operator: Polynomial) -> dict[int, float] | None:
    """Return the wₐ of a real Σ wₐ nₐ + constant, or None for any other operator."""
    words = without_constant(operator)
    if any(
        len(word) != 2 or word[0] != word[1] + 1 or word[1] % 2 or word[1] < 0 for word in words
    ):
        return None
    if any(abs(value.imag) > RESIDUE * abs(value) for value in words.values()):
        return None
    return {word[1] // 2: value.real for word, value in words.items()}


def projector(modes: tuple[int, ...], ket: int, bra: int) -> Polynomial:
    """Return |ket⟩⟨bra| on some rising modes. The first is the highest bit of each state."""
    word, sign = list[int](), 1
    for k, mode in enumerate(modes):
        bit, c = len(modes) - 1 - k, 2 * mode
        after, before = ket >> bit & 1, bra >> bit & 1
        word += {(0, 0): (c, c + 1), (1, 1): (c + 1, c), (1, 0): (c + 1,), (0, 1): (c,)}[
            after, before
        ]
        # The factors to its right act first, and each odd one anticommutes past this mode.
        if before and ((ket ^ bra) % (1 << bit)).bit_count() % 2:
            sign = -sign
    return {tuple(word): complex(sign)}
