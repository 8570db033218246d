"""The routines that end a sweep, and that swap configurations between two temperatures."""

import math

from pmrqmc_core.compiled.program import Routine

from .state.chain import Chain, Pace, warmup_gain
from .state.glue import weigh_glue
from .state.hook import call


@Routine
def end_sweep(chain: Chain, pace: Pace) -> None:
    run = chain.run
    run.order, run.energy = chain.kinks.count, chain.reading.diagonal
    if run.tuning:
        pace.kinks += warmup_gain(chain) * (chain.kinks.count - pace.kinks)
        pace.sweeps += 1


@Routine
def weigh(chain: Chain, other: Chain) -> None:
    """With times in units of β, the weight is β^q e^(gain − βĒ) times factors free of β."""
    run, beta = chain.run, other.run.beta
    run.log_ratio = run.order * math.log(beta / run.beta) - (beta - run.beta) * run.energy
    if chain.recall.reweigh.code:
        chain.recall.beta = beta
        call(chain.recall.reweigh)
        run.log_ratio += chain.recall.change
    if len(chain.glue.following):
        forced, matched = chain.glue.forced, chain.glue.matched
        run.log_ratio += weigh_glue(other.glue, forced, matched)
        run.log_ratio -= weigh_glue(chain.glue, forced, matched)


@Routine
def exchange(chain: Chain, other: Chain) -> None:
    one, two = chain.kinks, other.kinks
    for site in range(len(one.z)):
        one.z[site], two.z[site] = two.z[site], one.z[site]
    for k in range(max(one.count, two.count)):
        one.time[k], two.time[k] = two.time[k], one.time[k]
        one.op[k], two.op[k] = two.op[k], one.op[k]
    one.count, two.count = two.count, one.count
    chain.reading.diagonal, other.reading.diagonal = other.reading.diagonal, chain.reading.diagonal
    chain.run.order, other.run.order = one.count, two.count
    chain.run.energy, other.run.energy = chain.reading.diagonal, other.reading.diagonal
    chain.run.work += len(one.z) + one.count + two.count
