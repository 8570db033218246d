"""A stand-in for a sampler, where a formula has already given every value."""

from typing import Any

import numpy as np

from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.running.sampler import Order, Sampler, Step
from pmrqmc_core.statistics.columns import NORM, SIGN
from pmrqmc_core.statistics.known import Known
from pmrqmc_core.statistics.report import Report
from pmrqmc_core.storage.archive import Tree

UNSAMPLED: dict[str, Any] = {"rungs": 1, "round trips": 0, "dropped sweeps": 0, "acceptance": {}}
"""Diagnostics of a Markov chain, which a program may read whichever method has answered."""


class Formula(Sampler[None]):
    """``errors`` has the rounding errors of the energy, the specific heat and each value."""

    sites, monitor = 0, "mean q"

    def __init__(self, name: str, known: Known, errors: Reals) -> None:
        self.name, self.known, self.beta, self._errors = name, known, known.beta, errors

    def start(self, seed: np.random.SeedSequence, chain: int) -> None:
        return None

    def advance(self, state: None, order: Order, stop: Longs | None = None) -> Step[None]:
        bins = np.zeros((order.bins, self.columns))
        bins[:, [SIGN, NORM]] = 1
        return Step(None, bins, 0)

    def save(self, state: None) -> Tree:
        return {}

    def restore(self, tree: Tree) -> None:
        return None

    def diagnostics(self, states: list[None]) -> dict[str, Any]:
        return dict(UNSAMPLED)

    def assess(self, report: Report, states: list[None]) -> Report:
        return report.widened(np.append(0, self._errors)[: len(report.shown)])
