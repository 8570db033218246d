"""The exact average of D₀ over τ, where most pairs of sites are coupled.

Each kink adds one row of a dense matrix to the fields on all sites, in vector instructions.
"""

from pmrqmc_core.backends.pmr.sampling.tables import Functions
from pmrqmc_core.compiled.jit import Reals, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine

from ..state.averaging import time_average
from ..state.chain import Chain
from ..state.kinks import TICK, copy_state


class DenseEnergy(Struct):
    coupling: Reals
    """The matrix J, row by row."""
    rest: Functions
    """D₀ less Σ J·z·z′."""
    field: Reals
    now: Reals
    """Scratch space: Σ J·z′ for each site, and the value of each term of ``rest``."""


@inline
def _add_row(own: DenseEnergy, site: int, change: float) -> None:
    field, coupling, row = own.field, own.coupling, site * len(own.field)
    for other in range(len(field)):
        field[other] += change * coupling[row + other]


@kernel
def _average_pairs(chain: Chain, own: DenseEnergy) -> float:
    tables, kinks, z, total = chain.tables, chain.kinks, chain.z, 0.0
    copy_state(kinks, z)
    for site in range(len(z)):
        own.field[site] = 0.0
    for site in range(len(z)):
        if z[site] and tables.dims[site] == 2:
            total += z[site] * own.field[site]
            _add_row(own, site, float(z[site]))
    for k in range(kinks.count):
        for leg in range(tables.shift_start[kinks.op[k]], tables.shift_start[kinks.op[k] + 1]):
            site = tables.shift_site[leg]
            if tables.dims[site] == 2:
                change, z[site] = 1.0 - 2 * z[site], 1 - z[site]
                total += change * own.field[site] * (1 - kinks.time[k] * TICK)
                _add_row(own, site, change)
    chain.run.work += (len(z) + kinks.count) * (10 + len(z) // 4)
    return total


@Routine
def find_dense_energy(chain: Chain, own: DenseEnergy) -> None:
    chain.reading.diagonal = time_average(chain, own.rest, own.now) + _average_pairs(chain, own)
