"""The directed worm's tables, read off the PMR form.

A *channel* joins a slot to a neighbour through one hop, or only lets the head watch it.
Hops, singles and slots are defined in `directed/structure.py`.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.sampling.tables import ragged
from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct
from pmrqmc_core.form.census import terms_key
from pmrqmc_core.form.form import Form, Term, tabulate

from .structure import Structure, boson_weights, reads

_MAX_LEVELS, _MAX_ENTRIES = 64, 1 << 23
"""The most levels in a table of rates, and entries in all tables. More need memory, and with fewer
more rates are computed on the fly."""
_LOW_LEVELS = 4
"""The levels that set a charge's unit: more would let rarely reached states of a boson set it."""
_SINGLE_SCALE = 0.5
"""The rate at which worms end as a one-site kink. More makes them short; less makes them long."""
ABOVE, BELOW, ENERGY, PER_ENTRY = range(4)


class Far(Struct):
    """The channels of `far.py`. They come after all others, from ``first`` on."""

    first: int
    start: Ints
    strength: Reals
    threshold: Longs
    alias: Ints
    """For each slot, its far channels, and an alias table of their strengths."""
    rate: Reals
    """For each slot, the sum of those. It is empty if there are no far channels."""


class Channels(Struct):
    slot_start: Ints
    shift: Ints
    opposite: Ints
    single: Ints
    """The single with this slot's shift, or −1."""
    head_start: Longs
    weight: Reals
    """At ``head_start[slot] + lo``: the weight h of a head with the state lo below it."""
    charge: Reals
    """For each slot and lo, and each linear charge of the sector: Q(lo) − Q(hi)."""
    onsite: Reals
    """For each slot and lo: the one-site terms' E(lo) − E(hi)."""
    wide_start: Ints
    wide: Ints
    """For each site, the terms of D₀ on three sites or more."""
    channel_start: Ints
    """For each slot, the channels that the head reads in flight."""
    far: Far
    neighbour: Ints
    op: Ints
    watched: Ints
    """Whether more than a channel's own rates depend on its neighbour."""
    bond: Ints
    term_start: Ints
    term: Ints
    share: Reals
    """The two-site terms of D₀ on a channel's ``bond``, and this channel's share of them."""
    table: Longs
    rates: Reals
    """At ``table[channel] + PER_ENTRY·(lo·width + neighbour's state)``: ABOVE, BELOW, ENERGY."""
    width: int
    filled_by: Ints
    """One channel for each distinct table."""
    site: Ints
    slot: Ints
    """The site and slot that each channel starts from."""
    is_hop: Ints
    is_single: Ints
    reads: Ints
    """For each op, whether it is a hop or a single whose modulus depends on a further site."""
    any_reads: bool
    leg_slot: Ints
    """For the shifts of each op of H, as ``Tables.shift`` lists them: the slot, or −1."""
    leg_channel: Ints
    """For those of a hop, the channel from that slot."""
    single_scale: float
    """A typical strength of the kinks at which a worm can end, or 0 if there are none."""
    extreme: Ints
    """For each charge, whether the sector has as little or as much of it as there can be."""
    charge_unit: Reals
    """The most that one head changes each charge, or 0 if the charge is not linear."""
    energy_scale: float
    regular: bool


class _Channel(NamedTuple):
    slot: int
    neighbour: int
    op: int
    """The hop, or −1 if the neighbour is only watched."""
    terms: list[int]
    share: float
    watched: bool


_Slots = list[tuple[int, int]]
"""The site and shift of each slot."""
_Pairs = dict[int, dict[int, list[int]]]
"""For each site and neighbour, the terms of D₀ on just those two."""


def build_channels(plan: Plan, structure: Structure, levels: int, scale: float) -> Channels:
    """Lay out the tables, with ``rates`` still to be filled. Boson modes get ``levels`` states."""
    form, slots = plan.hamiltonian, structure.slots
    slot_of = {slot: k for k, slot in enumerate(slots)}
    single_of = {form.permutations[op].shifts[0]: op for op in structure.singles}
    heads = _head_weights(structure, levels)
    charges = plan.sector.charges if plan.sector else ()
    charge = np.array([_drops(linear_terms(q), slots, form, levels) for q in charges])
    onsite, pairs, wide = _energy_terms(form)
    wide_start, wide_terms = ragged(wide)

    by_slot = _slot_channels(form, structure, pairs, wide)
    channels = [channel for own in by_slot for channel in own]
    term_start, term = ragged(channel.terms for channel in channels)
    table = _share_tables(form, structure, channels, levels)
    filled_by = np.unique(table, return_index=True)[1]
    width = _table_width(form, levels, len(filled_by))
    table_size = PER_ENTRY * width**2

    ops = np.arange(len(form.permutations))
    reading = [op for op in structure.hops + structure.singles if reads(form.permutations[op])]
    site = np.array([slots[channel.slot][0] for channel in channels], np.int32)
    op = np.array([channel.op for channel in channels], np.int32)
    return Channels(
        slot_start=np.cumsum([0, *map(len, structure.weights)]),
        shift=np.array([shift for _, shift in slots]),
        opposite=np.array([slot_of[form.inverse((slot,))[0]] for slot in slots]),
        single=np.array([single_of.get(slot, -1) for slot in slots]),
        head_start=np.cumsum([0, *map(len, heads)]),
        weight=np.concatenate([[], *heads]),
        charge=charge.T,
        onsite=_drops(onsite, slots, form, levels),
        wide_start=wide_start,
        wide=wide_terms,
        channel_start=np.cumsum([0, *map(len, by_slot)]),
        neighbour=np.array([channel.neighbour for channel in channels]),
        op=op,
        watched=np.array([channel.watched for channel in channels]),
        bond=np.arange(len(channels), dtype=np.int32),
        far=Far(**dict.fromkeys(Far.__annotations__, np.zeros(0)) | {"first": len(channels)}),  # type: ignore[arg-type]
        term_start=term_start,
        term=term,
        share=np.array([channel.share for channel in channels]),
        table=np.array(table, np.int64) * table_size,
        rates=np.zeros(len(filled_by) * table_size),
        width=width,
        filled_by=filled_by.astype(np.int32),
        site=site,
        slot=np.array([channel.slot for channel in channels]),
        is_hop=np.isin(ops, structure.hops).astype(np.int32),
        is_single=np.isin(ops, structure.singles).astype(np.int32),
        reads=np.isin(ops, reading).astype(np.int32),
        any_reads=bool(reading),
        leg_slot=np.array([slot_of.get(s, -1) for part in form.permutations for s in part.shifts]),
        leg_channel=_leg_channels(form, site, op),
        single_scale=_single_scale(form, structure),
        extreme=np.array(plan.sector.extremes() if plan.sector else [], np.int32),
        charge_unit=_charge_units(charge, heads),
        energy_scale=scale,
        regular=structure.regular,
    )


def _leg_channels(form: Form, site: Ints, op: Ints) -> Ints:
    first = np.cumsum([0, *(len(part.shifts) for part in form.permutations)])
    first_site = np.array([part.shifts[0][0] for part in form.permutations], np.int32)
    hops, found = np.flatnonzero(op >= 0), np.zeros(first[-1], np.int32)
    found[first[op[hops]] + (site[hops] != first_site[op[hops]])] = hops
    return found


def _head_weights(structure: Structure, levels: int) -> list[Reals]:
    """Return, for each slot, the weight of a head by the state below it."""
    return [
        boson_weights(shift, levels) if (own := structure.weights[site][shift]) is None else own
        for site, shift in structure.slots
    ]


def _share_tables(
    form: Form, structure: Structure, channels: list[_Channel], levels: int
) -> list[int]:
    """Return each channel's table. Those with equal rates, as on a uniform lattice, share one."""
    slots, weights = structure.slots, structure.weights
    sizes = [dim or levels for dim in form.dims]
    known: dict[object, int] = {}
    table = []
    for slot, other, op, terms, share, _ in channels:
        site, shift = slots[slot]
        # The key holds all that the rates depend on: the head, the bond's energy, and the hop.
        key: tuple[object, ...] = (sizes[site], sizes[other], shift, id(weights[site][shift]))
        key += (share, terms_key([form.diagonal[t] for t in terms], site))
        if op >= 0 and not reads(form.permutations[op]):
            hop = form.permutations[op]
            back = dict(form.inverse(hop.shifts))[other]
            key += (terms_key(hop.terms, site), back, id(weights[other][back]))
        table.append(known.setdefault(key, len(known)))
    return table


def _table_width(form: Form, levels: int, tables: int) -> int:
    """Return how many states of each of its two sites a table of rates covers."""
    largest = max((dim or levels for dim in form.dims), default=1)
    return min(largest, _MAX_LEVELS, int((_MAX_ENTRIES / (tables + 1)) ** 0.5))


def _single_scale(form: Form, structure: Structure) -> float:
    strengths = []
    for op in structure.singles:
        single = form.permutations[op]
        slots = len(structure.weights[single.shifts[0][0]])
        strengths.append(slots * max(term.bound() for term in single.terms))
    return _SINGLE_SCALE * float(np.mean(strengths)) if strengths else 0.0


def _energy_terms(form: Form) -> tuple[dict[int, list[Term]], _Pairs, list[list[int]]]:
    """Sort the terms of D₀ by whether they have one site, two, or more."""
    pairs: _Pairs = defaultdict(lambda: defaultdict(list))
    onsite = defaultdict(list)
    wide: list[list[int]] = [[] for _ in form.dims]
    for k, term in enumerate(form.diagonal):
        sites = term.sites
        for site in sites:
            if len(sites) == 1:
                onsite[site].append(term)
            elif len(sites) == 2:
                pairs[site][sum(sites) - site].append(k)
            else:
                wide[site].append(k)
    return onsite, pairs, wide


def linear_terms(charge: Form) -> dict[int, list[Term]]:
    """Return a charge's terms by site, or none if it is no sum of one-site terms."""
    onsite, pairs, wide = _energy_terms(charge)
    return {} if pairs or any(wide) else onsite


def _drops(onsite: dict[int, list[Term]], slots: _Slots, form: Form, levels: int) -> Reals:
    """Return f(lo) − f(hi) for each slot and lo, where f is a sum of one-site terms."""
    known: dict[object, Reals] = {}
    rows: list[Reals] = [np.zeros(0)]
    for site, shift in slots:
        terms = onsite.get(site, [])
        key = (terms_key(terms, site), shift, form.dims[site])
        if key not in known:
            values = tabulate(terms, [site], form.dims, levels).real
            known[key] = values - np.roll(values, -shift)
        rows.append(known[key])
    return np.concatenate(rows)


def _charge_units(charge: Reals, heads: list[Reals]) -> Reals:
    """Return the most that one head changes each charge, or 0 if the charge is not linear."""
    low = [np.arange(len(head)) < np.argmax(head > 0) + _LOW_LEVELS for head in heads]
    live = (np.concatenate([[], *low]) > 0) & (np.concatenate([[], *heads]) > 0)
    return np.array([np.abs(row[live]).max(initial=0) for row in charge])


def _slot_channels(
    form: Form, structure: Structure, pairs: _Pairs, wide: list[list[int]]
) -> list[list[_Channel]]:
    """Return each slot's channels: one for each hop, and one for each neighbour that has none."""
    reached: dict[tuple[int, int], dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for op in structure.hops:
        one, other = form.permutations[op].shifts
        reached[one][other[0]].append(op)
        reached[other][one[0]].append(op)
    watched = _watched(form, structure)
    reading = {op for op in structure.hops if reads(form.permutations[op])}
    by_slot = []
    for slot, (site, shift) in enumerate(structure.slots):
        hops, bonds = reached[site, shift], pairs.get(site, {})
        further = {s for term in wide[site] for s in form.diagonal[term].sites} - {site}
        own = []
        further |= watched[site, shift]
        for neighbour in sorted({*hops, *bonds, *further}):
            ops, terms = hops.get(neighbour, [-1]), bonds.get(neighbour, [])
            read = neighbour in further or not reading.isdisjoint(ops)
            own += [_Channel(slot, neighbour, op, terms, 1 / len(ops), read) for op in ops]
        by_slot.append(own)
    return by_slot


def _watched(form: Form, structure: Structure) -> dict[tuple[int, int], set[int]]:
    """Return, for each slot, the sites that its kinks read."""
    watched = defaultdict(set)
    for op in structure.hops + structure.singles:
        for slot in form.permutations[op].shifts:
            watched[slot].update(reads(form.permutations[op]))
    return watched
