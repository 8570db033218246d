"""Control variates for the energy: two sums (*balances*) over a configuration whose means are 0.

Most of the noise in Ē − q/β comes from where each kink happens to lie, and from how many short
pairs there happen to be. Each has a known law, given the rest of the configuration.

*Times.* A kink that raises D₀ by Δ lies a after the last leg that matters to it and b before the
next. Its time has the density e^(−Δb), so by parts (b − a + Δab)/(a + b) has the mean 0. It is
weighted by x/(|x| + _SATURATION), with x = Δ(a + b).

*Pairs.* The summed weight of the pairs of `directed/pair_weights.py` has the
same mean as |d|² ∫∫ (1 − u/reach)³ dτ du over all places where one more could go.

Neither looks across τ = 0, so both hold in any sector.
"""

import math

from pmrqmc_core.backends.pmr.sampling.tables import term_axes, term_value, touching
from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine

from ...state.chain import Chain
from ...state.kinks import PERIOD, TICK, copy_state
from ...state.stretch import propose_op, stretch_ratio
from ...variates import PAIRS, TIMES, Variates, note_variate
from .pair_weights import PER_STATE, RATE, SCALE, PairWeights

_SATURATION = 3.0
"""Below this |x| a kink's action varies in proportion to x, and above it by about 1."""


class Balances(Struct):
    weights: PairWeights
    variates: Variates
    times: float = 0.0
    pairs: float = 0.0
    z: Ints
    now: Reals
    """The state and the value of each term of D₀, at the time that the pass has reached."""
    since: Longs
    ahead: Longs
    """For each site, the time of the last leg that the pass saw, and the next one's position."""


@inline
def _entry(weights: PairWeights, table: int, state: int, other: int) -> int:
    width = weights.width
    return table + PER_STATE * (min(state, width) * (width + 1) + min(other, width))


@inline
def _pairs_to_expect(chain: Chain, own: Balances, site: int, time: int) -> float:
    """Sum over the intervals that a leg on this site ends."""
    weights, state, since, total = own.weights, own.z[site], own.since[site], 0.0
    own.since[site], tick = time, chain.run.beta * TICK
    for k in range(weights.start[site], weights.start[site + 1]):
        other = weights.other[k]
        at = _entry(weights, weights.table[k], state, own.z[other])
        begin = since if other == site else max(since, own.since[other])
        length = (time - begin) * tick * weights.values[at + RATE]
        left = max(1 - length, 0.0)
        total += weights.values[at + SCALE] * (5 * length - 1 + left * (left * left) ** 2)
    return total / 20


@inline
def _rise(chain: Chain, own: Balances, op: int, time: int) -> tuple[float, int, int]:
    """Return Δ for the kink that was just passed, and between which times it is the same."""
    tables, energy, rise, begin, end = chain.tables, chain.tables.energy, 0.0, 0, PERIOD
    for leg in range(tables.shift_start[op], tables.shift_start[op + 1]):
        first, last = touching(energy, tables.shift_site[leg])
        chain.run.work += 6 * (last - first)
        for entry in range(first, last):
            term = energy.touch[entry]
            value = term_value(energy, term, own.z).real
            rise += value - own.now[term]
            own.now[term] = value
            low, high = term_axes(energy, term)
            for axis in range(low, high):
                site = energy.site[axis]
                begin = max(begin, own.since[site] if own.since[site] < time else 0)
                end = min(end, chain.lines.time[own.ahead[site]])
    return rise, begin, end


@inline
def _pair_rate(chain: Chain, own: Balances, op: int) -> float:
    """Return 1/reach if the kink that comes next opens a pair that counts, and else 0."""
    lines, legs, table = chain.lines, chain.legs, own.weights.of_op[op]
    if table < 0:
        return 0.0
    one, two = legs.site[legs.start[op]], legs.site[legs.stored[op] - 1]
    at = own.ahead[one] + 1
    if lines.time[at] != lines.time[own.ahead[two] + 1] or lines.time[at] == PERIOD:
        return 0.0
    if legs.op[lines.leg[at]] != chain.tables.inverse[op]:
        return 0.0
    return float(own.weights.values[_entry(own.weights, table, own.z[one], own.z[two]) + RATE])


@inline
def _pass_kink(chain: Chain, own: Balances, op: int, time: int) -> None:
    lines, legs, tick = chain.lines, chain.legs, chain.run.beta * TICK
    rate, before, close = _pair_rate(chain, own, op), 0, PERIOD
    for leg in range(legs.start[op], legs.stored[op]):
        site, at = legs.site[leg], own.ahead[legs.site[leg]]
        before, close = max(before, own.since[site]), min(close, lines.time[at + 1])
        own.pairs -= _pairs_to_expect(chain, own, site, time)
        own.ahead[site], own.z[site] = at + 1, lines.state[at]
    rise, begin, end = _rise(chain, own, op, time)
    a, b = (time - max(begin, before)) * tick, (min(end, close) - time) * tick
    own.times += (b - a + rise * a * b) * rise / (abs(rise) * (a + b) + _SATURATION)
    left = 1 - (close - time) * tick * rate
    if rate and left > 0:
        if end >= close:
            own.pairs += left**3 * math.exp(rise * b)
        else:
            propose_op(chain, op, -1)
            own.pairs += left**3 * stretch_ratio(chain, time, close - time)[0]


@kernel
def _find_balances(chain: Chain, own: Balances) -> None:
    """Fill ``times`` and ``pairs`` in one pass. The lines must still hold the kinks."""
    kinks, energy = chain.kinks, chain.tables.energy
    copy_state(kinks, own.z)
    for site in range(len(own.z)):
        own.since[site], own.ahead[site] = 0, chain.lines.first[site] + 1
    for term in range(len(own.now)):
        own.now[term] = term_value(energy, term, own.z).real
    own.times = own.pairs = 0.0
    for k in range(kinks.count):
        _pass_kink(chain, own, kinks.op[k], kinks.time[k])
    for site in range(len(own.z)):
        own.pairs -= _pairs_to_expect(chain, own, site, PERIOD)
    each = 20 + 4 * len(own.weights.other) // len(own.z)
    chain.run.work += 4 * len(own.now) + each * (kinks.count + len(own.z))


@Routine
def note_balances(chain: Chain, own: Balances) -> None:
    start = chain.run.work
    _find_balances(chain, own)
    note_variate(chain, own.variates, TIMES, own.times, start)
    own.variates.value[PAIRS] = own.pairs
