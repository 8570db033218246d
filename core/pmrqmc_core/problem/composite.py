"""Observables that are functions of diagonal ones, such as M⁴ or |M|, and have no short form."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from pmrqmc_core.compiled.jit import Complexes
from pmrqmc_core.form.compare import is_hermitian
from pmrqmc_core.form.form import Form
from pmrqmc_core.form.states import States, evaluate

_DIGITS = 11
"""Kept of an argument's largest value, so that rounding in a running sum cannot move it across the
edge of a histogram's bin. More would keep that rounding."""
_PROBES = 32
"""Values of the arguments on which a function is tried before a run."""


class Applied(NamedTuple):
    """The user's function of some values."""

    f: Callable[..., Any]
    arguments: tuple["Recipe", ...]
    conjugated: bool

    def __call__(self, values: Mapping[int, Any]) -> Any:
        count = len(next(iter(values.values()), [0]))
        given = [np.broadcast_to(_real_if_possible(x(values)), count) for x in self.arguments]
        found = np.asarray(self.f(*map(np.array, given)))
        if found.dtype.kind not in "biufc" or found.shape not in ((), (count,)):
            raise TypeError(
                "the f of function_of must take NumPy arrays and return one of numbers, entry by "
                f"entry. For arrays of shape ({count},) it gave {found.dtype} of {found.shape}."
            )
        return found.conj() if self.conjugated and found.dtype.kind == "c" else 1.0 * found

    def parts(self) -> Iterator["Recipe | Applied"]:
        yield self
        for each in self.arguments:
            yield from each.parts()


class Recipe(NamedTuple):
    """The value of one argument, if any, plus a constant, plus products with their coefficients."""

    argument: int | None
    constant: complex
    products: tuple[tuple[complex, tuple["Recipe | Applied", ...]], ...]

    def __call__(self, values: Mapping[int, Any]) -> Any:
        total = _plain(self.constant) if self.argument is None else values[self.argument]
        for coefficient, factors in self.products:
            product = _plain(coefficient)
            for factor in factors:
                product = product * factor(values)
            total = total + product
        return total

    def parts(self) -> Iterator["Recipe | Applied"]:
        yield self
        for _, factors in self.products:
            for factor in factors:
                yield from factor.parts()


def _plain(number: complex) -> complex:
    return number if number.imag else number.real


def _real_if_possible(values: Any) -> Any:
    """A Hermitian product of complex sums, such as ψ†ψ, is real but for rounding."""
    if np.iscomplexobj(values) and np.all(np.abs(values.imag) <= 1e-14 * np.abs(values.real)):
        return values.real
    return values


class Argument(NamedTuple):
    form: Form
    real: bool
    bound: float
    """Of its modulus, with up to one quantum in each uncut mode."""


@dataclass(frozen=True, eq=False)
class Composite:
    """``arguments`` has diagonal operators, by their positions among those of the question."""

    recipe: Recipe
    arguments: Mapping[int, Argument]

    @classmethod
    def of(cls, recipe: Recipe, forms: Mapping[int, Form] | Sequence[Form]) -> "Composite":
        used = {x.argument for x in recipe.parts() if isinstance(x, Recipe)}
        arguments = {k: _argument(forms[k]) for k in sorted(k for k in used if k is not None)}
        return cls(recipe, arguments)

    def __call__(self, values: Mapping[int, Complexes], count: int) -> NDArray[Any]:
        """Return the function on ``count`` states, in which the arguments have these values."""
        with np.errstate(all="ignore"):
            found = np.broadcast_to(self.recipe(self._rounded(values)), count)
        if not np.isfinite(found).all():
            raise ValueError(
                "an observable is infinite or NaN in a state that occurs, so it has no average. "
                "Make the f of function_of finite wherever its arguments can be."
            )
        return found

    def on_states(self, states: States, count: int) -> NDArray[Any]:
        forms = {k: x.form for k, x in self.arguments.items()}
        values = {k: evaluate(x.diagonal, states, count)[0] + x.constant for k, x in forms.items()}
        return self(values, count)

    @cached_property
    def is_rounded(self) -> bool:
        """It holds a function of the user's, which may jump."""
        return any(isinstance(x, Applied) for x in self.recipe.parts())

    def _rounded(self, values: Mapping[int, Complexes]) -> dict[int, Any]:
        rounded = {}
        for k, (_, real, bound) in self.arguments.items():
            unit = 10.0 ** (_DIGITS - np.ceil(np.log10(bound or 1)))
            own = np.rint(values[k] * unit) if self.is_rounded else values[k] * unit
            rounded[k] = own.real / unit + 0.0 if real else own.real / unit + 1j * (own.imag / unit)
        return rounded

    @cached_property
    def probes(self) -> NDArray[Any]:
        """Its finite values on some fixed random states, from ordered to disordered ones."""
        rng, values = np.random.default_rng(0), {}
        dims = next((x.form.dims for x in self.arguments.values()), ())
        sizes = np.array([dim or 3 for dim in dims], np.int64)[:, np.newaxis]
        levels = rng.binomial(sizes - 1, np.linspace(0, 1, _PROBES), (len(dims), _PROBES))
        for k, (form, _, _) in self.arguments.items():
            values[k] = evaluate(form.diagonal, dict(enumerate(levels)), _PROBES)[0] + form.constant
        with np.errstate(all="ignore"):
            found = np.broadcast_to(self.recipe(self._rounded(values)), _PROBES)
        return np.asarray(found[np.isfinite(found)])

    @property
    def is_real(self) -> bool:
        return bool(np.all(np.abs(self.probes.imag) <= 1e-10 * np.abs(self.probes).max(initial=0)))

    @property
    def scale(self) -> float:
        """Roughly how much one move can change it."""
        spread = float(np.abs(self.probes - self.probes[:1]).max(initial=0))
        terms = max((len(x.form.diagonal) for x in self.arguments.values()), default=0)
        return spread / max(terms, 1) if spread else 1.0

    @property
    def polynomial(self) -> Complexes | None:
        """Its coefficients, in rising order, if it is a polynomial in a single argument."""
        if len(self.arguments) != 1 or self.is_rounded:
            return None
        found = self.recipe(dict.fromkeys(self.arguments, Polynomial([0, 1])))
        return np.asarray(found.coef, np.complex128)


def _argument(form: Form) -> Argument:
    bound = abs(form.constant) + sum(term.bound() for term in form.diagonal)
    return Argument(form, is_hermitian(form), bound)
