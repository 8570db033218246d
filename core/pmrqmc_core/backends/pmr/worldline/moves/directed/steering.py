"""Keep the directed worm near a sector, the states with given values of conserved *charges*.

A head that crosses τ = 0 changes the charges there. It may take them one step off their targets,
at a price, and nothing is measured until they are back. So particles can pass between parts of the
system that H conserves separately. Chemical potentials, which cancel inside the sector, are tuned
so that the head drifts neither way in time. In an empty or a full band it can only go one way, and
there they are tuned so that it is half a period from its tail in the median.
"""

import math

from pmrqmc_core.compiled.jit import inline, kernel
from pmrqmc_core.compiled.rng import uniform

from ...state.chain import Chain
from ...state.kinks import TICK
from ...state.stretch import clear_proposal, keeps_charges, propose
from .rates import Head, WormTuning

_OUTSIDE = 0.15
"""The share of its steps that the head should spend outside the sector. Those steps measure
nothing, and they are what moves particles between parts that H conserves separately."""
_STIFFEST_IF_GLUED = 3.0
"""More would keep the head inside for longer, and could shut it out once it has left."""
_EVENTS_PER_NUDGE = 16
"""Fewer would follow the head's drift more closely, and slow the warm-up."""
_WATCHED_EVENTS = 1024
"""Events outside the sector after which tuning pauses, if kinks can block the head. More would let
one blocked head drive the chemical potentials far off, and fewer would tune them slowly."""
_FIRST_GAIN, _LATE_GAIN = 0.02, 8.0
"""A nudge is min(first, late / nudges) of an energy scale: speed at first, and then precision."""


@inline
def in_sector(chain: Chain, head: Head) -> bool:
    inside = True
    for k in range(len(head.excess)):
        inside &= abs(head.excess[k]) <= chain.tables.charge_tolerance[k]
    return inside


@kernel
def crosses_origin(chain: Chain, head: Head, site: int) -> bool:
    """Accept with exp(−stiffness · Σ (excess/unit)²), within one unit of each linear charge.

    A worm with no tail stays inside. It could end outside, and its like would seldom lead back.
    """
    shift, units = head.channels.shift[head.slot], head.channels.charge_unit
    clear_proposal(chain)
    propose(chain, site, -shift if head.up else shift)
    if keeps_charges(chain, 0):
        return True
    if head.tail_slot < 0:
        return False
    price = 0.0
    for k in range(len(head.excess)):
        new = head.excess[k] + chain.charge_change[k]
        if abs(new) > units[k] + chain.tables.charge_tolerance[k]:
            return False
        if units[k]:
            price += (new**2 - head.excess[k] ** 2) / units[k] ** 2
    if uniform(chain.run.rng) >= math.exp(-head.tuning.stiffness * price):
        return False
    for k in range(len(head.excess)):
        head.excess[k] += chain.charge_change[k]
    return True


@inline
def _head_charge(head: Head, k: int) -> float:
    """Return Q(lo) − Q(hi) for charge k."""
    channels = head.channels
    return float(channels.charge[(channels.head_start[head.slot] + head.lo) * len(head.excess) + k])


@inline
def steering_exponent(chain: Chain, head: Head) -> float:
    """Return the log of the weight that the chemical potentials take from a head at a lag of β."""
    rate = 0.0
    for k in range(len(head.excess)):
        rate += head.tuning.potentials[k] * _head_charge(head, k)
    return rate * chain.run.beta


@kernel
def sector_factor(chain: Chain, head: Head, fraction: float) -> float:
    """Undo the steering for a head that lies this fraction of β below its tail.

    Return 0 unless the states above the tail, over which the trace runs, are in the sector.
    """
    units, tolerance = head.channels.charge_unit, chain.tables.charge_tolerance
    between = head.time > head.tail_time  # τ = 0 lies above the head and below the tail
    price = 0.0
    for k in range(len(head.excess)):
        gain = -_head_charge(head, k)
        if abs(head.excess[k] - gain * between) > tolerance[k]:
            return 0.0
        if abs(gain) > tolerance[k]:
            price += (gain / units[k]) ** 2 if abs(gain) <= units[k] + tolerance[k] else math.inf
    crossed = math.exp(-head.tuning.stiffness * price) if price < math.inf else 0.0
    return math.exp(steering_exponent(chain, head) * fraction) / (1 - fraction + fraction * crossed)


@kernel
def steer(chain: Chain, head: Head, ticks: int) -> None:
    """During the warm-up, note a flight of the head, and now and then retune."""
    channels, tuning, charges = head.channels, head.tuning, len(head.excess)
    for k in range(charges):
        head.area[k] += _head_charge(head, k) * ticks * TICK
    if head.events < head.next_nudge:
        return
    if not channels.regular and head.events > head.departure + _WATCHED_EVENTS:
        return
    head.next_nudge = head.events + _EVENTS_PER_NUDGE
    tuning.nudges += 1
    gain = min(_FIRST_GAIN, _LATE_GAIN / tuning.nudges)
    for k in range(charges):
        if channels.charge_unit[k] and abs(head.area[k]) > 1e-12 * channels.charge_unit[k]:
            nudge = gain * channels.energy_scale / channels.charge_unit[k]
            short = channels.extreme[k] and abs(head.area[k]) < 0.5 * channels.charge_unit[k]
            tuning.potentials[k] += math.copysign(nudge, head.area[k] if short else -head.area[k])
        offset = tuning.potentials[k] - tuning.mean_potentials[k]
        tuning.mean_potentials[k] += 3 * offset / (tuning.nudges + 2)
    outside = 0.0 if in_sector(chain, head) else 1.0
    tuning.stiffness = max(tuning.stiffness + 4 * gain * (outside - _OUTSIDE), 0.0)
    if len(chain.glue.following):
        _share_between_copies(tuning)


@inline
def _share_between_copies(tuning: WormTuning) -> None:
    """The way back to the sector may lead further out, through the glue and the other copy."""
    potentials, twin = tuning.potentials, len(tuning.potentials) // 2
    for k in range(twin):
        potentials[k] = potentials[k + twin] = 0.5 * (potentials[k] + potentials[k + twin])
    tuning.stiffness = min(tuning.stiffness, _STIFFEST_IF_GLUED)
