"""The covariance of the errors of values that come from the same bins."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.statistics.blocking import variance_of_mean
from pmrqmc_core.statistics.jackknife import Estimates, Formulas, centred_shifts, leave_one_out
from pmrqmc_core.statistics.report import Report
from pmrqmc_core.statistics.series import Series

_MOST_BINS, _FEWEST_BINS, _MOST_NUMBERS = 2048, 128, 1 << 23
"""Bins kept per value, and numbers in all. Fewer make the inverse noisy; more enlarge results."""
_CHUNK = 256
"""Values whose deviations are formed at once. More need memory; fewer need more NumPy calls."""
_WINDOW_OVER_TAU = 4.0
"""A window's length over twice the autocorrelation time. Less is biased; more is noisy."""
_WINDOWS_PER_VALUE = 16
"""The fewest windows per value. Fewer bias the inverse; more make each too short for slow modes."""
_DRAWS, _OWN_NOISE = 64, 0.1
"""Samples of the noise, and the share of each error that is drawn apart from all others. With no
such share, a rare event that one bin holds would seem to cancel exactly between the values."""


def coarse_enough(series: Series, values: int) -> Series:
    """Return as many bins as are worth keeping for so many values."""
    return series.coarsened(min(max(_MOST_NUMBERS // values, _FEWEST_BINS), _MOST_BINS))


def deviations(series: Series, quantities: Formulas, found: Estimates) -> NDArray[Any]:
    """Return each bin's jackknife influence on each value, in rows of norm 1, or 0 if constant."""
    count, real = len(quantities.offset), bool(quantities.real.all())
    rows = np.zeros((count, len(series.rows)), np.float32 if real else np.complex64)
    means = leave_one_out(series.rows)
    varied = np.flatnonzero(~quantities.exact & (found.events > 0))
    for start in range(0, len(varied), _CHUNK):
        which = varied[start : start + _CHUNK]
        with np.errstate(all="ignore"):
            first, *others = quantities.formula(means, which)
            pulls = centred_shifts(sum(others, first))
            pulls = pulls.real if real else np.where(quantities.real[which], pulls.real, pulls)
            pulls /= np.abs(pulls).max(axis=0)
            rows[which] = np.nan_to_num(pulls / np.linalg.norm(pulls, axis=0)).T
    return rows


def influences(report: Report) -> NDArray[Any]:
    """Return the `deviations` of a run's requested values."""
    series = coarse_enough(report.series, len(report.requested.value))
    return deviations(series, report.request.formulas, report.requested)


def covariance(rows: NDArray[Any], stderr: Reals) -> NDArray[Any]:
    """Return ⟨δᵢ δⱼ*⟩ from the `deviations` of some values, with ``stderr``² on its diagonal.

    The correlations come from sums over a sliding window of bins. That spans several
    autocorrelation times, unless too few windows would be left beside the number of values.
    """
    pulls = rows.T.astype(np.result_type(rows, np.float64))
    live = pulls[:, pulls.any(axis=0)]
    window = 1
    if live.size:
        slowness = (variance_of_mean(live.real) + variance_of_mean(live.imag)) * len(live) ** 2
        wanted = _WINDOW_OVER_TAU * (np.quantile(slowness, 0.75) - 1)
        window = max(int(min(wanted, len(live) / (_WINDOWS_PER_VALUE * live.shape[1]))), 1)
    totals = np.cumsum(np.pad(pulls, [(window, window - 1), (0, 0)]), axis=0)
    sums = totals[window:] - totals[:-window]
    norms = np.linalg.norm(sums, axis=0)
    sums /= np.where(norms > 0, norms, 1)
    with np.errstate(invalid="ignore"):
        matrix: NDArray[Any] = sums.T @ sums.conj() * np.outer(stderr, stderr)
    np.fill_diagonal(matrix, stderr**2)
    return matrix


def noise_draws(rows: NDArray[Any], stderr: Reals) -> NDArray[Any]:
    """Return samples of the errors of some values, one in each row, from their `deviations`."""
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(_DRAWS, rows.shape[1])) @ rows.T
    return np.asarray((shared + _OWN_NOISE * rng.normal(size=shared.shape)) * stderr)
