"""The bound worm, which measures operators that move several particles at once, such as pairs.

Its tail stays put, while its head carries all the particles through space and time. A weight w
holds them together, much as in the multiworm algorithm of Lingua and others. The warm-up tunes w so
that the head is as often far from its tail as near it.
"""

import math

import numpy as np

from pmrqmc_core.compiled.jit import Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.compiled.rng import below, uniform

from ...state.chain import Chain, Counter, record, running, sweep_size, warmup_gain
from ...state.grid import GRAIN, Grid, draw_jitter, has_output, record_response, response_weight
from ...state.kinks import PERIOD, random_time, wrapped
from ...state.lines import state_before
from ...state.stretch import apply_stretch, clear_proposal, kink_amplitude, propose
from ...state.undo import keep_lines, undo_if_abandoned
from .bound_head import (
    BoundHead,
    BoundWeights,
    add_jump,
    cell_bin,
    find_shape,
    fits,
    hop,
    last_cell,
    log_weight,
    shift,
)
from .cuts import close_cut, open_cut
from .routes import Kind

_STEPS = 12
"""Per site and kink in a sweep. Fewer measure noisily; more slow the sweep."""
_SHIFTS = 0.25
"""The share of the steps that move the head in time."""
_NEAR, _MEASURED = 4.0, 0.3
"""How many cells of y the head strays beyond those that are measured, and its share of the steps on
these. With fewer cells it cannot get round what is in its way, and with more it strays in vain."""
_GAIN, _MOST_FALL, _MOST_CLIMB = 10.0, 0.01, 2.0
"""A visit lowers a bin's log w by the gain over its wanted visits so far, up to the second. From
one bin to the next it rises by at most the third, so that an unseen bin does not become a trap."""
_MOST_STEPS = 1 << 23
"""Of an excursion, before its sweep is taken back."""


class BoundWorms(Struct):
    head: BoundHead
    entries: Counter
    timed_doors: int
    """A head comes and goes just below its tail. For late times it also does so just above, except
    in a sector, as the states that the trace runs over lie there."""
    steps: int = 0


def first_weights(kinds: dict[Kind, int], grid: Grid) -> BoundWeights:
    rows, cells = [], np.arange(1 - len(grid.lag), 2 * len(grid.lag) - 1)
    for kind, reach in kinds.items():
        goals = 2 * np.flatnonzero(np.diff(grid.output_start)) if kind.timed else np.zeros(1)
        times = (_NEAR + np.abs(cells - cells.clip(0, goals.max()))) ** -2
        times *= (1 - _MEASURED) / times.sum()
        times[np.isin(cells, goals)] += _MEASURED / len(goals)
        rows.append(np.append(times, np.full(reach + 1, 1 / (reach + 1))))
    wanted, start = np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    return BoundWeights(start=start, log_w=0 * wanted, wanted=wanted, steps=np.zeros(len(rows)))


@inline
def _is_timed(head: BoundHead) -> bool:
    return bool(head.routes.timed_start[head.tail] < head.routes.timed_start[head.tail + 1])


@inline
def _doors(own: BoundWorms) -> int:
    return int(own.timed_doors if _is_timed(own.head) else 1)


@kernel
def _measure(chain: Chain, head: BoundHead, scale: float) -> None:
    routes, grid, place = head.routes, head.grid, int(head.y) >> 1
    key, low, high = head.key + routes.tail_key[head.tail], 0, len(routes.key)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if routes.key[middle] < key else (low, middle)
    while low < len(routes.key) and routes.key[low] == key:
        op, low = routes.op[low], low + 1
        right = kink_amplitude(chain, op, wrapped(head.tail_time - head.lag), False)
        weight = right * chain.phase * (scale * math.exp(-log_weight(head)))
        if not _is_timed(head):
            chain.run.visits[op] += right != 0
            record(chain, routes.value[op], weight)
        for at in range(routes.timed_start[head.tail], routes.timed_start[head.tail + 1]):
            a = routes.timed_op[at]
            left = kink_amplitude(chain, a, head.tail_time, False)
            chain.run.visits[a] += left * right != 0
            left *= response_weight(chain, grid, place, head.jitter)
            record_response(chain, grid, place, grid.owner[a], grid.owner[op], left * weight)


@kernel
def _toggle_ends(chain: Chain, head: BoundHead, sign: int) -> bool:
    """Make the tail, with the head beside it, or for a negative sign take both away."""
    routes, now, above = head.routes, wrapped(head.tail_time - head.lag), head.lag > GRAIN
    start, change = head.tail_time if above else now, sign if above else -sign
    clear_proposal(chain)
    for at in range(routes.tail_start[head.tail], routes.tail_start[head.tail + 1]):
        site = routes.tail_site[at]
        propose(chain, site, change * routes.tail_jump[at])
        state = state_before(chain.lines, site, now) + chain.delta[site]
        if sign > 0 and not fits(chain, site, state):
            return False
    open_cut(chain, now)
    open_cut(chain, head.tail_time)
    apply_stretch(chain, start, GRAIN)
    close_cut(chain, now)
    close_cut(chain, head.tail_time)
    for at in range(routes.tail_start[head.tail], routes.tail_start[head.tail + 1]):
        add_jump(head, routes.tail_site[at], -sign * routes.tail_jump[at])
    return True


@inline
def _learn(own: BoundWorms) -> None:
    """Stochastic approximation, as in the 1/t form of Wang and Landau's method."""
    head, weights = own.head, own.head.weights
    kind, first, cell = head.routes.kind[head.tail], cell_bin(head, 0.0), cell_bin(head, head.y)
    last, weights.steps[kind] = first + last_cell(head), weights.steps[kind] + 1
    for at in (cell, head.shell):
        weights.log_w[at] -= min(_GAIN / (weights.steps[kind] * weights.wanted[at]), _MOST_FALL)
    if _doors(own) == 2 and cell in (first, last):
        weights.log_w[first + last - cell] = weights.log_w[cell]


@kernel
def _level(own: BoundWorms) -> None:
    """Bring the tuned weights at the doors back to 1, and limit their climb away from there."""
    head, log_w = own.head, own.head.weights.log_w
    kind, first = head.routes.kind[head.tail], cell_bin(head, 0.0)
    start, end = head.weights.start[kind], head.weights.start[kind + 1]
    shells = first + last_cell(head) + 1
    door, home, turn = log_w[first], log_w[shells], first + (shells - first) // _doors(own)
    for at in range(start, end):
        log_w[at] -= door if at < shells else home
        if first < at < turn or at > shells:
            log_w[at] = min(log_w[at], log_w[at - 1] + _MOST_CLIMB)
    for at in range(shells - 2, start - 1, -1):
        if not first <= at < turn:
            log_w[at] = min(log_w[at], log_w[at + 1] + _MOST_CLIMB)


@kernel
def _excursion(chain: Chain, own: BoundWorms, share: float) -> None:
    """Make one of the T tails at one of D doors, and measure until the head is back and leaves.

    It does so in half of its steps there. Beside a closed walk a step then weighs w/(T·D·w₀), where
    w₀ is the weight at the doors.
    """
    run, head, tails = chain.run, own.head, len(own.head.routes.kind)
    head.tail, head.tail_time = below(run.rng, tails), random_time(run.rng)
    timed, doors, last = _is_timed(head), _doors(own), last_cell(head)
    above, head.direction = below(run.rng, doors), 2 * below(run.rng, 2) - 1
    head.y, head.lag = above * last + uniform(run.rng), PERIOD - GRAIN if above else GRAIN
    head.jitter = draw_jitter(head.grid, run.rng) if timed else 0
    own.entries.tried += 1
    own.steps += 1
    if not _toggle_ends(chain, head, 1):
        return
    own.entries.accepted += 1
    find_shape(head)
    home, deadline = head.key, own.steps + _MOST_STEPS
    scale = share * tails * doors * math.exp(log_weight(head))
    while running(chain):
        cell = math.floor(head.y)
        if head.key == home and cell in (0, last * (doors - 1)) and below(run.rng, 2):
            _toggle_ends(chain, head, -1)
            break
        if (cell >= 0 and not cell & 1 and has_output(head.grid, cell >> 1)) if timed else not cell:
            _measure(chain, head, scale)
        if run.tuning:
            _learn(own)
        run.work += 40
        own.steps += 1
        chain.abandoned = own.steps > deadline
        if uniform(run.rng) >= _SHIFTS:
            coin = below(run.rng, 4)
            hop(chain, head, coin & 1 == 1, coin & 2 == 2)
        elif not shift(chain, head):
            head.direction = -head.direction
    if run.tuning:
        _level(own)


@Routine
def bound_worms(chain: Chain, own: BoundWorms) -> None:
    head, weights = own.head, own.head.weights
    attempts, own.steps = 1 + int(_STEPS * sweep_size(chain) / weights.length), 0
    if chain.run.held:
        return
    keep_lines(chain)
    for _ in range(attempts):
        if running(chain):
            _excursion(chain, own, 1 / attempts)
    if chain.run.tuning:
        weights.length += warmup_gain(chain) * (own.steps / attempts - weights.length)
    if undo_if_abandoned(chain, True):
        while head.count:
            add_jump(head, head.open_sites[0], -head.jump[head.open_sites[0]])
