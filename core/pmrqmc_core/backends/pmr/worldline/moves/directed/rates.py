"""The rates at which a directed worm's head hops and turns.

A head with the state lo below it and hi above has weight h. On each channel, T is the summed rate
|d|·h′/h of the hop with the new head above or below the new kink, and Δ is the bond's share of
E(lo) − E(hi). Moving in direction σ, the head hops at rate r = (T + σΔ̃)/2, where |Δ̃| ≤ T takes up
as much of Δ as it can: first each bond its own, then what is left in proportion to the room there
is. Only the remainder makes the head turn back.
"""

from pmrqmc_core.backends.pmr.sampling.tables import (
    Tables,
    function_value,
    modulus,
    shifted,
    term_value,
)
from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct, entry, inline, kernel

from ...state.chain import Chain, Counter
from ...state.hook import Hook
from ...state.lines import locate
from .channels import ABOVE, BELOW, ENERGY, PER_ENTRY, Channels


class WormTuning(Struct):
    worm_length: float = 16.0
    """Events per attempt to start a worm."""
    potentials: Reals
    """A chemical potential for each charge of the sector, which only steers the worm."""
    mean_potentials: Reals
    """Their running mean, which replaces them after the warm-up. One long worm can push the
    latest values off by several 1/β, and the worm would then seldom be in the sector."""
    stiffness: float = 2.0
    """How strongly the worm is held in the sector."""
    nudges: int = 0


class Head(Struct):
    channels: Channels
    tuning: WormTuning
    starts: Counter
    cursor: Longs
    """For each channel of the slot: where the neighbour's line is read, and its three rates."""
    rates: Reals
    until: Longs
    """The time of that line's next leg, times the head's direction."""
    crowded: bool
    """Slots have so many channels, and each so simple, that `update_rates` pays."""
    excess: Reals
    """How far each charge of the sector is from its target at τ = 0."""
    area: Reals
    """The same, integrated over τ."""
    clock: Hook
    clock_rates: Reals
    """See `directed/clock.py`. There are no rates without a memory."""
    credit: float = 0.0
    """The integral of the clock's rate that is left until its next tick."""
    flight_start: int = 0
    far_credit: float = 0.0
    far_event: int = 0
    """The same for the channels of `far.py`, and what they did in the last flight."""
    site: int = 0
    slot: int = 0
    lo: int = 0
    hi: int = 0
    at: int = 0
    """The position of the leg below the head."""
    time: int = 0
    up: bool = True
    hopping: float = 0.0
    """Σ T over the channels."""
    drop: float = 0.0
    """E(lo) − E(hi)."""
    next_time: int = 0
    """When a neighbour next changes."""
    tail_site: int = 0
    tail_slot: int = 0
    """The head's slot as it set out, or −1 if a one-site kink stands in for the tail."""
    tail_time: int = 0
    events: int = 0
    departure: int = 0
    next_nudge: int = 0
    """That count when the walk was last closed and in the sector, and when to steer next."""
    deadline: int = 0
    """The count of events at which the worm is abandoned."""


@inline
def head_weight(channels: Channels, slot: int, lo: int) -> float:
    return float(channels.weight[channels.head_start[slot] + lo])


@inline
def partner_shift(tables: Tables, op: int, site: int) -> int:
    """Return the index in ``Tables.shift`` of a hop's other site."""
    first = tables.shift_start[op]
    return int(first + (tables.shift_site[first] == site))


@kernel
def _channel_rates(
    channels: Channels, tables: Tables, channel: int, lo: int, state: int, z: Ints
) -> tuple[float, float, float]:
    site, slot, other = channels.site[channel], channels.slot[channel], channels.neighbour[channel]
    hi, op = shifted(lo, channels.shift[slot], tables.dims[site]), channels.op[channel]
    if not 0 <= hi < tables.levels[site] or head_weight(channels, slot, lo) == 0:
        return 0.0, 0.0, 0.0
    drop, z[other] = 0.0, state
    bond = channels.bond[channel]
    for k in range(channels.term_start[bond], channels.term_start[bond + 1]):
        for side in range(2):
            z[site] = hi if side else lo
            drop += (1 - 2 * side) * term_value(tables.energy, channels.term[k], z).real
    above = below = 0.0
    if op >= 0 and not channels.reads[op]:
        above, below = _hop_rates(channels, tables, channel, lo, state, z)
    return above, below, drop * channels.share[channel]


@kernel
def _hop_rates(
    channels: Channels, tables: Tables, channel: int, lo: int, state: int, z: Ints
) -> tuple[float, float]:
    """Return |d|·h′/h with the new head above and below. ``z`` holds the sites that are read."""
    site, other, op = channels.site[channel], channels.neighbour[channel], channels.op[channel]
    leg, above, below = partner_shift(tables, op, site), 0.0, 0.0
    z[site] = lo
    for side in range(2):
        before = shifted(state, -side * tables.shift[leg], tables.dims[other])
        after = shifted(before, tables.shift[leg], tables.dims[other])
        if min(before, after) >= 0 and max(before, after) < tables.levels[other]:
            z[other] = before
            rate = modulus(function_value(tables.amplitudes, op, z))
            rate *= head_weight(channels, channels.opposite[channels.leg_slot[leg]], after)
            above, below = (above, rate) if side else (rate, below)
    z[other] = state
    old = head_weight(channels, channels.slot[channel], lo)
    return above / old, below / old


@entry
def fill_rates(channels: Channels, tables: Tables, z: Ints) -> None:
    for k in range(len(channels.filled_by)):
        channel = channels.filled_by[k]
        for lo in range(min(channels.width, tables.levels[channels.site[channel]])):
            for state in range(min(channels.width, tables.levels[channels.neighbour[channel]])):
                at = channels.table[channel] + PER_ENTRY * (lo * channels.width + state)
                above, below, drop = _channel_rates(channels, tables, channel, lo, state, z)
                channels.rates[at + ABOVE], channels.rates[at + BELOW] = above, below
                channels.rates[at + ENERGY] = drop


@inline
def find_neighbours(chain: Chain, head: Head) -> None:
    channels = head.channels
    first = channels.channel_start[head.slot]
    for k in range(channels.channel_start[head.slot + 1] - first):
        head.cursor[k] = locate(chain.lines, channels.neighbour[first + k], head.time)


@inline
def _read_channel(chain: Chain, head: Head, first: int, k: int) -> tuple[float, float]:
    """Bring a cursor up to the head's time, look up the channel's rates, and return its T and Δ."""
    channels, lines, time, lo, at = head.channels, chain.lines, head.time, head.lo, head.cursor[k]
    at += int(lines.time[at + 1] <= time) - int(lines.time[at] > time)
    head.cursor[k], state = at, lines.state[at]
    head.until[k] = (1 if head.up else -1) * lines.time[at + head.up]
    if max(lo, state) < channels.width:
        at = channels.table[first + k] + PER_ENTRY * (lo * channels.width + state)
        above, below = channels.rates[at + ABOVE], channels.rates[at + BELOW]
        energy = channels.rates[at + ENERGY]
    else:
        above, below, energy = _channel_rates(channels, chain.tables, first + k, lo, state, chain.z)
    head.rates[PER_ENTRY * k + ABOVE], head.rates[PER_ENTRY * k + BELOW] = above, below
    head.rates[PER_ENTRY * k + ENERGY] = energy
    return above + below, energy


@kernel
def update_rates(chain: Chain, head: Head) -> None:
    """Do as `read_rates` would, for a head that has only passed a neighbour's leg since then."""
    first, sign = head.channels.channel_start[head.slot], 1 if head.up else -1
    count = head.channels.channel_start[head.slot + 1] - first
    nearest, now = 1 << 62, sign * head.time
    for k in range(count):
        if head.until[k] <= now:
            old_total, old_drop = channel_total(head, k), head.rates[PER_ENTRY * k + ENERGY]
            total, drop = _read_channel(chain, head, first, k)
            head.hopping += total - old_total
            head.drop += drop - old_drop
        nearest = min(nearest, head.until[k])
    head.next_time = sign * nearest
    chain.run.work += 30 + count


@inline
def read_rates(chain: Chain, head: Head) -> None:
    channels, first = head.channels, head.channels.channel_start[head.slot]
    count = channels.channel_start[head.slot + 1] - first
    hopping, drop = 0.0, channels.onsite[channels.head_start[head.slot] + head.lo]
    sign, nearest = 1 if head.up else -1, 1 << 62
    for k in range(count):
        total, energy = _read_channel(chain, head, first, k)
        nearest = min(nearest, head.until[k])
        hopping += total
        drop += energy
    if len(channels.wide) or len(head.excess):
        drop += _further_drop(chain, head)
    if channels.any_reads:
        hopping += _read_further_hops(chain, head)
    head.hopping, head.drop, head.next_time = hopping, drop, sign * nearest
    chain.run.work += 25 + 5 * count


@inline
def _read_neighbours(chain: Chain, head: Head) -> None:
    channels = head.channels
    first = channels.channel_start[head.slot]
    for k in range(channels.channel_start[head.slot + 1] - first):
        chain.z[channels.neighbour[first + k]] = chain.lines.state[head.cursor[k]]


@kernel
def _read_further_hops(chain: Chain, head: Head) -> float:
    """Fill in the rates of the hops that read a third site, and return their sum.

    This also leaves in ``chain.z`` all that the slot's single reads.
    """
    channels, z, hopping = head.channels, chain.z, 0.0
    first = channels.channel_start[head.slot]
    _read_neighbours(chain, head)
    for k in range(channels.channel_start[head.slot + 1] - first):
        if channels.op[first + k] >= 0 and channels.reads[channels.op[first + k]]:
            state = z[channels.neighbour[first + k]]
            above, below = _hop_rates(channels, chain.tables, first + k, head.lo, state, z)
            head.rates[PER_ENTRY * k + ABOVE], head.rates[PER_ENTRY * k + BELOW] = above, below
            hopping += above + below
            chain.run.work += 25
    return hopping


@kernel
def _further_drop(chain: Chain, head: Head) -> float:
    """Return the part of E(lo) − E(hi) from terms on many sites and from chemical potentials."""
    channels, z, drop = head.channels, chain.z, 0.0
    charges = len(head.excess)
    for k in range(charges):
        at = (channels.head_start[head.slot] + head.lo) * charges + k
        drop -= head.tuning.potentials[k] * channels.charge[at]
    if channels.wide_start[head.site] == channels.wide_start[head.site + 1]:
        return drop
    _read_neighbours(chain, head)
    for k in range(channels.wide_start[head.site], channels.wide_start[head.site + 1]):
        for side in range(2):
            z[head.site] = head.hi if side else head.lo
            drop += (1 - 2 * side) * term_value(chain.tables.energy, channels.wide[k], z).real
        chain.run.work += 15
    return drop


@inline
def channel_total(head: Head, k: int) -> float:
    return float(head.rates[PER_ENTRY * k + ABOVE] + head.rates[PER_ENTRY * k + BELOW])


@inline
def hop_rate(total: float, drop: float) -> float:
    """Return (T + σΔ)/2, kept within 0 … T."""
    return min(max(0.5 * (total + drop), 0.0), total)


@inline
def own_rate(head: Head, k: int, sign: int) -> float:
    """Return a channel's hop rate if it had only its own bond's Δ to take up."""
    return hop_rate(channel_total(head, k), sign * float(head.rates[PER_ENTRY * k + ENERGY]))


@inline
def rate_mixture(head: Head, count: int, sign: int) -> tuple[float, float]:
    """Return x and y such that each channel's hop rate is x · `own_rate` + y · T."""
    own = 0.0
    for k in range(count):
        own += own_rate(head, k, sign)
    wanted = hop_rate(head.hopping, sign * head.drop)
    if wanted <= own:
        return (wanted / own if own else 0.0), 0.0
    fraction = (wanted - own) / (head.hopping - own)
    return 1 - fraction, fraction
