"""A *stretch* shifts a few sites over an interval of time. Every Metropolis move is made of one.

A move calls `propose` for each site, weighs the result, and if it accepts, inserts its new legs,
calls `apply_stretch`, and removes its old legs. An interval is a start and a length, in ticks.
"""

import math

from pmrqmc_core.backends.pmr.sampling.tables import (
    Functions,
    amplitude,
    function_value,
    modulus,
    shifted,
    term_axes,
    term_value,
    touching,
)
from pmrqmc_core.compiled.jit import inline, kernel

from .chain import Chain, holds
from .hook import call
from .kinks import PERIOD, TICK, unit, wrapped
from .legs import DEFECT, READS, STRING
from .lines import insert_legs, locate, remove_legs, state_before


@inline
def clear_proposal(chain: Chain) -> None:
    for k in range(chain.moved_count):
        chain.delta[chain.moved[k]] = 0
    chain.moved_count = 0


@inline
def propose(chain: Chain, site: int, shift: int) -> None:
    chain.moved[chain.moved_count] = site
    chain.moved_count += 1
    chain.delta[site] = shift


@kernel
def propose_op(chain: Chain, op: int, sign: int) -> None:
    """Propose the shifts of an op, or their inverse for a negative sign."""
    tables = chain.tables
    clear_proposal(chain)
    for k in range(tables.shift_start[op], tables.shift_start[op + 1]):
        propose(chain, tables.shift_site[k], sign * tables.shift[k])


@inline
def _read(chain: Chain, site: int, state: int) -> None:
    """Note a site's present state in ``z`` and its proposed one in ``trial``."""
    chain.z[site] = state
    chain.trial[site] = shifted(state, chain.delta[site], chain.tables.dims[site])


@kernel
def kink_amplitude(chain: Chain, op: int, time: int, moved: bool) -> complex:
    """Return an op's amplitude on the state just before ``time``, as proposed if ``moved``."""
    legs = chain.legs
    chain.run.work += 25
    for leg in range(legs.start[op], legs.start[op + 1]):
        site = legs.site[leg]
        state = state_before(chain.lines, site, time)
        if moved:
            state = shifted(state, chain.delta[site], chain.tables.dims[site])
            if not holds(chain, site, state):
                return 0j
        chain.z[site] = state
    return amplitude(chain.tables, op, chain.z)


@kernel
def kink_ratio(chain: Chain, leg: int, time: int) -> complex:
    """Return the factor by which the proposal changes a kink, as seen from one of its legs.

    Of a kink's moved legs, only the first returns the ratio of amplitudes, so that it counts once.
    """
    legs, factor = chain.legs, -1 + 0j if chain.legs.role[leg] & STRING else 1 + 0j
    if not legs.role[leg] & READS:
        return factor
    op = legs.op[leg]
    for other in range(legs.start[op], legs.start[op + 1]):
        site = legs.site[other]
        if not legs.role[other] & READS:
            break
        if other < leg and chain.delta[site]:
            return factor
        _read(chain, site, state_before(chain.lines, site, time))
    chain.run.work += 40
    amplitudes = chain.tables.amplitudes
    old = function_value(amplitudes, op, chain.z)
    return factor * function_value(amplitudes, op, chain.trial) / old if old else 0j


@inline
def _answers(chain: Chain, functions: Functions, term: int, site: int) -> bool:
    """Whether ``site`` is the first moved site of a term, so that each term counts once."""
    axis = term_axes(functions, term)[0]
    while not chain.delta[functions.site[axis]]:
        axis += 1
    return bool(functions.site[axis] == site)


@kernel
def _term_action(chain: Chain, term: int, begin: int, end: int) -> float:
    """Return the proposal's change in ∫ term dτ over begin ≤ τ < end, in energy × ticks."""
    energy, lines = chain.tables.energy, chain.lines
    first, last = term_axes(energy, term)
    for axis in range(first, last):
        chain.cursor[axis - first] = locate(lines, energy.site[axis], begin)
    total = 0.0
    while begin < end:
        until = end
        for axis in range(first, last):
            at = chain.cursor[axis - first]
            at += lines.time[at + 1] <= begin
            chain.cursor[axis - first] = at
            _read(chain, energy.site[axis], lines.state[at])
            until = min(until, lines.time[at + 1])
        change = term_value(energy, term, chain.trial) - term_value(energy, term, chain.z)
        total += change.real * (until - begin)
        begin = until
        chain.run.work += 20
    return total


@inline
def _bond_action(chain: Chain, block: int, site: int, at: int, begin: int, end: int) -> float:
    """Do the same, faster, for one table on two sites. The line of ``site`` is read ``at``."""
    energy, lines, dims = chain.tables.energy, chain.lines, chain.tables.dims
    axis = energy.axis_start[block]
    leads = int(energy.site[axis] == site)
    other, total = energy.site[axis + leads], 0.0
    if chain.delta[other] and not leads:
        return total
    stride, other_stride = energy.stride[axis + 1 - leads], energy.stride[axis + leads]
    there, offset = locate(lines, other, begin), energy.offset[block]
    while True:
        state, beside = lines.state[at], lines.state[there]
        old = offset + state * stride + beside * other_stride
        new = offset + shifted(state, chain.delta[site], dims[site]) * stride
        if chain.delta[other]:
            beside = shifted(beside, chain.delta[other], dims[other])
        change = energy.values[new + beside * other_stride].real - energy.values[old].real
        until = min(end, lines.time[at + 1], lines.time[there + 1])
        total += float(change) * (until - begin)
        if until == end:
            return total
        at += lines.time[at + 1] == until
        there += lines.time[there + 1] == until
        begin = until
        chain.run.work += 8


@kernel
def _site_action(chain: Chain, site: int, begin: int, end: int) -> float:
    """Return the change of action from the terms of which this is the first moved site."""
    energy, total, at = chain.tables.energy, 0.0, locate(chain.lines, site, begin)
    first, last = touching(energy, site)
    for entry in range(first, last):
        term = energy.touch[entry]
        block = energy.block_start[term]
        alone = energy.block_start[term + 1] == block + 1
        if alone and energy.axis_start[block + 1] == energy.axis_start[block] + 2:
            total += _bond_action(chain, block, site, at, begin, end)
        elif _answers(chain, energy, term, site):
            total += _term_action(chain, term, begin, end)
    chain.run.work += 6 * (last - first)
    return total


@kernel
def stays_in_range(chain: Chain, begin: int, end: int) -> bool:
    lines = chain.lines
    for k in range(chain.moved_count):
        site = chain.moved[k]
        if not chain.tables.dims[site]:
            for at in range(locate(lines, site, begin), locate(lines, site, end - 1) + 1):
                if not holds(chain, site, lines.state[at] + chain.delta[site]):
                    return False
    return True


@kernel
def _piece_ratio(chain: Chain, begin: int, end: int) -> tuple[complex, float]:
    """Return the kinks' factor and the change of action for begin < τ < end, within one period."""
    lines = chain.lines
    factor, action = 1 + 0j, 0.0
    if not stays_in_range(chain, begin, end):
        return 0j, action
    for k in range(chain.moved_count):
        at = locate(lines, chain.moved[k], begin) + 1
        while lines.time[at] < end:
            if lines.leg[at] != DEFECT:
                factor *= kink_ratio(chain, lines.leg[at], lines.time[at])
                if factor == 0:
                    return factor, action
                size = abs(factor.real) + abs(factor.imag)
                if not 1e-50 < size < 1e50:
                    factor /= size
                    action -= math.log(size) / (chain.run.beta * TICK)
            at += 1
    for k in range(chain.moved_count):
        change = _site_action(chain, chain.moved[k], begin, end)
        action += change
        chain.diagonal_change += change * TICK
    return factor, action


@inline
def _gain_change(chain: Chain, start: int, length: int) -> float:
    recall = chain.recall
    if not recall.stretch.code:
        return 0.0
    recall.start, recall.length = start, length
    call(recall.stretch)
    return recall.change


@inline
def _tears_glue(chain: Chain) -> bool:
    """Whether the proposal, if it crosses τ = 0, shifts a glued line without its twin."""
    for k in range(chain.moved_count):
        if chain.delta[chain.moved[k]] != chain.delta[chain.glue.following[chain.moved[k]]]:
            return True
    return False


@kernel
def stretch_ratio(chain: Chain, start: int, length: int) -> tuple[float, complex]:
    """Return the modulus and phase of the weight's change, leaving out kinks at the two ends."""
    chain.diagonal_change = 0.0
    if chain.glue.count and start + length >= PERIOD and _tears_glue(chain):
        return 0.0, 1 + 0j
    factor, action = _piece_ratio(chain, start, min(start + length, PERIOD))
    if factor != 0 and start + length > PERIOD:
        more, further = _piece_ratio(chain, -1, start + length - PERIOD)
        factor, action = factor * more, action + further
    if factor == 0:
        return 0.0, 1 + 0j
    exponent = _gain_change(chain, start, length) - action * chain.run.beta * TICK
    return modulus(factor) * math.exp(min(exponent, 400.0)), unit(factor)


@kernel
def apply_stretch(chain: Chain, start: int, length: int) -> None:
    """Shift the states above all legs from ``start`` up to, but without, the interval's end."""
    lines, end = chain.lines, start + length
    for k in range(chain.moved_count):
        site = chain.moved[k]
        shift, dim = chain.delta[site], chain.tables.dims[site]
        at = locate(lines, site, start - 1) + 1
        while lines.time[at] < min(end, PERIOD):
            lines.state[at] = shifted(lines.state[at], shift, dim)
            at += 1
        at = lines.first[site]
        while end >= PERIOD and lines.time[at] < wrapped(end):
            lines.state[at] = shifted(lines.state[at], shift, dim)
            at += 1


@kernel
def keeps_charges(chain: Chain, time: int) -> bool:
    """Whether the proposal keeps the sector just before ``time``. Fills ``charge_change``."""
    charges, change = chain.tables.charges, chain.charge_change
    for k in range(len(change)):
        change[k] = 0.0
    for k in range(chain.moved_count):
        site = chain.moved[k]
        for entry in range(charges.touch_start[site], charges.touch_start[site + 1]):
            term = charges.touch[entry]
            if not _answers(chain, charges, term, site):
                continue
            first, last = term_axes(charges, term)
            for axis in range(first, last):
                other = charges.site[axis]
                _read(chain, other, state_before(chain.lines, other, time))
                if not holds(chain, other, chain.trial[other]):
                    return False
            difference = term_value(charges, term, chain.trial) - term_value(charges, term, chain.z)
            change[charges.owner[term]] += difference.real
    kept = True
    for k in range(len(change)):
        kept &= abs(change[k]) <= chain.tables.charge_tolerance[k]
    return kept


@inline
def insert_kink(chain: Chain, op: int, time: int) -> None:
    insert_legs(chain.lines, chain.legs, chain.legs.start[op], chain.legs.stored[op], time)


@inline
def remove_kink(chain: Chain, op: int, time: int) -> None:
    remove_legs(chain.lines, chain.legs, chain.legs.start[op], chain.legs.stored[op], time)
