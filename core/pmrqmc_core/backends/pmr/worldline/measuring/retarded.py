"""What integrated modes add to the energy and its square, apart from their own free energy.

With times in units of β, H gains −∂gain/∂β, and the estimator of H² also gains ∂²gain/∂β². An
external bath is no part of H. It gives neither, and its tilt is taken back out of D₀.
"""

from pmrqmc_core.compiled.program import Routine

from ..assembly import Assembly, When
from ..component import Estimator, Move
from ..memory.filters import Filters, closed_gain, empty_filters
from ..state.chain import Chain


class RetardedEnergy(Estimator):
    name = "retarded energy"

    def applies(self, moves: list[Move]) -> bool:
        return self.model.remembers

    def install(self, assembly: Assembly) -> None:
        assembly.add(When.ENERGY, _read, empty_filters(self.model.baths, with_external=False))


@Routine
def _read(chain: Chain, filters: Filters) -> None:
    _, slope, curvature = closed_gain(chain, filters, chain.run.beta)
    baths, energy = filters.baths, -slope / filters.beta
    for bath in range(len(baths.tilt)):
        if baths.external[bath]:
            energy -= baths.tilt[bath] * filters.mean[bath]
    chain.reading.retarded, chain.reading.curvature = energy, curvature / filters.beta**2
