"""The sign, the energy and its square.

With Ē the average of D₀ over τ and q kinks, H is estimated by Ē − q/β and H² by the square of that
minus q/β². `measuring/retarded.py` has the terms of integrated modes.
"""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import build_functions
from pmrqmc_core.compiled.jit import Reals, Struct
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.statistics.columns import ENERGY, ENERGY_SQUARED, MONITOR, NORM, SIGN

from ..assembly import Assembly, When
from ..component import Estimator, Move
from ..state.averaging import time_average
from ..state.chain import Chain
from ..state.dense_pairs import DensePairs, without_couplings
from ..state.kinks import walk_phase
from .dense_energy import DenseEnergy, find_dense_energy


class TermEnergies(Struct):
    now: Reals
    updated: bool
    """The moves keep Ē up to date, so it is found only once in a bin, to shed rounding errors."""
    row: int = -1


class Weighing(Struct):
    real: bool
    origin: float


class DiagonalEnergy(Estimator):
    name = "diagonal energy"
    _updated = False

    @property
    def _quantum(self) -> bool:
        """Classical energies must repeat exactly, or a frozen chain would seem to move."""
        return bool(self.plan.hamiltonian.permutations)

    def applies(self, moves: list[Move]) -> bool:
        self._updated = self._quantum and all(move.updates_diagonal for move in moves)
        return not any(move.finds_diagonal for move in moves)

    def install(self, assembly: Assembly) -> None:
        if self._quantum and not self._updated and (dense := self.model.dense_pairs):
            assembly.add(When.DIAGONAL, find_dense_energy, self._dense(dense, assembly))
            return
        terms = TermEnergies(now=np.zeros(len(assembly.tables.energy.owner)), updated=self._updated)
        assembly.add(When.DIAGONAL, _find_diagonal, terms)

    def _dense(self, dense: DensePairs, assembly: Assembly) -> DenseEnergy:
        form, sites, levels = self.plan.hamiltonian, assembly.sites, assembly.state.levels
        rest = self.model.table(
            ("uncoupled energy", levels),
            lambda: build_functions([without_couplings(form, dense.pairs).diagonal], sites, levels),
        )
        field, now = np.empty(sites), np.empty(len(rest.owner))
        return DenseEnergy(coupling=dense.coupling.ravel(), rest=rest, field=field, now=now)


class Energy(Estimator):
    name = "energy"

    def applies(self, moves: list[Move]) -> bool:
        return True

    def install(self, assembly: Assembly) -> None:
        real, origin = self.plan.problem.weights == "real", self.plan.energy_origin
        assembly.add(When.ENERGY, _measure, Weighing(real=real, origin=origin))


@Routine
def _find_diagonal(chain: Chain, terms: TermEnergies) -> None:
    if not terms.updated or terms.row != chain.run.row:
        terms.row = chain.run.row
        chain.reading.diagonal = time_average(chain, chain.tables.energy, terms.now)


@Routine
def _measure(chain: Chain, weighing: Weighing) -> None:
    """Walks have weight |w|, so the sign under |Re w| is ⟨cos⟩/⟨|cos|⟩."""
    bins, row, q, reading = chain.run.bins, chain.run.row, chain.kinks.count, chain.reading
    reading.phase = walk_phase(chain.tables, chain.kinks, chain.z)
    sign, rate = reading.phase.real, q / chain.run.beta if q else 0.0
    energy = reading.energy = reading.diagonal - weighing.origin + reading.retarded - rate
    reading.subtracted = 0.0
    curvature = reading.curvature - (rate / chain.run.beta if q else 0.0)
    bins[row + SIGN] += sign
    bins[row + NORM] += abs(sign) if weighing.real else 1.0
    bins[row + ENERGY] += sign * energy
    bins[row + ENERGY_SQUARED] += sign * (energy * energy + curvature)
    bins[row + MONITOR] += q
    chain.run.work += 40
