"""Whether the rungs of a ladder would mix without it.

A trial watches some *features* of each rung: its order, its energy, some sites' states, and the
squared differences of those, which survive a flip of all sites. There are two tests. Swaps pause
now and then, to show what a rung remembers for several sweeps. And single sweeps show whether the
rung's own moves ever change a state that is too rare for the first test.
"""

import math
from enum import Enum, auto

import numpy as np

from pmrqmc_core.compiled.jit import Reals, Struct, inline, kernel
from pmrqmc_core.tempering.run import Rung

_LAG = 8
"""The sweeps of a pause. A model that forgets within them has little to gain from a ladder."""
_PAUSES = 16
"""How many of them a chain remembers. Fewer give a noisy verdict, and more a large state."""
_SITES = 32
"""More watched sites would show more slow modes, and make the state larger."""
_SLOW = 0.7
"""A feature is slow above this correlation over a pause. Less would keep needless ladders."""
LONGEST_MEMORY = -_LAG / math.log(_SLOW)
"""In sweeps, the longest exponential autocorrelation time that passes as quick."""
_FROZEN = 0.06
"""It is frozen if a sweep renews less than this share of its variance."""
_FADING, _SLOWING = 4.0, 0.35
"""That share is larger, if the next colder rung sees so many times less of the variance."""
_LEAST_PAUSES, _LEAST_EVENTS = 24, 5
"""Pauses for a verdict, and sightings of a rare state: fewer would leave it to chance."""


class Finding(Enum):
    UNDECIDED = auto()
    QUICK = auto()
    SLOW = auto()
    FROZEN = auto()
    """Some site's state changes through swaps, and hardly ever by a rung's own moves."""


class Trial(Struct):
    """Its arrays are by rung and feature, and are empty if there is no trial."""

    latest: Reals
    total: Reals
    squares: Reals
    renewed: Reals
    """The sums of a feature, of its square, and how often the rung's own sweeps changed it."""
    snapshots: Reals
    """A ring of ``latest`` at the start and at the end of each pause."""
    first: int = 0
    """The ladder's sweep at which it began."""


def new_trial(rungs: int, sites: int, sweep: int = 0) -> Trial:
    sums = np.zeros((4, rungs * (2 + 2 * min(sites, _SITES))))
    snapshots = np.zeros(2 * _PAUSES * sums.shape[1])
    return Trial(
        latest=sums[0],
        total=sums[1],
        squares=sums[2],
        renewed=sums[3],
        snapshots=snapshots,
        first=sweep,
    )


@inline
def is_paused(sweep: int) -> bool:
    """Whether no swaps follow this sweep."""
    return _LAG - 1 <= sweep % (2 * _LAG) < 2 * _LAG - 1


@inline
def _note(trial: Trial, at: int, value: float, sweep: int, swept: bool) -> None:
    if swept and sweep > trial.first:
        trial.total[at] += value
        trial.squares[at] += value * value
        trial.renewed[at] += value != trial.latest[at]
        if sweep % _LAG == _LAG - 1:
            half = (sweep // _LAG - trial.first // (2 * _LAG) * 2) % (2 * _PAUSES)
            trial.snapshots[half * len(trial.latest) + at] = value
    trial.latest[at] = value


@kernel
def watch(trial: Trial, rung: Rung, k: int, sweep: int, swept: bool) -> None:
    """Note the features of rung k, either after its sweep or after the swaps."""
    z, watched = rung.z, min(len(rung.z), _SITES)
    at = k * (2 + 2 * watched)
    _note(trial, at, rung.run.order, sweep, swept)
    _note(trial, at + 1, rung.run.energy, sweep, swept)
    for each in range(watched):
        site = each * len(z) // watched
        _note(trial, at + 2 * each + 2, z[site], sweep, swept)
        _note(trial, at + 2 * each + 3, (z[site] - z[(site + 1) % len(z)]) ** 2, sweep, swept)


def judge(trials: list[Trial], rungs: int, sweep: int) -> Finding:
    """Pool the trials of all chains, whose ladders have reached this sweep."""
    first = trials[0].first
    if _is_frozen(trials, rungs, len(trials) * (sweep - first - 1)):
        return Finding.FROZEN
    count = sweep // (2 * _LAG) - first // (2 * _LAG)
    pauses = np.concatenate([t.snapshots.reshape(_PAUSES, 2, -1)[:count] for t in trials])
    if len(pauses) < min(_LEAST_PAUSES, _PAUSES * len(trials)):
        return Finding.UNDECIDED
    return Finding.SLOW if _remembers(pauses) else Finding.QUICK


def _is_frozen(trials: list[Trial], rungs: int, sweeps: int) -> bool:
    sums = np.sum([[t.total, t.squares, t.renewed] for t in trials], axis=0)
    total, squares, renewed = sums.reshape(3, rungs, -1)[:, :, 2:]
    # No feature can vary more than a fair coin, as far as the count of its changes goes.
    scatter = np.minimum(squares - total**2 / max(sweeps, 1), sweeps / 4)
    frozen = (scatter >= _LEAST_EVENTS) & (renewed < 2 * _FROZEN * scatter)
    # A state that slows down as it fades away is slower still where it is too rare to be judged.
    fading = scatter[1:] >= _FADING * np.maximum(scatter[:-1], _LEAST_EVENTS)
    return bool(frozen.any() or np.any(fading & (renewed < 2 * _SLOWING * scatter)[1:]))


def _remembers(pauses: Reals) -> bool:
    pauses = pauses[:, :, np.ptp(pauses, axis=(0, 1)) > 1e-9 * np.abs(pauses).max(axis=(0, 1))]
    pauses = pauses - pauses.mean(axis=(0, 1))
    squares = (pauses**2).mean(axis=1)
    events = squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0)
    kept = pauses.prod(axis=1).sum(axis=0) / squares.sum(axis=0)
    # Of many features, some look slow by chance, and the rarer a feature the likelier that is.
    return bool(
        np.any((events >= _LEAST_EVENTS) & (kept > _SLOW + (1 - _SLOW**2) / np.sqrt(events)))
    )
