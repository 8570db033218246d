"""The loop over sweeps, for one temperature or for a ladder of them that swap configurations.

Even and odd pairs of rungs take turns, so a configuration keeps its direction until a swap is
refused (Syed, Bouchard-Côté, Deligiannidis and Doucet, arXiv:1905.02939). Rung 0 is the coldest,
and only it is measured, unless the ladder has bridges.
"""

import math

import numpy as np

from pmrqmc_core.compiled.jit import Longs, Reals, Struct, entry, inline, kernel
from pmrqmc_core.compiled.program import Program, jump, struct_at
from pmrqmc_core.compiled.rng import uniform
from pmrqmc_core.tempering.run import RUNNING, STOPPED, Rung
from pmrqmc_core.tempering.trial import Trial, is_paused, watch

FRESH, RISING, FALLING = range(3)
"""A configuration has not been on the coldest rung yet, left it, or then reached the hottest."""


class Swaps(Struct):
    """What a ladder keeps between steps."""

    betas: Reals
    heading: Longs
    accepted: Reals
    """For each pair of neighbours, the summed chance of a swap since the rungs were placed."""
    offered: Reals
    orders: Reals
    pairs: Reals
    """For each pair, Σq and Σq(q − 2) of the expansion order q on its hotter rung. Their ratio is
    the mean q of the configurations with q > 0, however rare those are."""
    sweeps: int = 0
    trips: int = 0
    period: int = 1
    waited: int = 0
    """The coldest rung takes ``period`` sweeps for each one of the others."""


class Rungs(Struct):
    cold: Rung
    rungs: Longs
    """Their addresses."""
    swaps: Swaps
    trial: Trial
    most_work: float
    """The step ends early after a sweep that takes its work past this."""
    swept: int = 0
    survey: Program
    """What measures the ladder as a whole, after each sweep of all rungs."""
    swapping: bool = True


def first_swaps(betas: Reals) -> Swaps:
    gaps = len(betas) - 1
    return Swaps(
        betas=betas,
        heading=np.zeros(len(betas), np.int64),
        accepted=np.zeros(gaps),
        offered=np.zeros(gaps),
        orders=np.zeros(gaps),
        pairs=np.zeros(gaps),
    )


@inline
def rung_at(ladder: Rungs, k: int) -> Rung:
    rung: Rung = struct_at(ladder.rungs[k], ladder.cold)
    return rung


@kernel
def _perform(ladder: Rungs, rung: Rung, program: Program) -> bool:
    """Return whether the step goes on. The coldest rung answers for the status and the work."""
    cold, run = ladder.cold.run, rung.run
    for k in range(len(program.code)):
        jump(program.code[k], program.shared[k], program.own[k])
        if run.stop[0]:
            run.status = STOPPED
        if run.status != RUNNING:
            cold.status = run.status
            return False
    work, run.work = run.work, 0
    cold.work += work
    return True


@kernel
def _swap_neighbours(ladder: Rungs) -> None:
    """Accept with W_a(x_b) W_b(x_a) / (W_a(x_a) W_b(x_b))."""
    swaps, heading, last = ladder.swaps, ladder.swaps.heading, len(ladder.rungs) - 1
    for k in range(swaps.sweeps & 1, last, 2):
        a, b = rung_at(ladder, k), rung_at(ladder, k + 1)
        jump(a.weigh, a.chain, b.chain)
        jump(b.weigh, b.chain, a.chain)
        chance = math.exp(min(a.run.log_ratio + b.run.log_ratio, 0.0))
        if a.run.tuning:
            swaps.accepted[k] += chance
            swaps.offered[k] += 1
            swaps.orders[k] += b.run.order
            swaps.pairs[k] += b.run.order * (b.run.order - 2)
        if uniform(a.run.rng) < chance:
            jump(a.exchange, a.chain, b.chain)
            heading[k], heading[k + 1] = heading[k + 1], heading[k]
    swaps.trips += heading[0] == FALLING
    heading[0] = RISING
    if heading[last] == RISING:
        heading[last] = FALLING


@kernel
def _watch(ladder: Rungs, swept: bool) -> None:
    for k in range(len(ladder.rungs)):
        watch(ladder.trial, rung_at(ladder, k), k, ladder.swaps.sweeps, swept)


@inline
def _sweep_hotter(ladder: Rungs) -> bool:
    """Sweep the other rungs and offer swaps, unless it is not their turn."""
    swaps, on_trial = ladder.swaps, len(ladder.trial.latest) > 0
    swaps.waited += 1
    if swaps.waited < swaps.period:
        return True
    for k in range(1, len(ladder.rungs)):
        if not _perform(ladder, rung_at(ladder, k), rung_at(ladder, k).sweep):
            return False
    if not _perform(ladder, ladder.cold, ladder.survey):
        return False
    if on_trial:
        _watch(ladder, True)
    if ladder.swapping and not (on_trial and is_paused(swaps.sweeps)):
        _swap_neighbours(ladder)
    if on_trial:
        _watch(ladder, False)
    swaps.sweeps, swaps.waited = swaps.sweeps + 1, 0
    return True


@entry
def run_sweeps(ladder: Rungs) -> None:
    run, count = ladder.cold.run, len(ladder.rungs)
    for k in range(count):
        if not _perform(ladder, rung_at(ladder, k), rung_at(ladder, k).start):
            return
    while ladder.swept < len(run.bins) // run.columns * run.sweeps:
        run.row = ladder.swept // run.sweeps * run.columns
        if not _perform(ladder, ladder.cold, ladder.cold.sweep):
            return
        if count > 1 and not _sweep_hotter(ladder):
            return
        ladder.swept += 1
        if run.work > ladder.most_work:
            return
