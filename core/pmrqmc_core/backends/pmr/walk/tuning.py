"""What adapts during warm-up: the worm's weights g, the mix of moves and the length of a sweep.

Warm-up is cut into epochs of a growing number of steps, and `adapt` runs after each. No choice
here changes what is estimated, only how fast.
"""

import math

import numpy as np
from scipy.special import gammaln

from pmrqmc_core.backends.pmr.sampling.tables import Tables
from pmrqmc_core.backends.pmr.walk.guide import Guide
from pmrqmc_core.compiled.jit import Longs, Reals, Struct, inline, kernel

MOVES = (
    "worm",
    "block swap",
    "source",
    "pair",
    "local swap",
    "cycle completion",
    "classical",
    "projection",
    "loop reversal",
    "loop exchange",
    "mirror",
)
WORM, BLOCK, SOURCE, PAIR, SWAP, CYCLE, CLASSICAL, PROJECTION, REVERSAL, EXCHANGE, MIRROR = range(
    11
)
_TIME_SHARES = np.array([0.35, 0.2, 0.08, 0.12, 0.05, 0.05, 0.15, 0.05, 0.01, 0.01, 0.01])
"""The share of the running time that each of `MOVES` gets, if it is accepted often enough."""
_OPEN_SHARE = 0.6
"""Visits to a class of open walks per closed one. Fewer mix slowly; more leave few to measure."""
_PRIOR_VISITS = 10.0
"""Added to both wanted and seen visits: more damps the noise of rare classes, and their tuning."""
_LARGEST_CHANGE, _SLOW_RISE = 2.5, 0.7
"""The largest step of log g in an epoch, and the rise always open to a stage. Smaller ones tune
slowly, and larger ones overshoot and trap the worm."""
_WORK_PER_MEASUREMENT = 8
"""The moves' work over a measurement's: more spends less on measuring, and gives fewer samples."""
_MEMORY, _MEMORY_EPOCHS = 0.95, 4
"""The share of counts kept after late epochs, and the epoch that keeps half of that. More makes the
weights slow to adapt, and less makes them noisy."""
_LEAST_SHARE, _SHARE_PER_SUCCESS = 0.15, 10
"""A move keeps least + slope × acceptance of its time. Less starves rare moves; more is waste."""
_LEAST_COST = 60.0
"""The least cost charged for a try, in ns. Less would fill sweeps with moves that fail at once."""


class Tuning(Struct):
    """Its arrays of *classes* list the entries of ``penalty``, and then the stages."""

    penalty: Reals
    """log g at index 2d without a source, and at 2d + 1 with one."""
    stage_weight: Reals
    """log g of each stage, which is never below the penalty at its distance."""
    class_visits: Reals
    class_offers: Reals
    """Proposals of nonzero weight that would enter each class."""
    class_entries: Reals
    """The sum of their probabilities of acceptance."""
    class_changes: Reals
    enabled: Longs
    frequency: Reals
    """The running sum of the moves' probabilities."""
    move_tries: Reals
    move_hits: Reals
    move_work: Reals
    sweep_steps: int = 16
    """Closed steps per sweep."""
    scales: int = 2
    stride: int = 1
    """The largest shift that a source or a classical update gives a boson in one pick."""
    epoch: int = 0
    first_epochs: int
    """These epochs take a whole sweep each, so that even the shortest warm-up has them."""
    epoch_steps: int
    steps: int = 0
    closed_steps: int = 0
    closed_share: float = 0.0
    kinks: int = 0
    measurement_work: int = 500


def first_tuning(tables: Tables, guide: Guide, enabled: list[bool]) -> Tuning:
    """Start with g below one over the number of gaps at each distance, so no worm runs away."""
    sites, stages = len(tables.dims), guide.stages
    d = np.arange(sites + 1)
    shifts = max((int(dim) - 1 if dim else 4 for dim in tables.dims), default=1)
    gaps = gammaln(sites + 1) - gammaln(d + 1) - gammaln(sites - d + 1) + d * math.log(shifts)
    penalty = np.stack([-gaps - 0.5 * d, -gaps - 0.5 * d], axis=1).ravel()
    classes = len(penalty) + len(stages.parent)
    frequency = np.cumsum(_TIME_SHARES * enabled)
    return Tuning(
        penalty=penalty,
        stage_weight=penalty[2 * stages.distance],
        class_visits=np.zeros(classes),
        class_offers=np.zeros(classes),
        class_entries=np.zeros(classes),
        class_changes=np.zeros(classes),
        enabled=np.array(enabled),
        frequency=frequency / (frequency[-1] or 1),
        move_tries=np.zeros(len(MOVES)),
        move_hits=np.zeros(len(MOVES)),
        move_work=np.zeros(len(MOVES)),
        first_epochs=min(24 + 2 * stages.depth, 100) if enabled[WORM] else 4,
        epoch_steps=400 + 20 * min(sites + len(stages.parent) + stages.depth**2, 500),
    )


@inline
def epoch_is_over(tuning: Tuning) -> bool:
    return 8 * tuning.steps >= (tuning.epoch_steps + (20 << tuning.scales)) * (8 + tuning.epoch)


@inline
def _memory(tuning: Tuning) -> float:
    """Return the share of past counts that an epoch hands on."""
    return _MEMORY * tuning.epoch / (tuning.epoch + _MEMORY_EPOCHS)


@kernel
def _weight_change(tuning: Tuning, index: int, target: float) -> float:
    """Return the step in log g that brings a class toward ``target`` visits.

    g rises only while it is what keeps the worm out. Beyond that it would bring no more visits,
    only longer ones, and a class that is rarely proposed would become a trap. Longer visits do
    help along a route, so a stage may rise further, slowly.
    """
    visits, entries = tuning.class_visits[index], tuning.class_entries[index]
    change = math.log((target + _PRIOR_VISITS) / (visits + _PRIOR_VISITS))
    if change <= 0 or entries == 0:
        return min(max(change, -_LARGEST_CHANGE), 0.0)
    room = math.log(0.5 * tuning.class_offers[index] / entries)
    room = max(room, _SLOW_RISE) if index >= len(tuning.penalty) else room
    return max(min(room, change, _LARGEST_CHANGE), 0.0)


@inline
def _adapt_weights(tuning: Tuning, guide: Guide) -> None:
    stages, closed, first = guide.stages, tuning.class_visits[0], len(tuning.penalty)
    changes = tuning.class_changes
    for index in range(1, first):
        target = _OPEN_SHARE * closed * 0.5 ** (index // 2 / guide.legs)
        changes[index] = _weight_change(tuning, index, target)
        tuning.penalty[index] += changes[index]
    for stage in range(1, len(stages.parent)):
        # Neighbours on a route reach their balance long before its two ends do.
        parent, reference = stages.parent[stage], closed
        inherited = changes[first + parent]
        if parent and tuning.stage_weight[parent] > tuning.penalty[2 * stages.distance[parent]]:
            reference = tuning.class_visits[first + parent] / stages.share[parent]
        else:
            inherited = 0.0
        old = tuning.stage_weight[stage]
        change = inherited + _weight_change(tuning, first + stage, reference * stages.share[stage])
        tuning.stage_weight[stage] = max(old + change, tuning.penalty[2 * stages.distance[stage]])
        changes[first + stage] = tuning.stage_weight[stage] - old
    for index in range(len(changes)):
        # One long excursion can fill an epoch, so old visits stay, rescaled to the new g.
        tuning.class_visits[index] *= _memory(tuning) * math.exp(changes[index])
        tuning.class_offers[index] = tuning.class_entries[index] = 0.0


@inline
def _adapt_moves(tuning: Tuning) -> float:
    """Give each move a share of the time, smaller if it mostly fails; return the work per step."""
    total = work = 0.0
    for move in range(len(MOVES)):
        tries = tuning.move_tries[move] + 1
        cost = (tuning.move_work[move] + 100) / tries
        success = (tuning.move_hits[move] + 1) / tries
        share = (
            _TIME_SHARES[move]
            * tuning.enabled[move]
            * min(_LEAST_SHARE + _SHARE_PER_SUCCESS * success, 1.0)
        )
        frequency = share / max(cost, _LEAST_COST)
        total, work = total + frequency, work + frequency * cost
        tuning.frequency[move] = total
        tuning.move_tries[move] *= _memory(tuning)
        tuning.move_hits[move] *= _memory(tuning)
        tuning.move_work[move] *= _memory(tuning)
    for move in range(len(MOVES)):
        tuning.frequency[move] /= total
    return work / total


@kernel
def adapt(tuning: Tuning, guide: Guide, occupation: int) -> None:
    """End an epoch, in which the fullest boson mode held about ``occupation`` quanta."""
    _adapt_weights(tuning, guide)
    closed = tuning.closed_steps / tuning.steps
    tuning.closed_share = closed + _memory(tuning) * (tuning.closed_share - closed)
    steps = _WORK_PER_MEASUREMENT * tuning.measurement_work / _adapt_moves(tuning)
    tuning.sweep_steps = 4 + int(steps * tuning.closed_share)
    tuning.scales = 2 + int(math.log2(1 + tuning.kinks / tuning.steps))
    tuning.stride = 1 + (tuning.stride + occupation) // 4
    tuning.epoch += 1
    tuning.steps = tuning.closed_steps = tuning.kinks = 0
