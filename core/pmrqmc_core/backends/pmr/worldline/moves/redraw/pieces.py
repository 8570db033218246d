"""Cut a line into pieces, and put it together again with new states.

Each piece but the first begins at a *cut*, where the drive may act, or at a *gate*: the leg of any
other kink, which stays where it is. The first and the last piece meet at τ = 0, in one state.
"""

import numpy as np

from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.rng import exponential
from pmrqmc_core.tempering.run import NEEDS_ROOM

from ...state.chain import Chain
from ...state.kinks import PERIOD
from ...state.legs import DEFECT
from ...state.lines import insert_leg
from .drives import MAX_STATES, Drives

CUT = -1


class Pieces(Struct):
    site: int = 0
    dim: int = 0
    count: int = 0
    gates: int = 0
    begin: Longs
    """One more entry holds β."""
    gate: Ints
    """The leg at which each piece begins, or `CUT`."""
    state: Ints
    action: Reals
    """At ``dim * piece + state``: ∫ D₀ dτ over the piece, less its value in the state 0."""


def empty_pieces(room: int, dim: int) -> Pieces:
    return Pieces(
        begin=np.empty(room + 1, np.int64),
        gate=np.empty(room, np.int32),
        state=np.empty(room, np.int32),
        action=np.empty(room * dim),
    )


@inline
def line_action(pieces: Pieces) -> float:
    total = 0.0
    for piece in range(pieces.count):
        total += pieces.action[pieces.dim * piece + pieces.state[piece]]
    return total


@inline
def _is_driven(chain: Chain, drives: Drives, site: int, leg: int) -> bool:
    return bool(drives.op[MAX_STATES * site + chain.legs.shift[leg]] == chain.legs.op[leg])


@kernel
def cut_line(chain: Chain, drives: Drives, pieces: Pieces, site: int) -> bool:
    """Cut at the drive's kinks and at Poisson times of rate Ω. Return whether there was room."""
    lines, rng = chain.lines, chain.run.rng
    spacing = PERIOD / (drives.rate[site] * chain.run.beta)
    at, count, gates, idle = lines.first[site], 1, 0, 2 + spacing * exponential(rng)
    pieces.begin[0], pieces.gate[0], pieces.state[0] = 0, CUT, lines.state[at]
    while idle < PERIOD or at + 1 < lines.last[site]:
        if count == len(pieces.gate):
            chain.run.status = NEEDS_ROOM
            return False
        time, gate = lines.time[at + 1], CUT
        if idle < time:
            time, idle = int(idle), idle + spacing * exponential(rng)
        else:
            at += 1
            if not _is_driven(chain, drives, site, lines.leg[at]):
                gate, gates = lines.leg[at], gates + 1
        pieces.begin[count], pieces.gate[count], pieces.state[count] = time, gate, lines.state[at]
        count += 1
    pieces.begin[count] = PERIOD
    pieces.site, pieces.dim = site, chain.tables.dims[site]
    pieces.count, pieces.gates = count, gates
    chain.run.work += 40 + 20 * count
    return True


@kernel
def join_line(chain: Chain, drives: Drives, pieces: Pieces) -> None:
    """Write the line anew, with the gates and a kink at each cut where the state changes."""
    lines, site = chain.lines, pieces.site
    at = lines.first[site]
    lines.state[at], lines.last[site] = pieces.state[0], at + 1
    lines.time[at + 1], lines.leg[at + 1] = PERIOD, DEFECT
    for piece in range(1, pieces.count):
        leg, shift = pieces.gate[piece], pieces.state[piece] - pieces.state[piece - 1]
        if leg == CUT and shift:
            shift += pieces.dim * (shift < 0)
            leg = chain.legs.start[drives.op[MAX_STATES * site + shift]]
        if leg != CUT and not lines.full:
            at = insert_leg(lines, site, at, pieces.begin[piece], leg)
            lines.state[at] = pieces.state[piece]
    chain.run.work += 10 * pieces.count
