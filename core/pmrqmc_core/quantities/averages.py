"""Averages of operators, and with them the energy and the specific heat."""

from typing import Any

from pmrqmc_core.backends.protocol import Prepared
from pmrqmc_core.problem.measurements import Averages
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.running.sampler import Sampler
from pmrqmc_core.statistics.report import Request


class ThermalAverages(Quantity):
    def request(self, sampler: Sampler[Any], prepared: Prepared) -> Request:
        with_energy = self.measurement == Averages(thermodynamics=True)
        return Request(sampler.known, self.formulas(sampler), with_energy)
