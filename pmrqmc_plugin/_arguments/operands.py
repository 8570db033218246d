"""Check the arguments that only some solvers take: times, lists of operators, and vectors."""

from typing import Any

import numpy as np

from pmrqmc_adapters import Operator, as_operator
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.form import Form
from pmrqmc_plugin._arguments.settings import is_sequence, read_numbers


def read_taus(taulist: Any, betas: Reals) -> Reals:
    """Return an array of no dimensions for one time, and of one for a sequence."""
    taus, shortest = read_numbers(taulist, "taulist"), float(betas.min())
    if not taus.size:
        raise ValueError("taulist is empty. Give the imaginary times, from 0 to beta.")
    slack = 1e-12 * shortest if shortest < np.inf else 0.0
    outside = taus[~((taus >= -slack) & (taus <= shortest + slack) & np.isfinite(taus))]
    if outside.size:
        raise ValueError(
            f"taulist must lie between 0 and beta = {shortest:g}, and {outside[0]:g} does not. "
            "Its entries are imaginary times, not fractions of beta."
        )
    return np.asarray(np.clip(taus, 0, shortest))


def read_operators(given: Any, name: str) -> list[Operator]:
    if not is_sequence(given):
        raise TypeError(
            f"{name} must be a flat list of operators, not {type(given).__name__}. For a single "
            "operator, pass a list of one."
        )
    operators = [as_operator(x, f"{name}[{k}]") for k, x in enumerate(given)]
    if not operators:
        raise ValueError(f"{name} is empty. Give at least one operator.")
    return operators


def read_vectors(given: Any, name: str) -> Reals:
    """Return one row for each number or vector."""
    if not is_sequence(given) and not (isinstance(given, np.ndarray) and given.ndim):
        raise TypeError(
            f"{name} must be a sequence of numbers or of vectors, not {type(given).__name__}."
        )
    rows = [read_numbers(x, f"{name}[{k}]").ravel() for k, x in enumerate(given)]
    if len({len(row) for row in rows}) != 1 or not len(rows[0]):
        raise ValueError(f"{name} must hold at least one number, or vectors of one length.")
    if not np.isfinite(rows).all():
        raise ValueError(f"{name} must be finite; NaN and infinity are refused.")
    return np.array(rows)


def check_diagonal(form: Form, name: str, example: str) -> None:
    if form.permutations:
        raise ValueError(
            f"{name} must be diagonal, as {example} is. For another axis, turn it and H with "
            "Operator.transform."
        )
