"""The limit β → ∞ by sampling: raise β until what it leaves is inside the error bar.

Short runs first climb in β. They watch the energy, and the susceptibility of a random sum over the
sites, which grows as β for as long as levels under the temperature are left, whatever their cause.
Two long runs, at β/2 and β, then give the values, and a drift that bounds what is left.
"""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.registry import choose
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.driver import Solution, solve
from pmrqmc_core.form.terms import Band, Product
from pmrqmc_core.problem.measurements import Averages, Potential, Response
from pmrqmc_core.problem.problem import Operand, Problem, Question
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.quantities.two_point import TwoPoint
from pmrqmc_core.running.budget import SECOND
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.running.session import Session, Settings, seed_record
from pmrqmc_core.running.stopping import Goal
from pmrqmc_core.statistics.doubts import LOST_SIGN
from pmrqmc_core.statistics.drift import SIGMAS, Drift
from pmrqmc_core.statistics.jackknife import Estimates
from pmrqmc_core.statistics.known import AVERAGE_SIGN, MEAN_ENERGY, SPECIFIC_HEAT
from pmrqmc_core.statistics.report import Report
from pmrqmc_core.storage.archive import read_archive, write_archive

_FIRST, _COLD, _DEGENERATE, _LAST = 2.0, 16.0, 2048.0, 1e9
"""β times the usual term of H: at the start, where methods are compared, from where levels that
are still not told apart count as degenerate, and at most."""
_WEAKEST = 4.0
"""β times the weakest term of H, from which that has had its effect."""
_STEP, _THRIFT = 4, 4
"""The factor between two short runs, and how much less they may cost once they see no change."""
_GROWTH = 0.1
"""A response has grown if it has by this share, beyond its noise."""
_VAGUE, _FAINT = 0.25, 0.005
"""A response may have grown unseen if its error is over these shares of itself and of β."""
_REPEAT = 8
"""How much more sampling such a response then gets."""
_CLIMB_SHARE, _CLIMB_SECONDS, _PURSUIT = 0.35, 8.0, 8
"""Of a timeout; or the work of a short run per 20 sites, and its factor with a tolerance."""
_LONG_OVER_SHORT = 2.0
"""The least time of the two long runs, over that of a short one at the same β."""
_WARM, _FINAL = 1.2, 0.7
"""The errors of the two long runs over the tolerance. With their drift, they mostly meet it."""
_WARM_SHARE, _FINAL_SHARE = 0.25, 0.93
"""Of the time that is left, for each of them."""
_DOUBLET = 0.28
"""β times the most energy that two levels can hold above the lower one."""
_KIND = "ground state"
BRIEF, TRUSTED = Goal((math.inf, 0), None, True), Goal((math.inf, 0), None)
"""A run that ends soon after its warm-up, and one that ends once its errors can be trusted."""


class Climb(NamedTuple):
    beta: float
    obstacle: str = ""
    """Why β could not be raised as far as it should."""
    doublets: float = 0.0
    """Roughly how many two-level systems are left under the temperature."""


def scales(problem: Problem) -> tuple[float, float]:
    """Return the size of a usual term of H, and of the weakest."""
    h = problem.hamiltonian.form
    sizes = [term.bound() for term in (*h.diagonal, *h.shifting_terms)] or [1.0]
    return float(np.quantile(sizes, 0.75, method="higher")), min(sizes)


def takes_lanczos(question: Question, settings: Settings, clock: Clock) -> bool:
    if settings.method != "auto":
        return settings.method == "lanczos"
    session = Session.open(replace(settings, checkpoint=None), clock, dict)
    return choose(question, session, _COLD / scales(question.problem)[0]).is_last_resort


def solve_at_any_beta(
    problem: Problem, quantity: Quantity, betas: list[float], settings: Settings, clock: Clock
) -> Solution:
    if math.inf not in betas:
        return solve(problem, quantity, betas, settings, clock)
    question = Question(problem, quantity.measurement, quantity.operators, betas)
    if takes_lanczos(question, settings, clock):
        return solve(problem, quantity, betas, replace(settings, method="lanczos"), clock)
    if problem.baths or (isinstance(quantity.measurement, Potential) and len(betas) > 1):
        raise ValueError(
            "beta=math.inf cannot be sampled with baths, whose modes are fitted to a finite beta, "
            "nor in one run with other free energies or entropies. Give it a finite beta, or a "
            "call of its own."
        )
    return Cooling(problem, settings, clock).limit(quantity, betas)


class Cooling:
    def __init__(self, problem: Problem, settings: Settings, clock: Clock) -> None:
        self._problem, self._settings, self._clock = problem, settings, clock
        self._usual, self._weakest = scales(problem)
        self._seeds, self._runs = _lasting_seeds(settings), 0

    def run(
        self,
        quantity: Quantity,
        betas: list[float],
        goal: Goal,
        share: float = 1.0,
        chains: int = 2,
    ) -> Solution:
        """Make one of the call's runs, in a share of the time left. A brief one has ``chains``."""
        settings, self._runs, path = self._settings, self._runs + 1, self._settings.checkpoint
        if settings.goal.timeout:
            goal = goal._replace(timeout=self._clock.elapsed() + share * max(self.time_left(), 0))
        seeds = np.random.SeedSequence(
            self._seeds.entropy, spawn_key=(*self._seeds.spawn_key, self._runs)
        )
        settings = replace(settings, goal=goal, seeds=seeds, checkpoint=None)
        if goal.brief:
            settings = replace(settings, chains=chains, display=None)
            if settings.method == "walk":  # It has no response, and these runs only choose β.
                settings = replace(settings, method="worldline")
        elif path:
            name = f"{path}.run{self._runs}.beta{max(betas):g}"
            settings = replace(settings, checkpoint=Path(name))
        return solve(self._problem, quantity, betas, settings, self._clock)

    def time_left(self) -> float:
        return (self._settings.goal.timeout or math.inf) - self._clock.elapsed()

    def climb(self, least: float = 0.0) -> Climb:
        """Return a β past which short runs see no change, or the highest that is in reach."""
        beta, last, plateau = max(_FIRST / self._usual, least), None, math.inf
        probe = _probe(self._problem)
        degenerate = max(_DEGENERATE / self._usual, _WEAKEST / self._weakest)

        def stopped(obstacle: str, at: float, doublets: float = 0.0) -> Climb:
            return Climb(plateau) if plateau < math.inf else Climb(at, obstacle, doublets)

        while True:
            try:
                report, work, seconds = self._short_run(probe, beta)
            except (ValueError, TimeoutError):
                if last is None:
                    raise
                return stopped("a larger one would pass a limit", beta / _STEP)
            found = report.estimates
            if last is not None and LOST_SIGN in report.doubts():
                return stopped("a larger one has too small a sign", beta / _STEP)
            grows, cools = (True, True) if last is None else _changes(last, found, beta)
            plateau = math.inf if grows or cools else min(plateau, beta)
            if plateau < beta and beta * self._weakest >= _WEAKEST:
                return Climb(plateau)
            if grows and not cools and beta >= degenerate:
                return Climb(beta)
            # A plateau is tested further only while that is cheap.
            ahead = _STEP * (1 if math.isinf(plateau) else _THRIFT)
            if not self.affords(ahead * work, ahead * seconds):
                doublets = max(4 * found.value[-1].real / beta, 1)
                if cools:
                    beta *= self._leap(found, seconds)
                return stopped("a larger one would take too long", beta, 0 if cools else doublets)
            if beta * self._usual > _LAST:
                return stopped("the values still change", beta)
            last, beta = found, _STEP * beta

    def _short_run(self, probe: Quantity, beta: float) -> tuple[Report, int, float]:
        """Return its report, work and seconds. If its response is vague, a longer run reports."""
        before = self._clock.elapsed()
        (run,) = self.run(probe, [beta], BRIEF, _CLIMB_SHARE).runs
        work, seconds = run.ensemble.work, self._clock.elapsed() - before
        if _is_vague(run.report.estimates, beta) and self.affords(work / 2, _REPEAT * seconds):
            (run,) = self.run(probe, [beta], BRIEF, _CLIMB_SHARE, 2 * _REPEAT).runs
        return run.report, work, seconds

    def _leap(self, found: Estimates, seconds: float) -> float:
        """Return by how much more the long runs can raise β than a short run of these seconds.

        The energy still falls, so their time is better spent on a large β than on a small error.
        """
        if not self._settings.goal.timeout or found.value[AVERAGE_SIGN].real < 1:
            return 1.0
        return float(np.clip(self.time_left() / (_LONG_OVER_SHORT * seconds), 1, 2 * _STEP))

    def affords(self, work: float, seconds: float) -> bool:
        tolerance, timeout, _ = self._settings.goal
        if timeout:
            return self._clock.elapsed() + seconds < _CLIMB_SHARE * timeout
        most = (
            _CLIMB_SECONDS * max(len(self._problem.dims) / 20, 1) * (_PURSUIT if tolerance else 1)
        )
        return work < most * SECOND

    def limit(self, quantity: Quantity, betas: list[float]) -> Solution:
        climb = self.climb(4 * max(quantity.measurement.taus, default=0))
        solution, beta, left, still_moves = self._long_runs(quantity, betas, climb.beta)
        obstacle = climb.obstacle or "the values still change" * still_moves
        cold = solution.runs[betas.index(math.inf)]
        is_energy = all(x is self._problem.hamiltonian for x in quantity.operators)
        if climb.doublets and is_energy and isinstance(quantity.measurement, Averages):
            held = _DOUBLET * climb.doublets / beta
            left, obstacle = np.hypot(left, held * cold.report.watched), ""
        report = cold.report.widened(left)
        report.estimates.value[SPECIFIC_HEAT] = report.estimates.stderr[SPECIFIC_HEAT] = 0
        each = zip(solution.runs, betas, strict=True)
        runs = [cold._replace(report=report) if x == math.inf else own for own, x in each]
        return solution._replace(runs=runs, seeds=self._seeds, reached=beta, obstacle=obstacle)

    def _long_runs(
        self, quantity: Quantity, betas: list[float], beta: float
    ) -> tuple[Solution, float, Reals, bool]:
        """Return the last run, its β, what that leaves, and whether it ended on a clear drift."""
        tolerance, timeout, _ = self._settings.goal

        def goal(factor: float) -> Goal:
            return Goal(tolerance and (factor * tolerance[0], factor * tolerance[1]), None)

        warm, drift = self.run(quantity, [beta / 2], goal(_WARM), _WARM_SHARE).runs[0].report, None
        while True:
            before, finite = self._clock.elapsed(), [beta if x == math.inf else x for x in betas]
            solution = self.run(quantity, finite, goal(_FINAL), _FINAL_SHARE)
            _, ensemble, _, cold = solution.runs[betas.index(math.inf)]
            drift = Drift.between(warm.estimates, cold.estimates, drift)
            moves, left = drift.is_clear & cold.watched, drift.remainder
            is_precise = not tolerance or cold.widened(left).excess(*tolerance).max() <= 1
            is_fading = bool(tolerance) and np.all(drift.ratio[moves] < 0.5)
            if is_precise and (is_fading or not moves.any()):
                return solution, beta, left, False
            has_time = 1.5 * (self._clock.elapsed() - before) < self.time_left()
            affords = has_time if timeout else self.affords(2 * ensemble.warmup_work, 0)
            if not affords or LOST_SIGN in cold.doubts() or beta * self._usual > _LAST:
                return solution, beta, left, bool(moves.any())
            warm, beta = cold, 2 * beta


def _changes(warm: Estimates, cold: Estimates, beta: float) -> tuple[bool, bool]:
    """Return whether the probe's response may have grown, and whether the energy has fallen."""
    change, noise = (cold.value - warm.value).real, SIGMAS * np.hypot(cold.stderr, warm.stderr)
    grows = change[-1] > max(noise[-1], _GROWTH * abs(cold.value[-1]))
    return bool(grows or _is_vague(cold, beta)), bool(-change[MEAN_ENERGY] > noise[MEAN_ENERGY])


def _is_vague(found: Estimates, beta: float) -> bool:
    return bool(found.stderr[-1] > max(_VAGUE * abs(found.value[-1]), _FAINT * beta))


def _probe(problem: Problem) -> Quantity:
    """Return the susceptibility of Σ w·level/(highest level), with fixed, random weights w.

    They are complex, as two states are then far less likely to have nearly the same sum.
    """
    rng, products = np.random.default_rng(0), []
    for site, dim in enumerate(problem.dims):
        values = tuple(np.linspace(0, 1, dim) + 0j) if dim else (0j, 1 + 0j)
        weight = rng.uniform(0.5, 1.5) * np.exp(2j * np.pi * rng.random())
        if dim or not any(problem.dims):  # An uncut mode could no longer be summed exactly.
            products.append(Product(complex(weight), ((site, (Band(0, values),)),)))
    adjoint = [x._replace(coefficient=x.coefficient.conjugate()) for x in products]
    a, b = (Operand(problem.hamiltonian.terms._replace(products=x)) for x in (adjoint, products))
    return TwoPoint(Response("susceptibility"), (a, b), str)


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
