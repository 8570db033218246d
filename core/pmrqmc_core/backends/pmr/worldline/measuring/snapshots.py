"""The values of diagonal operands at τ = 0, once in every so many sweeps.

Each is recorded times that spacing. So a bin of as many sweeps holds one snapshot, and no mean.
"""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.state import State
from pmrqmc_core.backends.pmr.sampling.tables import function_value
from pmrqmc_core.compiled.jit import Struct
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.problem.measurements import Snapshots

from ..assembly import Assembly, When
from ..component import Estimator, Move
from ..state.chain import Chain, record


class Shutter(Struct):
    spacing: int = 1
    waited: int = 0


class Snapshot(Estimator):
    name = "snapshots"

    def applies(self, moves: list[Move]) -> bool:
        return isinstance(self.plan.problem.measurement, Snapshots)

    def install(self, assembly: Assembly) -> None:
        assembly.add(When.MEASURE, _measure, assembly.tuning(self.name, Shutter))


def with_spacing(state: State, spacing: int) -> State:
    """Return a chain whose next snapshot is so many sweeps away, as is each after it."""
    shutter = {"spacing": np.array(spacing), "waited": np.array(0)}
    return state._replace(tuning=state.tuning | {Snapshot.name: shutter})


@Routine
def _measure(chain: Chain, shutter: Shutter) -> None:
    observed = chain.tables.observed
    shutter.waited += 1
    if shutter.waited == shutter.spacing:
        shutter.waited = 0
        for value in range(len(observed.term_start) - 1):
            record(chain, value, function_value(observed, value, chain.kinks.z) * shutter.spacing)
        chain.run.work += 8 * len(observed.owner)
