"""The seam worm at τ = 0, where the replicas of a Rényi entropy are joined (*glued*).

While it runs, every line is closed by a `DEFECT` leg just above τ = 0. The gap on a line is the
state at its bottom minus that at the top of the line that goes on in it. So a kink below the seam
changes the gap of the following line, and the gap trades places between twins whenever the side
changes.
"""

from pmrqmc_core.backends.pmr.sampling.tables import shift_hash
from pmrqmc_core.compiled.jit import Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.compiled.rng import uniform

from ...state.chain import Chain, running
from ...state.grid import GRAIN
from ...state.kinks import PERIOD
from ...state.legs import DEFECT
from ...state.lines import insert_leg, remove_leg
from ...state.undo import keep_lines, undo_if_abandoned
from .excursion import seam_step
from .gap import Seam, forget_gap, note_seam
from .penalty import lift_weights, note_attempt

_TIME = 1
"""In ticks; no kink is so early."""


class Junction(Struct):
    attempts: int
    seam: Seam
    above: bool = True
    """The side whose lines index the gap."""


@inline
def _close_lines(chain: Chain) -> None:
    lines = chain.lines
    for site in range(len(chain.z)):
        top = lines.state[lines.last[site] - 1]
        if top != lines.state[lines.first[site]]:
            insert_leg(lines, site, lines.first[site], _TIME, DEFECT)
            lines.state[lines.first[site]] = top


@inline
def _reopen_lines(chain: Chain) -> None:
    lines = chain.lines
    for site in range(len(chain.z)):
        at = lines.first[site] + 1
        if lines.time[at] == _TIME:
            lines.state[at - 1] = lines.state[at]
            remove_leg(lines, site, at)


@inline
def _change_side(chain: Chain, own: Junction) -> None:
    seam, held = own.seam, chain.trial
    for k in range(seam.distance):
        held[k], seam.gap[seam.open_sites[k]] = seam.gap[seam.open_sites[k]], 0
    seam.key = 0
    for k in range(seam.distance):
        site = seam.open_sites[k] = chain.glue.following[seam.open_sites[k]]
        seam.gap[site], seam.slot[site] = held[k], k
        seam.key ^= shift_hash(site, held[k])
    seam.home_key, own.above = seam.key, not own.above


@kernel
def _step(chain: Chain, own: Junction) -> None:
    """Choose a side, and leave the seam no room on the other."""
    if uniform(chain.run.rng) < 0.5:
        _change_side(chain, own)
    own.seam.room_above = PERIOD - GRAIN if own.above else GRAIN
    own.seam.room_below = GRAIN if own.above else PERIOD - GRAIN
    seam_step(chain, own.seam)


@Routine
def junction_worms(chain: Chain, own: Junction) -> None:
    seam, glued = own.seam, chain.glue.count
    if chain.run.held or not glued:
        return
    keep_lines(chain)
    _close_lines(chain)
    chain.glue.count = 0  # no stretch of this seam crosses the junction
    for _ in range(own.attempts):
        seam.kind = seam.stay = seam.noted_key = 0
        seam.time = _TIME
        if chain.run.tuning:
            note_attempt(seam.penalty, 0)
        if running(chain):
            _step(chain, own)
        while seam.distance and running(chain):
            note_seam(chain, seam, -1)
            _step(chain, own)
    chain.glue.count = glued
    _reopen_lines(chain)
    if chain.run.tuning:
        lift_weights(seam.penalty, seam.lowest)
    if undo_if_abandoned(chain, False):
        forget_gap(seam)
