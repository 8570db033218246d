"""The estimators. Closed walks are measured once a sweep, and open walks at every step."""

import math

from pmrqmc_core.backends.pmr.sampling.readings import take_reading
from pmrqmc_core.backends.pmr.sampling.tables import amplitude, function_value, shifted, term_value
from pmrqmc_core.backends.pmr.walk.divided import time_averages
from pmrqmc_core.backends.pmr.walk.walker import (
    BOOSTED,
    Walker,
    copy_end,
    energy_at,
    factor_at,
    op_at,
)
from pmrqmc_core.compiled.jit import inline, kernel
from pmrqmc_core.statistics.columns import (
    ENERGY,
    ENERGY_SQUARED,
    FIRST_VALUE,
    MONITOR,
    NORM,
    PER_VALUE,
    SIGN,
)


@inline
def _unboosted(chain: Walker, power: int) -> float:
    """Return the walk's true weight over its sampled one, divided by β^power, for power ≤ q."""
    value = 1.0
    for k in range(min(chain.walk.q, BOOSTED)):
        value *= (chain.run.beta if k >= power else 1.0) / chain.coupling
    return value


@kernel
def measure_open(chain: Walker) -> None:
    """Add phase × ⟨z₀|A|z_q⟩ / g for each part of an observable that closes the walk."""
    stages, gap, z = chain.guide.stages, chain.gap, chain.proposal.z
    first, stop = stages.probe_start[gap.index], stages.probe_start[gap.index + 1]
    if first == stop:
        return
    copy_end(chain, z, True)
    weight = chain.walk.phase * (math.exp(-gap.log_weight) * _unboosted(chain, 0))
    for k in range(first, stop):
        op = stages.probe[k]
        element = amplitude(chain.tables, op, z)
        chain.sums[chain.guide.value[op - chain.tables.permutations]] += weight * element
        chain.run.visits[op] += element != 0
    chain.run.work += 15 + len(z) // 4 + 15 * (stop - first)


@inline
def _add_change(chain: Walker, row: int, value: int, change: complex, weight: float) -> None:
    """Change a diagonal observable for the rest of the walk, which has this weight."""
    old, bins = chain.observed[value], chain.run.bins
    new = chain.observed[value] = old + change
    column = row + FIRST_VALUE + PER_VALUE * value
    bins[column] += weight * change.real
    bins[column + 1] += weight * change.imag
    bins[column + 2] += weight * (change * (old + new).conjugate()).real


@inline
def _follow_op(chain: Walker, row: int, op: int, weight: float) -> None:
    tables, observed, z = chain.tables, chain.tables.observed, chain.proposal.z
    for leg in range(chain.leg_start[op], chain.leg_stop[op]):
        site = chain.leg_site[leg]
        old = z[site]
        new = shifted(old, chain.leg_shift[leg], tables.dims[site])
        for k in range(observed.touch_start[site], observed.touch_start[site + 1]):
            term, change = observed.touch[k], 0j
            for after in range(2):
                z[site] = new if after else old
                change = term_value(observed, term, z) - change
            _add_change(chain, row, observed.owner[term], change, weight)
            chain.run.work += 8
        z[site] = new


@inline
def _measure_along(chain: Walker, row: int, phase: complex) -> None:
    """Average diagonal observables over time, and count Σ −(a/d)/β over the kinks."""
    tables, guide, walk, z = chain.tables, chain.guide, chain.walk, chain.proposal.z
    weight, per_kink = phase.real * _unboosted(chain, 0), phase * _unboosted(chain, 1)
    copy_end(chain, z, False)
    for value in range(len(tables.observed.term_start) - 1):
        chain.observed[value] = 0j
        _add_change(chain, row, value, function_value(tables.observed, value, z), weight)
    if chain.run.arguments:
        take_reading(chain.run, chain.observed, weight)
    chain.run.work += 3 * len(tables.observed.owner) + 10 * len(chain.observed)
    remaining = 1.0
    for k in range(walk.q):
        op = op_at(chain, k)
        for place in range(guide.guest_start[op], guide.guest_start[op + 1]):
            probe, factor = guide.guest[place], factor_at(walk, k)
            ratio = amplitude(tables, probe, z) * factor.conjugate()
            ratio *= 1 / (factor.real * factor.real + factor.imag * factor.imag)
            chain.sums[guide.value[probe - tables.permutations]] += per_kink * ratio
            chain.run.work += 15
        remaining -= chain.shares[k]
        _follow_op(chain, row, op, weight * remaining)


@kernel
def measure_closed(chain: Walker, row: int, steps: int) -> None:
    """End a sweep of ``steps`` closed steps. The walk must be freshly loaded.

    With Ē the time average of the diagonal energy, H gives Ē − q/β, and H² gives
    Ē² − 2qĒ/β + q(q − 1)/β².
    """
    walk, bins, q = chain.walk, chain.run.bins, chain.walk.q
    first = energy_at(walk, 0)
    for k in range(q + 1):
        chain.values[k] = energy_at(walk, k) - first
    mean, square = time_averages(
        chain.contour, chain.inputs, chain.values, q + 1, chain.shares, chain.node_work
    )
    first -= chain.energy_origin
    mean, square = first + mean, square + first * (first + 2 * mean)
    phase = complex(math.copysign(1.0, walk.phase.real)) if walk.projected else walk.phase
    weight, once, twice = _unboosted(chain, 0), _unboosted(chain, 1), _unboosted(chain, 2)
    bins[row + SIGN] += phase.real * weight
    bins[row + NORM] += weight
    bins[row + ENERGY] += phase.real * (weight * mean - once * q)
    bins[row + ENERGY_SQUARED] += phase.real * (
        weight * square - 2 * once * q * mean + twice * q * (q - 1)
    )
    bins[row + MONITOR] += weight * q
    chain.run.work += 100 + 60 * q
    values = len(chain.tables.observed.term_start) - 1
    for value in range(values):
        chain.sums[value] *= 1 / steps
    if len(chain.tables.observed.owner) or len(chain.guide.guest):
        _measure_along(chain, row, phase)
    for value in range(values):
        bins[row + FIRST_VALUE + PER_VALUE * value] += chain.sums[value].real
        bins[row + FIRST_VALUE + PER_VALUE * value + 1] += chain.sums[value].imag
        chain.sums[value] = 0j
