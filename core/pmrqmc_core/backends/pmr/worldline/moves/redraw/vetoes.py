"""Correct a redrawn line for the tail of its couplings, at a cost set by their summed strength."""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.alias import alias_table, draw_alias
from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.rng import exponential

from ...state.chain import Chain
from ...state.kinks import PERIOD
from ...state.lines import locate
from .pieces import Pieces
from .tail import Split


class Vetoes(Struct):
    rate: Reals
    """For each site, Σ|J| over its tail."""
    start: Ints
    partner: Ints
    sign: Ints
    """For each site, the partners in its tail, and the signs of their J."""
    threshold: Longs
    alias: Ints
    """For drawing a partner in proportion to |J|."""


def build_vetoes(split: Split) -> Vetoes:
    sizes, sign = split.coupling[split.weak], np.where(split.coupling < 0, np.int8(-1), np.int8(1))
    start = np.r_[0, split.weak.sum(axis=1).cumsum()].astype(np.int32)
    rate = np.abs(split.coupling).sum(axis=1, where=split.weak)
    threshold, alias = alias_table(np.abs(sizes, out=sizes), start)
    return Vetoes(
        rate=rate,
        start=start,
        partner=np.broadcast_to(np.arange(len(rate), dtype=np.int32), sign.shape)[split.weak],
        sign=sign[split.weak].astype(np.int32),
        threshold=threshold,
        alias=alias,
    )


@inline
def _objects(chain: Chain, own: Vetoes, site: int, time: int, change: int) -> bool:
    """Draw a partner, and return whether the change raises their energy at this time."""
    k = draw_alias(own.threshold, own.alias, own.start[site], own.start[site + 1], chain.run.rng)
    state = chain.lines.state[locate(chain.lines, own.partner[k], time)]
    chain.run.work += 40
    return bool(change * own.sign[k] * state > 0)


@kernel
def veto_pieces(chain: Chain, own: Vetoes, pieces: Pieces, before: Ints) -> None:
    """Keep the change δ of each piece with probability exp(−∫ Σⱼ max(0, δ Jⱼ zⱼ) dτ).

    That is a Metropolis filter with one factor for each partner and instant. It is the chance that
    no partner objects, where each is asked at Poisson times of rate |Jⱼ|.
    """
    spacing = PERIOD / (own.rate[pieces.site] * chain.run.beta)
    time, at, last = spacing * exponential(chain.run.rng), 0, pieces.count - 1
    while time < PERIOD:
        while pieces.begin[at + 1] <= int(time):
            at += 1
        piece = at if at < last else 0
        change = pieces.state[piece] - before[piece]
        if change and _objects(chain, own, pieces.site, int(time), change):
            pieces.state[piece] = before[piece]
        time += spacing * exponential(chain.run.rng)
    pieces.state[last] = pieces.state[0]
    chain.run.work += 10 + 3 * pieces.count
