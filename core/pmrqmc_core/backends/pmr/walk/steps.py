"""Steps and sweeps.

A sweep is a fixed number of steps that end on a closed walk, however many open ones lie between
them, and then one measurement. Between sweeps, ``chain.proposal`` holds a copy of the walk.
"""

import math

from pmrqmc_core.backends.pmr.walk import tuning as names
from pmrqmc_core.backends.pmr.walk.completion import cycle_completion
from pmrqmc_core.backends.pmr.walk.decide import decide, load
from pmrqmc_core.backends.pmr.walk.draws import chance
from pmrqmc_core.backends.pmr.walk.tail_moves import (
    copy_ops,
    local_swap,
    loop_exchange,
    loop_reversal,
    pair,
)
from pmrqmc_core.backends.pmr.walk.tuning import adapt, epoch_is_over
from pmrqmc_core.backends.pmr.walk.walk_estimators import measure_closed, measure_open
from pmrqmc_core.backends.pmr.walk.walker import Walker, copy_end, energy_at, is_closed
from pmrqmc_core.backends.pmr.walk.whole import block_swap, classical_update, mirror
from pmrqmc_core.backends.pmr.walk.worm import (
    locate,
    penalty_class,
    projection,
    shift_gap,
    source,
    turn,
    worm,
)
from pmrqmc_core.compiled.jit import Ints, inline, kernel
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.form.terms import BOSON
from pmrqmc_core.tempering.run import RUNNING, STOPPED, Run

_PATIENCE = 1 << 20
"""Open steps in a row before a sweep is dropped. Fewer bias the results; more stall the run."""


@kernel
def propose_move(chain: Walker, move: int) -> bool:
    """Fill in ``chain.proposal``, and return whether there is anything to decide."""
    if move == names.WORM:
        return worm(chain)
    if move == names.BLOCK:
        return block_swap(chain)
    if move == names.SOURCE:
        return source(chain)
    if move == names.PAIR:
        return pair(chain)
    if move == names.SWAP:
        return local_swap(chain)
    if move == names.CYCLE:
        return cycle_completion(chain)
    if move == names.CLASSICAL:
        return classical_update(chain)
    if move == names.REVERSAL:
        return loop_reversal(chain)
    if move == names.EXCHANGE:
        return loop_exchange(chain)
    return mirror(chain)


@kernel
def _tally(chain: Walker, odds: float) -> None:
    """Count a visit to the walk's class or, given its ``odds``, a proposal to enter it.

    A stage also counts toward its distance, as it would if no stage had a weight of its own.
    """
    tuning, gap = chain.tuning, chain.gap
    index = penalty_class(chain)
    scale = math.exp(tuning.penalty[index] - gap.log_weight) if gap.index > 0 else 1.0
    if odds > 0:
        scale *= math.exp(chain.proposal.left_weight - tuning.penalty[chain.proposal.left_class])
    for own in range(2 if gap.index > 0 else 1):
        if own:
            index, scale = len(tuning.penalty) + chain.guide.stages.stage[gap.index], 1.0
        if odds == 0:
            tuning.class_visits[index] += scale
        elif index != chain.proposal.left_class:
            tuning.class_offers[index] += 1
            tuning.class_entries[index] += min(odds * scale, 1.0)


@inline
def finish_move(chain: Walker, move: int, proposed: bool) -> bool:
    """Decide on a proposal, and return whether it was accepted."""
    proposal = chain.proposal
    accepted = proposed and decide(chain)
    if proposed and proposal.net >= 0:
        if chain.run.tuning and proposal.odds > 0:
            _tally(chain, proposal.odds)
        if not accepted:
            shift_gap(chain, proposal.net, -1)
    if move == names.BLOCK and not accepted:
        turn(chain)
    return accepted


@inline
def _is_counted(chain: Walker) -> bool:
    return is_closed(chain) and chain.walk.projected == chain.real_weights


@inline
def _fullest_boson(chain: Walker) -> int:
    top = 0
    for site in range(len(chain.tables.dims)):
        if chain.tables.dims[site] == BOSON:
            top = max(top, chain.walk.ends[chain.walk.tip + site])
    return top


@inline
def _learn(chain: Walker, move: int, accepted: bool, work: int) -> None:
    tuning = chain.tuning
    tuning.move_tries[move] += 1
    tuning.move_hits[move] += accepted
    tuning.move_work[move] += work
    tuning.steps += 1
    tuning.closed_steps += _is_counted(chain)
    tuning.kinks += chain.walk.q
    _tally(chain, 0.0)
    if epoch_is_over(tuning):
        adapt(tuning, chain.guide, _fullest_boson(chain))
        locate(chain)


@inline
def _step(chain: Walker) -> None:
    run, before = chain.run, chain.run.work
    choice, move = chance(run.rng), 0
    while choice >= chain.tuning.frequency[move]:
        move += 1
    if move == names.PROJECTION:
        accepted = projection(chain)
    elif run.held and move in (names.CLASSICAL, names.SOURCE) and not chain.walk.has_source:
        accepted = False
    else:
        accepted = finish_move(chain, move, propose_move(chain, move))
    chain.tried[move] += 1
    chain.accepted[move] += accepted
    run.work += 50
    if run.tuning:
        _learn(chain, move, accepted, run.work - before)
    if chain.gap.index > 0:
        measure_open(chain)


@inline
def _unload(chain: Walker) -> None:
    copy_end(chain, chain.proposal.start, False)
    copy_ops(chain, 0, chain.walk.q, 0)


@inline
def _wander(chain: Walker) -> int:
    """Take the steps of a sweep. Return how many were closed, or 0 if the walk would not close."""
    run, tuning = chain.run, chain.tuning
    epoch, steps, counted, away = tuning.epoch, 0, False, 0
    whole_epoch = run.tuning and epoch < tuning.first_epochs
    while not counted or steps < tuning.sweep_steps or (whole_epoch and tuning.epoch == epoch):
        if len(chain.tables.dims):
            _step(chain)
        elif run.tuning:
            whole_epoch = False
        counted = _is_counted(chain)
        steps, away = steps + counted, 0 if counted else away + 1
        if run.stop[0]:
            run.status = STOPPED
        if run.status != RUNNING or away > _PATIENCE:
            return 0
    return steps


@inline
def _copy_walk(z: Ints, ops: Ints, q: int, to_z: Ints, to_ops: Ints) -> None:
    for site in range(len(z)):
        to_z[site] = z[site]
    for k in range(q):
        to_ops[k] = ops[k]


@inline
def _go_back(chain: Walker, q: int) -> None:
    """Return to the walk that the sweep began with, and forget what the open walks measured."""
    gap, walk = chain.gap, chain.walk
    _copy_walk(chain.kept_z, chain.kept_ops, q, chain.proposal.start, chain.proposal.ops)
    for site in range(len(gap.shift)):
        gap.shift[site] = 0
    gap.distance = gap.key = 0
    walk.q, walk.has_source, walk.projected = q, False, chain.real_weights
    locate(chain)
    for value in range(len(chain.sums)):
        chain.sums[value] = 0j
    chain.run.dropped += 1
    chain.run.unmeasured += 1  # block swaps have a direction, so a sweep has no exact reverse


@Routine
def sweep(chain: Walker, run: Run) -> None:
    walk, tuning, q = chain.walk, chain.tuning, chain.walk.q
    _copy_walk(chain.proposal.start, chain.proposal.ops, q, chain.kept_z, chain.kept_ops)
    if chain.loaded_beta != run.beta:
        load(chain, q)
        chain.loaded_beta = run.beta
    steps = _wander(chain)
    if run.status != RUNNING:
        return
    before = run.work
    if steps:
        _unload(chain)
    else:
        _go_back(chain, q)
    # Building the walk anew keeps rounding errors from piling up.
    load(chain, walk.q)
    measure_closed(chain, run.row, max(steps, 1))
    run.order, run.energy = walk.q, energy_at(walk, 0)
    if run.tuning:
        tuning.measurement_work += (run.work - before - tuning.measurement_work) // 4
