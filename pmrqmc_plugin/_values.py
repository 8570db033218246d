"""Numbers and arrays that carry their error bar."""

import math
import numbers
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pmrqmc_core.statistics.covariance import covariance

_OPERATIONS = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.true_divide: operator.truediv,
}


def with_error(value: complex, stderr: float) -> str:
    """Return "value ± stderr", to the second significant digit of the error."""
    parts = [value.real, value.imag] if isinstance(value, complex) else [float(value)]
    error, power = f"{stderr:.2g}", ""
    if not 0 < stderr < math.inf or not all(map(math.isfinite, parts)):
        digits = [f"{part:+.15g}" for part in parts]
    else:
        leading = int(f"{stderr:.1e}".partition("e")[2])
        largest = int(f"{max(stderr, *map(abs, parts)):.1e}".partition("e")[2])
        exponent = largest if largest < -4 or leading > 3 else 0
        places = 1 - leading + exponent
        unit = 10.0**exponent
        digits = [f"{round(part / unit, places) + 0.0:+.{max(places, 0)}f}" for part in parts]
        error = f"{round(stderr / unit, places):.{max(places, 0)}f}"
        power = f"e{exponent:+03d}" if exponent else ""
    number = "".join(digits).removeprefix("+")
    text = f"({number}j) ± {error}" if len(parts) == 2 else f"{number} ± {error}"
    return f"({text}){power}" if power else text


def _carrying(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    """Return a method for scalars, which keeps the error under arithmetic with a plain number."""

    def method(self: Any, other: Any) -> Any:
        if not isinstance(other, numbers.Number | np.ndarray):
            return NotImplemented
        return _combined(operation, *((other, self) if reflected else (self, other)))

    return method


class _Scalar:
    __slots__ = ()
    __array_priority__ = 1.0  # NumPy's scalars then leave their arithmetic to these methods.
    __add__, __radd__ = _carrying(operator.add), _carrying(operator.add, True)
    __sub__, __rsub__ = _carrying(operator.sub), _carrying(operator.sub, True)
    __mul__, __rmul__ = _carrying(operator.mul), _carrying(operator.mul, True)
    __truediv__, __rtruediv__ = _carrying(operator.truediv), _carrying(operator.truediv, True)
    __pow__, __rpow__ = _carrying(operator.pow), _carrying(operator.pow, True)

    def __neg__(self) -> Any:
        return self * -1

    def __abs__(self) -> Any:
        return _RealMixture(abs(np.asarray(self).item()))


class _RealMixture(_Scalar, float):
    """A float that was made of sampled ones, and has no error. In a + b + c, it keeps the sum of
    the first two from passing for a plain number, which would give the whole the error of c."""

    __slots__ = ()


class _ComplexMixture(_Scalar, complex):
    __slots__ = ()


class RealValue(_Scalar, float):
    """A float with a one-sigma error, ``stderr``."""

    __slots__ = ("stderr",)
    stderr: float

    def __new__(cls, value: float, stderr: float = math.nan) -> Self:
        self = super().__new__(cls, value)
        self.stderr = float(stderr)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return RealValue, (float(self), self.stderr)

    def __repr__(self) -> str:
        return with_error(float(self), self.stderr)


class ComplexValue(_Scalar, complex):
    """A complex number with ``stderr``, the root mean square of the modulus of its deviation."""

    __slots__ = ("stderr",)
    stderr: float

    def __new__(cls, value: complex, stderr: float = math.nan) -> Self:
        self = super().__new__(cls, value)
        self.stderr = float(stderr)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return ComplexValue, (complex(self), self.stderr)

    def __repr__(self) -> str:
        return with_error(complex(self), self.stderr)


class Scatter(NamedTuple):
    """How the values of an array moved together from bin to bin."""

    tables: tuple[NDArray[Any], ...]
    """For each independent run, the `deviations` of its values."""
    entries: NDArray[np.int64]
    """For each value of the array, its row in those tables, counted through them all."""

    @classmethod
    def of(cls, tables: Iterable[NDArray[Any]], shape: tuple[int, ...]) -> "Scatter":
        return cls(tuple(tables), np.arange(math.prod(shape)).reshape(shape))

    def covariance(self, stderr: NDArray[np.float64]) -> NDArray[Any]:
        runs, rows = np.divmod(self.entries, len(self.tables[0]))
        matrix = np.zeros((len(rows),) * 2, np.result_type(*self.tables, np.float64))
        for run in np.unique(runs).tolist():
            own = np.flatnonzero(runs == run)
            matrix[np.ix_(own, own)] = covariance(self.tables[run][rows[own]], stderr[own])
        return matrix


class ValueArray(np.ndarray[Any, np.dtype[Any]]):
    """An array with ``stderr``. Items, slices and arithmetic with plain numbers keep the errors.

    The errors belong to the values as they were sampled, and vanish if those are overwritten.
    """

    _sampled: tuple[NDArray[Any], NDArray[np.float64]] | None = None
    _scatter: Scatter | None = None

    @property
    def stderr(self) -> NDArray[np.float64]:
        errors = self._errors(...)
        if errors is None:
            raise AttributeError("this array has no stderr: it was changed or made from another")
        return np.array(errors)

    @property
    def covariance(self) -> NDArray[Any]:
        """The matrix of ⟨δᵢ δⱼ*⟩ for the errors δ of a one-dimensional array."""
        if self._errors(...) is None:
            raise AttributeError(
                "this array has no covariance: it was changed or made from another"
            )
        if self._scatter is None:
            raise AttributeError("this array has no covariance: its values are not from one run")
        if self.ndim != 1:
            raise AttributeError(
                f"an array of {self.ndim} dimensions has no covariance. Take a slice of one "
                "dimension, such as x[:, 0]."
            )
        return self._scatter.covariance(self.stderr)

    def _errors(self, index: Any) -> Any:
        if self._sampled is None or self._sampled[0].shape != self.shape:
            return None
        values, errors = self._sampled
        unchanged = np.array_equal(values[index], np.asarray(self)[index], equal_nan=True)
        return errors[index] if unchanged else None

    def __getitem__(self, index: Any) -> Any:
        item, errors = np.asarray(self)[index], self._errors(index)
        if errors is None:
            return item
        scatter = self._scatter and self._scatter._replace(entries=self._scatter.entries[index])
        return sampled(item, errors, scatter)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.negative and method == "__call__" and not options:
            return _combined(operator.mul, self, -1)
        if ufunc in _OPERATIONS and method == "__call__" and not options:
            return _combined(_OPERATIONS[ufunc], *inputs)
        if "out" in options:
            options["out"] = _plain(options["out"])
        return getattr(ufunc, method)(*_plain(inputs), **options)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        options = {name: _plain(value) for name, value in kwargs.items()}
        return np.asarray(self).__array_function__(func, (np.ndarray,), _plain(args), options)

    def copy(self, order: Any = "C") -> Any:
        values, errors = np.asarray(self).copy(order), self._errors(...)
        return values if errors is None else sampled(values, errors, self._scatter)

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any, /) -> Any:
        return self.copy()

    def __reduce_ex__(self, protocol: Any, /) -> tuple[Any, ...]:
        values, errors = np.asarray(self), self._errors(...)
        return (
            (np.array, (values,)) if errors is None else (sampled, (values, errors, self._scatter))
        )

    def __repr__(self) -> str:
        return self._text("array(", ")") or repr(np.asarray(self))

    def __str__(self) -> str:
        return self._text("", "") or str(np.asarray(self))

    def _text(self, prefix: str, suffix: str) -> str:
        if self._errors(...) is None:
            return ""
        values, errors = np.asarray(self).ravel(), self.stderr.ravel()
        body = np.array2string(
            np.arange(self.size).reshape(self.shape),
            separator=", ",
            prefix=prefix,
            formatter={"int": lambda k: with_error(values[k].item(), errors[k])},
        )
        return prefix + body + suffix


def _plain(x: Any) -> Any:
    if type(x) in (list, tuple):
        return type(x)(map(_plain, x))
    return np.asarray(x) if isinstance(x, ValueArray) else x


def _combined(operation: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    """Return a ∘ b, with an error if it is linear in one sampled value, and the other is plain."""
    bare = [np.asarray(x).item() if isinstance(x, _Scalar) else _plain(x) for x in (a, b)]
    if isinstance(a, ValueArray) or isinstance(b, ValueArray):
        bare = list(map(np.asarray, bare))
    found, is_sampled = operation(*bare), [isinstance(x, _Scalar | ValueArray) for x in (a, b)]
    own, other = (a, bare[1]) if is_sampled[0] else (b, bare[0])
    is_linear = operation is not operator.pow and (operation is not operator.truediv or own is a)
    if np.asarray(found).dtype.kind not in "fc":
        return found
    if (
        all(is_sampled)
        or not is_linear
        or not hasattr(own, "stderr")
        or np.ndim(other) > np.ndim(own)
    ):
        if np.ndim(found):
            return found.view(ValueArray)
        return _ComplexMixture(found) if np.iscomplexobj(found) else _RealMixture(found)
    scales = operation in (operator.mul, operator.truediv)
    errors = np.broadcast_to(
        operation(own.stderr, abs(other)) if scales else own.stderr, np.shape(found)
    )
    keeps_covariance = np.shape(found) == np.shape(own) and not (scales and np.ndim(other))
    return sampled(found, errors, getattr(own, "_scatter", None) if keeps_covariance else None)


def sampled(value: ArrayLike, stderr: ArrayLike, scatter: Scatter | None = None) -> Any:
    """Return a float, a complex number or an array that has ``stderr``."""
    values, errors = np.asarray(value), np.asarray(stderr, np.float64)
    if not values.ndim:
        kind = ComplexValue if values.dtype.kind == "c" else RealValue
        return kind(values.item(), errors.item())
    array = values.view(ValueArray)
    array._sampled, array._scatter = (values.copy(), errors.copy()), scatter
    return array
