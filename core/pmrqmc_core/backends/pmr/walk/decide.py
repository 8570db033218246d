"""Weigh a proposal and accept or reject it: the one Metropolis step that all moves share.

The weight of a walk is w = β^q · Π(−d) · exp[−βE₀ … −βE_q], where d are its ops' amplitudes.
"""

import math

from pmrqmc_core.backends.pmr.sampling.tables import (
    Tables,
    amplitude,
    function_value,
    modulus,
    shifted,
    term_value,
)
from pmrqmc_core.backends.pmr.walk.divided import add, copy_contour, fit, log_value, remove, settle
from pmrqmc_core.backends.pmr.walk.walker import (
    BOOSTED,
    Walker,
    copy_end,
    energy_at,
    factor_at,
    op_at,
    op_slot,
    oriented,
    shift_state,
    state_slot,
)
from pmrqmc_core.compiled.jit import Ints, inline, kernel
from pmrqmc_core.compiled.rng import uniform
from pmrqmc_core.tempering.run import NEEDS_LEVELS, NEEDS_ROOM

_SAME_INPUT = 1e-12
"""An input βE that changes by less is kept, which saves work. The weight errs by as much."""


@inline
def _site_energy(tables: Tables, site: int, z: Ints) -> float:
    energy, total = tables.energy, 0.0
    for k in range(energy.touch_start[site], energy.touch_start[site + 1]):
        total += term_value(energy, energy.touch[k], z).real
    return total


@inline
def _in_sector(tables: Tables, z: Ints) -> bool:
    for k in range(len(tables.charge_target)):
        charge = function_value(tables.charges, k, z).real
        if abs(charge - tables.charge_target[k]) > tables.charge_tolerance[k]:
            return False
    return True


@kernel
def apply_op(chain: Walker, op: int) -> tuple[complex, float]:
    """Apply an op to ``proposal.z``. Return −d, which is 0 if it is forbidden, and the ΔE."""
    tables, z, run = chain.tables, chain.proposal.z, chain.run
    is_source = op >= tables.permutations
    factor = complex(1 / chain.coupling) if is_source else -amplitude(tables, op, z)
    run.work += 10
    change = 0.0
    if factor == 0:
        return factor, change
    for leg in range(chain.leg_start[op], chain.leg_stop[op]):
        site = chain.leg_site[leg]
        state = shifted(z[site], chain.leg_shift[leg], tables.dims[site])
        if state >= tables.levels[site]:
            run.status = NEEDS_LEVELS
        if not 0 <= state < tables.levels[site]:
            return 0j, change
        for after in range(2):
            change += (2 * after - 1) * _site_energy(tables, site, z)
            z[site] = state
        run.work += 5 + 4 * (tables.energy.touch_start[site + 1] - tables.energy.touch_start[site])
    if is_source:
        run.work += 2 * len(tables.charges.owner)
        if not _in_sector(tables, z):
            return 0j, change
    return factor, change


@kernel
def trace(chain: Walker) -> bool:
    """Fill in the factors and energies along the proposed ops; false if a factor is 0."""
    walk, proposal = chain.walk, chain.proposal
    kept = walk.q - proposal.cut
    if proposal.moved:
        for site in range(len(proposal.z)):
            proposal.z[site] = proposal.start[site]
    else:
        copy_end(chain, proposal.z, kept > 0)
        for k in range(walk.q - 1, kept - 1 if kept else walk.q, -1):
            shift_state(chain, proposal.z, 0, op_at(chain, k), -1)
        proposal.energies[0] = energy_at(walk, kept)
    chain.run.work += 15 + len(proposal.z) // 4 + 6 * (proposal.cut + proposal.count)
    retraced = proposal.skip > 0 and chain.gap.distance == 0
    for k in range(proposal.count):
        if retraced:
            shift_state(chain, proposal.z, 0, proposal.ops[k], 1)
            proposal.factors[k] = factor_at(walk, k)
            proposal.energies[k + 1] = energy_at(walk, k + 1)
            continue
        factor, change = apply_op(chain, proposal.ops[k])
        if factor == 0:
            return False
        proposal.factors[k], proposal.energies[k + 1] = factor, proposal.energies[k] + change
    return True


@inline
def _factor_ratio(chain: Walker, q: int) -> tuple[float, complex]:
    """Return the new β^q Π(−d) over the old, as a logarithm and the factor that remains."""
    walk, proposal = chain.walk, chain.proposal
    dropped = proposal.skip + proposal.cut
    ratio, logarithm = 1 + 0j, 0.0
    for k in range(max(dropped, proposal.count)):
        if k < proposal.count:
            ratio *= proposal.factors[k]
        if k < dropped:
            old = factor_at(walk, k if proposal.skip else walk.q - dropped + k)
            ratio *= old.conjugate() * (1 / (old.real * old.real + old.imag * old.imag))
        if k >= min(dropped, proposal.count):
            rank = q - proposal.count + k if q > walk.q else walk.q - dropped + k
            coupling = chain.coupling if rank < BOOSTED else chain.run.beta
            ratio *= coupling if q > walk.q else 1 / coupling
        size = abs(ratio.real) + abs(ratio.imag)
        if size > 0 and not 1e-50 < size < 1e50:
            ratio, logarithm = ratio * (1 / size), logarithm + math.log(size)
    return logarithm, ratio


@inline
def _update_trial(chain: Walker) -> bool:
    """Replace the inputs that change, and return whether the contour still fits."""
    walk, proposal, trial, beta = chain.walk, chain.proposal, chain.trial, chain.run.beta
    dropped = proposal.skip + proposal.cut
    copy_contour(trial, chain.contour)
    for k in range(1, max(dropped, proposal.count) + 1):
        old = new = math.inf
        if k <= dropped:
            # z_k stays as the new z₀ of a block swap, and z₀ goes in its place.
            place = (k if k < dropped else 0) if proposal.skip else walk.q - dropped + k
            old = -beta * energy_at(walk, place)
        if k <= proposal.count:
            new = -beta * proposal.energies[k]
        if abs(new - old) > _SAME_INPUT:
            chain.run.work += 25
            if k <= dropped:
                remove(trial, old)
            if k <= proposal.count:
                add(trial, new)
    chain.run.work += 25
    return settle(trial)


@inline
def _fit_trial(chain: Walker, q: int) -> None:
    walk, proposal, beta = chain.walk, chain.proposal, chain.run.beta
    kept = q - proposal.count
    for k in range(kept):
        chain.inputs[k] = -beta * energy_at(walk, proposal.skip + k)
    for k in range(proposal.count + 1):
        chain.inputs[kept + k] = -beta * proposal.energies[k]
    fit(chain.trial, chain.inputs, q + 1)
    chain.run.work += 120 + 25 * q


@kernel
def commit(chain: Walker) -> None:
    """Make the traced proposal the walk."""
    walk, proposal = chain.walk, chain.proposal
    sites = len(proposal.z)
    for k in range(proposal.skip):
        shift_state(chain, walk.ends, sites - walk.tip, op_at(chain, k), 1)
    for site in range(sites):
        walk.ends[walk.tip + site] = proposal.z[site]
    if proposal.moved:
        for site in range(sites):
            walk.ends[sites - walk.tip + site] = proposal.start[site]
    kept = walk.q - proposal.skip - proposal.cut
    walk.base, walk.q = state_slot(walk, proposal.skip), kept + proposal.count
    walk.energies[state_slot(walk, kept)] = proposal.energies[0]
    for k in range(proposal.count):
        slot, factor = op_slot(walk, kept + k), proposal.factors[k]
        walk.ops[slot] = oriented(chain, proposal.ops[k])
        walk.factors[slot] = complex(factor.real, walk.direction * factor.imag)
        walk.energies[state_slot(walk, kept + k + 1)] = proposal.energies[k + 1]


@kernel
def decide(chain: Walker) -> bool:
    """Accept the proposal with probability min(1, bias × W_new / W_old), W = |w| or |Re w|."""
    walk, proposal, run = chain.walk, chain.proposal, chain.run
    proposal.odds = 0.0
    if not trace(chain):
        return False
    q = walk.q - proposal.skip - proposal.cut + proposal.count
    logarithm, ratio = _factor_ratio(chain, q)
    size = modulus(ratio)
    if size == 0:
        return False
    phase = walk.phase * ratio * (1 / size)
    if proposal.moved or not _update_trial(chain):
        _fit_trial(chain, q)
    if logarithm == 0 and chain.trial.log_scale == chain.contour.log_scale:
        size *= chain.trial.total / chain.contour.total
    else:
        size *= math.exp(logarithm + log_value(chain.trial) - log_value(chain.contour))
    if walk.projected:
        size *= abs(phase.real / walk.phase.real)
    proposal.odds = size * proposal.bias
    if not uniform(run.rng) < proposal.odds:
        return False
    if q > chain.room:
        run.status = NEEDS_ROOM
        return False
    commit(chain)
    copy_contour(chain.contour, chain.trial)
    walk.phase = phase
    return True


@kernel
def load(chain: Walker, q: int) -> None:
    """Build a walk from ``proposal.start`` and the first q of ``proposal.ops``.

    It leaves the inputs of the divided difference in ``chain.inputs``.
    """
    walk, proposal = chain.walk, chain.proposal
    walk.q, walk.base, walk.direction, walk.tip = 0, 0, 1, 0
    proposal.skip, proposal.cut, proposal.count, proposal.moved = 0, 0, q, True
    proposal.energies[0] = function_value(chain.tables.energy, 0, proposal.start).real
    trace(chain)
    commit(chain)
    walk.phase = 1 + 0j
    for k in range(q):
        walk.phase *= proposal.factors[k] * (1 / modulus(proposal.factors[k]))
    for k in range(q + 1):
        chain.inputs[k] = -chain.run.beta * proposal.energies[k]
    fit(chain.contour, chain.inputs, q + 1)
    chain.run.work += 150 + 30 * q + 3 * len(chain.tables.energy.owner)
