"""OpenFermion's operators as sums of products.

Terms and tensors are read directly, as OpenFermion's own conversions drop everything below 1e-8.
"""

import cmath
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pmrqmc_adapters.algebra import merged, ordered_product
from pmrqmc_adapters.factors import LOWER, PAULI_X, PAULI_Y, PAULI_Z, RAISE, Factor
from pmrqmc_adapters.sites import BOSON_MODE, FERMION, Dims, Site, site_of
from pmrqmc_adapters.sums import Sum
from pmrqmc_core.form.terms import BOSON

_Letter = tuple[Site, complex, Factor]
_PAULI = {"X": (1, PAULI_X), "Y": PAULI_Y, "Z": (1, PAULI_Z)}


def _fermion(letter: Any) -> _Letter:
    return (FERMION, int(letter[0])), 1, RAISE if letter[1] else LOWER


def _majorana(index: Any) -> _Letter:
    return (FERMION, int(index) // 2), *_PAULI["XY"[index % 2]]


def _boson(letter: Any) -> _Letter:
    return (BOSON_MODE, int(letter[0])), 1, "+" if letter[1] else "-"


def _quadrature(letter: Any) -> _Letter:
    return (BOSON_MODE, int(letter[0])), 1, letter[1]


def _qubit(letter: Any) -> _Letter:
    return site_of(letter[0]), *_PAULI[letter[1]]


_READERS: dict[str, Callable[[Any], _Letter]] = {
    "FermionOperator": _fermion,
    "MajoranaOperator": _majorana,
    "BosonOperator": _boson,
    "QuadOperator": _quadrature,
    "QubitOperator": _qubit,
    "IsingOperator": _qubit,
    "DiagonalCoulombHamiltonian": _fermion,
    "DOCIHamiltonian": _qubit,
    "InteractionOperator": _fermion,
    "QuadraticHamiltonian": _fermion,
    "PolynomialTensor": _fermion,
}
"""A subclass comes before its base."""
_TENSORS = ("InteractionOperator", "QuadraticHamiltonian", "PolynomialTensor")
_PAIR_PARTS = "identity_part z_part xy_part xx_part yy_part zz_part z_term xx_term yy_term zz_term"
_MEANING = {"n_body_tensors", "qubit_operator", *_PAIR_PARTS.split()}
"""A subclass that defines one of these may mean something else by its tensors."""


def openfermion_kind(x: object) -> str | None:
    """Return the OpenFermion class that x belongs to, without ever importing OpenFermion."""
    module = sys.modules.get("openfermion")
    if module is None or isinstance(x, getattr(module, "InteractionRDM", ())):
        return None
    return next((kind for kind in _READERS if isinstance(x, getattr(module, kind, ()))), None)


def openfermion_sum(x: Any, kind: str, name: str) -> Sum:
    """Return the terms of an operator of the class ``kind``."""
    dims: Dims = {}
    if kind in (*_TENSORS, "DOCIHamiltonian"):
        _check_meaning(x, kind, name)
    if kind == "DOCIHamiltonian":
        terms = _pair_terms(x)
        dims = {site_of(qubit): 2 for qubit in range(x.n_qubits)}
    elif kind in _TENSORS:
        terms = _tensor_terms(x.n_body_tensors)
        dims = {(FERMION, mode): 2 for mode in range(x.n_qubits)}
    elif kind == "DiagonalCoulombHamiltonian":
        terms = _coulomb_terms(x)
        dims = {(FERMION, mode): 2 for mode in range(len(x.one_body))}
    else:
        terms = x.terms.items()
    read, items = _READERS[kind], []
    for term, coefficient in terms:
        value, written = _number(coefficient, name), []
        for site, scale, factor in map(read, term):
            dims[site] = BOSON if site[0] == BOSON_MODE else 2
            value *= scale
            written.append((site, factor))
        items.append(ordered_product(value, written))
    if any(kind <= BOSON_MODE and mode < 0 for kind, mode in dims):
        raise ValueError(f"{name} names a negative mode; modes count from 0")
    return Sum(merged(items), dims)


def _check_meaning(x: Any, kind: str, name: str) -> None:
    """Refuse a subclass of a tensor type, unless it is known or only adds to its base.

    ``PolynomialTensor`` itself is the base of densities and pair models too, so a direct subclass
    of it with any constructor or member of its own could be anything.
    """
    module = sys.modules["openfermion"]
    known = {*getattr(module, kind).__mro__, getattr(module.hamiltonians, "RichardsonGaudin", None)}
    for own in set(type(x).__mro__) - known:
        added = {key for key in vars(own) if key == "__init__" or not key.startswith("_")}
        changed = added if kind == "PolynomialTensor" else added & _MEANING
        if changed or own.__module__.partition(".")[0] == "openfermion":
            raise TypeError(
                f"{name} is a {type(x).__name__}, a subclass of {kind} whose meaning is unknown: "
                "its tensors need not be coefficients of fermion operators. Convert it to a "
                "FermionOperator or a QubitOperator first."
            )


def _pair_terms(x: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the terms of ``x.qubit_operator``, whose own sums would drop the small ones."""
    yield from x.identity_part.terms.items()
    for p in range(x.n_qubits):
        yield from x.z_term(p).terms.items()
        for q in range(p + 1, x.n_qubits):
            for term in (x.xx_term, x.yy_term, x.zz_term):
                yield from term(p, q).terms.items()


def _tensor_terms(tensors: dict[tuple[int, ...], Any]) -> Iterator[tuple[Any, Any]]:
    for actions, tensor in tensors.items():
        array = np.asarray(tensor)
        for modes in np.argwhere(array != 0).tolist():
            yield zip(modes, actions, strict=True), array[tuple(modes)]


def _coulomb_terms(x: Any) -> Iterator[tuple[Any, Any]]:
    yield from _tensor_terms({(): x.constant, (1, 0): x.one_body})
    for p, q in np.argwhere(x.two_body != 0).tolist():
        yield ((p, 1), (p, 0), (q, 1), (q, 0)), x.two_body[p, q]


def _number(coefficient: Any, name: str) -> complex:
    if symbols := getattr(coefficient, "free_symbols", None):
        raise ValueError(
            f"{name} has a coefficient with free symbols ({', '.join(sorted(map(str, symbols)))}). "
            "Substitute numbers for them first."
        )
    try:
        value = complex(coefficient)
    except TypeError:
        raise TypeError(f"{name} has the coefficient {coefficient!r}, not a number") from None
    if not cmath.isfinite(value):
        raise ValueError(f"{name} has the coefficient {coefficient}; NaN and infinity are refused")
    return value
