"""How each observable is measured, if it has products of long sums or functions."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pmrqmc_adapters import Arguments, Factored, Operator, Sum, factored_of, from_sum, is_diagonal
from pmrqmc_core.problem.composite import Recipe

SMALL = 1024
"""So many terms are multiplied out, which leaves the samplers free to choose a basis."""
_MOST_RUNS = 6
"""Each product of two off-diagonal sums takes a run. With more, all are multiplied out."""


class Apart(NamedTuple):
    """A part of an observable that takes a run of its own: a·b, or a alone."""

    observable: int
    a: Operator
    b: Operator | None = None


class Observables(NamedTuple):
    operators: list[Operator]
    """One for each observable, and then the arguments of the recipes."""
    recipes: dict[int, Recipe]
    squared_energy: list[int]
    """These two stand in place of some of the operators, which are then 0."""
    apart: list[Apart]

    @classmethod
    def expanded(cls, operators: Sequence[Operator]) -> "Observables":
        return cls(list(operators), {}, [], [])

    @classmethod
    def factored(cls, operators: Sequence[Operator], h: Operator | None) -> "Observables":
        """``h`` is H, if a sampler can give the mean of its square."""
        found, arguments = cls.expanded(operators), Arguments(len(operators))
        for k, operator in enumerate(operators):
            whole = factored_of(operator)
            if not whole.products or whole.size() <= SMALL or operator is h:
                continue
            nothing = Sum([], whole.plain.dims())
            if h and _is_square(whole, factored_of(h)):
                found.operators[k] = from_sum(nothing)
                found.squared_energy.append(k)
                continue
            each = [Factored(nothing, (product,)) for product in whole.products]
            diagonal = [all(map(is_diagonal, x.sums())) for x in each]
            others = [x for x, flag in zip(whole.products, diagonal, strict=True) if not flag]
            pairs = [(x, own) for x, own in others if len(own) == 2 and _are_sums(own)]
            if len(pairs) < len(others) or len(pairs) > _MOST_RUNS:
                continue
            for value, (a, b) in pairs:
                found.apart.append(Apart(k, value * from_sum(a), from_sum(b)))  # type: ignore[arg-type]
            found.operators[k], plain = from_sum(whole.plain), whole.plain
            if kept := tuple(x for x, flag in zip(whole.products, diagonal, strict=True) if flag):
                if not is_diagonal(plain):
                    found.apart.append(Apart(k, from_sum(plain)))
                    plain = nothing
                found.operators[k] = from_sum(nothing)
                found.recipes[k] = Factored(plain, kept).recipe(arguments)
        found.operators.extend(map(from_sum, arguments.sums))
        return found

    @property
    def is_factored(self) -> bool:
        return bool(self.recipes or self.squared_energy or self.apart)


def expanded_size(operators: Sequence[Operator]) -> float:
    return sum(x.size() for x in map(factored_of, operators) if x.products)


def _are_sums(parts: Sequence[object]) -> bool:
    return all(isinstance(x, Factored) and math.isfinite(x.size()) for x in parts)


def _is_square(whole: Factored, h: Factored) -> bool:
    return not whole.plain.items() and whole.products == ((1, (h, h)),)
