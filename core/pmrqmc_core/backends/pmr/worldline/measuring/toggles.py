"""A control variate for the energy: what each toggle adds to it, less the exact mean of that.

Hold all other kinks fixed, and a toggle of `toggle_tables.py` is a two-level system in a field that
changes with τ. Level 0 is the present state and level 1 its partner, so h = [[0, −|d|], [−|d|, Δ]],
where Δ is the partner's rise of D₀. Another kink weighs level 1 by the ratio of its amplitudes. The
sum over all ways to place the toggle's own kinks is Z(λ) = Tr T exp(−λ ∫ h dτ). So their number n,
less their change of ∫ D₀ dτ, has the mean Z′/Z at λ = 1. The variate is the sum of Z′/Z − n.

Level 1 is left out where |d| = 0, so no state leaves the sector.
"""

import math

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import function_value, modulus, shifted, term_value
from pmrqmc_core.compiled.jit import Ints, Longs, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine

from ..assembly import Assembly, When
from ..component import Estimator, Move
from ..state.chain import Chain
from ..state.kinks import PERIOD, TICK
from ..state.lines import state_before
from ..variates import TOGGLES, Variates, note_variate, wanted
from .toggle_tables import Toggles, find_toggles

_Matrix = tuple[float, float, float, float]
"""A 2 × 2 matrix, row by row."""


class ToggleSums(Struct):
    toggles: Toggles
    variates: Variates
    cursor: Longs
    """The position on each line of the toggle in hand."""
    z: Ints
    partner: Ints
    """The two levels, on those lines."""


class ToggleMeans(Estimator):
    name = "toggles"

    @property
    def _toggles(self) -> Toggles | None:
        return self.model.table("toggles", lambda: find_toggles(self.plan.hamiltonian))

    def applies(self, moves: list[Move]) -> bool:
        """The mean is known only for weights that are positive, and local in time."""
        if self.model.remembers or self.plan.problem.replicas or not self.plan.layout.sign_free:
            return False
        # Clusters and redraws are so fast that it would not pay beside them alone.
        return any(move.name in ("directed", "metropolis") and move.amount for move in moves)

    def install(self, assembly: Assembly) -> None:
        if not (self._toggles and (variates := wanted(assembly, TOGGLES))):
            return
        own = ToggleSums(
            toggles=self._toggles,
            variates=variates,
            cursor=np.zeros(assembly.sites, np.int64),
            z=np.zeros(assembly.sites, np.int32),
            partner=np.zeros(assembly.sites, np.int32),
        )
        assembly.add(When.MEASURE, _note_toggles, own)


@inline
def _times(a: _Matrix, b: _Matrix) -> _Matrix:
    return (
        a[0] * b[0] + a[1] * b[2],
        a[0] * b[1] + a[1] * b[3],
        a[2] * b[0] + a[3] * b[2],
        a[2] * b[1] + a[3] * b[3],
    )


@inline
def _evolve(
    m: _Matrix, slope: _Matrix, d: float, rise: float, length: float
) -> tuple[_Matrix, _Matrix]:
    """Multiply by exp(−λ h length), up to a factor, and carry the derivative in λ along."""
    half = 0.5 * abs(rise)
    omega = math.sqrt(d * d + half * half)
    decay, mixed = math.exp(-2 * omega * length), d * d / (2 * omega * (omega + half))
    low, high = 1 - mixed * (1 - decay), decay + mixed * (1 - decay)
    across = (1 - decay) * d / (2 * omega)
    step = (low, across, across, high) if rise > 0 else (high, across, across, low)
    m, slope = _times(step, m), _times(step, slope)
    more = _times((0.0, d * length, d * length, -rise * length), m)
    return m, (slope[0] + more[0], slope[1] + more[1], slope[2] + more[2], slope[3] + more[3])


@inline
def _weighed(m: _Matrix, zero: float, one: float) -> _Matrix:
    return zero * m[0], zero * m[1], one * m[2], one * m[3]


@inline
def _swapped(m: _Matrix) -> _Matrix:
    return m[2], m[3], m[0], m[1]


@inline
def _acting_op(chain: Chain, own: ToggleSums, toggle: int) -> int:
    op = own.toggles.op[toggle]
    return int(chain.tables.inverse[op] if own.z[own.toggles.pivot[toggle]] else op)


@inline
def _rise(chain: Chain, own: ToggleSums, toggle: int, op: int) -> float:
    """Fill in the partner of ``own.z`` under ``op``, and return Δ."""
    tables, toggles, rise = chain.tables, own.toggles, 0.0
    for k in range(tables.shift_start[op], tables.shift_start[op + 1]):
        site = tables.shift_site[k]
        own.partner[site] = shifted(own.z[site], tables.shift[k], tables.dims[site])
    for k in range(toggles.term_start[toggle], toggles.term_start[toggle + 1]):
        rise += term_value(tables.energy, toggles.term[k], own.partner).real
        rise -= term_value(tables.energy, toggles.term[k], own.z).real
    chain.run.work += 30 + 8 * (toggles.term_start[toggle + 1] - toggles.term_start[toggle])
    return rise


@kernel
def _kink_ratio(chain: Chain, own: ToggleSums, op: int, other: int, time: int) -> float:
    """Return the modulus of the kink ``other`` on the partner under ``op``, over that on z."""
    tables, legs = chain.tables, chain.legs
    for leg in range(legs.start[other], legs.start[other + 1]):
        chain.z[legs.site[leg]] = state_before(chain.lines, legs.site[leg], time)
    old = modulus(function_value(tables.amplitudes, other, chain.z))
    for k in range(tables.shift_start[op], tables.shift_start[op + 1]):
        chain.z[tables.shift_site[k]] = own.partner[tables.shift_site[k]]
    chain.run.work += 40
    return modulus(function_value(tables.amplitudes, other, chain.z)) / old


@inline
def _next_leg(chain: Chain, own: ToggleSums, count: int) -> tuple[int, int]:
    """Return the time of the next leg on the toggle's lines, and the first line that has it."""
    time, line = PERIOD, 0
    for k in range(count):
        later = chain.lines.time[own.cursor[k] + 1]
        time, line = (later, k) if later < time else (time, line)
    return time, line


@inline
def _step_lines(chain: Chain, own: ToggleSums, first: int, count: int, time: int) -> None:
    for k in range(count):
        at = own.cursor[k] + (chain.lines.time[own.cursor[k] + 1] == time)
        own.cursor[k], site = at, own.toggles.line[first + k]
        own.z[site] = own.partner[site] = chain.lines.state[at]
    chain.run.work += 15 + 3 * count


@kernel
def _toggle_variate(chain: Chain, own: ToggleSums, toggle: int) -> float:
    """Return Z′/Z − n. The levels change places at each of the toggle's own kinks."""
    tables, toggles, lines = chain.tables, own.toggles, chain.lines
    first, pivot = toggles.line_start[toggle], toggles.pivot[toggle]
    count = toggles.line_start[toggle + 1] - first
    for k in range(count):
        own.cursor[k] = lines.first[toggles.line[first + k]]
    m, slope, kinks, time = (1.0, 0.0, 0.0, 1.0), (0.0, 0.0, 0.0, 0.0), 0, 0
    _step_lines(chain, own, first, count, -1)
    while True:
        op, (end, line) = _acting_op(chain, own, toggle), _next_leg(chain, own, count)
        d = modulus(function_value(tables.amplitudes, op, own.z))
        ratio, other = 1.0 if d else 0.0, -1
        if d:
            length = (end - time) * (chain.run.beta * TICK)
            m, slope = _evolve(m, slope, d, _rise(chain, own, toggle, op), length)
        if d and end < PERIOD and line < tables.shift_start[op + 1] - tables.shift_start[op]:
            other = chain.legs.op[lines.leg[own.cursor[line] + 1]]
            if other == op:
                m, slope, kinks = _swapped(m), _swapped(slope), kinks + 1
            elif not toggles.flat[other]:
                ratio = _kink_ratio(chain, own, op, other, end)
        before, time = own.z[pivot], end
        if end < PERIOD:
            _step_lines(chain, own, first, count, end)
            if d and own.z[pivot] != before and tables.inverse[op] != op and other != op:
                ratio = 0.0  # This kink would not take the partner to the next one.
        scale = 1 / (m[0] + m[1] + ratio * (m[2] + m[3]))
        m, slope = _weighed(m, scale, scale * ratio), _weighed(slope, scale, scale * ratio)
        if end == PERIOD:
            return (slope[0] + slope[3]) / (m[0] + m[3]) - kinks


@Routine
def _note_toggles(chain: Chain, own: ToggleSums) -> None:
    start, total = chain.run.work, 0.0
    for toggle in range(len(own.toggles.op)):
        total += _toggle_variate(chain, own, toggle)
    note_variate(chain, own.variates, TOGGLES, total, start)
