"""The jackknife of a function that takes one set of means at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.compiled.jit import Longs
from pmrqmc_core.statistics.covariance import deviations
from pmrqmc_core.statistics.jackknife import (
    Estimates,
    Formulas,
    Means,
    Samples,
    estimate,
    leave_one_out,
)
from pmrqmc_core.statistics.series import Series

_MOST_CALLS, _MOST_NUMBERS, _FEWEST_CALLS = 4096, 2_000_000, 256
"""Bounds on the calls of f and the numbers passed to it. More are slow; fewer blur the error."""


def estimate_function(
    f: Callable[[list[complex]], NDArray[Any]], series: Series, arguments: Sequence[Formulas]
) -> tuple[NDArray[Any], Estimates, NDArray[Any]]:
    """Return f of the values of the ``arguments``, its entries' estimates, and `deviations`."""
    count = sum(len(each.offset) for each in arguments)
    calls = max(min(_MOST_CALLS, _MOST_NUMBERS // max(count, 1)), _FEWEST_CALLS)
    coarse = series.coarsened(calls)
    # Merging drops a few bins, so the value itself comes from the mean of all of them.
    whole = series.rows.mean(axis=0, keepdims=True)
    value = _call(f, lambda columns: whole.take(columns, axis=1), arguments)[0]
    samples = np.array(_call(f, leave_one_out(coarse.rows), arguments))
    samples = samples.reshape(len(samples), -1).astype(np.result_type(samples, np.float64))

    def formula(_: Means, which: Longs) -> list[Samples]:
        return [samples[:, which]]

    size = samples.shape[1]
    real = np.full(size, not np.iscomplexobj(samples))
    exact = arguments[-1].exact.all() & (samples == samples[0]).all(axis=0)
    entries = Formulas(formula, np.zeros(size, complex), real, exact, np.zeros(size))
    found = estimate(coarse, entries)._replace(value=value.astype(np.complex128).ravel())
    return value, found, deviations(coarse, entries, found)


def _call(
    f: Callable[[list[complex]], NDArray[Any]], means: Means, arguments: Sequence[Formulas]
) -> list[NDArray[Any]]:
    with np.errstate(all="ignore"):
        parts = [
            np.where(x.exact, 0, sum(x.formula(means, np.arange(len(x.offset))))) for x in arguments
        ]
    table = np.hstack(parts) + np.concatenate([x.offset for x in arguments])
    real = np.concatenate([x.real for x in arguments]).tolist()
    return [
        f([x.real if r else x for x, r in zip(row.tolist(), real, strict=True)]) for row in table
    ]
