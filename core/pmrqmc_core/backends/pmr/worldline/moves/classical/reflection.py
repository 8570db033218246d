"""Reflect many lines at once: the update of Swendsen and Wang, for checks on any number of sites.

A check whose mean over τ is K < 0 is *frozen* with the chance 1 − e^(2βK). All sets of reflections
that keep the sign of every frozen check then weigh the same. They solve linear equations modulo 2,
and one is drawn evenly. So a defect of a three-spin coupling, which no change of a single line can
move without paying for another, goes anywhere in a patch in one step.
"""

import math

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import term_value, touching
from pmrqmc_core.compiled.jit import Bytes, Longs, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.compiled.rng import bits, high_bits, uniform

from ...state.chain import Chain, Counter
from ...state.kinks import TICK, apply_op, copy_state
from .checks import Checks

_SLOTS = 67
"""The powers of 2 in a word all differ modulo this prime."""


class Reflector(Struct):
    checks: Checks
    now: Reals
    """The value of each term of the checks."""
    mean: Reals
    chance: Reals
    """For each check, its K, and 1 − e^(−2β|K|)."""
    equation: Longs
    """At ``bit % _SLOTS``, the equation whose lowest bit that is, or 0."""
    reflect: Bytes
    """For each site, whether it has been reflected an odd number of times."""
    lines: Counter


def empty_reflector(checks: Checks, sites: int, lines: Counter) -> Reflector:
    count = len(checks.energy.term_start) - 1
    return Reflector(
        checks=checks,
        now=np.empty(len(checks.energy.owner)),
        mean=np.empty(count),
        chance=np.empty(count),
        equation=np.empty(_SLOTS, np.int64),
        reflect=np.zeros(sites, np.uint8),
        lines=lines,
    )


@inline
def _site_of(chain: Chain, op: int) -> int:
    return int(chain.tables.shift_site[chain.tables.shift_start[op]])


@inline
def _note_term(chain: Chain, own: Reflector, term: int, remaining: float) -> None:
    value = term_value(own.checks.energy, term, chain.z).real
    own.mean[own.checks.energy.owner[term]] += (value - own.now[term]) * remaining
    own.now[term] = value
    chain.run.work += 6


@kernel
def _weigh_checks(chain: Chain, own: Reflector) -> None:
    energy, kinks, tables = own.checks.energy, chain.kinks, chain.tables
    copy_state(kinks, chain.z)
    for check in range(len(own.mean)):
        own.mean[check] = 0.0
    for term in range(len(own.now)):
        own.now[term] = 0.0
        _note_term(chain, own, term, 1.0)
    for k in range(kinks.count):
        apply_op(tables, kinks.op[k], chain.z)
        for leg in range(tables.shift_start[kinks.op[k]], tables.shift_start[kinks.op[k] + 1]):
            first, end = touching(energy, tables.shift_site[leg])
            for entry in range(first, end):
                _note_term(chain, own, energy.touch[entry], 1 - kinks.time[k] * TICK)
    for check in range(len(own.mean)):
        own.chance[check] = 1 - math.exp(-2 * chain.run.beta * abs(own.mean[check]))
    chain.run.work += 10 * (len(own.mean) + kinks.count)


@inline
def _parity(word: int) -> int:
    for shift in (32, 16, 8, 4, 2, 1):
        word ^= word >> shift
    return word & 1


@inline
def _add_equation(chain: Chain, own: Reflector, mask: int) -> None:
    """Eliminate its lowest bit until no other equation starts there, or nothing is left."""
    while mask and own.equation[(mask & -mask) % _SLOTS]:
        mask ^= own.equation[(mask & -mask) % _SLOTS]
        chain.run.work += 5
    own.equation[(mask & -mask) % _SLOTS] = mask


@kernel
def _draw_reflections(chain: Chain, own: Reflector, patch: int) -> int:
    """Toss a coin for each site. From the last down, each equation then sets its lowest bit."""
    checks, rng = own.checks, chain.run.rng
    for slot in range(_SLOTS):
        own.equation[slot] = 0
    for k in range(checks.check_start[patch], checks.check_start[patch + 1]):
        if own.mean[checks.check[k]] < 0 and uniform(rng) < own.chance[checks.check[k]]:
            _add_equation(chain, own, checks.mask[k])
    size = checks.site_start[patch + 1] - checks.site_start[patch]
    chosen = high_bits(bits(rng), size)
    for bit in range(size - 1, -1, -1):
        chosen ^= _parity(own.equation[(1 << bit) % _SLOTS] & chosen) << bit
    return chosen


@kernel
def _update_patch(chain: Chain, own: Reflector, patch: int) -> None:
    checks, chosen = own.checks, _draw_reflections(chain, own, patch)
    for k in range(checks.check_start[patch], checks.check_start[patch + 1]):
        change = -2 * own.mean[checks.check[k]] * _parity(checks.mask[k] & chosen)
        own.mean[checks.check[k]] += change
        chain.reading.diagonal += change
        chain.run.work += 10
    for k in range(checks.site_start[patch], checks.site_start[patch + 1]):
        own.reflect[checks.site[k]] ^= chosen & 1
        chosen >>= 1
        chain.run.work += 8


@Routine
def reflect_lines(chain: Chain, own: Reflector) -> None:
    if chain.run.held or chain.glue.count:  # A glued line runs on into another replica.
        return
    kinks = chain.kinks
    _weigh_checks(chain, own)
    for patch in range(len(own.checks.site_start) - 1):
        _update_patch(chain, own, patch)
    for k in range(kinks.count):
        if own.reflect[_site_of(chain, kinks.op[k])]:
            kinks.op[k] = own.checks.reflected[kinks.op[k]]
    for site in range(len(kinks.z)):
        if own.reflect[site]:
            kinks.z[site], own.reflect[site] = chain.tables.dims[site] - 1 - kinks.z[site], 0
            own.lines.accepted += 1
    own.lines.tried += len(kinks.z)
