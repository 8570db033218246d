"""Draw the states of all pieces of a line at once.

They weigh Π e^(−action) over the pieces, times 1 + |drive|/Ω at each cut, times the modulus of the
amplitude at each gate. That is a ring of small matrices, so it is filtered upwards from τ = 0 and
sampled back down.
"""

import math

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import function_value, modulus, shifted
from pmrqmc_core.compiled.jit import Reals, Struct, inline, kernel
from pmrqmc_core.compiled.rng import uniform

from ...state.chain import Chain
from ...state.legs import READS
from ...state.lines import state_before
from .drives import Drives
from .pieces import CUT, Pieces


class Filter(Struct):
    weight: Reals
    """At ``dim * piece + state``: e^(−action), times the amplitude of a gate below the piece."""
    belief: Reals
    """Likewise, the weight of all pieces up to this one, scaled to a sum of 1."""
    odds: Reals


def empty_filter(room: int, dim: int) -> Filter:
    return Filter(weight=np.empty(room * dim), belief=np.empty(room * dim), odds=np.empty(dim))


@kernel
def draw_independently(chain: Chain, pieces: Pieces) -> None:
    """With two states, an even drive and no gates, each cut weighs 1 whatever the states."""
    last = pieces.count - 1
    wrapping = pieces.action[2 * last + 1] if last else 0.0
    first = 1 if chain.run.held else 0  # a held chain keeps its state at τ = 0
    for piece in range(first, max(last, 1)):
        odds = math.exp(pieces.action[2 * piece + 1] + (0.0 if piece else wrapping))
        pieces.state[piece] = uniform(chain.run.rng) * (1 + odds) < 1
    pieces.state[last] = pieces.state[0]
    chain.run.work += 12 * pieces.count


@kernel
def _weigh_gate(chain: Chain, pieces: Pieces, own: Filter, piece: int) -> None:
    legs, leg, dim = chain.legs, pieces.gate[piece], pieces.dim
    op = legs.op[leg]
    for other in range(legs.start[op], legs.start[op + 1]):
        if legs.role[other] & READS:
            site = legs.site[other]
            chain.z[site] = state_before(chain.lines, site, pieces.begin[piece])
    for state in range(dim):
        chain.z[pieces.site] = state
        size = modulus(function_value(chain.tables.amplitudes, op, chain.z))
        own.weight[dim * piece + shifted(state, legs.shift[leg], dim)] *= size
    chain.run.work += 30 + 10 * dim


@kernel
def _weigh_pieces(chain: Chain, pieces: Pieces, own: Filter) -> None:
    dim = pieces.dim
    for piece in range(pieces.count):
        row, least = dim * piece, 0.0
        for state in range(dim):
            least = min(least, pieces.action[row + state])
        for state in range(dim):
            own.weight[row + state] = math.exp(least - pieces.action[row + state])
        if pieces.gate[piece] != CUT:
            _weigh_gate(chain, pieces, own, piece)
    chain.run.work += 8 * dim * pieces.count


@inline
def _inflow(
    chain: Chain, drives: Drives, pieces: Pieces, own: Filter, piece: int, state: int
) -> float:
    """Return the weight of the pieces below one that is in ``state``."""
    dim, gate = pieces.dim, pieces.gate[piece]
    if gate != CUT:
        return float(own.belief[dim * (piece - 1) + shifted(state, -chain.legs.shift[gate], dim)])
    row, total = drives.offset[pieces.site] + dim * state, 0.0
    for below in range(dim):
        total += drives.transfer[row + below] * own.belief[dim * (piece - 1) + below]
    return total


@kernel
def _filter(chain: Chain, drives: Drives, pieces: Pieces, own: Filter, start: int) -> float:
    """Fill the beliefs, and return the log of the weight of all lines with ``start`` at τ = 0."""
    dim, scale, log_scale = pieces.dim, own.weight[start], 0.0
    chain.run.work += (10 + dim * (dim + 2)) * pieces.count
    for state in range(dim):
        own.belief[state] = state == start
    for piece in range(1, pieces.count):
        row, total = dim * piece, 0.0
        for state in range(dim):
            inflow = _inflow(chain, drives, pieces, own, piece, state)
            own.belief[row + state] = inflow * own.weight[row + state]
            total += own.belief[row + state]
        if total == 0:
            return -math.inf
        for state in range(dim):
            own.belief[row + state] /= total
        if 1e-100 < total < 1e100 and 1e-100 < scale < 1e100:
            scale *= total
        else:
            scale, log_scale = total, log_scale + math.log(scale)
    return log_scale + math.log(scale) + math.log(own.belief[dim * (pieces.count - 1) + start])


@inline
def _choose(chain: Chain, own: Filter, dim: int) -> int:
    """Return a state in proportion to its odds, and never one that has none."""
    total, chosen = 0.0, 0
    for state in range(dim):
        total += own.odds[state]
    left = total * uniform(chain.run.rng)
    for state in range(dim):
        if left >= 0 and own.odds[state] > 0:
            chosen = state
        left -= own.odds[state]
    return chosen


@kernel
def _draw_start(chain: Chain, drives: Drives, pieces: Pieces, own: Filter) -> int:
    """Draw the state at τ = 0 from the terms of the trace."""
    most = -math.inf
    for state in range(pieces.dim):
        own.odds[state] = _filter(chain, drives, pieces, own, state)
        most = max(most, own.odds[state])
    for state in range(pieces.dim):
        own.odds[state] = math.exp(own.odds[state] - most)
    return _choose(chain, own, pieces.dim)


@kernel
def draw_by_filter(chain: Chain, drives: Drives, pieces: Pieces, own: Filter) -> None:
    """A held chain keeps its state at τ = 0. If every weight underflows, the line stays."""
    dim = pieces.dim
    _weigh_pieces(chain, pieces, own)
    state = pieces.state[0] if chain.run.held else _draw_start(chain, drives, pieces, own)
    if _filter(chain, drives, pieces, own, state) == -math.inf:
        return
    for piece in range(pieces.count - 1, 0, -1):
        pieces.state[piece] = state
        if pieces.gate[piece] != CUT:
            state = shifted(state, -chain.legs.shift[pieces.gate[piece]], dim)
            continue
        row = drives.offset[pieces.site] + dim * state
        for below in range(dim):
            own.odds[below] = drives.transfer[row + below] * own.belief[dim * (piece - 1) + below]
        state = _choose(chain, own, dim)
    pieces.state[0] = state
    chain.run.work += (10 + 3 * dim) * pieces.count
