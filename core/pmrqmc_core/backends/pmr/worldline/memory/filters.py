"""The *gain*, the log weight that integrated modes give a configuration, in one pass over τ.

Times are in units of β, and w = βω. Each mode has a filter U = ωu, which relaxes towards A at the
rate w. The pass starts it from 0, and also sums V = w ∫ A e^(−wτ) and R = −∫ A dU. Periodicity then
gives ωu(0) = U/E and ωv(0) = V/E with E = 1 − e^(−w), and the gain is

    (g/ω)² (w ∫ A² + R + U V/E).

A *jet* is a value f together with β ∂f/∂β and β² ∂²f/∂β².
"""

import math

import numpy as np

from pmrqmc_core.backends.pmr.modes.memory import Memory
from pmrqmc_core.backends.pmr.sampling.tables import shifted
from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct, inline, kernel

from ..state.chain import Chain
from ..state.kinks import PERIOD, TICK, copy_state
from .tables import ChannelTables, channel_value

Jet = tuple[float, float, float]
BACK, AHEAD, _REST, _DECAY, PER_MODE = 0, 3, 6, 9, 10
"""Where a mode keeps the jets of U, V and R, and the running e^(−wτ)."""
_LEAST_BETA = 1e-100
"""Stands for β = 0, where U V/E is 0/0."""
_SMALL = 1e-3
"""Above this, exp serves for expm1. It takes half the time, and loses up to three digits."""


class BathTables(Struct):
    channels: ChannelTables
    feed_start: Ints
    feed: Ints
    weight: Reals
    """For each channel, the baths whose A it is part of, and its weight there."""
    mode_start: Ints
    frequency: Reals
    displacement: Reals
    """(g/ω)² for each mode."""
    external: Ints
    tilt: Reals


class Filters(Struct):
    baths: BathTables
    level: Reals
    since: Longs
    mean: Reals
    square: Reals
    """For each bath: A, since when it has held, and the integrals of A and A²."""
    modes: Reals
    beta: float = 0.0
    with_external: bool = True
    """The modes of external baths are followed too."""
    begin: int = 0
    """The time from which the filters run."""
    kink: int = 0
    """The next kink of the pass."""


def build_bath_tables(memory: Memory, channels: ChannelTables) -> BathTables:
    baths = memory.baths
    fed_by = np.concatenate([[], *(bath.channels for bath in baths)])
    order = np.argsort(fed_by, kind="stable")
    frequency = np.concatenate([[], *(bath.frequencies for bath in baths)])
    fed = np.repeat(np.arange(len(baths), dtype=np.int32), [len(bath.channels) for bath in baths])
    feed_start = np.searchsorted(fed_by[order], np.arange(len(memory.channels) + 1))
    return BathTables(
        channels=channels,
        feed_start=feed_start.astype(np.int32),
        feed=fed[order],
        weight=np.concatenate([[], *(bath.weights for bath in baths)])[order],
        mode_start=np.cumsum([0, *(len(bath.frequencies) for bath in baths)]),
        frequency=frequency,
        displacement=np.concatenate([[], *(bath.strengths for bath in baths)]) / frequency**2,
        external=np.array([bath.external for bath in baths]),
        tilt=np.array([bath.tilt for bath in baths]),
    )


def empty_filters(baths: BathTables, with_external: bool = True) -> Filters:
    count = len(baths.tilt)
    return Filters(
        baths=baths,
        level=np.zeros(count),
        since=np.zeros(count, np.int64),
        mean=np.zeros(count),
        square=np.zeros(count),
        modes=np.zeros(PER_MODE * len(baths.frequency)),
        with_external=with_external,
    )


@inline
def _product(a: Jet, b: Jet) -> Jet:
    return a[0] * b[0], a[0] * b[1] + a[1] * b[0], a[0] * b[2] + 2 * a[1] * b[1] + a[2] * b[0]


@inline
def _quotient(a: Jet, b: Jet) -> Jet:
    value = a[0] / b[0]
    slope = (a[1] - value * b[1]) / b[0]
    return value, slope, (a[2] - 2 * slope * b[1] - value * b[2]) / b[0]


@inline
def faded(x: float) -> float:
    """Return 1 − e^(−x)."""
    return 1 - math.exp(-x) if x > _SMALL else -math.expm1(-x)


@inline
def _relaxed(x: float) -> Jet:
    """Return 1 − e^(−x), for an x in proportion to β."""
    value = faded(x)
    return value, x * (1 - value), -x * x * (1 - value)


@inline
def _jet(modes: Reals, at: int) -> Jet:
    return modes[at], modes[at + 1], modes[at + 2]


@inline
def _add(modes: Reals, at: int, factor: float, jet: Jet) -> None:
    modes[at] += factor * jet[0]
    modes[at + 1] += factor * jet[1]
    modes[at + 2] += factor * jet[2]


@inline
def _modes_of(filters: Filters, bath: int) -> tuple[int, int]:
    """Return the range of a bath's modes that the pass follows."""
    baths = filters.baths
    followed = filters.with_external or not baths.external[bath]
    return baths.mode_start[bath], baths.mode_start[bath + followed]


@kernel
def _advance(chain: Chain, filters: Filters, bath: int, time: int) -> None:
    """Bring a bath up to ``time``, over a piece in which its A is constant."""
    modes, level = filters.modes, filters.level[bath]
    length = (time - filters.since[bath]) * TICK
    elapsed = (filters.since[bath] - filters.begin) * TICK
    filters.since[bath] = time
    filters.mean[bath] += level * length
    filters.square[bath] += level * level * length
    first, end = _modes_of(filters, bath)
    for mode in range(first, end):
        w, at = filters.beta * filters.baths.frequency[mode], PER_MODE * mode
        share, back = _relaxed(w * length), _jet(modes, at + BACK)
        step = _product((level - back[0], -back[1], -back[2]), share)
        _add(modes, at + BACK, 1.0, step)
        _add(modes, at + _REST, -level, step)
        x = w * elapsed
        _add(modes, at + AHEAD, level * modes[at + _DECAY], _product((1.0, -x, x * x), share))
        modes[at + _DECAY] *= 1 - share[0]
    chain.run.work += 8 + 15 * (end - first)


@inline
def _shift_site(chain: Chain, filters: Filters, site: int, shift: int, time: int) -> None:
    baths, channels, old = filters.baths, filters.baths.channels, chain.z[site]
    chain.z[site] = shifted(old, shift, chain.tables.dims[site])
    for k in range(channels.of_site_start[site], channels.of_site_start[site + 1]):
        channel = channels.of_site[k]
        change = channel_value(channels, channel, chain.z[site])
        change -= channel_value(channels, channel, old)
        for entry in range(baths.feed_start[channel], baths.feed_start[channel + (change != 0)]):
            bath = baths.feed[entry]
            if filters.since[bath] != time:
                _advance(chain, filters, bath, time)
            filters.level[bath] += baths.weight[entry] * change


@kernel
def rewind(chain: Chain, filters: Filters, beta: float) -> None:
    """Go to τ = 0. The pass keeps the state that it has reached in ``chain.z``."""
    baths, channels = filters.baths, filters.baths.channels
    filters.beta, filters.kink = max(beta, _LEAST_BETA), 0
    copy_state(chain.kinks, chain.z)
    for bath in range(len(filters.level)):
        filters.level[bath] = 0.0
    for channel in range(len(channels.site)):
        value = channel_value(channels, channel, chain.z[channels.site[channel]])
        for entry in range(baths.feed_start[channel], baths.feed_start[channel + 1]):
            filters.level[baths.feed[entry]] += baths.weight[entry] * value
    chain.run.work += len(chain.z) + 2 * len(baths.feed)


@kernel
def run_filters(chain: Chain, filters: Filters, begin: int, end: int) -> None:
    """Start all filters from 0 at ``begin``, which the pass has reached, and go on to ``end``."""
    tables, kinks = chain.tables, chain.kinks
    filters.begin = begin
    for bath in range(len(filters.level)):
        filters.since[bath], filters.mean[bath], filters.square[bath] = begin, 0.0, 0.0
    for at in range(len(filters.modes)):
        filters.modes[at] = at % PER_MODE == _DECAY
    while filters.kink < kinks.count and kinks.time[filters.kink] < end:
        op, time = kinks.op[filters.kink], kinks.time[filters.kink]
        for k in range(tables.shift_start[op], tables.shift_start[op + 1]):
            _shift_site(chain, filters, tables.shift_site[k], tables.shift[k], time)
        filters.kink += 1
        chain.run.work += 10
    for bath in range(len(filters.level)):
        _advance(chain, filters, bath, end)


@kernel
def closed_gain(chain: Chain, filters: Filters, beta: float) -> Jet:
    """Return the gain that ``chain.kinks`` has at some β, from the modes that are followed."""
    rewind(chain, filters, beta)
    run_filters(chain, filters, 0, PERIOD)
    baths, modes, gain, slope, curvature = filters.baths, filters.modes, 0.0, 0.0, 0.0
    for bath in range(len(filters.level)):
        first, end = _modes_of(filters, bath)
        for mode in range(first, end):
            w, at = filters.beta * baths.frequency[mode], PER_MODE * mode
            around = _product(_jet(modes, at + BACK), _jet(modes, at + AHEAD))
            around, rest = _quotient(around, _relaxed(w)), _jet(modes, at + _REST)
            static = w * filters.square[bath]
            gain += baths.displacement[mode] * (static + rest[0] + around[0])
            slope += baths.displacement[mode] * (static + rest[1] + around[1])
            curvature += baths.displacement[mode] * (rest[2] + around[2])
        chain.run.work += 25 * (end - first)
    return gain, slope, curvature
