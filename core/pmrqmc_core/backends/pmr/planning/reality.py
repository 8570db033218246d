"""The part of an observable that averages to exactly 0 because H is real.

A real H has a real, symmetric thermal state, so an antisymmetric matrix has no average. That is the
imaginary part of a Hermitian observable, such as σʸ, and the real part of an anti-Hermitian one.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.form.compare import is_hermitian, vanish
from pmrqmc_core.form.form import Form, Term
from pmrqmc_core.form.states import read_only, tables_of

_ROUNDING = 1e-13
"""A real or imaginary part below this share of its entry is 0. More would drop true ones."""
_Table = NDArray[np.complex128]


def is_real(h: Form) -> bool:
    """Whether every off-diagonal amplitude is real, as the diagonal of a Hermitian H is."""
    return not any(table.imag.any() for table in tables_of(h.shifting_terms).values())


def symmetric_part(observable: Form) -> Form:
    """Return an operator with the same average under a real H, and no parts known to cancel."""
    terms = observable.shifting_terms
    if not terms or any(block.table.imag.any() for term in terms for block in term.blocks[1:]):
        return observable
    shifting = replace(observable, constant=0j, diagonal=())
    if not is_real(shifting) and is_hermitian(shifting):
        return _mapped(observable, lambda table: _component(table, 1))
    if is_hermitian(_mapped(shifting, lambda table: 1j * table)):
        return _mapped(observable, lambda table: _component(table, 1j))
    return observable


def _component(table: _Table, axis: complex) -> _Table:
    along = (table / axis).real
    return np.where(np.abs(along) > _ROUNDING * np.abs(table), along * axis, 0j)


def _mapped(form: Form, change: Callable[[_Table], _Table]) -> Form:
    """Change the first table of each off-diagonal term, and keep shared tables shared."""
    tables = {id(term.blocks[0].table): term.blocks[0].table for term in form.shifting_terms}
    changed = {key: read_only(change(table)) for key, table in tables.items()}
    live = {key: table for key, table in changed.items() if table.any()}
    parts = []
    for part in form.permutations:
        terms = tuple(
            Term((first._replace(table=live[id(first.table)]), *rest), ladders)
            for (first, *rest), ladders in part.terms
            if id(first.table) in live
        )
        parts.append(part._replace(terms=terms))
    return replace(form, permutations=tuple(p for p in parts if not vanish(p.terms, form.dims)))
