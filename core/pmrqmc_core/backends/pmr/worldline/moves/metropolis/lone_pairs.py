"""A control variate for the energy where kinks are sparse: lone pairs, less their expected number.

A kink and its inverse are a *lone pair* if no kink between them shifts a site that they touch, or
reads one that they shift. Putting one in multiplies the weight by |d|² e^(−ΔS), with ΔS the change
of ∫ D₀ dτ, and keeps the phase. So the lone pairs, each counted as e^ΔS, have the same mean as
∫∫ Σ|d|² dτ dτ′ over the places where one could go. That integral hardly varies, and the count
carries most of the noise of q, the number of kinks.
"""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import term_value
from pmrqmc_core.compiled.jit import Ints, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine

from ...state.chain import Chain
from ...state.kinks import PERIOD, TICK, apply_op, copy_state, wrapped
from ...state.stretch import propose_op, stretch_ratio
from ...variates import LONE_PAIRS, Variates, note_variate
from .pair_groups import PairGroups


class LonePairs(Struct):
    groups: PairGroups
    variates: Variates
    z: Ints
    blockers: Ints
    latest: Ints
    """For each group, how many kinks block it, and the last of those so far."""


def empty_lone_pairs(groups: PairGroups, variates: Variates, sites: int) -> LonePairs:
    blockers, latest = np.zeros((2, len(groups.reach)), np.int32)
    z = np.zeros(sites, np.int32)
    return LonePairs(groups=groups, variates=variates, z=z, blockers=blockers, latest=latest)


@inline
def _blocked_by(groups: PairGroups, op: int) -> tuple[int, int]:
    return groups.blocked_start[groups.group[op]], groups.blocked_start[groups.group[op] + 1]


@inline
def _excess_below(chain: Chain, own: LonePairs, group: int, k: int) -> float:
    """Return the excess in the interval that kink k ends. ``own.z`` is the state there.

    Two kinks that nothing else blocks are a pair both ways round, so each way counts half.
    """
    kinks, groups, before = chain.kinks, own.groups, own.latest[group]
    ticks = wrapped(kinks.time[k] - kinks.time[before]) if before != k else PERIOD
    length, op = ticks * TICK * chain.run.beta, kinks.op[before]
    longest = min(length, groups.reach[group])
    expected = term_value(groups.strength, group, own.z).real * longest * (length - longest / 2)
    paired = groups.group[op] == group and kinks.op[k] == chain.tables.inverse[op]
    if not paired or before == k or length > longest:
        return float(-expected)
    propose_op(chain, op, -1)
    seen = stretch_ratio(chain, kinks.time[before], ticks)[0]
    return float(seen * (0.5 if own.blockers[group] == 2 else 1.0) - expected)


@kernel
def _excess_of_pairs(chain: Chain, own: LonePairs) -> float:
    """Return the lone pairs less their expectation. The lines must still hold the kinks."""
    kinks, groups, beta, excess = chain.kinks, own.groups, chain.run.beta, 0.0
    for group in range(len(own.blockers)):
        own.blockers[group] = 0
    for k in range(kinks.count):
        first, end = _blocked_by(groups, kinks.op[k])
        for entry in range(first, end):
            own.blockers[groups.blocked[entry]] += 1
            own.latest[groups.blocked[entry]] = k
    copy_state(kinks, own.z)
    for k in range(kinks.count):
        first, end = _blocked_by(groups, kinks.op[k])
        for entry in range(first, end):
            excess += _excess_below(chain, own, groups.blocked[entry], k)
            own.latest[groups.blocked[entry]] = k
        apply_op(chain.tables, kinks.op[k], own.z)
        chain.run.work += 15 * (end - first)
    for group in range(len(own.blockers)):
        if not own.blockers[group]:
            strength = term_value(groups.strength, group, own.z).real
            excess -= strength * beta * min(beta, groups.reach[group]) / 2
    chain.run.work += 8 * len(own.blockers)
    return excess


@Routine
def note_lone_pairs(chain: Chain, own: LonePairs) -> None:
    start = chain.run.work
    note_variate(chain, own.variates, LONE_PAIRS, _excess_of_pairs(chain, own), start)
