"""What the driver needs to know of a quantity."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmrqmc_core.backends.protocol import Prepared
from pmrqmc_core.problem.measurements import Averages, Measurement
from pmrqmc_core.problem.problem import Observable
from pmrqmc_core.running.sampler import Sampler
from pmrqmc_core.running.schedule import Schedule
from pmrqmc_core.statistics.jackknife import Flags, Formulas
from pmrqmc_core.statistics.ranges import Range
from pmrqmc_core.statistics.report import Request


@dataclass
class Quantity:
    """As it stands, it is the measurement's values. A subclass overrides `formulas` for others."""

    measurement: Measurement
    """It also says which changes of basis are allowed."""
    operators: tuple[Observable, ...]
    name: Callable[[int], str]
    """Of each value at one β, in messages."""
    shape: tuple[int, ...] = ()
    """Of the values at one β."""
    real: bool | Flags = True
    possible: Range = field(default_factory=Range)
    """A value outside is warned of."""
    only_if_sign_free: bool = False
    """The caller has another way to ask, which might escape a sign problem."""

    @property
    def schedule(self) -> Callable[..., Schedule]:
        return Schedule

    def formulas(self, sampler: Sampler[Any]) -> Formulas:
        """Return how the bins of a sampler become the values."""
        return sampler.formulas(np.full(int(np.prod(self.shape)), self.real))

    def request(self, sampler: Sampler[Any], prepared: Prepared) -> Request:
        with_energy = self.measurement == Averages(thermodynamics=True)
        return Request(sampler.known, self.formulas(sampler), with_energy)
