"""The lazy operator that every input is converted to."""

import cmath
import math
import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from pmrqmc_adapters.algebra import Item, key_product
from pmrqmc_adapters.factored import (
    Arguments,
    Factored,
    Function,
    as_composite,
    is_diagonal,
    joined_dims,
)
from pmrqmc_adapters.from_openfermion import openfermion_kind, openfermion_sum
from pmrqmc_adapters.from_qutip import constant_operator, data_items, is_qutip
from pmrqmc_adapters.layer.expand import factor
from pmrqmc_adapters.layer.expression import Node
from pmrqmc_adapters.lowering import Space, common_dims, lower
from pmrqmc_adapters.rotation import rotated
from pmrqmc_adapters.sites import Dims, Site, check_same_sizes, describe, site_of
from pmrqmc_adapters.sums import Sum
from pmrqmc_adapters.to_qutip import check_fits, form_to_qobj
from pmrqmc_core.form.compare import is_hermitian
from pmrqmc_core.form.merge import to_form
from pmrqmc_core.form.terms import Terms

_QUICK = 20_000
"""So many terms are multiplied out just to be counted or compared."""
_NUMBERS = int, float, complex
_QobjDims = tuple[int, ...] | None
"""The dims of the full Qobjs that an operator is made of, if it is made of nothing else."""


class Operator:
    """An operator Σₜ cₜ Πᵢ Aₜᵢ, kept as a sum of products of one-site operators.

    ``x`` is a QuTiP operator (subsystem k is site k), a constant ``QobjEvo``, an OpenFermion
    operator or another ``Operator``. Operators are immutable, and support ``+ - * / **`` and
    ``sum`` with each other, with numbers and with those types, and ``==``. An OpenFermion operator
    must stand on the right, as its own arithmetic refuses other types. Products of long sums stay
    factored, so ``M**4`` costs no more than ``M``, and ``abs`` takes a diagonal operator.

    Fermion modes, boson modes and sites are three separate sets of labels. Fermion operators
    anticommute with each other and commute with the rest.

    >>> import openfermion as of, qutip as qt, pmrqmc_plugin as pmr
    >>> b = pmr.Operator(of.BosonOperator("0"))
    >>> H = b.dag() * b + 0.5 * (b + b.dag()) * pmr.local(qt.sigmax(), "atom")
    >>> H
    <Operator: 3 terms on boson 0, site 'atom'>
    >>> H.isherm
    True
    """

    __slots__ = ("_qobj_dims", "_sole", "_whole")
    __array_ufunc__ = None
    _whole: Factored | None
    _sole: tuple[Item, Dims] | None
    """Its only term. Couplings of all pairs take a million of these, which never need a `Sum`."""
    _qobj_dims: _QobjDims

    def __init__(self, x: Any) -> None:
        source = as_operator(x, "x")
        self._whole, self._sole, self._qobj_dims = source._whole, source._sole, source._qobj_dims

    @property
    def _factored(self) -> Factored:
        if self._whole is None:
            assert self._sole
            self._whole = Factored(Sum([self._sole[0]], self._sole[1].copy()))
        return self._whole

    @property
    def _sum(self) -> Sum:
        return self._factored.expanded()

    def __reduce__(self) -> tuple[Any, ...]:
        return from_sum, (self._factored, self._qobj_dims)

    def __repr__(self) -> str:
        names = [describe(site) for site in sorted(self._factored.plain.dims())]
        if len(names) > 6:
            names[3:] = ["…", f"{names[-1]} ({len(names):,} in all)"]
        place = ", ".join(names) or "no site"
        if self._factored.products and self._factored.size() > _QUICK:
            return f"<Operator: kept factored, on {place}>"
        count = term_count(self)
        return f"<Operator: {count:,} term{'' if count == 1 else 's'} on {place}>"

    def __eq__(self, other: object) -> bool:
        """Whether the difference cancels up to rounding, on the union of the two spaces."""
        if not is_operator(other):
            return NotImplemented
        other = as_operator(other, "the other operator")
        theirs = other._sum.dims()
        if any(theirs.get(site, dim) != dim for site, dim in self._sum.dims().items()):
            return False
        form = to_form(lower([self._sum + (-other)._sum], None)[0][0])
        return not form.permutations and not (form.constant or form.diagonal)

    def __add__(self, other: Any) -> "Operator":
        if type(other) is Operator and other._sole and (whole := self._whole) and not self._sole:
            item, sites = other._sole
            return _made(Factored(whole.plain.extended((item,), sites), whole.products), None)
        if is_operator(other):
            other = as_operator(other, "the other term")
            dims = _shared_qobj_dims(self, other)
            return from_sum(self._factored + other._factored, dims)
        number = _as_number(other)
        if number is None:
            return NotImplemented
        if not number:
            return self
        return from_sum(self._factored + Factored(Sum([((), number)], {})), self._qobj_dims)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Operator":
        if is_operator(other):
            return self + -as_operator(other, "the other term")
        number = _as_number(other)
        return NotImplemented if number is None else self + -number

    def __rsub__(self, other: Any) -> "Operator":
        return (-self).__add__(other)

    def __neg__(self) -> "Operator":
        return self * -1

    def __pos__(self) -> "Operator":
        return self

    def __mul__(self, other: Any) -> "Operator":
        if self._sole and type(other) is Operator and other._sole:
            ((left, x), one), ((right, y), two) = self._sole, other._sole
            if len(sites := one | two) < len(one) + len(two):
                check_same_sizes(one, two)
            key, scale = key_product(left, right)
            if value := x * y * scale:
                return _made(None, ((key, value), sites))
        if is_operator(other):
            return self.__matmul__(other)
        number = _as_number(other)
        if number is None:
            return NotImplemented
        return self._scaled(number)

    def _scaled(self, number: complex) -> "Operator":
        if self._sole and number:
            (key, value), sites = self._sole
            return _made(None, ((key, value * number), sites))
        return from_sum(self._factored.scaled(number), self._qobj_dims)

    def __rmul__(self, other: Any) -> "Operator":
        if isinstance(other, float) and math.isfinite(other):
            return self._scaled(complex(other))
        return self.__rmatmul__(other) if is_operator(other) else self.__mul__(other)

    def __matmul__(self, other: Any) -> "Operator":
        if not is_operator(other):
            return NotImplemented
        other = as_operator(other, "the other factor")
        qobj_dims = _shared_qobj_dims(self, other)
        return from_sum(self._factored @ other._factored, qobj_dims)

    def __rmatmul__(self, other: Any) -> "Operator":
        if not is_operator(other):
            return NotImplemented
        return as_operator(other, "the other factor") @ self

    def __truediv__(self, other: Any) -> "Operator":
        number = _as_number(other)
        return NotImplemented if number is None else self * (1 / number)

    def __pow__(self, power: int) -> "Operator":
        if not isinstance(power, numbers.Integral):
            raise TypeError(f"the power of an operator must be a whole number, not {power!r}")
        if power < 0:
            raise ValueError(f"the power of an operator must be 0 or more, not {power}")
        return from_sum(self._factored ** int(power), self._qobj_dims)

    def __abs__(self) -> "Operator":
        return function_of(np.abs, self)

    def dag(self) -> "Operator":
        """Return the adjoint A†.

        >>> import qutip as qt, pmrqmc_plugin as pmr
        >>> pmr.local(qt.sigmap(), 0).dag().to_qobj() == qt.sigmam()
        True
        """
        return from_sum(self._factored.adjoint(), self._qobj_dims)

    @property
    def isherm(self) -> bool:
        """Whether A = A†, relative to the largest term and with no boson cutoff.

        >>> import qutip as qt, pmrqmc_plugin as pmr
        >>> hop = pmr.local(qt.sigmap(), 0) * pmr.local(qt.sigmam(), 1)
        >>> hop.isherm, (hop + hop.dag()).isherm
        (False, True)
        """
        if (factored := self._factored).products and factored.size() > _QUICK:
            if all(map(is_diagonal, factored.sums())):
                return as_composite(factored)[0].is_real
            own, arguments = (x._factored for x in (self, self.dag())), Arguments()
            if len({x.recipe(arguments) for x in own}) == 1:
                return True
        if not term_count(self - self.dag()):
            return True
        return is_hermitian(to_form(lower([self._sum], None)[0][0]))

    def transform(self, unitaries: Any, inverse: bool = False) -> "Operator":
        """Return U A U† with U = ⊗ᵢ Uᵢ, or U† A U if ``inverse``, as ``Qobj.transform`` does.

        ``unitaries`` is a dict from site label to a one-site unitary ``Qobj``, a list for the
        sites 0, 1, …, or one ``Qobj`` for every site. Other sites, and fermion and boson modes,
        stay as they are, and a site that the operator does not name is ignored. Thermal averages
        do not change if H and the observables are transformed alike, but the sign problem can.

        >>> import qutip as qt, pmrqmc_plugin as pmr
        >>> hadamard = (qt.sigmax() + qt.sigmaz()) / 2**0.5
        >>> XX = pmr.local(qt.sigmax(), 0) * pmr.local(qt.sigmax(), 1)
        >>> XX.transform({0: hadamard}).to_qobj() == qt.tensor(qt.sigmaz(), qt.sigmax())
        True
        """
        return from_sum(
            self._factored.mapped(lambda x: rotated(x, unitaries, inverse)), self._qobj_dims
        )

    def to_qobj(self, cutoff: int | None = None) -> Any:
        """Return the full matrix, as a sparse ``Qobj`` with ``cutoff`` levels per boson mode.

        The tensor factors are the fermion modes from 0 to the highest named, then the boson
        modes, then the sites: numbers, strings and tuples, each in rising order, then the rest.

        >>> import qutip as qt, pmrqmc_plugin as pmr
        >>> A = pmr.local(qt.sigmax(), "spin") * pmr.local(qt.num(3), 7)
        >>> A.to_qobj() == qt.tensor(qt.num(3), qt.sigmax())
        True
        """
        dims = list(common_dims([self._sum], cutoff).values())
        check_fits(dims)
        qobj = form_to_qobj(to_form(lower([self._sum], cutoff)[0][0]))
        qobj.dims = [dims or [1]] * 2
        return qobj


def from_sum(terms: Sum | Factored, qobj_dims: _QobjDims = None) -> Operator:
    whole = Factored(terms) if isinstance(terms, Sum) else terms
    operator = _made(whole, None if whole.products or qobj_dims else whole.plain.sole())
    operator._qobj_dims = qobj_dims
    return operator


def _made(whole: Factored | None, sole: tuple[Item, Dims] | None) -> Operator:
    operator = object.__new__(Operator)
    operator._whole, operator._sole, operator._qobj_dims = whole, sole, None
    return operator


def factored_of(operator: Operator) -> Factored:
    return operator._factored


def function_of(f: Callable[..., Any], *ops: Any) -> Operator:
    """Return the observable f(A, B, …) of some diagonal operators, such as a histogram's bin.

    ``f`` takes one NumPy array for each operator, with its values in many basis states, and returns
    an array of numbers. The values are real for a Hermitian operator, and are rounded to 11 digits
    of its largest. ``abs(A)`` is short for ``function_of(np.abs, A)``.

    >>> import qutip as qt, pmrqmc_plugin as pmr
    >>> M = sum(pmr.local(qt.sigmaz(), i) for i in range(2))
    >>> pmr.function_of(lambda m: m == 0, M).to_qobj().diag().tolist()
    [0.0, 1.0, 1.0, 0.0]
    """
    if is_operator(f) or not callable(f) or not ops:
        raise TypeError("function_of takes a function and then its operators, as (np.abs, M).")
    arguments = tuple(as_operator(x, f"ops[{k}]")._factored for k, x in enumerate(ops))
    for k, argument in enumerate(arguments):
        if not all(map(is_diagonal, argument.sums())):
            raise ValueError(
                f"a function needs diagonal operators, and ops[{k}] is not one. For another axis, "
                "turn it and H with Operator.transform."
            )
    return from_sum(Factored(Sum([], joined_dims(*arguments)), ((1, (Function(f, arguments),)),)))


def local(qobj: Any, *sites: Hashable) -> Operator:
    """Return 1 ⊗ … ⊗ qobj ⊗ … ⊗ 1, with subsystem k of ``qobj`` acting on ``sites[k]``.

    A site is any hashable label, and takes its dimension from ``qobj``.

    >>> import qutip as qt, pmrqmc_plugin as pmr
    >>> S = [[pmr.local(m, i) for m in qt.jmat(1)] for i in range(100)]
    >>> sum(S[i][a] * S[i + 1][a] for i in range(99) for a in range(3))
    <Operator: 297 terms on site 0, site 1, site 2, …, site 99 (100 in all)>
    >>> pmr.local(qt.tensor(qt.sigmaz(), qt.num(4)), "atom", (0, 1))
    <Operator: 1 term on site 'atom', site (0, 1)>
    """
    if not is_qutip(qobj):
        raise TypeError(
            f"qobj must be a qutip.Qobj, not {type(qobj).__name__}. The call is "
            "local(qobj, *sites), and qutip.Qobj(array) wraps an array."
        )
    qobj, dims = constant_operator(qobj, "qobj")
    keys = [site_of(label) for label in sites]
    if len(keys) != len(dims):
        raise ValueError(
            f"qobj has {len(dims)} subsystem(s), of dims {list(dims)}, but {len(keys)} site(s) "
            "were given. Name one site for each subsystem."
        )
    if len(set(keys)) < len(keys):
        raise ValueError(f"sites must all differ, but {sites!r} repeats one")
    return from_sum(_qobj_sum(qobj, dims, keys, "qobj"))


def is_operator(x: object) -> bool:
    """Whether x is of a type that ``as_operator`` takes."""
    if isinstance(x, Operator):
        return True
    return not isinstance(x, _NUMBERS) and (is_qutip(x) or bool(openfermion_kind(x)))


def as_operator(x: Any, name: str) -> Operator:
    """Convert any supported operator; errors call it ``name``."""
    if isinstance(x, Operator):
        return x
    if is_qutip(x):
        qobj, dims = constant_operator(x, name)
        sites = [site_of(k) for k in range(len(dims))]
        return from_sum(_qobj_sum(qobj, dims, sites, name), tuple(map(int, qobj.dims[0])))
    if kind := openfermion_kind(x):
        return from_sum(openfermion_sum(x, kind, name))
    mend = " Wrap a matrix as qutip.Qobj(matrix, dims=...)." if getattr(x, "ndim", 0) == 2 else ""
    raise TypeError(
        f"{name} must be a qutip.Qobj, an OpenFermion operator or a pmrqmc_plugin.Operator, "
        f"not {type(x).__name__}.{mend}"
    )


def _qobj_sum(qobj: Any, dims: tuple[int, ...], sites: list[Site], name: str) -> Sum | Factored:
    node = getattr(qobj.data, "expression", None)
    try:
        if isinstance(node, Node):
            found = factor(node, dims, sites)
            values = (value for terms in found.sums() for _, value in terms.items())
            if not all(map(cmath.isfinite, (*values, *(value for value, _ in found.products)))):
                raise ValueError("a coefficient is NaN or infinite; every one must be finite")
            return found.mapped(lambda x: Sum(x.items(), dict(zip(sites, dims, strict=True))))
        items = data_items(qobj.data, dims, sites)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    return Sum(items, dict(zip(sites, dims, strict=True)))


def to_terms(operators: Sequence[Operator], cutoff: int | None) -> tuple[list[Terms], Space]:
    """Return the operators in the core's terms, on the union of their spaces."""
    full = [operator for operator in operators if operator._qobj_dims]
    for operator in full[1:]:
        _shared_qobj_dims(full[0], operator)
    return lower([operator._sum for operator in operators], cutoff)


def term_count(operator: Operator) -> int:
    return len(operator._sum.items())


def _shared_qobj_dims(a: Operator, b: Operator) -> _QobjDims:
    if a._qobj_dims is None or b._qobj_dims is None:
        return None
    if a._qobj_dims != b._qobj_dims:
        raise ValueError(
            f"incompatible dims: one Qobj acts on {list(a._qobj_dims)} and another on "
            f"{list(b._qobj_dims)}. To act on some sites only, use "
            "pmrqmc_plugin.local(qobj, *sites)."
        )
    return a._qobj_dims


def _as_number(x: Any) -> complex | None:
    """Return a Python, NumPy or SymPy scalar as a complex number, and None for anything else."""
    if isinstance(x, float | int) and math.isfinite(x):
        return complex(x)
    if isinstance(x, np.ndarray | np.generic) and not x.ndim:
        x = x.item()
    if symbols := getattr(x, "free_symbols", None):
        raise ValueError(
            f"the coefficient {x} has free symbols ({', '.join(sorted(map(str, symbols)))}). "
            "Substitute numbers for them first."
        )
    if not isinstance(x, numbers.Number) and not getattr(x, "is_number", False):
        return None
    number = complex(x)
    if not cmath.isfinite(number):
        raise ValueError(f"a coefficient must be finite, not {x}; NaN and infinity are refused")
    return number
