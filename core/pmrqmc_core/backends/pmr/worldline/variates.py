"""The energy's control variates that are functions of one configuration, fitted all together.

Each has the mean 0, so subtracting a fixed multiple of it leaves the energy unbiased. The warm-up
gathers their covariances with the energy. Then the set is chosen that gives the least variance
times work, and the others are no longer measured.
"""

import itertools

import numpy as np

from pmrqmc_core.compiled.jit import Reals, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine

from .assembly import Assembly, When
from .state.chain import Chain
from .state.control import FEWEST_EVENTS, correct_energy

TOGGLES, TIMES, PAIRS, LONE_PAIRS, _ENERGY, _COLUMNS = range(6)
"""The variates, and then the energy that they are to explain."""
_PASSES = ((TOGGLES,), (TIMES, PAIRS), (LONE_PAIRS,))
"""The variates that one pass over the configuration finds. Its work is noted under the first."""
_FORGETTING = 5
"""Sweep n of N counts as (n/N) to this power, less one. With less, the start would spoil the fit;
with more, too few sweeps would count."""
_BUSY, _FEWEST_SWEEPS = 25.0, 16
"""A variate with this variance has many events in each sweep, so these few sweeps can fit it."""
_LARGEST_MULTIPLE = 3.0
"""In units of 1/β, which is what one kink takes off the energy. A larger multiple could turn a rare
event that a run has missed into a bias."""


class Fit(Struct):
    mean: Reals
    covariance: Reals
    square: Reals
    fourth: Reals
    """Running means over the warm-up: of the columns, their products, and their powers."""
    work: Reals
    """The same for the work of each pass, and in the last column for that of a sweep."""
    multiple: Reals
    frozen: bool = False


class Variates(Struct):
    fit: Fit
    value: Reals
    work: Reals
    """Of this sweep."""
    last_work: int = -1
    """The chain's count at the end of the sweep before."""


def empty_fit() -> Fit:
    vectors = {name: np.zeros(_COLUMNS) for name in ("mean", "square", "fourth", "work")}
    return Fit(covariance=np.zeros(_COLUMNS**2), multiple=np.zeros(_ENERGY), **vectors)  # type: ignore[arg-type]


def wanted(assembly: Assembly, first: int) -> Variates | None:
    """Return where a pass is to leave its variates, or None if it does not pay."""
    if not assembly.has(Variates):
        fit, run = assembly.tuning("variates", Fit, empty_fit), assembly.chain.run
        if not (run.tuning or fit.frozen):
            fit.multiple = best_multiples(fit, assembly.chain.pace.sweeps, run.beta)
        fit.frozen = not run.tuning
        own = Variates(fit=fit, value=np.zeros(_COLUMNS), work=np.zeros(_COLUMNS))
        assembly.add(When.CONTROL, _subtract, own)
    own, members = assembly.find(Variates), next(x for x in _PASSES if x[0] == first)
    return own if not own.fit.frozen or own.fit.multiple[list(members)].any() else None


def best_multiples(fit: Fit, sweeps: int, beta: float) -> Reals:
    covariance, samples = fit.covariance.reshape(_COLUMNS, -1), 2 * sweeps / _FORGETTING
    steady = samples * fit.square**2 > FEWEST_EVENTS * np.maximum(fit.fourth, fit.square)
    steady |= (covariance.diagonal() > _BUSY) & (samples > _FEWEST_SWEEPS)
    passes = [x for x in _PASSES if steady[list(x)].any() and np.isfinite(covariance).all()]
    best, moving = np.zeros(_ENERGY), max(fit.work[_ENERGY] - fit.work[:_ENERGY].sum(), 1.0)
    least = covariance[_ENERGY, _ENERGY] * moving
    for count in range(1, len(passes) + 1):
        for chosen in itertools.combinations(passes, count):
            used, multiple = [k for x in chosen for k in x if steady[k]], np.zeros(_ENERGY)
            found = np.linalg.pinv(covariance[np.ix_(used, used)]) @ covariance[used, _ENERGY]
            multiple[used] = np.clip(found * beta, -_LARGEST_MULTIPLE, _LARGEST_MULTIPLE) / beta
            left = np.r_[-multiple, 1]
            cost = left @ covariance @ left * (moving + sum(fit.work[x[0]] for x in chosen))
            best, least = (multiple, cost) if cost < least else (best, least)
    return best


@inline
def note_variate(chain: Chain, own: Variates, column: int, value: float, start: int) -> None:
    """``start`` is the chain's count of work when the pass began."""
    own.value[column], own.work[column] = value, chain.run.work - start


@kernel
def _learn(chain: Chain, own: Variates) -> None:
    fit, value, gain = own.fit, own.value, _FORGETTING / (chain.pace.sweeps + _FORGETTING)
    value[_ENERGY] = chain.reading.energy - chain.reading.subtracted
    own.work[_ENERGY] = chain.run.work - own.last_work if own.last_work >= 0 else fit.work[_ENERGY]
    own.last_work = chain.run.work
    for k in range(_COLUMNS):
        fit.work[k] += gain * (own.work[k] - fit.work[k])
        fit.square[k] += gain * (value[k] ** 2 - fit.square[k])
        fit.fourth[k] += gain * (value[k] ** 4 - fit.fourth[k])
        for j in range(_COLUMNS):
            both = gain * (value[k] - fit.mean[k]) * (value[j] - fit.mean[j])
            at = k * _COLUMNS + j
            fit.covariance[at] = (1 - gain) * (fit.covariance[at] + both)
    for k in range(_COLUMNS):
        fit.mean[k] += gain * (value[k] - fit.mean[k])


@Routine
def _subtract(chain: Chain, own: Variates) -> None:
    if chain.run.tuning:
        _learn(chain, own)
        return
    total = 0.0
    for k in range(_ENERGY):
        total += own.fit.multiple[k] * own.value[k]
    chain.reading.subtracted += total
    correct_energy(chain, own.fit.mean[_ENERGY], -total * chain.reading.phase.real)
