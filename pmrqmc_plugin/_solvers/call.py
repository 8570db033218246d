"""What every solver does: read the shared arguments, run the driver, warn, and shape the values."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pmrqmc_adapters import Operator, as_operator
from pmrqmc_core.cooling.limit import solve_at_any_beta
from pmrqmc_core.deadline import deadline
from pmrqmc_core.driver import Solution
from pmrqmc_core.problem.measurements import Potential
from pmrqmc_core.problem.problem import Operand, Problem
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.running.stopping import Goal
from pmrqmc_core.statistics.covariance import influences
from pmrqmc_plugin._arguments.problem import make_problem
from pmrqmc_plugin._arguments.settings import Keywords, read_betas, read_settings
from pmrqmc_plugin._messages.warnings import warn_about, warn_if_impossible
from pmrqmc_plugin._values import Scatter, sampled


@contextlib.contextmanager
def calling(H: Any, beta: Any, keywords: Keywords) -> Iterator["Call"]:
    """Hold a solver to its ``timeout`` from its first line."""
    call = Call(beta, keywords)
    with deadline(call.clock.elapsed, call.settings.goal.timeout):
        call.hamiltonian = as_operator(H, "H")
        yield call


class Call:
    hamiltonian: Operator
    problem: Problem

    def __init__(self, beta: Any, keywords: Keywords) -> None:
        self.clock = Clock()
        self.settings, self.betas = read_settings(keywords), read_betas(beta)
        self.warnings: list[str] = []

    def convert(self, operators: Sequence[Operator]) -> tuple[Operand, ...]:
        """Make the problem, on the sites that H and these operators name."""
        self.problem, operands = make_problem(
            self.hamiltonian, operators, self.betas, self.settings
        )
        return operands

    def run(self, quantity: Quantity, runs: int = 1) -> Solution:
        """The call's timeout and tolerance are shared among so many ``runs``."""
        betas, settings = self.betas.ravel().tolist(), replace(self.settings, goal=self.goal(runs))
        solution = solve_at_any_beta(self.problem, quantity, betas, settings, self.clock)
        name = quantity.name
        if isinstance(quantity.measurement, Potential) and len(solution.runs) > 1:
            coldest = quantity.name(int(self.betas.argmax()))  # Each run then has one β.
            name = lambda _: coldest  # noqa: E731
        self.warnings = warn_about(solution, settings.goal.tolerance, name)
        return solution

    def goal(self, runs: int) -> Goal:
        tolerance, timeout, brief = self.settings.goal
        each = tolerance and (tolerance[0] / runs**0.5, tolerance[1] / runs**0.5)
        return Goal(each, timeout and timeout / runs, brief)

    def answer(self, quantity: Quantity) -> Any:
        """Return the quantity at all temperatures, with its errors and their covariance."""
        runs, prepared, *_ = self.run(quantity)
        reports = [run.report for run in runs]
        shape, tables = self.betas.shape + quantity.shape, list(map(influences, reports))
        values = np.reshape([report.requested.value for report in reports], shape)
        errors = np.reshape([report.requested.stderr for report in reports], shape)
        tables = [np.concatenate(tables)] if prepared.joint else tables  # One run served every β.
        if not np.all(quantity.real):
            return sampled(values, errors, Scatter.of(tables, shape))
        value = sampled(values.real.copy(), errors, Scatter.of(tables, shape))
        warn_if_impossible(quantity.name(0), value, quantity.possible)
        return value
