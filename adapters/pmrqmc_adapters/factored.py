"""Sums in which products of long sums, and functions of operators, are not multiplied out."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import qutip

from pmrqmc_adapters import algebra
from pmrqmc_adapters.factors import normal_ordered
from pmrqmc_adapters.from_qutip import data_items
from pmrqmc_adapters.lowering import lower
from pmrqmc_adapters.sites import FERMION, Dims, check_same_sizes
from pmrqmc_adapters.sums import Sum
from pmrqmc_core.form.merge import to_form
from pmrqmc_core.problem.composite import Applied, Composite, Recipe

_LONG = 5
"""A product stays factored if both sums have so many terms, and it acts on so many sites. With
fewer, the terms of most Hamiltonians would be put off for no gain."""
_HIGHEST_POWER = 64
"""A higher one is multiplied out by squaring, as only a projector or a root of 1 can bear it."""
_MOST_TABULATED = 1 << 12
"""A function of operators with so many states can be turned into terms."""


class Function(NamedTuple):
    f: Callable[..., Any]
    arguments: tuple["Factored", ...]
    conjugated: bool = False


Part: TypeAlias = "Factored | Function"
Product: TypeAlias = tuple[complex, tuple[Part, ...]]


class Factored:
    """``plain`` plus some products. It is immutable, and ``plain`` names all of its sites."""

    __slots__ = ("_expanded", "plain", "products")

    def __init__(self, plain: Sum, products: tuple[Product, ...] = ()) -> None:
        self.plain, self.products = plain, products
        self._expanded = None if products else plain

    def __reduce__(self) -> tuple[Any, ...]:
        return Factored, (self.plain, self.products)

    def __add__(self, other: "Factored") -> "Factored":
        return Factored(self.plain + other.plain, self.products + other.products)

    def scaled(self, number: complex) -> "Factored":
        products = tuple((value * number, parts) for value, parts in self.products if number)
        return Factored(self.plain.scaled(number), products)

    def __matmul__(self, other: "Factored") -> "Factored":
        dims = joined_dims(self, other)
        if self.products or other.products or _stay_apart(self.plain, other.plain):
            (x, first), (y, second) = self._as_product(), other._as_product()
            return Factored(Sum([], dims), ((x * y, first + second),))
        return Factored(Sum(algebra.multiply(self.plain.items(), other.plain.items()), dims))

    def __pow__(self, power: int) -> "Factored":
        if power == 1:
            return self
        if 0 < power <= _HIGHEST_POWER and (self.products or _stay_apart(self.plain, self.plain)):
            value, parts = self._as_product()
            return Factored(Sum([], self.plain.dims()), ((value**power, parts * power),))
        items = self.expanded().items() if power else []
        return Factored(Sum(algebra.power(items, power), self.plain.dims()))

    def _as_product(self) -> Product:
        is_single = len(self.products) == 1 and not self.plain.items()
        return self.products[0] if is_single else (1, (self,))

    def adjoint(self) -> "Factored":
        parts = {id(part): part for _, own in self.products for part in own}
        turned = {
            key: x._replace(conjugated=not x.conjugated) if isinstance(x, Function) else x.adjoint()
            for key, x in parts.items()
        }
        products = tuple(
            (complex(value).conjugate(), tuple(turned[id(part)] for part in reversed(own)))
            for value, own in self.products
        )
        return Factored(Sum(algebra.adjoint(self.plain.items()), self.plain.dims()), products)

    def mapped(self, change: Callable[[Sum], Sum]) -> "Factored":
        """Apply a change that commutes with products and functions, such as one of basis."""

        def on(part: Part) -> Part:
            if isinstance(part, Function):
                return part._replace(arguments=tuple(x.mapped(change) for x in part.arguments))
            return part.mapped(change)

        parts = {id(part): part for _, own in self.products for part in own}
        done = {key: on(part) for key, part in parts.items()}
        products = tuple((x, tuple(done[id(part)] for part in own)) for x, own in self.products)
        return Factored(change(self.plain), products)

    def size(self) -> float:
        """Bound the terms that multiplying out would go through. It is infinite for a function."""
        sizes = (
            math.prod(math.inf if isinstance(x, Function) else max(x.size(), 1.0) for x in parts)
            for _, parts in self.products
        )
        return len(self.plain.items()) + sum(sizes)

    def expanded(self) -> Sum:
        if self._expanded is None:
            total = self.plain
            for value, parts in self.products:
                items: list[algebra.Item] = [((), complex(value))]
                for part in parts:
                    own = (
                        _tabulated(part) if isinstance(part, Function) else part.expanded().items()
                    )
                    items = algebra.multiply(items, own)
                total += Sum(items, {})
            self._expanded = total
        return self._expanded

    def sums(self) -> Iterator[Sum]:
        """Yield every sum that it is made of."""
        yield self.plain
        for part in {id(part): part for _, own in self.products for part in own}.values():
            for each in part.arguments if isinstance(part, Function) else (part,):
                yield from each.sums()

    def recipe(self, arguments: "Arguments") -> Recipe:
        """Return how its value follows from those of its sums, if all of them are diagonal."""

        def of(part: Part) -> Recipe | Applied:
            if isinstance(part, Factored):
                return part.recipe(arguments)
            inner = tuple(x.recipe(arguments) for x in part.arguments)
            return Applied(part.f, inner, part.conjugated)

        products = tuple((value, tuple(map(of, parts))) for value, parts in self.products)
        items = self.plain.items()
        if any(key for key, _ in items):
            return Recipe(arguments.position(self.plain), 0j, products)
        return Recipe(None, sum((value for _, value in items), 0j), products)


class Arguments:
    """The distinct sums of some recipes, which are numbered from ``first``."""

    def __init__(self, first: int = 0) -> None:
        self.sums: list[Sum] = []
        self._first, self._by_content = first, dict[object, int]()
        self._by_identity: dict[int, tuple[Sum, int]] = {}

    def position(self, terms: Sum) -> int:
        if id(terms) not in self._by_identity:
            found = self._by_content.setdefault(tuple(terms.items()), len(self.sums))
            self.sums += [terms] * (found == len(self.sums))
            self._by_identity[id(terms)] = terms, self._first + found
        return self._by_identity[id(terms)][1]


def joined_dims(*each: Factored) -> Dims:
    dims: Dims = {}
    for more in (x.plain.dims() for x in each):
        check_same_sizes(dims, more)
        dims |= more
    return dims


def is_diagonal(terms: Sum) -> bool:
    distinct = {factor for key, _ in terms.items() for _, factor in key}
    each = (normal_ordered(x) if isinstance(x, str) else x.bands for x in distinct)
    return not any(band.shift for bands in each for band in bands)


def as_composite(factored: Factored) -> tuple[Composite, Dims]:
    """Return a diagonal operator on the sites that its terms act on, and those sites."""
    arguments, dims = Arguments(), factored.plain.dims()
    recipe = factored.recipe(arguments)
    sites = sorted({site for x in arguments.sums for key, _ in x.items() for site, _ in key})
    own = {site: dims[site] for site in sites}
    terms, _ = lower([Sum(x.items(), dict(own)) for x in arguments.sums], None)
    return Composite.of(recipe, list(map(to_form, terms))), own


def _stay_apart(left: Sum, right: Sum) -> bool:
    one, two = left.items(), right.items()
    if min(len(one), len(two)) < _LONG:
        return False
    sites = set()
    for key, _ in (*one, *two):
        sites |= {site for site, _ in key}
        if len(sites) >= _LONG:
            return True
    return False


def _tabulated(function: Function) -> list[algebra.Item]:
    whole = Factored(Sum([], joined_dims(*function.arguments)), ((1, (function,)),))
    composite, dims = as_composite(whole)
    sites, shape = list(dims), tuple(dims.values())
    if not 0 < (count := math.prod(shape)) <= _MOST_TABULATED or not all(
        map(is_diagonal, whole.sums())
    ):
        raise ValueError(
            f"a function of operators that have more than {_MOST_TABULATED:,} states, or are not "
            "diagonal, cannot be written as terms. It serves only as an observable of "
            "thermal_expect, thermal_solve or thermal_scan, and only for diagonal operators."
        )
    levels = np.indices(shape).reshape(len(shape), count)
    diagonal = composite.on_states(dict(zip(_positions(sites), levels, strict=True)), count)
    if not sites:
        return [((), complex(diagonal[0]))]
    return data_items(qutip.data.diag([diagonal + 0j], [0]), shape, sites)


def _positions(sites: list[Any]) -> list[int]:
    """In the core, fermion modes that no term names still count."""
    modes = [mode for kind, mode in sites if kind == FERMION]
    first = 1 + max(modes, default=-1)
    return modes + list(range(first, first + len(sites) - len(modes)))
