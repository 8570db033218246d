"""The winding of a closed configuration, for the stiffness.

A twist φ multiplies a walk's weight by e^(iφW), where W sums the steps Δ of its kinks, each taken
into ±period/2. The steps themselves sum to 0, so W is minus the period times the sum of Δ/period,
rounded. Then d²F/dφ² = (⟨W²⟩ − ⟨W⟩²)/β, in which ⟨W⟩ is imaginary.
"""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import shifted, term_value, touching
from pmrqmc_core.compiled.jit import Bytes, Struct, inline
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.problem.measurements import Twist

from ..assembly import Assembly, When
from ..component import Estimator, Move
from ..state.chain import Chain, record
from ..state.kinks import apply_op, copy_state


class Boundary(Struct):
    period: float
    wraps: Bytes
    """For each permutation of H, whether it can step across the boundary."""


class Windings(Estimator):
    name = "stiffness"

    def applies(self, moves: list[Move]) -> bool:
        return bool(self.plan.wrapping)

    def install(self, assembly: Assembly) -> None:
        assembly.add(When.MEASURE, _measure, self.model.table("boundary", self._boundary))

    def _boundary(self) -> Boundary:
        assert isinstance(self.plan.problem.measurement, Twist)
        wraps = np.zeros(len(self.plan.hamiltonian.permutations), np.uint8)
        wraps[list(self.plan.wrapping)] = 1
        return Boundary(period=self.plan.problem.measurement.period, wraps=wraps)


@inline
def _step(chain: Chain, op: int) -> float:
    """Apply an op site by site, and return the change of the position."""
    tables, position, z, step = chain.tables, chain.tables.observed, chain.z, 0.0
    for leg in range(tables.shift_start[op], tables.shift_start[op + 1]):
        site = tables.shift_site[leg]
        first, end = touching(position, site)
        for entry in range(first, end):
            step -= term_value(position, position.touch[entry], z).real
        z[site] = shifted(z[site], tables.shift[leg], tables.dims[site])
        for entry in range(first, end):
            step += term_value(position, position.touch[entry], z).real
        chain.run.work += 8 * (end - first)
    return step


@Routine
def _measure(chain: Chain, boundary: Boundary) -> None:
    kinks, phase, turns = chain.kinks, chain.reading.phase, 0.0
    copy_state(kinks, chain.z)
    for k in range(kinks.count):
        if boundary.wraps[kinks.op[k]]:
            turns -= np.rint(_step(chain, kinks.op[k]) / boundary.period)
        else:
            apply_op(chain.tables, kinks.op[k], chain.z)
    winding = turns * boundary.period
    record(chain, 0, complex(phase.real * winding * winding, phase.imag * winding))
    chain.run.work += 5 * kinks.count + len(chain.z)
