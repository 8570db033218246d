"""Measure any off-diagonal operator by putting one of its parts into the walk as a *source*.

The source starts with a seam beside it that undoes its shifts. The seam worm then wanders. For a
static value, a visit with the seam closed is a term of Tr(A e^(−βH)). For ⟨a(τ) b⟩ the source is a
part of a, the seam also moves over a grid of times, and a visit counts when its gap is a part of b.
"""

import math

from pmrqmc_core.backends.pmr.sampling.lookup import Lookup, find
from pmrqmc_core.backends.pmr.sampling.tables import function_value, modulus, term_axes
from pmrqmc_core.compiled.jit import Ints, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.rng import below, uniform

from ...state.chain import Chain, Counter, accept, record, running
from ...state.grid import Grid, draw_jitter, has_output, lag_at, record_response, response_weight
from ...state.kinks import PERIOD, random_time, unit, wrapped
from ...state.lines import state_before
from ...state.stretch import (
    clear_proposal,
    keeps_charges,
    kink_amplitude,
    propose,
    propose_op,
    stays_in_range,
    stretch_ratio,
)
from .cuts import commit_kink, commit_shift
from .excursion import seam_step
from .gap import Seam, change_gap, note_seam, seam_weight, set_home
from .penalty import note_attempt

_EXIT, _SHIFT = 0.2, 0.25
"""The shares of the steps that try to remove the source, and to move the seam in time. More
of either leaves fewer steps for the seam to close the walk around the source."""
_WARMUP_WORK, _MEASURING_WORK, _MOST_SWEEPS = 50_000_000, 200_000_000, 16
"""The most work of one excursion, per warm-up sweep so far, up to so many. Its steps are limited
too, but on a fine grid of times and crowded lines that limit is days away."""


class Sources(Struct):
    op: Ints
    value: Ints
    """The value that each source measures, or −1 for a part of the response's a."""
    kind: Ints
    size: Reals
    """The largest modulus of each source's amplitude."""
    heads: Lookup
    grid: Grid


class Excursion(Struct):
    entries: Counter
    shifts: Counter
    source: int = 0
    time: int = 0
    place: int = 0
    jitter: int = 0
    neutral: bool = True
    """The source keeps the sector."""


@inline
def _place_seam(seam: Seam, sources: Sources, trip: Excursion, place: int) -> None:
    lag = lag_at(sources.grid, place, trip.jitter)
    trip.place, seam.time = place, wrapped(trip.time - lag)
    seam.room_above, seam.room_below = lag, PERIOD - lag


@inline
def _log_weight(seam: Seam, sources: Sources, trip: Excursion) -> float:
    log_w = seam.penalty.log_w[trip.place] if sources.value[trip.source] < 0 else 0.0
    return seam_weight(seam) + log_w


@kernel
def _shift_seam(chain: Chain, seam: Seam, sources: Sources, trip: Excursion) -> None:
    """Move an open seam to a neighbouring place, or a closed one to any. Accept with R · w′/w."""
    rng, last = chain.run.rng, len(sources.grid.lag) - 1
    if sources.value[trip.source] >= 0:
        if not seam.distance:
            _place_seam(seam, sources, trip, last - trip.place)
        return
    place = trip.place + 2 * below(rng, 2) - 1 if seam.distance else below(rng, last + 1)
    if not 0 <= place <= last:
        return
    trip.shifts.tried += 1
    ticks = seam.room_above - lag_at(sources.grid, place, trip.jitter)
    old, new = seam.time, wrapped(seam.time + ticks)
    start = old if ticks > 0 else new
    clear_proposal(chain)
    for k in range(seam.distance):
        site = seam.open_sites[k]
        propose(chain, site, -seam.gap[site] if ticks > 0 else seam.gap[site])
    ratio, phase = stretch_ratio(chain, start, abs(ticks))
    log_w = seam.penalty.log_w
    if accept(chain, trip.shifts, ratio * math.exp(log_w[place] - log_w[trip.place])):
        commit_shift(chain, old, ticks)
        chain.phase *= phase
        _place_seam(seam, sources, trip, place)


@inline
def _diagonal_head(chain: Chain, seam: Seam, operand: int) -> complex:
    """Return the diagonal part of one of the response's b at a closed seam."""
    observed = chain.tables.observed
    for term in range(observed.term_start[operand], observed.term_start[operand + 1]):
        first, last = term_axes(observed, term)
        for axis in range(first, last):
            site = observed.site[axis]
            chain.z[site] = state_before(chain.lines, site, seam.time)
        chain.run.work += 15
    return function_value(observed, operand, chain.z)


@inline
def _visit(chain: Chain, seam: Seam, sources: Sources, trip: Excursion, scale: float) -> complex:
    """Return the phase of a visit, divided by its extra weight."""
    return chain.phase * (scale * math.exp(-_log_weight(seam, sources, trip)))


@kernel
def _measure_response(
    chain: Chain, seam: Seam, sources: Sources, trip: Excursion, scale: float
) -> None:
    """Record the matrix element of each of the response's b across the seam."""
    grid, op = sources.grid, sources.op[trip.source]
    head = find(sources.heads, seam.key) if seam.distance else -1
    # The product of the diagonal parts of a and b is measured on closed walks instead.
    closes = not seam.distance and seam.penalty.entrance[seam.kind] > 0
    if head < 0 and not closes:
        return
    weight = _visit(chain, seam, sources, trip, scale)
    weight *= response_weight(chain, grid, trip.place, trip.jitter)
    while head >= 0:
        element = kink_amplitude(chain, head, seam.time, False)
        chain.run.visits[op] += element != 0
        record_response(chain, grid, trip.place, grid.owner[op], grid.owner[head], weight * element)
        head = sources.heads.following[head]
    for j in range(grid.columns * closes):
        element = _diagonal_head(chain, seam, grid.rows + j)
        if element != 0:
            chain.run.visits[op] += 1
            record_response(chain, grid, trip.place, grid.owner[op], j, weight * element)


@inline
def _measure(chain: Chain, seam: Seam, sources: Sources, trip: Excursion, scale: float) -> None:
    value = sources.value[trip.source]
    if value < 0:
        if has_output(sources.grid, trip.place):
            _measure_response(chain, seam, sources, trip, scale)
    elif not seam.distance:
        chain.run.visits[sources.op[trip.source]] += 1
        record(chain, value, _visit(chain, seam, sources, trip, scale / 2))  # a seam has two sides


@kernel
def source_worm(chain: Chain, seam: Seam, sources: Sources, trip: Excursion, share: float) -> None:
    """Try to insert one of the S sources, and measure until it leaves. Accept with |a|/size · g·w.

    Detailed balance then gives a visit the extra weight g·w / (2 · S · size · _EXIT).
    In a sector, the states that the trace runs over lie between the source and the seam above it.
    """
    run, count, last = chain.run, len(sources.op), len(sources.grid.lag) - 1
    source = trip.source = below(run.rng, count)
    op, timed = sources.op[source], sources.value[source] < 0
    trip.time, seam.kind, seam.stay = random_time(run.rng), sources.kind[source], 0
    seam.noted_key = 0
    trip.jitter = draw_jitter(sources.grid, run.rng) if timed else 0
    _place_seam(seam, sources, trip, last * below(run.rng, 2))
    if run.tuning:
        note_attempt(seam.penalty, seam.kind)
    trip.entries.tried += 1
    above = trip.place == 0
    propose_op(chain, op, -1 if above else 1)
    value = kink_amplitude(chain, op, trip.time, above)
    if value == 0 or not stays_in_range(chain, trip.time, trip.time + 1):
        return
    trip.neutral = keeps_charges(chain, trip.time)
    change_gap(chain, seam, op, -1)
    set_home(chain, seam, op)
    strength = modulus(value) / sources.size[source]
    ratio = strength * math.exp(_log_weight(seam, sources, trip))
    if not accept(chain, trip.entries, ratio * (above or trip.neutral)):
        change_gap(chain, seam, op, 1)
        set_home(chain, seam, -1)
        return
    commit_kink(chain, seam.time, op, trip.time, above, True)
    chain.phase *= unit(value)
    scale = share * 2 * count * sources.size[source] * _EXIT
    sweeps = min(1 + chain.pace.sweeps, _MOST_SWEEPS)
    most = run.work + (_WARMUP_WORK if run.tuning else _MEASURING_WORK) * sweeps
    while running(chain):
        _measure(chain, seam, sources, trip, scale)
        if run.work > most:
            chain.abandoned = True
            return
        note_seam(chain, seam, trip.place if timed else -1)
        u, above = uniform(run.rng), trip.place == 0
        run.work += 20
        if u >= _EXIT + _SHIFT:
            if chain.tables.permutations:
                seam_step(chain, seam)
        elif u >= _EXIT:
            _shift_seam(chain, seam, sources, trip)
        elif not seam.from_home and (above or (trip.place == last and trip.neutral)):
            ratio = strength * math.exp(_log_weight(seam, sources, trip))
            if uniform(run.rng) * ratio < 1:
                propose_op(chain, op, 1 if above else -1)
                change_gap(chain, seam, op, 1)
                commit_kink(chain, seam.time, op, trip.time, above, False)
                set_home(chain, seam, -1)
                chain.phase *= unit(value).conjugate()
                return
