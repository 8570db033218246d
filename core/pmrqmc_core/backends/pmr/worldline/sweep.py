"""The routines that end a sweep, and that swap configurations between two temperatures."""

import math

from pmrqmc_core.compiled.program import Routine

from .state.chain import Chain, Pace, warmup_gain
from .state.glue import weigh_glue
from .state.hook import call


@Routine
def end_sweep(chain: Chain, pace: Pace) -> None:
    run = chain.run
    run.kinks, run.diagonal = chain.kinks.count, chain.reading.diagonal
    if run.tuning:
        pace.kinks += warmup_gain(chain) * (chain.kinks.count - pace.kinks)
        pace.sweeps += 1


@Routine
def weigh(chain: Chain, other: Chain) -> None:
    """With times in units of β, the weight is β^q e^(gain − βĒ) times factors free of β."""
    run, beta = chain.run, other.run.beta
    run.log_ratio = run.kinks * math.log(beta / run.beta) - (beta - run.beta) * run.diagonal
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
    chain.run.kinks, other.run.kinks = one.count, two.count
    chain.run.diagonal, other.run.diagonal = chain.reading.diagonal, other.reading.diagonal
    chain.run.work += len(one.z) + one.count + two.count
