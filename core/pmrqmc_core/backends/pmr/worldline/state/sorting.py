"""Sort events whose times are spread about evenly over the period, in linear time."""

from pmrqmc_core.compiled.jit import Ints, Longs, inline, kernel


@inline
def _bucket_of(time: int, count: int) -> int:
    """Divide the period into ``count`` buckets, by the top 30 bits of the time."""
    return (time >> 30) * count >> 30


@kernel
def sort_by_time(time: Longs, count: int, order: Ints, bucket: Ints) -> None:
    """Put the first ``count`` events into ``order``. ``bucket`` is scratch space for one more.

    A sort into as many buckets as events leaves an insertion sort a constant work for each.
    """
    for k in range(count + 1):
        bucket[k] = 0
    for event in range(count):
        bucket[_bucket_of(time[event], count) + 1] += 1
    for k in range(count):
        bucket[k + 1] += bucket[k]
    for event in range(count):
        own = _bucket_of(time[event], count)
        order[bucket[own]] = event
        bucket[own] += 1
    for k in range(1, count):
        event, place = order[k], k
        while place and time[order[place - 1]] > time[event]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = event
