"""Digests of a problem's content, the same in every process and on every machine."""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from pmrqmc_core.form.form import Term
from pmrqmc_core.problem import measurements
from pmrqmc_core.problem.baths.continuum import Spectrum
from pmrqmc_core.problem.baths.leads import Lead
from pmrqmc_core.problem.composite import Composite
from pmrqmc_core.problem.problem import Operand, Question

_RESPONSE, _REGION = "response or taulist", "quantity or region"
_NUMBERS = "quantity, taulist, period or wavevectors"
_BITS = 36
"""Of each number's mantissa, so that a difference in the last bits of rounding goes unnoticed."""


def fingerprints(question: Question) -> dict[str, str]:
    """Return one digest for each part of the question, under the name that a user knows it by.

    An empty one matches a file that lacks the name. Released checkpoints fix names and digests.
    """
    problem, measurement, operators, _ = question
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

    def form(operand: Operand) -> str:
        given = operand.form
        parts = [(_integers(p.shifts), hex(p.string), terms(p.terms)) for p in given.permutations]
        return _digest([_numbers(given.constant), terms(given.diagonal), parts])

    baths = [(form(coupling), _bath(bath)) for coupling, bath in problem.baths]
    observables = [
        form(x)
        if isinstance(x, Operand)
        else _numbers(x.probes)
        if isinstance(x, Composite)
        else "H^2"
        for x in operators
    ]
    return {
        "Hamiltonian": form(problem.hamiltonian),
        "set of observables": _digest(observables),
        "Hilbert space or cutoff": _digest(_integers(problem.dims)),
        "sector": _digest([(form(charge), _numbers(value)) for charge, value in problem.sector]),
        "set of baths": _digest(baths) if baths else "",
        _RESPONSE: _digest(None),
        _NUMBERS: "",
        _REGION: "",
    } | _asked(measurement)


def _bath(bath: Spectrum | Lead) -> str:
    """Modes come from a quadrature, whose last digits differ more between machines."""
    if isinstance(bath, Lead):
        logs = np.log(np.abs([bath.levels, bath.strengths]))
        return _numbers(np.append(logs, bath.potential).astype(np.float32))
    return _numbers(np.log(bath).astype(np.float32))


def _asked(measurement: measurements.Measurement) -> dict[str, str]:
    match measurement:
        case measurements.Response(kind, taus):
            return {_RESPONSE: _digest((kind, _numbers(taus)))}
        case measurements.Correlations(taus, rows, columns, waves):
            vectors = [(x.shape, _numbers(x)) for x in waves or ()]
            return {_NUMBERS: _digest([_numbers(taus), rows, columns, vectors])}
        case measurements.Spectrum(frequencies, width):
            return {_NUMBERS: _digest(["Spectrum", _numbers([*frequencies, width])])}
        case measurements.LowestLine():
            return {_NUMBERS: "gap"}
        case measurements.Twist(period):
            return {_NUMBERS: _digest(["Twist", _numbers([period, 1])])}
        case measurements.Snapshots(size):
            return {_NUMBERS: _digest(["Snapshots", _numbers(size)])}
        case measurements.ReducedState(region):
            return {_REGION: f"reduced state of {list(region)}"}
        case measurements.Purity(region):
            return {_REGION: f"Rényi entropy of {list(region)}"}
        case measurements.Potential():
            return {_REGION: "free energy"}
    return {}


def _integers(values: Iterable[int] | Iterable[Iterable[int]]) -> list[object]:
    return [_integers(x) if isinstance(x, Iterable) else int(x) for x in values]


def _numbers(values: ArrayLike) -> str:
    numbers = np.array(values, np.complex128, order="C").reshape(-1).view(np.float64)
    mantissa, exponent = np.frexp(numbers)
    rounded = np.ldexp(np.rint(np.ldexp(mantissa, _BITS)), exponent - _BITS) + 0.0
    return hashlib.sha256(rounded.astype("<f8").tobytes()).hexdigest()[:32]


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()
