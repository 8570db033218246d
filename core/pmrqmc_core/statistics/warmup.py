"""Tell from the bins whether the chains have forgotten how they started."""

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.statistics.agreement import compare_chains
from pmrqmc_core.statistics.blocking import variance_of_mean
from pmrqmc_core.statistics.columns import ENERGY, FIRST_VALUE, MONITOR, PER_VALUE, SIGN
from pmrqmc_core.statistics.series import Series

_WATCHED_VALUES = 32
"""Observables that must agree to end a warm-up. More would make the test slow."""
_UNSETTLED = 0.005
"""The chance of failing chains that have settled: more catches drift, and prolongs warm-ups."""
_STUCK_RATIO, _STUCK_CHANCE = 25.0, 1e-8
"""Stuck chains differ with this ratio of variances, and this p-value. Laxer ones waste ladders."""
_TRANSIENT_SIGMAS = 5.0
"""How far off early bins must be to be dropped: less removes more bias, and more good data."""
_FEWEST_EVENTS = 12
"""With fewer events in a column, one that fell early by chance would look like a transient."""
_FEWEST_BINS = 16
"""Per chain, to look for a transient. With fewer, noise would be taken for one."""
_ONE_SIDED = 0.55
"""The share of early bins that must lie on the shift's side. With less, one spike would count."""


def has_settled(series: Series) -> bool:
    """Whether all half chains agree on the monitor, the energy and the first few values."""
    chance = compare_chains(_watched(series), series.lengths).chance
    return bool(chance.min() >= _UNSETTLED / len(chance))


def are_stuck(series: Series) -> bool:
    """Whether the chains differ far more from each other than each does between its halves."""
    watched = _watched(series)
    if len(series.lengths) < 2 or series.lengths.min() < 4:
        return False
    chains = series._replace(rows=watched).chains()
    halves = np.array([[half.mean(axis=0) for half in np.array_split(c, 2)] for c in chains])
    drift = np.mean((halves[:, 0] - halves[:, 1]) ** 2, axis=0) / 4
    apart = halves.mean(axis=1).var(axis=0, ddof=1) > _STUCK_RATIO * drift
    return bool(np.any(apart & (compare_chains(watched, series.lengths).chance < _STUCK_CHANCE)))


def _watched(series: Series) -> Reals:
    last = min(series.rows.shape[1], FIRST_VALUE + PER_VALUE * _WATCHED_VALUES)
    return _residuals(series.rows, [ENERGY, *range(FIRST_VALUE, last, PER_VALUE)])


def without_transient(series: Series) -> Series:
    """Drop up to half of each chain, if the monitor or the energy was far from its later mean."""
    if series.lengths.min() < _FEWEST_BINS:
        return series
    watched = series._replace(rows=_residuals(series.rows, [ENERGY]))
    late = watched.between(0.5, 1).rows
    centre = late.mean(axis=0)
    squares = (late - centre) ** 2
    # Rare events that happen to fall early are signal, and dropping them would be a bias.
    common = squares.sum(axis=0) ** 2 > _FEWEST_EVENTS * (squares**2).sum(axis=0)
    variance = variance_of_mean(late - centre)
    for end in 0.5 ** np.arange(1, 7):
        early = watched.between(end / 2 if end > 1 / 64 else 0, end).rows
        if len(early) < 4:
            break
        allowed = _TRANSIENT_SIGMAS * np.sqrt(variance * (1 + len(late) / len(early)))
        shift = early.mean(axis=0) - centre
        one_sided = (np.sign(shift) * (early - centre) > 0).mean(axis=0) > _ONE_SIDED
        if np.any(common & one_sided & (np.abs(shift) > allowed)):
            return series.between(min(2 * end, 0.5), 1)
    return series


def _residuals(rows: Reals, columns: list[int]) -> Reals:
    """Return the monitor, and x − s·Σxs/Σs² for some columns x, which allows a sign s near 0."""
    sign, values = rows[:, SIGN], rows[:, columns]
    values = np.where(np.isfinite(values).all(axis=0), values, 0)  # An overflow shows no drift.
    residuals = values - np.outer(sign, sign @ values / (sign @ sign or 1))
    largest = np.abs(residuals).max(axis=0)
    varied = largest > 1e-10 * np.abs(values).max(axis=0)
    return np.column_stack([rows[:, MONITOR], residuals[:, varied] / largest[varied]])
