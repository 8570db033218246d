"""The extra weight of an open walk, and its tuning during the warm-up.

The weight is g · w(place), where ``place`` is the seam's position on a grid of times below the
source. Each *kind* of open walk has its own g: kind 0 has no source, and each other kind gathers
the static or the timed sources that shift n sites. Its first cells, 0 … n, lie on the straight way
from a new source to a closed seam, by the number d of open sites. The later cells are detours of
1, 2, … sites, and with no source a detour is d. The tuning steers each cell towards its
wanted number of visits per attempt. It judges a cell by its visits over its *exposure*, the sum of
its weight over the attempts, with a fading memory; so one long excursion cannot throw it off.

    cell        first  …  entrance − 1    entrance      entrance + 1  …  end − 1
    the seam    closed    nearly new      a new source  a detour of one site, two, …

A walk spreads from the entrance in both directions. A cell whose g is far above that of the cell
that leads to it is a *trap*: walks enter it no more often for that, and only stay longer.
"""

import math

import numpy as np

from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct, inline, kernel

_HIGHEST_TEMPERED = 3.0
"""The largest log g under tempering. More traps swapped-in states; less misses tiny averages."""
_FIRST_WINDOW = 400.0
"""Steps before the first retuning: fewer give good weights sooner, from noisier counts."""
_WINDOW_GROWTH = 1.05
"""Each window over the last: faster growth quietens the weights sooner, but retunes less often."""
_MEMORY = 0.85
"""The share of the counts that outlives a retuning: more is steadier, and slower to respond."""
_PRIOR_VISITS = 4
"""Added to both wanted and seen visits: more damps the noise of rare cells, and their tuning."""
_LARGEST_FALL, _LARGEST_RISE = 1.0, 0.5
"""The largest steps of a log weight in a retuning. Less tunes slowly; more can make a trap."""

_HIGHEST = 12.0
"""The largest log g. Less leaves rare cells unvisited; more keeps the walk in them for too long."""
_HIGHEST_ENTRANCE = 2.5
"""The largest log g of a new source: once all are accepted, more only makes them stay longer."""
_STICKY = 0.025
"""A detour in which fewer of the steps move the seam is a trap; more would condemn slow ones."""
_STICKY_FALL = 0.2
"""The least that a trap's log g falls: more frees the walk sooner, and leaves fewer visits."""
_WIDE_CLIMB = 0.5
"""The largest rise of log g per site of a wide detour. Less limits reach; more delays return."""
_BLIND_CLIMB = 1.5
"""The largest rise of log g into a cell that is unseen, or that no single kink opens. With less the
cell is found late, and with more it becomes a trap."""
_CLOSING_CLIMB = 4.0
"""The largest rise of log g towards a closed seam. Less closes seldom; more delays the return."""
_PLACE_CLIMB = 1.0
"""How far an unseen place's log w may top its neighbours'. Less finds it late; more traps walks."""
_PLACE_RANGE = 300.0
"""The largest |log w|. Less cannot offset a steep decay in τ; more could overflow."""

STAY = 1 << 13
"""Steps between checks of an excursion: fewer catch a trap sooner, and disturb healthy walks."""
_WARMUP_PATIENCE, _PATIENCE = 16, 64
"""Multiples of ``usual_stay`` before a sweep is dropped. Fewer cut healthy walks; more stall."""
_TILT = 0.15
"""The fall of log g per site of a seam that overstays. Less frees it late; more spoils tuning."""

_FEWEST_SPARE_CELLS, _SPARE_WIDTHS = 12, 4
"""Cells past the last measured one: at least 12, and 4 widths of the widest permutation. Fewer
leave long detours untuned, and more take longer to tune."""
_CLOSED_SHARE = 0.5
"""Scales the visits wanted at a source's closed seam. More starves the cells that lead to it."""
_FIRST_DETOUR_COST = 0.7
"""The first −log g for each permutation of a detour: more risks no trap, but explores later."""
_BOSON_SHIFTS = 8
"""Stands in for a boson mode's dimension. Less lets seams run away; more shortens their reach."""
_VISITS_SQUARED_PER_STAY, _SITES_PER_STAY = 1000, 128
"""So many visits², or sites, add `STAY` to ``usual_stay``. More cut long walks; fewer stall."""


class Penalty(Struct):
    cell_start: Ints
    """Where each kind's cells begin, in ``log_g`` and the arrays of counts."""
    entrance: Ints
    """The n of each kind."""
    slope: float
    """How fast log g falls past the last cell: enough to beat the entropy of one more site."""
    first_step: float
    """The first log g of opening a seam with no source: one over the number of ways to do it."""
    widest: int
    """The most sites that one permutation shifts."""
    direct: Ints
    """For each number of sites up to that, whether a permutation shifts so many."""
    usual_stay: Longs
    """For each kind, more steps than a healthy excursion takes."""
    log_g: Reals
    wanted: Reals
    """Visits per attempt."""
    seen: Reals
    arrivals: Reals
    """The visits that followed an accepted move."""
    exposure: Reals
    attempts: Reals
    """For each kind, the attempts to open a walk since the last retuning."""
    log_w: Reals
    seen_places: Reals
    exposure_places: Reals
    timed_steps: float = 0.0
    window: float = _FIRST_WINDOW
    """The next retuning comes when ``steps`` reaches this."""
    steps: float = 0.0


def first_penalty(
    dims: tuple[int, ...], widths: list[int], kinds: list[tuple[int, int, float]], places: int
) -> Penalty:
    """``kinds`` gives each kind's entrance, the last cell that it measures in, and its visits.

    ``widths`` gives the number of sites that each permutation shifts.
    """
    log_g, wanted = [], []
    widest = max(widths, default=1)
    first_step = -math.log(len(widths) + 1)
    for kind, (entrance, needed, visits) in enumerate(kinds):
        spare = max(_FEWEST_SPARE_CELLS, _SPARE_WIDTHS * widest)
        d = np.arange(min(len(dims) * (1 + bool(entrance)), needed + spare) + 1)
        share = np.exp(-np.maximum(d - needed, 0) / (widest + 1))
        share[0] *= _CLOSED_SHARE if kind else 0
        wanted.append(visits * share / max(share.sum(), 1e-9))
        detour_ops = np.ceil(np.maximum(d - entrance, 0) / widest)
        log_g.append(-_FIRST_DETOUR_COST * detour_ops + first_step * (d > 0) * (kind == 0))
    cells = sum(map(len, log_g))
    return Penalty(
        cell_start=np.cumsum([0, *map(len, log_g)]),
        entrance=np.array([entrance for entrance, _, _ in kinds]),
        slope=math.log(2 + sum(dim or _BOSON_SHIFTS for dim in dims)),
        first_step=first_step,
        widest=widest,
        direct=np.isin(np.arange(widest + 1), widths).astype(np.int32),
        usual_stay=np.array([_usual_stay(visits, len(dims)) for *_, visits in kinds]),
        log_g=np.concatenate(log_g),
        wanted=np.concatenate(wanted),
        seen=np.zeros(cells),
        arrivals=np.zeros(cells),
        exposure=np.zeros(cells),
        attempts=np.zeros(len(kinds)),
        log_w=np.zeros(places),
        seen_places=np.zeros(places),
        exposure_places=np.zeros(places),
    )


def _usual_stay(visits: float, sites: int) -> int:
    return STAY * int(1 + visits * visits / _VISITS_SQUARED_PER_STAY + sites / _SITES_PER_STAY)


@inline
def log_weight(penalty: Penalty, kind: int, distance: int, detour: int) -> float:
    """Return log g: that of the straight way at ``distance``, plus what the detour adds."""
    first, log_g = penalty.cell_start[kind], penalty.log_g
    entrance, last = first + penalty.entrance[kind], penalty.cell_start[kind + 1] - 1
    beyond = max(entrance + detour - last, 0)
    astray = log_g[entrance + detour - beyond] - log_g[entrance] - penalty.slope * beyond
    return float(log_g[min(first + distance, entrance)] + astray)


@inline
def note_attempt(penalty: Penalty, kind: int) -> None:
    """Attempts also fill the window, or a seam that is too hard to open would never be retuned."""
    penalty.attempts[kind] += 1
    _count_step(penalty)


@kernel
def note_visit(
    penalty: Penalty, kind: int, distance: int, detour: int, place: int, moved: bool
) -> None:
    """Count one step of an open walk. Pass place −1 for none."""
    cell = penalty.cell_start[kind] + (penalty.entrance[kind] + detour if detour else distance)
    cell = min(cell, penalty.cell_start[kind + 1] - 1)
    penalty.seen[cell] += 1
    penalty.arrivals[cell] += moved
    if place >= 0:
        penalty.seen_places[place] += 1
        penalty.timed_steps += 1
    _count_step(penalty)


@kernel
def _count_step(penalty: Penalty) -> None:
    penalty.steps += 1
    if penalty.steps >= penalty.window:
        for each in range(len(penalty.attempts)):
            _retune_kind(penalty, each)
        _retune_places(penalty)
        penalty.steps = 0.0
        penalty.window *= _WINDOW_GROWTH


@kernel
def overstays(penalty: Penalty, kind: int, steps: int, tuning: bool) -> bool:
    """Whether an excursion has gone on so long that its sweep should be given up.

    Before that, the warm-up tilts the wide seams' weights towards home. The retuning cannot, as it
    lowers all the cells of a trap alike.
    """
    usual = penalty.usual_stay[kind]
    if tuning and steps % usual == 0:
        wide = penalty.cell_start[kind] + penalty.entrance[kind] + penalty.widest
        for cell in range(wide + 1, penalty.cell_start[kind + 1]):
            penalty.log_g[cell] -= _TILT * (cell - wide)
            penalty.seen[cell] = penalty.arrivals[cell] = penalty.exposure[cell] = 0.0
    return bool(steps >= usual * (_WARMUP_PATIENCE if tuning else _PATIENCE))


@inline
def _correction(wanted: float, seen: float) -> float:
    """Return the change of a log weight that moves its visits towards those wanted."""
    change = math.log((wanted + _PRIOR_VISITS) / (seen + _PRIOR_VISITS))
    return min(max(change, -_LARGEST_FALL), _LARGEST_RISE)


@kernel
def _retune_kind(penalty: Penalty, kind: int) -> None:
    """Steer each cell towards its wanted visits, then lower those that would become traps."""
    first, end = penalty.cell_start[kind], penalty.cell_start[kind + 1]
    entrance = first + penalty.entrance[kind]
    has_source = kind > 0
    # With no source, the first cell is the closed walk, whose weight is 1 by definition.
    for cell in range(first if has_source else first + 1, end):
        _steer_cell(penalty, cell, penalty.attempts[kind], cell > entrance)
    if has_source:
        penalty.log_g[entrance] = min(penalty.log_g[entrance], _HIGHEST_ENTRANCE)
    _cap_detours(penalty, entrance, end)
    if has_source:
        _cap_straight_way(penalty, first, entrance)
    else:
        _cap_indirect_openings(penalty, end)
    _fade_counts(penalty, first, end)
    penalty.attempts[kind] = 0.0


@inline
def _steer_cell(penalty: Penalty, cell: int, attempts: float, is_detour: bool) -> None:
    """Compare the visits seen with those wanted of as many attempts at the present weight."""
    weight, seen = math.exp(penalty.log_g[cell]), penalty.seen[cell]
    penalty.exposure[cell] += attempts * weight
    wanted = penalty.wanted[cell] * penalty.exposure[cell] / weight
    change = _correction(wanted, seen)
    if is_detour and penalty.arrivals[cell] + 1 < _STICKY * seen:
        # More weight would bring longer stays, and no more of them.
        change = min(change, -_STICKY_FALL)
    penalty.log_g[cell] = min(penalty.log_g[cell] + change, _HIGHEST)


@inline
def _cap_detours(penalty: Penalty, entrance: int, end: int) -> None:
    """Hold each detour down to the one before it, if it is unseen or wider than any permutation."""
    log_g = penalty.log_g
    for cell in range(entrance + 1, end):
        if penalty.seen[cell] < 1:
            opens_seam = cell == 1  # the first detour of the kind with no source
            log_g[cell] = min(log_g[cell], log_g[cell - 1] + penalty.first_step * opens_seam)
        elif cell > entrance + penalty.widest:
            log_g[cell] = min(log_g[cell], log_g[cell - 1] + _WIDE_CLIMB)


@inline
def _cap_straight_way(penalty: Penalty, first: int, entrance: int) -> None:
    """From a new source towards the closed seam, hold each cell down to the one before it."""
    log_g = penalty.log_g
    for cell in range(entrance - 1, first - 1, -1):
        climb = _BLIND_CLIMB if penalty.seen[cell] < 1 else _CLOSING_CLIMB
        log_g[cell] = min(log_g[cell], log_g[cell + 1] + climb)


@inline
def _cap_indirect_openings(penalty: Penalty, end: int) -> None:
    """Hold each width that no permutation opens down to the next wider one that some does.

    This is for the kind with no source, where a cell's index is its number of open sites.
    """
    log_g, leading = penalty.log_g, _HIGHEST
    for cell in range(min(penalty.widest, end - 1), 0, -1):
        if penalty.direct[cell]:
            leading = log_g[cell]
        log_g[cell] = min(log_g[cell], leading + _BLIND_CLIMB)


@inline
def _fade_counts(penalty: Penalty, first: int, end: int) -> None:
    for cell in range(first, end):
        penalty.seen[cell] *= _MEMORY
        penalty.arrivals[cell] *= _MEMORY
        penalty.exposure[cell] *= _MEMORY


@kernel
def _retune_places(penalty: Penalty) -> None:
    """Level the visits to the places, with w = 1 at the busier of the two entrances."""
    places, log_w, seen = len(penalty.log_w), penalty.log_w, penalty.seen_places
    for place in range(places):
        weight = math.exp(log_w[place])
        penalty.exposure_places[place] += penalty.timed_steps / places * weight
        log_w[place] += _correction(penalty.exposure_places[place] / weight, seen[place])
    for place in range(places):
        if seen[place] < 1:
            nearest = max(log_w[max(place - 1, 0)], log_w[min(place + 1, places - 1)])
            log_w[place] = min(log_w[place], nearest + _PLACE_CLIMB)
    level = log_w[0] if seen[places - 1] < 1 else min(log_w[0], log_w[places - 1])
    for place in range(places):
        log_w[place] = min(max(log_w[place] - level, -_PLACE_RANGE), _PLACE_RANGE)
        seen[place] *= _MEMORY
        penalty.exposure_places[place] *= _MEMORY * math.exp(-level)
    for place in (0, places - 1):  # An entrance that is seldom open must not become a trap.
        log_w[place] = min(log_w[place], _HIGHEST_TEMPERED)
    penalty.timed_steps = 0.0


def lowest_weights(dims: tuple[int, ...], cells: int) -> Reals:
    """Return, for each d, a log g that leads to at most one visit per attempt with no source.

    The walks with one gap weigh ⟨P⟩ ≤ 1 times as much as the closed ones, P being a permutation. So
    this is −log of a bound on the number of gaps, and no such bound holds with bosons.
    """
    if 0 in dims or sum(dims) == len(dims):
        return np.full(cells, -np.inf)
    each = math.log(sum(dims) / len(dims) - 1)
    return np.array([-math.log(math.comb(len(dims), d)) - d * each for d in range(cells)])


@kernel
def lift_weights(penalty: Penalty, lowest: Reals) -> None:
    """Undo what a rare, long excursion has done to the tuning, or the seam might stay shut."""
    for cell in range(1, len(lowest)):
        floor = lowest[cell] + math.log(penalty.wanted[cell])
        penalty.log_g[cell] = max(penalty.log_g[cell], floor)


@kernel
def cap_weights(penalty: Penalty) -> None:
    """Bound g, as tempering may swap in a state in which a source that was tiny is large."""
    for cell in range(len(penalty.log_g)):
        penalty.log_g[cell] = min(penalty.log_g[cell], _HIGHEST_TEMPERED)
