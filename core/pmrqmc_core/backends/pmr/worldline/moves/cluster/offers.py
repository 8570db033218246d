"""The links that one cluster update is offered, with their ends in time order."""

import math

import numpy as np

from pmrqmc_core.backends.pmr.sampling.alias import draw_alias
from pmrqmc_core.compiled.jit import Bytes, Ints, Longs, Struct, inline, kernel
from pmrqmc_core.compiled.rng import exponential, uniform
from pmrqmc_core.tempering.run import NEEDS_ROOM, Run

from ...memory.tables import draw_link
from ...state.kinks import PERIOD, wrapped
from .forest import SPARE_SIGMAS
from .ties import Ties


class Offers(Struct):
    """Offer k has the ends 2k and 2k + 1."""

    ties: Ties
    differ: Bytes
    time: Longs
    site: Ints
    found: Ints
    """The `line_end` of the subspin that each end has met."""
    order: Ints
    """The ends by time, and then one more, at β."""
    bucket: Ints
    ends: int = 0


def empty_offers(ties: Ties, beta: float, room: int) -> Offers:
    mean = ties.rate * beta
    size = int(mean + SPARE_SIGMAS * math.sqrt(mean)) + room
    return Offers(
        ties=ties,
        differ=np.empty(size, np.uint8),
        time=np.empty(2 * size + 1, np.int64),
        site=np.empty(2 * size, np.int32),
        found=np.empty(2 * size, np.int32),
        order=np.empty(2 * size + 1, np.int32),
        bucket=np.empty(2 * size + 1, np.int32),
    )


@kernel
def draw_offers(offers: Offers, run: Run) -> None:
    """Draw the first ends as a Poisson process, and each second end from its link's lag."""
    ties, mean = offers.ties, offers.ties.rate * run.beta
    passed, end = exponential(run.rng), 0
    while passed < mean:
        if end == len(offers.site):
            run.status = NEEDS_ROOM
            break
        channel = draw_alias(ties.threshold, ties.alias, 0, len(ties.alias), run.rng)
        other, lag, strength = draw_link(ties.links, channel, run.beta, run.rng)
        if abs(strength) == 1 or uniform(run.rng) < abs(strength):
            time = wrapped(int(passed / mean * PERIOD))
            offers.time[end], offers.time[end + 1] = time, wrapped(time + lag)
            offers.site[end], offers.site[end + 1] = ties.site[channel], ties.site[other]
            offers.differ[end >> 1] = strength * ties.slope[channel] * ties.slope[other] < 0
            end += 2
        passed += exponential(run.rng)
    offers.ends = end


@inline
def _bucket_of(offers: Offers, end: int) -> int:
    """Divide the period into as many buckets as there are ends, by the top 30 bits of the time."""
    return int((offers.time[end] >> 30) * offers.ends >> 30)


@kernel
def sort_ends(offers: Offers) -> None:
    """The times are uniform, so a sort into buckets leaves insertion a constant work for each."""
    count, bucket, order = offers.ends, offers.bucket, offers.order
    for k in range(count + 1):
        bucket[k] = 0
    for end in range(count):
        bucket[_bucket_of(offers, end) + 1] += 1
    for k in range(count):
        bucket[k + 1] += bucket[k]
    for end in range(count):
        own = _bucket_of(offers, end)
        order[bucket[own]] = end
        bucket[own] += 1
    for k in range(1, count):
        end, place = order[k], k
        while place and offers.time[order[place - 1]] > offers.time[end]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = end
    order[count], offers.time[count] = count, PERIOD
