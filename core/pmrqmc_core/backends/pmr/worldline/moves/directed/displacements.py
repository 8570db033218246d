"""A structure factor from the directed worm: count its ends by displacement, then transform."""

import numpy as np

from pmrqmc_core.compiled.jit import Bytes, Complexes, Struct, inline
from pmrqmc_core.compiled.program import Routine

from ...assembly import Assembly, When
from ...model import Model
from ...state.chain import Chain, record
from ...state.fourier import Fourier, build_fourier, cell_between, scratch_for, transform


class Displacements(Struct):
    fourier: Fourier
    sums: Complexes
    """For each τ and cell, the estimates of this sweep. It is empty unless an FFT serves."""
    filled: Bytes
    scratch: Complexes


def make_displacements(model: Model, assembly: Assembly, measures: bool) -> Displacements:
    plan = model.plan
    torus = plan.pairing and plan.pairing.torus
    fourier = model.table("fourier", lambda: build_fourier(torus))
    times = len(plan.problem.measurement.taus) if torus and measures else 0
    own = Displacements(
        fourier=fourier,
        sums=np.zeros(times * fourier.cells, np.complex128),
        filled=np.zeros(times, np.uint8),
        scratch=scratch_for(fourier),
    )
    if times:
        assembly.add(When.MEASURE, _record_waves, own)
    return own


@inline
def add_displacement(own: Displacements, tau: int, i: int, j: int, estimate: complex) -> None:
    own.sums[tau * own.fourier.cells + cell_between(own.fourier, i, j)] += estimate
    own.filled[tau] = 1


@Routine
def _record_waves(chain: Chain, own: Displacements) -> None:
    fourier, waves = own.fourier, len(own.fourier.output)
    for tau in range(len(own.filled)):
        if own.filled[tau]:
            own.filled[tau], first = 0, tau * fourier.cells
            chain.run.work += transform(fourier, own.sums, first, own.scratch) + 2 * waves
            for k in range(waves):
                total = own.sums[first + fourier.output[k]]
                record(chain, tau * waves + k, total * (1 / len(fourier.cell)))
            for cell in range(first, first + fourier.cells):
                own.sums[cell] = 0j
