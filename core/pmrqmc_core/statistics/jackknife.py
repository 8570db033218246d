"""Values and error bars of functions of the bins' means."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.compiled.jit import Complexes, Longs, Reals
from pmrqmc_core.statistics.agreement import compare_chains
from pmrqmc_core.statistics.blocking import variance_of_mean
from pmrqmc_core.statistics.series import Series, merged

Flags = NDArray[np.bool_]
Samples = NDArray[Any]
"""Row 0 comes from all the bins, and row i + 1 from all but bin i."""
Means = Callable[[Longs | list[int]], Samples]
"""Gives the means of some columns of the bins."""

_CHUNK = 1 << 18
"""Numbers analysed at once. More need memory; fewer need more NumPy calls."""
_ROUNDING = 32 * np.finfo(np.float64).eps
"""Scatter below this share of a value is rounding. More hides true scatter; less reports noise."""
_NOISE = 1e-11
"""Scatter below this share of ``Formulas.scale`` is the kernels' rounding within a bin."""
_DISAGREE = 1e-3
"""Below this p-value, the scatter between chains sets the error. More inflates sound errors."""
_LEAST_SHARE = 0.01
"""A real or imaginary part with less of the variance is not tested, as it raises false alarms."""
_SLIGHT = 0.01
"""Deviations below this share of the largest are not counted as events. More warns needlessly."""
_CURVED = 4.0
"""Times the jackknife's bias, added to an error. Near an extremum, such as that of −⟨A⟩² at 0, the
slope and so the usual error vanish, while a mean that is 4 errors off still moves the value."""
_TAIL, _WIDEST = 14.0, 5.0
"""A variance that rests on k like events is widened by 1 + min(14/k, 5)². A run that saw too few
has too small a mean and too small an error at once; more would waste time on tolerances."""


class Formulas(NamedTuple):
    """Quantity k is ``offset[k]`` plus the sum of the parts that ``formula(means, [k])`` gives."""

    formula: Callable[[Means, Longs], Sequence[Samples]]
    offset: Complexes
    real: Flags
    exact: Flags
    """The quantity equals its offset."""
    scale: Reals
    """Roughly how much it would change in a sweep that changed it."""


class Estimates(NamedTuple):
    value: Complexes
    stderr: Reals
    independent: Reals
    """How many independent bins the series is worth."""
    events: Reals
    """How many stretches of the series differ from its usual value; 0 if none do."""
    r_hat: Reals
    chance: Reals
    """The probability that healthy chains disagree as much."""

    def part(self, which: slice | Longs) -> "Estimates":
        return Estimates._make(field[which] for field in self)


def leave_one_out(rows: Reals) -> Means:
    def means(columns: Longs | list[int]) -> Samples:
        chosen = rows.take(columns, axis=1)
        samples = np.empty((len(rows) + 1, chosen.shape[1]))
        samples[0] = chosen.mean(axis=0)
        np.subtract(samples[0], chosen, out=chosen)
        chosen /= max(len(rows) - 1, 1)
        np.add(samples[0], chosen, out=samples[1:])
        return samples

    return means


def estimate(series: Series, quantities: Formulas) -> Estimates:
    """Return each quantity with its jackknife error, which is 0 only where it is exact."""
    count = len(quantities.offset)
    found = Estimates(
        value=quantities.offset.astype(np.complex128),
        stderr=np.zeros(count),
        independent=np.full(count, np.inf),
        events=np.full(count, np.inf),
        r_hat=np.ones(count),
        chance=np.ones(count),
    )
    means, width = leave_one_out(series.rows), max(_CHUNK // len(series.rows), 1)
    for real in (True, False):
        sampled = np.flatnonzero(~quantities.exact & (quantities.real == real))
        for start in range(0, len(sampled), width):
            which = sampled[start : start + width]
            with np.errstate(all="ignore"):
                parts = quantities.formula(means, which)
                parts = [part.real for part in parts] if real else parts
                chunk = _from_samples(parts, quantities.scale[which], series)
            chunk.value[:] += quantities.offset[which]
            for field, values in zip(found, chunk, strict=True):
                field[which] = values
    found.value.imag[quantities.real] = 0
    return found


def centred_shifts(samples: Samples) -> Samples:
    """Return each bin's influence on the value. Subtracting before averaging avoids rounding."""
    shifts: Samples = samples[0] - samples[1:]
    shifts -= shifts.mean(axis=0)
    return shifts


def _from_samples(parts: Sequence[Samples], scale: Reals, series: Series) -> Estimates:
    samples, count = sum(parts[1:], parts[0]), len(series.rows)
    shifts = centred_shifts(samples)
    largest = np.abs(shifts).max(axis=0)
    defined = np.isfinite(largest) & np.isfinite(samples[0]) & (count > 1)
    magnitude = sum(np.abs(part[0]) for part in parts)
    varied = defined & (largest > _ROUNDING * magnitude + _NOISE * scale / count)
    # In units of the largest, so that no power below leaves the range of a float.
    shifts /= largest
    shifts[:, ~varied] = 0
    variance, plain, events, r_hat, chance = _scatter(shifts, series.lengths)
    unseen = np.where(scale > 0, scale, np.where(magnitude > 0, magnitude, 1)) / series.sweeps
    bias = np.abs((samples[0] - samples[1:]).mean(axis=0)) * variance / plain
    stderr = np.hypot(np.sqrt(variance) * largest, _CURVED * bias) * (count - 1)
    stderr = np.where(varied, stderr, unseen)
    if len(parts) > 1:  # They may cancel, and leave the rounding of a bin's long sum.
        stderr = np.hypot(stderr, _ROUNDING * max(series.size / 128, 1) * magnitude)
    return Estimates(
        value=samples[0].astype(np.complex128),
        stderr=np.where(defined, stderr, np.inf),
        independent=np.where(varied, count * plain / variance, count),
        events=np.where(varied, events, 0),
        r_hat=r_hat,
        chance=chance,
    )


def _tails(shifts: Samples, memory: Reals) -> tuple[Reals, Reals]:
    """Return the number of events, and how much a heavy tail widens the variance.

    Both come from blocks of about ``memory`` bins, so that one long event counts once. The widening
    grows with Σd⁴/(Σd²)² − 3/n, the relative variance of the variance beyond that of normal blocks.
    """
    events, excess = np.zeros((2, shifts.shape[1]))
    lengths = 2 ** np.log2(np.clip(np.nan_to_num(memory), 1, len(shifts))).astype(np.int64)
    for length in np.unique(lengths).tolist():
        own = lengths == length
        blocks = merged(shifts[:, own], length)
        squares = np.abs(blocks) ** 2
        share = (squares**2).sum(axis=0) / squares.sum(axis=0) ** 2
        offsets = np.abs(
            blocks - np.median(blocks.real, axis=0) - 1j * np.median(blocks.imag, axis=0)
        )
        events[own] = np.count_nonzero(offsets > _SLIGHT * offsets.max(axis=0), axis=0)
        excess[own] = np.maximum(np.nan_to_num(share) - 3 / len(blocks), 0)
    return events, 1 + np.minimum(_TAIL * excess, _WIDEST) ** 2


def _scatter(shifts: Samples, lengths: Longs) -> tuple[Reals, Reals, Reals, Reals, Reals]:
    """Return the variance of the mean with and without correlations, events, R-hat and chance."""
    count, width = shifts.shape
    axes = np.hstack([shifts.real, shifts.imag]) if np.iscomplexobj(shifts) else shifts

    def by_axis(values: Reals) -> Reals:
        return values.reshape(-1, width)

    chains = compare_chains(axes, lengths)
    variance = variance_of_mean(axes)
    variance = np.where(chains.chance < _DISAGREE, np.maximum(variance, chains.variance), variance)
    squares = axes * axes if axes is shifts else shifts.real**2 + shifts.imag**2
    total = squares.sum(axis=0)
    # An axis that holds next to none of the error, such as rounding noise, has no say.
    matters = by_axis(variance) >= _LEAST_SHARE * by_axis(variance).sum(axis=0)
    variance, plain = by_axis(variance).sum(axis=0), total / (count * max(count - 1, 1))
    events, widening = _tails(shifts, variance / plain)
    return (
        variance * widening,
        plain * widening,
        events,
        np.where(matters, by_axis(chains.r_hat), 0).max(axis=0),
        np.where(matters, by_axis(chains.chance), 1).min(axis=0),
    )
