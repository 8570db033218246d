"""A call that makes several runs: their seeds, their files, and their shares of its time."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pmrqmc_core.cooling.connected import ConnectedPart
from pmrqmc_core.driver import Solution, solve
from pmrqmc_core.problem.problem import Observable, Problem
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.running.budget import SECOND
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.running.session import Settings, seed_record
from pmrqmc_core.running.stopping import Goal
from pmrqmc_core.storage.archive import read_archive, write_archive

BRIEF, TRUSTED = Goal((math.inf, 0), None, True), Goal((math.inf, 0), None)
"""A run that ends soon after its warm-up, and one that ends once its errors can be trusted."""
_SECONDS, _SITES, _PURSUIT = 8.0, 20, 8
"""With no timeout, a run may take this work for so many sites, or this multiple for a tolerance."""
_CLEARS = 2.0
"""A trial of tempering holds up to this multiple of its β, as slow states show on hotter rungs."""
_KIND = "ground state"


def scales(problem: Problem) -> tuple[float, float, float]:
    """Return the size of a usual term of H, of the weakest, and of the strongest."""
    h = problem.hamiltonian.form
    sizes = [term.bound() for term in (*h.diagonal, *h.shifting_terms)] or [1.0]
    return float(np.quantile(sizes, 0.75, method="higher")), min(sizes), max(sizes)


class RunSeries:
    def __init__(
        self,
        problem: Problem,
        operators: Sequence[Observable] | None,
        settings: Settings,
        clock: Clock,
    ) -> None:
        """If ``operators`` are all that is asked for, what is not joined to them is left out."""
        self.settings, self.clock, self._part = settings, clock, ConnectedPart(problem, operators)
        self.problem, self.seeds, self._runs = self._part.problem, _lasting_seeds(settings), 0
        self._untempered = 0.0
        """The largest β at which a brief run has kept no ladder of temperatures."""
        self._cleared = 0.0

    def run(
        self, quantity: Quantity, betas: list[float], goal: Goal, share: float = 1.0
    ) -> Solution:
        """Make a run of the user's operators, in a share of the time that is left."""
        own = replace(quantity, operators=self._part.operators(quantity.operators))
        return self.run_on_part(own, betas, goal, share)

    def run_on_part(
        self, quantity: Quantity, betas: list[float], goal: Goal, share: float, chains: int = 2
    ) -> Solution:
        """Do so for operators on the sites of ``self.problem``. A brief run has ``chains``."""
        settings, self._runs, path = self.settings, self._runs + 1, self.settings.checkpoint
        if settings.goal.timeout:
            goal = goal._replace(timeout=self.clock.elapsed() + share * max(self.time_left(), 0))
        key = (*self.seeds.spawn_key, self._runs)
        seeds = np.random.SeedSequence(self.seeds.entropy, spawn_key=key)
        settings = replace(settings, goal=goal, seeds=seeds, checkpoint=None, cleared=self._cleared)
        if goal.brief:
            settings = replace(settings, chains=chains, display=None)
            if settings.tempering is None and betas[0] <= self._untempered:
                settings = replace(settings, tempering=False)  # Its trial is most of such a run.
            if settings.method == "walk":  # It has no response, and these runs only choose β.
                settings = replace(settings, method="worldline")
        elif path:
            name = f"{path}.run{self._runs}.beta{max(betas):g}"
            settings = replace(settings, checkpoint=Path(name))
        solution = solve(self.problem, quantity, betas, settings, self.clock)
        run = solution.runs[0]
        if goal.brief and run.sampler.diagnostics(run.ensemble.states).get("rungs", 1) == 1:
            self._untempered = max(self._untempered, betas[0])
        states = run.ensemble.states
        if betas[0] > self._cleared and all(getattr(x, "cleared", False) for x in states):
            self._cleared = _CLEARS * betas[0]
        return solution

    def time_left(self) -> float:
        return (self.settings.goal.timeout or math.inf) - self.clock.elapsed()

    def allowance(self, pace: float = 0.0) -> float:
        """Return the work that a run may take. With a timeout, ``pace`` is the work per second."""
        tolerance, timeout, _ = self.settings.goal
        if timeout:
            return pace * max(self.time_left(), 0)
        size = max(len(self.problem.dims) / _SITES, 1)
        return _SECONDS * SECOND * size * (_PURSUIT if tolerance else 1)


def _lasting_seeds(settings: Settings) -> np.random.SeedSequence:
    """The checkpoint itself keeps only the seeds. Each long run has a file beside it."""
    seeds, path = settings.seeds or np.random.SeedSequence(), settings.checkpoint
    try:
        if path and path.exists():
            stored = json.loads(read_archive(path, _KIND)["seeds"])
            return settings.seeds or np.random.SeedSequence(**stored)
        if path:
            write_archive(path, _KIND, {"seeds": json.dumps(seed_record(seeds))})
    except (OSError, ValueError) as error:
        raise ValueError(f"checkpoint {path} cannot be used: {error} Pass another path.") from None
    return seeds
