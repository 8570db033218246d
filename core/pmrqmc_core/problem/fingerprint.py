"""Digests of a problem's content, the same in every process and on every machine."""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from pmrqmc_core.backends.pmr.planning.problem import Problem
from pmrqmc_core.form.form import Form, Term
from pmrqmc_core.problem.measurements import Correlations, Joint

_BITS = 36
"""Of each number's mantissa, so that a difference in the last bits of rounding goes unnoticed."""


def fingerprints(problem: Problem) -> dict[str, str]:
    """Return one digest for each part of the problem, under the name that a user knows it by.

    An empty one matches a file that lacks the name.
    """
    tables: dict[int, str] = {}

    def terms(given: Iterable[Term]) -> list[object]:
        rows: list[object] = []
        for term in given:
            for sites, table in term.blocks:
                if id(table) not in tables:
                    tables[id(table)] = _numbers(table)
                rows.append((_integers(sites), tables[id(table)]))
            rows.append(_integers(term.ladders))
        return rows

    def form(given: Form) -> str:
        parts = [(_integers(p.shifts), hex(p.string), terms(p.terms)) for p in given.permutations]
        return _digest([_numbers(given.constant), terms(given.diagonal), parts])

    # Modes come from a quadrature, whose last digits differ more between machines.
    baths = [
        (form(coupling), _numbers(np.log([frequencies, strengths]).astype(np.float32)))
        for coupling, frequencies, strengths in problem.environments
    ]
    response = problem.response
    observables = [form(o) if isinstance(o, Form) else "H^2" for o in problem.observables]
    return {
        "Hamiltonian": form(problem.hamiltonian),
        "set of observables": _digest(observables),
        "Hilbert space or cutoff": _digest(_integers(problem.hamiltonian.dims)),
        "sector": _digest([(form(charge), _numbers(value)) for charge, value in problem.sector]),
        "set of baths": _digest(baths) if baths else "",
        "response or taulist": _digest(response and (response.kind, _numbers(response.taus))),
        "quantity, taulist, period or wavevectors": _joint(problem.joint),
    }


def _joint(joint: Joint | None) -> str:
    if isinstance(joint, Correlations):
        waves = [(x.shape, _numbers(x)) for x in joint.waves or ()]
        return _digest([_numbers(joint.taus), joint.rows, joint.columns, waves])
    return _digest([type(joint).__name__, _numbers(joint)]) if joint else ""


def _integers(values: Iterable[int] | Iterable[Iterable[int]]) -> list[object]:
    return [_integers(x) if isinstance(x, Iterable) else int(x) for x in values]


def _numbers(values: ArrayLike) -> str:
    numbers = np.array(values, np.complex128, order="C").reshape(-1).view(np.float64)
    mantissa, exponent = np.frexp(numbers)
    rounded = np.ldexp(np.rint(np.ldexp(mantissa, _BITS)), exponent - _BITS) + 0.0
    return hashlib.sha256(rounded.astype("<f8").tobytes()).hexdigest()[:32]


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()
