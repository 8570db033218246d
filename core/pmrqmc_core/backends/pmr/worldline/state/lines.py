"""A configuration as one worldline (*line*) per site, which lists the site's legs in time order.

A *leg* is where an off-diagonal operator touches the line; it holds the state just after that time.
A line lies in a shared pool between two sentinels. The first, at time −1, holds the state at τ = 0.
"""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import Tables, shifted
from pmrqmc_core.compiled.jit import Ints, Longs, Struct, inline, kernel

from .kinks import PERIOD, TICK, Kinks, apply_op, copy_state, wrapped
from .legs import DEFECT, Legs

_SLACK = 4
"""Free places that a line always keeps, so that the move in hand can end when the pool is full."""


class Lines(Struct):
    first: Longs
    last: Longs
    limit: Longs
    time: Longs
    state: Ints
    leg: Ints
    bucket: Ints
    used: int = 0
    full: bool = False


def empty_lines(sites: int, room: int) -> Lines:
    size = 24 * sites + 8 * room
    return Lines(
        first=np.zeros(sites, np.int64),
        last=np.zeros(sites, np.int64),
        limit=np.zeros(sites, np.int64),
        time=np.empty(size, np.int64),
        state=np.empty(size, np.int32),
        leg=np.empty(size, np.int32),
        bucket=np.empty(room + 2, np.int32),
    )


@inline
def leg_count(lines: Lines, site: int) -> int:
    return int(lines.last[site] - lines.first[site] - 1)


@inline
def locate(lines: Lines, site: int, time: int) -> int:
    """Return the position of the last leg or sentinel at or before ``time``."""
    at = lines.first[site]
    size = lines.last[site] - at
    while size > 1:
        half = size >> 1
        at += half * (lines.time[at + half] <= time)
        size -= half
    return int(at)


@inline
def state_before(lines: Lines, site: int, time: int) -> int:
    return int(lines.state[locate(lines, site, time - 1)])


@inline
def _copy_leg(lines: Lines, source: int, target: int) -> None:
    lines.time[target] = lines.time[source]
    lines.state[target] = lines.state[source]
    lines.leg[target] = lines.leg[source]


@kernel
def _relocate(lines: Lines, site: int) -> int:
    """Move a line to twice the space at the end of the pool, and return how far it moved."""
    first, size = lines.first[site], 2 * (lines.limit[site] - lines.first[site])
    if lines.used + size > len(lines.time):
        lines.full = True
        return 0
    distance = lines.used - first
    for at in range(first, lines.last[site] + 1):
        _copy_leg(lines, at, at + distance)
    lines.first[site] += distance
    lines.last[site] += distance
    lines.used += size
    lines.limit[site] = lines.used
    return int(distance)


@kernel
def insert_leg(lines: Lines, site: int, below: int, time: int, leg: int) -> int:
    """Insert a leg that changes nothing yet above position ``below``, and return its position."""
    if lines.last[site] + _SLACK >= lines.limit[site]:
        below += _relocate(lines, site)
    at = lines.last[site]
    lines.last[site] = at + 1
    while at >= below:
        _copy_leg(lines, at, at + 1)
        at -= 1
    lines.time[below + 1] = time
    lines.leg[below + 1] = leg
    return below + 1


@kernel
def remove_leg(lines: Lines, site: int, at: int) -> None:
    last = lines.last[site]
    lines.last[site] = last - 1
    while at < last:
        _copy_leg(lines, at + 1, at)
        at += 1


@kernel
def insert_legs(lines: Lines, legs: Legs, first: int, end: int, time: int) -> None:
    for leg in range(first, end):
        site = legs.site[leg]
        insert_leg(lines, site, locate(lines, site, time), time, leg)


@kernel
def remove_legs(lines: Lines, legs: Legs, first: int, end: int, time: int) -> None:
    for leg in range(first, end):
        site = legs.site[leg]
        remove_leg(lines, site, locate(lines, site, time))


@kernel
def load_lines(
    lines: Lines, legs: Legs, tables: Tables, kinks: Kinks, origin: int, z: Ints
) -> None:
    """Lay the kinks out on the lines, with the time ``origin`` as τ = 0. ``z`` is scratch."""
    sites, count = len(kinks.z), kinks.count
    for site in range(sites):
        lines.limit[site] = 0
    copy_state(kinks, z)
    skipped = 0
    for k in range(count):
        for leg in range(legs.start[kinks.op[k]], legs.stored[kinks.op[k]]):
            lines.limit[legs.site[leg]] += 1
        if kinks.time[k] < origin:
            apply_op(tables, kinks.op[k], z)
            skipped += 1
    used = 0
    for site in range(sites):
        lines.first[site] = lines.last[site] = used
        used += lines.limit[site] + (lines.limit[site] >> 1) + 3 * _SLACK
        lines.limit[site] = used
    lines.used, lines.full = used, used > len(lines.time)
    if lines.full:
        return
    for site in range(sites):
        at = lines.first[site]
        lines.time[at], lines.state[at], lines.leg[at] = -1, z[site], DEFECT
    for step in range(skipped, skipped + count):
        k = step if step < count else step - count
        for leg in range(legs.start[kinks.op[k]], legs.stored[kinks.op[k]]):
            site = legs.site[leg]
            at = lines.last[site] + 1
            lines.last[site] = at
            lines.time[at], lines.leg[at] = wrapped(kinks.time[k] - origin), leg
            lines.state[at] = shifted(lines.state[at - 1], legs.shift[leg], tables.dims[site])
    for site in range(sites):
        lines.last[site] += 1
        lines.time[lines.last[site]], lines.leg[lines.last[site]] = PERIOD, DEFECT


@inline
def _leads(legs: Legs, leg: int) -> bool:
    return bool(legs.start[legs.op[leg]] == leg)


@kernel
def unload_lines(lines: Lines, legs: Legs, kinks: Kinks) -> None:
    """Gather the kinks in time order. Their times are near uniform, so buckets sort in O(q)."""
    buckets = kinks.count + 1
    scale = buckets * TICK * (1 - 1e-12)
    for b in range(buckets + 1):
        lines.bucket[b] = 0
    for site in range(len(kinks.z)):
        kinks.z[site] = lines.state[lines.first[site]]
        for at in range(lines.first[site] + 1, lines.last[site]):
            lines.bucket[int(lines.time[at] * scale) + 1] += _leads(legs, lines.leg[at])
    for b in range(buckets):
        lines.bucket[b + 1] += lines.bucket[b]
    kinks.count = lines.bucket[buckets]
    if kinks.count >= len(kinks.op):
        lines.full = True
        return
    for site in range(len(kinks.z)):
        for at in range(lines.first[site] + 1, lines.last[site]):
            if _leads(legs, lines.leg[at]):
                b = int(lines.time[at] * scale)
                k = lines.bucket[b]
                lines.bucket[b] = k + 1
                kinks.time[k], kinks.op[k] = lines.time[at], legs.op[lines.leg[at]]
    for k in range(1, kinks.count):
        time, op, at = kinks.time[k], kinks.op[k], k
        while at > 0 and kinks.time[at - 1] > time:
            kinks.time[at], kinks.op[at] = kinks.time[at - 1], kinks.op[at - 1]
            at -= 1
        kinks.time[at], kinks.op[at] = time, op
