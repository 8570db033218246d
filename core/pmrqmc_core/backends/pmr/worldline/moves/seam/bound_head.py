"""The head of a bound worm: a seam that holds a fixed number of particles, which move together.

It lies a *lag* below its tail, of less than β either way. The lag follows from a coordinate y. An
even cell of y stands for one place of the grid, where the head can be measured, and an odd cell for
the times between two places. Negative y mirror those, so that the first place has room on both
sides: a particle with a hard core needs that to hop.
"""

import math

from pmrqmc_core.backends.pmr.sampling.alias import draw_alias
from pmrqmc_core.backends.pmr.sampling.tables import modulus
from pmrqmc_core.compiled.jit import Ints, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.rng import below, uniform

from ...state.chain import Chain, Counter, accept, holds
from ...state.grid import GRAIN, Grid, lag_at
from ...state.kinks import PERIOD, TICK, unit, wrapped
from ...state.legs import DEFECT
from ...state.lines import Lines, leg_count, locate, state_before
from ...state.stretch import clear_proposal, kink_amplitude, propose, stretch_ratio
from .cuts import commit_kink, commit_shift
from .routes import Routes

_TENSION, _OVERSHOOT, _DETOUR = 1.0, 0.7, 0.5
"""The fall of the log weight for each step by which a head is too wide, too far from its tail, and
off the way to where it is measured. With less it strays, and with more it can hardly move."""
_STRIDE = 5.0
"""The longest step in y. Longer ones are more often refused."""
_REACH = 1.2
"""The distance to a new kink is about this over ``Legs.scale``."""


class BoundWeights(Struct):
    """Each kind of tail has a row of bins: the rising cells of y, and then the distances."""

    start: Ints
    log_w: Reals
    wanted: Reals
    """The share of the steps for each bin. Those of the cells sum to 1, as do those of the rest."""
    steps: Reals
    """For each kind, in the warm-up so far."""
    length: float = 20.0
    """The mean steps of an attempt."""


class BoundHead(Struct):
    routes: Routes
    grid: Grid
    weights: BoundWeights
    hops: Counter
    shifts: Counter
    jump: Ints
    open_sites: Ints
    count: int = 0
    """The jump of each site, and the sites on which that is not 0."""
    key: int = 0
    tail: int = 0
    tail_time: int = 0
    jitter: int = 0
    y: float = 0.0
    lag: int = 0
    direction: int = 1
    """Of the next step in y."""
    shell: int = 0
    strain: float = 0.0
    """The bin of the head's distance, and what its shape takes off the log weight."""


@inline
def last_cell(head: BoundHead) -> int:
    """The first is minus half of it."""
    return 2 * len(head.grid.lag) - 2


@inline
def cell_bin(head: BoundHead, y: float) -> int:
    start = head.weights.start[head.routes.kind[head.tail]]
    return int(start + last_cell(head) // 2 + math.floor(y))


@inline
def log_weight(head: BoundHead) -> float:
    log_w = head.weights.log_w
    return float(log_w[cell_bin(head, head.y)] + log_w[head.shell] - head.strain)


@inline
def fits(chain: Chain, site: int, state: int) -> bool:
    dim = chain.tables.dims[site]
    return bool(0 <= state < dim if dim else holds(chain, site, state))


@kernel
def add_jump(head: BoundHead, site: int, change: int) -> None:
    if not head.jump[site]:
        head.open_sites[head.count], head.count = site, head.count + 1
    head.jump[site] += change
    head.key += change * head.routes.site_key[site]
    if not head.jump[site]:
        k, head.count = 0, head.count - 1
        while head.open_sites[k] != site:
            k += 1
        head.open_sites[k] = head.open_sites[head.count]


@kernel
def find_shape(head: BoundHead) -> None:
    """Set ``shell`` and ``strain`` from the sites of the head."""
    routes, sites, width = head.routes, len(head.jump), head.routes.width[head.tail]
    apart = detour = 0
    for k in range(head.count):
        site, row = head.open_sites[k], head.open_sites[k] * sites
        apart += routes.apart[head.tail * sites + site] * abs(head.jump[site])
        detour += routes.detour[head.tail * sites + site] * abs(head.jump[site])
        for other in range(k):
            width = max(width, routes.distance[row + head.open_sites[other]])
    shell = cell_bin(head, last_cell(head) + 1.0) + apart
    head.shell = min(shell, head.weights.start[routes.kind[head.tail] + 1] - 1)
    head.strain = (
        _TENSION * (width - routes.width[head.tail])
        + _OVERSHOOT * (shell - head.shell)
        + _DETOUR * detour
    )


@inline
def _next_leg(lines: Lines, site: int, time: int, above: bool) -> tuple[int, int]:
    """Return the ticks to the nearest leg on one side of a time, and its position."""
    if not leg_count(lines, site):
        return PERIOD, 0
    at = locate(lines, site, time - (not above)) + above
    if at == lines.last[site] or at == lines.first[site]:
        at = lines.first[site] + 1 if above else lines.last[site] - 1
    return wrapped(lines.time[at] - time if above else time - lines.time[at]) or PERIOD, int(at)


@inline
def _change_at(lines: Lines, site: int, time: int) -> int:
    at = locate(lines, site, time)
    return int(lines.state[at] - lines.state[at - 1])


@inline
def _meets_tail(head: BoundHead, site: int, lag: int) -> bool:
    """Whether a leg of the tail lies on a line, between the head and another lag."""
    is_own = not head.routes.apart[head.tail * len(head.jump) + site]
    return is_own and (lag > 0) != (head.lag > 0)


@kernel
def hop(chain: Chain, head: BoundHead, above: bool, insert: bool) -> None:
    """Move one particle of the head to a partner site, by a new kink or by removing the nearest.

    A new kink lies before the partner's next leg, at a distance of density p ∝ 1/(τ + ℓ)². With R
    the ratio of weights, n the number of open sites and c the chance of that partner, accept it
    with R · |d|/(p·c) · w′/w · n/n′, and a removal with the inverse of |d|/(p·c).
    """
    routes, lines, legs, rng = head.routes, chain.lines, chain.legs, chain.run.rng
    site, now = head.open_sites[below(rng, head.count)], wrapped(head.tail_time - head.lag)
    sign, side = 1 if head.jump[site] > 0 else -1, 1 if above else -1
    room, length = PERIOD + min(side * head.lag, 0), 0
    head.hops.tried += 1
    if insert:
        first, end = routes.hop_start[site], routes.hop_start[site + 1]
        entry = draw_alias(routes.threshold, routes.alias, first, end, rng)
        other = routes.partner[entry]
        op = routes.raising[entry] if sign > 0 else routes.lowering[entry]
    else:
        length, at = _next_leg(lines, site, now, above)
        if length >= room or lines.leg[at] == DEFECT:
            return
        op = legs.op[lines.leg[at]]
        if not routes.strength[op] or lines.state[at] - lines.state[at - 1] != -sign:
            return
        other = legs.site[legs.start[op]] + legs.site[legs.start[op] + 1] - site
        if not legs.shift[lines.leg[at]] or _change_at(lines, other, lines.time[at]) != sign:
            return
    if sign * head.jump[other] < 0:
        return
    if not fits(chain, other, state_before(lines, other, now + above) + side * sign):
        return
    beyond = _next_leg(lines, other if insert else site, wrapped(now + side * length), above)[0]
    limit = min(length + beyond, room)
    if limit <= 2 * GRAIN:
        return
    span, spread = limit * TICK, _REACH / max(legs.scale[op] * chain.run.beta, _REACH)
    if insert:
        u = uniform(rng)
        length = min(
            max(int(spread * u * span / (spread + span - u * span) * PERIOD), 2), limit - 2
        )
    time, lag = wrapped(now + side * length), head.lag - side * length
    if _meets_tail(head, site, lag) or _meets_tail(head, other, lag):
        return
    if insert and not fits(chain, site, state_before(lines, site, time) - side * sign):
        return
    clear_proposal(chain)
    propose(chain, site, -side * sign)
    propose(chain, other, side * sign)
    ratio, phase = stretch_ratio(chain, now if above else time, length)
    if ratio == 0:
        return
    value = -kink_amplitude(chain, op, time, above and insert)
    factor = modulus(value) * chain.run.beta * (length * TICK + spread) ** 2 * span
    factor *= routes.total[site if insert else other] / routes.strength[op]
    factor /= spread * (spread + span)
    before, count, shell, strain = log_weight(head), head.count, head.shell, head.strain
    add_jump(head, site, -sign)
    add_jump(head, other, sign)
    find_shape(head)
    ratio *= math.exp(log_weight(head) - before) * count / head.count
    if accept(chain, head.hops, ratio * factor if insert else ratio / factor):
        commit_kink(chain, now, op, time, above, insert)
        chain.phase *= phase * unit(value if insert else value.conjugate())
    else:
        add_jump(head, other, -sign)
        add_jump(head, site, sign)
        head.shell, head.strain = shell, strain


@inline
def _lag_of(head: BoundHead, y: float) -> int:
    along = y if y >= 0 else 1 - y
    place = int(along) >> 1
    lag = lag_at(head.grid, place, head.jitter)
    if int(along) & 1:
        lag += int((along - int(along)) * (lag_at(head.grid, place + 1, head.jitter) - lag))
    return lag if y >= 0 else -lag


@kernel
def shift(chain: Chain, head: BoundHead) -> bool:
    """Move the whole head in time, and return whether that was accepted, with R · w′/w."""
    y, log_w = head.y + head.direction * _STRIDE * uniform(chain.run.rng), head.weights.log_w
    head.shifts.tried += 1
    if not -(last_cell(head) // 2) < y < last_cell(head) + 1:
        return False
    lag = _lag_of(head, y)
    old, new, ticks = (
        wrapped(head.tail_time - head.lag),
        wrapped(head.tail_time - lag),
        head.lag - lag,
    )
    ratio, phase = 1.0, 1 + 0j
    if ticks:
        clear_proposal(chain)
        for k in range(head.count):
            site = head.open_sites[k]
            propose(chain, site, -head.jump[site] if ticks > 0 else head.jump[site])
            state = state_before(chain.lines, site, new) + chain.delta[site]
            if _meets_tail(head, site, lag) or not fits(chain, site, state):
                return False
        ratio, phase = stretch_ratio(chain, old if ticks > 0 else new, abs(ticks))
    ratio *= math.exp(log_w[cell_bin(head, y)] - log_w[cell_bin(head, head.y)])
    if not accept(chain, head.shifts, ratio):
        return False
    if ticks:
        commit_shift(chain, old, ticks)
    chain.phase *= phase
    head.y, head.lag = y, lag
    return True
