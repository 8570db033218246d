"""The share of a correlation, of a matrix of them or of a structure factor from two diagonal parts.

One pass over the kinks takes a *frame* of the operands' values at each time that is needed. The
estimate of ⟨aᵢ(τ) bⱼ⟩ is the phase times aᵢ(t + τ) bⱼ(t), averaged over a few evenly spaced cuts t.
For a structure factor each frame is first summed with the phases of each wavevector.
"""

import numpy as np

from pmrqmc_core.backends.pmr.planning.waves import phases
from pmrqmc_core.backends.pmr.sampling.tables import term_value, touching
from pmrqmc_core.compiled.jit import Complexes, Longs, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.problem.measurements import TwoTimes

from ..assembly import Assembly, When
from ..component import Estimator, Move
from ..state.chain import Chain, record
from ..state.fourier import Fourier, build_fourier, scratch_for, transform
from ..state.grid import lags
from ..state.kinks import PERIOD, apply_op, copy_state

_MOST_CUTS = 64
"""More cost time, and are ever more alike. A power of two shares frames with even grids of τ."""
_WORK_PER_KINK = 25
"""What further cuts may cost, for each site and kink. With more, they would outweigh the moves."""
_LONG_SUM = 4
"""Operands with so many terms, on average, follow each kink, and are not summed for each frame."""
_SAME_TIME = 1 << 20
"""Lags are rounded to this many ticks, 10⁻¹² β, so that frames at equal times are taken once."""


class Frames(Struct):
    time: Longs
    """Of each frame, rising."""
    earlier: Longs
    later: Longs
    """For each cut its frame, and for each cut and τ the frame that is τ later."""
    rows: int
    columns: int
    first: int
    """The first operand that is read. For a structure factor the b suffice."""
    output: int
    """The first value that is recorded."""
    waves: int
    phase: Complexes
    fourier: Fourier


class Camera(Struct):
    frames: Frames
    now: Complexes
    term_now: Complexes
    """Empty, unless the operands are running sums."""
    cells: Complexes
    scratch: Complexes
    taken: Complexes
    """For each frame, the operands' values or their sums for each wavevector."""


class ClosedCorrelations(Estimator):
    name = "correlations"

    def applies(self, moves: list[Move]) -> bool:
        plan = self.plan
        closed = plan.pairing.closed.any() if plan.pairing else all(plan.diagonals)
        return bool(plan.problem.measurement.taus and closed)

    def install(self, assembly: Assembly) -> None:
        cuts = self._cuts(assembly.sites, assembly.chain.pace.kinks)
        frames = self.model.table(("frames", self.beta, cuts), lambda: self._frames(cuts))
        operands = frames.rows + frames.columns
        camera = Camera(
            frames=frames,
            now=np.zeros(operands, np.complex128),
            term_now=np.zeros(
                len(assembly.tables.observed.owner) * self._is_running, np.complex128
            ),
            cells=np.zeros(frames.fourier.cells, np.complex128),
            scratch=scratch_for(frames.fourier),
            taken=np.zeros(len(frames.time) * (frames.waves or operands), np.complex128),
        )
        assembly.add(When.MEASURE, _measure, camera)

    @property
    def _is_running(self) -> bool:
        return sum(map(len, self.plan.diagonals)) >= _LONG_SUM * len(self.plan.diagonals)

    def _cuts(self, sites: int, kinks: float) -> int:
        """Take no more than a line has kinks, nor than the work of a sweep makes worth while."""
        joint, torus = self.plan.problem.measurement, self.plan.pairing and self.plan.pairing.torus
        assert isinstance(joint, TwoTimes)
        frame = 5 * (
            len(self.plan.diagonals) if self._is_running else sum(map(len, self.plan.diagonals))
        )
        if joint.waves:
            frame += torus.cost if torus else joint.columns * joint.width
        work = len(joint.taus) * (frame + 2 * joint.width)
        affordable = max(_WORK_PER_KINK * (sites + kinks), 2000) / work
        cuts = min(affordable, 2 + 4 * kinks / max(sites, 1), _MOST_CUTS)
        return 1 << max(int(cuts).bit_length() - 1, 0)

    def _frames(self, cuts: int) -> Frames:
        joint, torus = self.plan.problem.measurement, self.plan.pairing and self.plan.pairing.torus
        assert isinstance(joint, TwoTimes)
        rounded = (np.array([0, *lags(self.plan, self.beta)]) + _SAME_TIME // 2) & -_SAME_TIME
        wanted = np.add.outer(np.arange(cuts) * (PERIOD // cuts), rounded) % PERIOD
        times, frame = np.unique(wanted, return_inverse=True)
        frame, waves = frame.reshape(wanted.shape).astype(np.int64), None if torus else joint.waves
        none = np.zeros(0, np.complex128)
        return Frames(
            time=times,
            earlier=frame[:, 0],
            later=frame[:, 1:],
            rows=joint.rows,
            columns=joint.columns,
            first=joint.rows if joint.waves else 0,
            output=len(self.plan.problem.averaged),
            waves=joint.width if joint.waves else 0,
            phase=self.model.table("phases", lambda: phases(waves) if waves else none),
            fourier=self.model.table("fourier", lambda: build_fourier(torus)),
        )


@inline
def _sum_waves(chain: Chain, camera: Camera, start: int) -> None:
    frames, fourier, taken = camera.frames, camera.frames.fourier, camera.taken
    if fourier.cells:
        for cell in range(fourier.cells):
            camera.cells[cell] = 0j
        for j in range(frames.columns):
            camera.cells[fourier.cell[j]] += camera.now[frames.rows + j]
        chain.run.work += transform(fourier, camera.cells, 0, camera.scratch)
        for k in range(frames.waves):
            taken[start + k] = camera.cells[fourier.output[k]]
        return
    for k in range(frames.waves):
        taken[start + k] = 0j
    for j in range(frames.columns):
        value = camera.now[frames.rows + j]
        for k in range(frames.waves):
            taken[start + k] += value * frames.phase[j * frames.waves + k]
    chain.run.work += len(frames.phase)


@kernel
def _sum_operands(chain: Chain, camera: Camera) -> None:
    frames, observed, now = camera.frames, chain.tables.observed, camera.now
    for operand in range(frames.first, len(now)):
        now[operand] = 0j
    for term in range(observed.term_start[frames.first], len(observed.owner)):
        value = term_value(observed, term, chain.z)
        now[observed.owner[term]] += value
        if len(camera.term_now):
            camera.term_now[term] = value
    chain.run.work += 4 * (len(observed.owner) - observed.term_start[frames.first])


@inline
def _follow_kink(chain: Chain, camera: Camera, op: int) -> None:
    tables, observed = chain.tables, chain.tables.observed
    for leg in range(tables.shift_start[op], tables.shift_start[op + 1]):
        first, end = touching(observed, tables.shift_site[leg])
        for entry in range(first, end):
            term = observed.touch[entry]
            value = term_value(observed, term, chain.z)
            camera.now[observed.owner[term]] += value - camera.term_now[term]
            camera.term_now[term] = value
        chain.run.work += 4 * (end - first)


@kernel
def _take_frame(chain: Chain, camera: Camera, frame: int) -> None:
    frames, now = camera.frames, camera.now
    if frame == 0 or not len(camera.term_now):
        _sum_operands(chain, camera)
    if frames.waves:
        _sum_waves(chain, camera, frame * frames.waves)
    else:
        for operand in range(len(now)):
            camera.taken[frame * len(now) + operand] = now[operand]


@inline
def _pair_frames(chain: Chain, camera: Camera, tau: int, a: int, b: int, weight: complex) -> None:
    """Record the products of the later frame a and the earlier frame b."""
    frames, taken = camera.frames, camera.taken
    rows, columns, waves = frames.rows, frames.columns, frames.waves
    for k in range(waves):
        product = taken[a * waves + k].conjugate() * taken[b * waves + k]
        record(chain, tau * waves + k, weight * product * (1 / columns))
    for i in range(0 if waves else rows):
        left = weight * taken[a * (rows + columns) + i]
        for j in range(columns if left else 0):
            right = taken[b * (rows + columns) + rows + j]
            record(chain, frames.output + (tau * rows + i) * columns + j, left * right)
    chain.run.work += 2 * (waves or rows * columns)


@Routine
def _measure(chain: Chain, camera: Camera) -> None:
    """At equal times a walk and its reverse agree, so the phase's imaginary part cancels."""
    frames, kinks, phase, k = camera.frames, chain.kinks, chain.reading.phase, 0
    copy_state(kinks, chain.z)
    for frame in range(len(frames.time)):
        while k < kinks.count and kinks.time[k] < frames.time[frame]:
            apply_op(chain.tables, kinks.op[k], chain.z)
            if len(camera.term_now):
                _follow_kink(chain, camera, kinks.op[k])
            k += 1
        _take_frame(chain, camera, frame)
    chain.run.work += 5 * k
    cuts = len(frames.earlier)
    times = len(frames.later) // cuts
    for tau in range(times):
        for cut in range(cuts):
            a, b = frames.later[cut * times + tau], frames.earlier[cut]
            weight = complex(phase.real, 0.0 if a == b else phase.imag) * (1 / cuts)
            _pair_frames(chain, camera, tau, a, b, weight)
