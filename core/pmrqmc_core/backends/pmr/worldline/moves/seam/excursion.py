"""The seam worm: a walk that is cut open at one time, and grows or shrinks at the cut.

It connects all configurations of any H, since every part of a walk with nonzero weight has nonzero
weight too.
"""

import math

from pmrqmc_core.backends.pmr.sampling.tables import modulus
from pmrqmc_core.compiled.jit import kernel
from pmrqmc_core.compiled.rng import below

from ...state.chain import Chain, accept, distance_measure, draw_distance, learn_distance, running
from ...state.grid import GRAIN
from ...state.kinks import PERIOD, random_time, unit, wrapped
from ...state.stretch import (
    kink_amplitude,
    propose_op,
    stretch_ratio,
)
from .cuts import commit_kink
from .gap import Seam, change_gap, note_kink, note_seam, seam_weight
from .penalty import note_attempt
from .proposals import draw_op, nearest_kink, op_probability


@kernel
def seam_step(chain: Chain, seam: Seam) -> None:
    """Take a permutation P off the gap: insert a kink of P, or remove the nearest kink of P⁻¹.

    With R the ratio of weights and 1/p the inverse density of the distance, accept an insertion
    with R · (1/p) · g′/g · Prob(P⁻¹ | gap′)/Prob(P | gap), and a removal with p in place of 1/p.
    """
    run = chain.run
    run.work += 60
    coin = below(run.rng, 4)
    above = seam.room_below == GRAIN or (coin & 1 == 1 and seam.room_above > GRAIN)
    insert = coin & 2 == 2
    gain = draw_op(chain, seam, above, insert)
    counter = seam.insertions if insert else seam.removals
    counter.tried += 1
    if gain < 0 or chain.tables.inverse[gain] < 0:
        return
    op = gain if insert else chain.tables.inverse[gain]
    length, found = nearest_kink(chain, seam, op, above)
    if insert:
        limit, length = length, draw_distance(chain, op)
        found = length < limit
    if not found or length >= (seam.room_above if above else seam.room_below):
        return
    time = wrapped(seam.time + length if above else seam.time - length)
    propose_op(chain, op, -1 if above == insert else 1)
    value = -kink_amplitude(chain, op, time, above and insert)
    if value == 0:
        return
    ratio, phase = stretch_ratio(chain, seam.time if above else time, length)
    if ratio == 0:
        return
    factor = modulus(value) * distance_measure(chain, op, length)
    ratio *= factor if insert else 1 / factor
    ratio /= op_probability(chain, seam, gain, above, 0 if insert else length)
    before = seam_weight(seam)
    change_gap(chain, seam, gain, -1)
    ratio *= math.exp(seam_weight(seam) - before)
    ratio *= op_probability(chain, seam, chain.tables.inverse[gain], above, length if insert else 0)
    if accept(chain, counter, ratio):
        commit_kink(chain, seam.time, op, time, above, insert)
        chain.phase *= phase * unit(value if insert else value.conjugate())
        learn_distance(chain, op, length)
        note_kink(chain, seam, op)
    else:
        change_gap(chain, seam, gain, 1)


@kernel
def seam_worm(chain: Chain, seam: Seam) -> None:
    """Try to open the walk at a random time, and go on until it closes."""
    seam.kind = seam.stay = seam.noted_key = seam.parity = 0
    seam.time = random_time(chain.run.rng)
    seam.room_above = seam.room_below = PERIOD
    if chain.run.tuning:
        note_attempt(seam.penalty, 0)
    seam_step(chain, seam)
    while seam.distance and running(chain):
        note_seam(chain, seam, -1)
        seam_step(chain, seam)
