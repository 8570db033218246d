"""The limit β → ∞ by sampling: raise β until what it leaves is inside the error bar.

Short runs first choose β. Two long runs, a warm one and a cold one, then give the values, and a
drift that bounds what is left.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.registry import choose
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.cooling.climb import LAST, Climb, climb
from pmrqmc_core.cooling.series import RunSeries, scales
from pmrqmc_core.driver import Solution, solve
from pmrqmc_core.problem.measurements import Averages, Potential, TwoTimes
from pmrqmc_core.problem.problem import Problem, Question
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.running.session import Session, Settings
from pmrqmc_core.running.stopping import Goal
from pmrqmc_core.statistics.doubts import LOST_SIGN
from pmrqmc_core.statistics.drift import Drift
from pmrqmc_core.statistics.known import SPECIFIC_HEAT

_COLD = 16.0
"""β times the usual term of H, at which the methods are compared."""
_WIDEST_STEP = 4
"""Of β between the long runs. The wider it is, the less precise the warm run need be."""
_COLD_SHARE = 0.95
"""Of the time that is left. The rest is for the analysis."""


class Route(NamedTuple):
    """What the method that would answer a question can do."""

    lanczos: bool = False
    projection: bool = False
    wick: bool = False


def route(question: Question, settings: Settings, clock: Clock) -> Route:
    if settings.method not in ("auto", "determinant"):
        return Route(lanczos=settings.method == "lanczos")
    session = Session.open(replace(settings, checkpoint=None), clock, dict)
    offer = choose(question, session, _COLD / scales(question.problem)[0])
    return Route(
        offer.is_last_resort, offer.projects and question.betas == [math.inf], offer.uses_wick
    )


def solve_at_any_beta(
    problem: Problem, quantity: Quantity, betas: list[float], settings: Settings, clock: Clock
) -> Solution:
    if math.inf not in betas:
        return solve(problem, quantity, betas, settings, clock)
    asked = quantity.measurement
    way = route(Question(problem, asked, quantity.operators, betas), settings, clock)
    if way.lanczos:
        return solve(problem, quantity, betas, replace(settings, method="lanczos"), clock)
    if problem.baths or (isinstance(asked, Potential) and len(betas) > 1):
        raise ValueError(
            "beta=math.inf cannot be sampled with baths, whose modes are fitted to a finite beta, "
            "nor in one run with other free energies or entropies. Give it a finite beta, or a "
            "call of its own."
        )
    if way.projection:
        problem, settings = (
            replace(problem, projected=True),
            replace(settings, method="determinant"),
        )
    only_operators = asked == Averages() or isinstance(asked, TwoTimes)
    operators = quantity.operators if only_operators and not way.projection else None
    is_energy = isinstance(asked, Averages) and all(
        x is problem.hamiltonian for x in quantity.operators
    )
    return _limit(RunSeries(problem, operators, settings, clock), quantity, betas, is_energy)


def _limit(series: RunSeries, quantity: Quantity, betas: list[float], is_energy: bool) -> Solution:
    # Other operators than H stand only β/4 from a trial state.
    margin = 4 if series.problem.projected and not is_energy else 1
    reached = climb(series, 4 * max(quantity.measurement.taus, default=0), margin, is_energy)
    solution, beta, left, still_moves = _long_runs(series, quantity, betas, reached, is_energy)
    obstacle = reached.obstacle or "the values still change" * still_moves
    cold = solution.runs[betas.index(math.inf)]
    if reached.held and is_energy:
        left, obstacle = np.hypot(left, reached.held / beta * cold.report.watched), ""
    report = cold.report.widened(left)
    report.estimates.value[SPECIFIC_HEAT] = report.estimates.stderr[SPECIFIC_HEAT] = 0
    each = zip(solution.runs, betas, strict=True)
    runs = [cold._replace(report=report) if x == math.inf else own for own, x in each]
    return solution._replace(runs=runs, seeds=series.seeds, reached=beta, obstacle=obstacle)


def _long_runs(
    series: RunSeries, quantity: Quantity, betas: list[float], reached: Climb, is_energy: bool
) -> tuple[Solution, float, Reals, bool]:
    """Return the last run, its β, what that leaves, and whether it ended on a clear drift."""
    (tolerance, timeout, _), clock = series.settings.goal, series.clock
    beta, step = reached.colder * reached.beta, min(2 * reached.colder, _WIDEST_STEP)

    def goal(factor: float) -> Goal:
        return Goal(tolerance and (factor * tolerance[0], factor * tolerance[1]), None)

    # With these errors and the drift's noise, the result mostly meets the tolerance.
    warm_goal, cold_goal = goal(0.6 * step), goal(1 - 1.2 / step**2)
    warm, drift = series.run(quantity, [beta / step], warm_goal, step**-2).runs[0].report, None
    while True:
        before, finite = clock.elapsed(), [beta if x == math.inf else x for x in betas]
        solution = series.run(quantity, finite, cold_goal, _COLD_SHARE)
        _, ensemble, _, cold = solution.runs[betas.index(math.inf)]
        drift = Drift.between(warm.estimates, cold.estimates, step, is_energy, drift)
        moves, left = drift.is_clear & cold.watched, drift.remainder
        is_precise = not tolerance or cold.widened(left).excess(*tolerance).max() <= 1
        is_settled = not moves.any() or (bool(tolerance) and np.all(drift.ratio[moves] < 1 / step))
        if is_precise and is_settled:
            return solution, beta, left, False
        if timeout:
            affords = 1.5 * (clock.elapsed() - before) < series.time_left()
        else:
            affords = step * ensemble.warmup_work < series.allowance()
        if not affords or LOST_SIGN in cold.doubts() or beta * scales(series.problem)[0] > LAST:
            return solution, beta, left, bool(np.any(drift.ratio[moves] >= 1 / step))
        warm, beta = cold, step * beta
