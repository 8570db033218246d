"""Tell whether consecutive snapshots are nearly independent."""

import numpy as np

from pmrqmc_core.compiled.jit import Complexes, Reals
from pmrqmc_core.statistics.blocking import variance_of_mean
from pmrqmc_core.statistics.columns import ENERGY, FIRST_VALUE, MONITOR, PER_VALUE
from pmrqmc_core.statistics.series import Series

_MOST_SLOWNESS, _MOST_OF_ONE = 1.6, 4.0
"""Twice the autocorrelation time, in snapshots, of what is watched and of the worst operand. Less
would take noise for correlation. Every second snapshot then has about 1.1, where 1 is ideal."""
_PATTERNS = 3
"""The collective modes that are watched. With more, some would look slow by chance."""
_ITERATIONS = 4
"""Of the power method that finds them. A slow mode stands out, so few are needed."""
_ROUNDING = 1e-11
"""A spread under this share of a value is taken for rounding."""


def snapshots_of(series: Series) -> Complexes:
    rows = series.rows
    return np.asarray(rows[:, FIRST_VALUE::PER_VALUE] + 1j * rows[:, FIRST_VALUE + 1 :: PER_VALUE])


def are_independent(series: Series) -> bool:
    """Judge each operand, the energy, the monitor, and the main patterns with their squares.

    A symmetry can turn each operand over in every sweep, while the size of the order lingers.
    Chains that differ count as correlated, as all are compared with the common mean.
    """
    shots = snapshots_of(series)
    each = _standardised(np.hstack([shots.real, shots.imag]))
    watched = [series.rows[:, [ENERGY, MONITOR]]]
    if each.size:
        slowness = _slowness(each)
        if slowness.mean() > _MOST_SLOWNESS or slowness.max() > _MOST_OF_ONE:
            return False
        patterns = np.column_stack([each.sum(axis=1), _main_patterns(each)])
        neighbours = np.sum(each[:, 1:] * each[:, :-1], axis=1, keepdims=True)
        watched += [patterns, patterns**2, neighbours]
    return bool(np.all(_slowness(_standardised(np.hstack(watched))) <= _MOST_SLOWNESS))


def _standardised(columns: Reals) -> Reals:
    """Return the columns that vary, with mean 0 and variance 1."""
    spread = columns.std(axis=0)
    varied = spread > _ROUNDING * np.maximum(np.abs(columns).max(axis=0), 1e-3 * spread.max())
    return np.asarray((columns - columns.mean(axis=0))[:, varied] / spread[varied])


def _slowness(standardised: Reals) -> Reals:
    return variance_of_mean(standardised) * len(standardised)


def _main_patterns(each: Reals) -> Reals:
    """Return the leading principal components, roughly, by iterating on a few snapshots."""
    axes = each[np.linspace(0, len(each) - 1, _PATTERNS).astype(np.int64)].T
    for _ in range(_ITERATIONS):
        axes = np.linalg.qr(each.T @ (each @ axes))[0]
    return each @ axes
