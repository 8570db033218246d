"""The gap above the ground states."""

import math
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from pmrqmc_adapters import Operator, as_operator, spreading
from pmrqmc_core.cooling.climb import climb
from pmrqmc_core.cooling.limit import route
from pmrqmc_core.cooling.series import BRIEF, TRUSTED, RunSeries, scales
from pmrqmc_core.driver import Solution
from pmrqmc_core.problem.measurements import LowestLine
from pmrqmc_core.problem.problem import Question
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.running.budget import SECOND
from pmrqmc_core.running.stopping import Goal
from pmrqmc_core.statistics.covariance import influences, noise_draws
from pmrqmc_core.statistics.gaps import Gap, lowest_line
from pmrqmc_core.statistics.spectra import Data
from pmrqmc_core.statistics.variational import Mode, slowest_mode
from pmrqmc_plugin._arguments.problem import is_real
from pmrqmc_plugin._arguments.settings import Keywords
from pmrqmc_plugin._messages.warnings import MISSED, warn, warn_about, warn_of_obstacle
from pmrqmc_plugin._solvers.call import Call, calling
from pmrqmc_plugin._studies.decays import Decays
from pmrqmc_plugin._values import sampled

_TIMES, _DECAYS, _BETA_OVER_TAU = 20, 5.0, 4.0
"""G is measured at so many times, over so many decay lengths. With a smaller β over the last time,
the decay from the other end would show."""
_FINEST = 0.02
"""Of the usual term of H, the least scale that is resolved, unless the climb found a finer one.
With less, noise in a short run could ask for a β whose sweeps take too long."""
_HIGHEST = 16
"""Times the largest term of H: the most that a guess may reach, if only τ = 0 shows a signal."""
_MOST_GUESSES, _MOST_MATRICES, _MOST_RUNS = 8, 3, 6
_LEAST_GAIN, _MOST_GAIN, _LONGEST = 1.5, 6.0, 86400 * SECOND
"""By how much a run improves on the errors of the last, and the work past which none is begun."""
_MOST_OPERATORS, _MATRIX_TIMES = 12, (0.1, 0.8)
"""Of a correlation matrix: its rows, and its two τ in decay lengths. At later ones the faster modes
are noisy, and at earlier ones they may stand in the wrong order."""
_MATRIX_SHARES = 0.2, 0.6
"""Of the time that is left: for the first matrix, and for a second if that one was unclear."""
_UNRESOLVED = 0.1
"""A gap whose error is a larger share of the spacing of lines has not been told from others."""


def excitation_gap(op: Any, H: Any, **settings: Unpack[Keywords]) -> Any:
    """Return E − E₀ for the lowest state above the ground states that ``op`` reaches from them.

    ``op`` may leave the ``sector``, as for a charge gap, which can then be negative. A sampler fits
    the decay of ⟨op†(τ) op⟩. On a large lattice, choose an ``op`` of the right momentum: a faint
    line cannot be seen, and the edge of a band only roughly. The settings are those of
    `thermal_expect`, without ``baths``.

    Returns
    -------
    A ``float`` with ``.stderr``.

    Examples
    --------
    >>> import qutip, pmrqmc_plugin as pmr
    >>> gap = pmr.excitation_gap(qutip.sigmaz(), qutip.sigmax(), target_tol=0.05, seeds=1)
    >>> abs(gap - 2) < 4 * gap.stderr
    True
    """
    with calling(H, math.inf, settings) as call:
        if call.settings.baths:
            raise ValueError("a system in baths has no gap of its own. Leave baths out.")
        operator = as_operator(op, "op")
        operator -= call.convert([operator])[0].form.constant  # It would add nothing but noise.
        decays = Decays(call, [operator])
        question = Question(call.problem, LowestLine(), decays.operands, [math.inf])
        if route(question, call.settings, call.clock).lanczos:
            call.settings = replace(call.settings, method="lanczos")
            return call.answer(Quantity(LowestLine(), decays.operands, lambda _: "the gap"))
        return _Search(call, operator, decays).gap()


class _Search:
    def __init__(self, call: Call, operator: Operator, decays: Decays) -> None:
        self._call, self._operator = call, operator
        self._decays, self._constant = decays, not decays.leaves[0]
        self._series = RunSeries(call.problem, decays.operands, call.settings, call.clock)
        self._usual, _, self._strongest = scales(self._series.problem)
        self._climb = climb(self._series)

    def gap(self) -> Any:
        tolerance, timeout, _ = self._call.settings.goal
        guess, spread = self._single_out(self._guess(self._usual))
        goal = TRUSTED if tolerance else Goal(None, None)
        for attempt in range(_MOST_RUNS):
            before, share = self._call.clock.elapsed(), 0.1 if tolerance and not attempt else 0.95
            data, solution = self._measure(guess, goal, share)
            found = lowest_line(data, guess, self._scale(guess), self._constant, spread)
            gap, error = found.value, math.hypot(found.noise, found.bias)
            wanted = tolerance[0] + tolerance[1] * abs(gap) if tolerance else math.inf
            seconds, left = self._call.clock.elapsed() - before, self._series.time_left()
            doubts = solution.runs[0].report.doubts()
            work = solution.runs[0].ensemble.work
            if (doubts and not timeout) or left < 1.5 * seconds:
                break
            gain = max((1.1 * error / wanted) ** 2, 2)  # The bias falls as the root of the noise.
            if error <= wanted and not doubts:
                gain = 0 if self._is_told_apart(found) else self._affordable_gain(work)
            if not gain or (not timeout and gain**2 * work > _LONGEST):
                break
            # One more run takes all the time that is left, if two would not fit in it.
            gain = gain if timeout and 2 * _MOST_GAIN**4 * seconds > left else min(gain, _MOST_GAIN)
            guess = gap if found.is_resolved and found.noise < self._scale(guess) / 10 else guess
            goal = Goal((np.sqrt(np.diag(data.covariance)).max() / gain, 0), None)
        warn_about(solution, None, self._decays.quantity(data.taus).name)
        warn_of_obstacle(solution.runs[0].sampler.beta, self._climb.obstacle)
        self._warn(found, error / wanted, bool(timeout))
        return sampled(gap, error)

    def _single_out(self, guess: float) -> tuple[float, float]:
        """Go on with the slowest part of the operator, if its terms make few independent waves.

        Return a new guess, and how wide a band that part may still hold.
        """
        waves = spreading(self._operator, self._call.hamiltonian, _MOST_OPERATORS)
        if waves is None or len(waves) == 1:
            return guess, 0.0 if waves else math.inf
        goal, (share, more), mode = Goal(None, None), _MATRIX_SHARES, None
        for _ in range(_MOST_MATRICES):
            found, error, work = self._slowest_mode(waves, guess, goal, share)
            mode = found or mode
            if found and self._constant and max(found.gap, self._scale(found.gap)) < guess / 3:
                guess = max(found.gap, guess / 8)
            elif self._stands_apart(found) or share == more:
                break
            elif self._call.settings.goal.timeout:
                share = more
            elif gain := self._affordable_gain(work):
                goal = Goal((error / gain, 0), None)
            else:
                break
        if not mode:
            return guess, math.inf
        if mode.skipped:
            warn(
                "the terms of op reach a lower level when they have other weights, and op itself "
                "may reach it too faintly to be seen. Sample for longer, or change the weights."
            )
        weights = mode.weights / np.linalg.norm(mode.weights)
        if is_real(self._call.problem, self._decays.operands):
            weights = weights.real
        first, *rest = (x * wave for x, wave in zip(weights.tolist(), waves, strict=True))
        self._decays = Decays(self._call, [sum(rest, first)])
        return (max(mode.gap, guess / 8) if self._constant else mode.gap), mode.spread

    def _slowest_mode(
        self, waves: list[Operator], guess: float, goal: Goal, share: float
    ) -> tuple[Mode | None, float, float]:
        """Measure the waves' correlation matrix. Return its largest error and its work too."""
        length, beta = self._lengths(guess)
        taus = np.append(length * np.array(_MATRIX_TIMES), [beta / 2] * self._constant)
        quantity = replace(Decays(self._call, waves).quantity(taus), real=False)
        run = self._series.run(quantity, [beta], goal, share).runs[0]
        found, shape = run.report.requested, quantity.shape
        if run.report.doubts() or not np.isfinite([found.value, found.stderr]).all():
            return None, math.inf, math.inf
        values = found.value.reshape(shape)
        draws = noise_draws(influences(run.report), found.stderr).reshape(-1, *shape)
        if self._constant:
            values, draws = values[:2] - values[2], draws[:, :2] - draws[:, 2:]
        mode = slowest_mode(values, draws, taus[1] - taus[0])
        return mode, found.stderr.max(), run.ensemble.work

    def _affordable_gain(self, work: float) -> float:
        """Return by how much one more run may lower the errors, or 0 if it is not worth it."""
        if self._call.settings.goal.timeout:  # The run has its share of the time already.
            return 0.0
        gain = min(math.sqrt(self._series.allowance() / max(work, 1)), _MOST_GAIN)
        return gain if gain > _LEAST_GAIN else 0.0

    def _stands_apart(self, mode: Mode | None) -> bool:
        return bool(mode and not mode.skipped and mode.spread < _UNRESOLVED * self._scale(mode.gap))

    def _is_told_apart(self, found: Gap) -> bool:
        return found.is_resolved and found.noise <= _UNRESOLVED * self._scale(found.value)

    def _warn(self, found: Gap, excess: float, timed: bool) -> None:
        if not self._is_told_apart(found):
            warn(
                "the lowest line could not be told from those above it, so the gap may be lower "
                "than its error bar allows. Sample for longer, or choose an op with more of its "
                "weight in that state, such as one of a single momentum."
            )
        elif excess > 1:
            mend = "Raise timeout, or loosen" if timed else "Loosen"
            warn(f"{MISSED}: the gap's error is {excess:.3g} times it. {mend} it.")

    def _scale(self, gap: float) -> float:
        """Outside the sector, a chemical potential can put the gap anywhere."""
        least = 0.0 if self._constant else min(8 / self._climb.beta, self._usual)
        least = max(least, min(_FINEST * self._usual, 5 / self._climb.beta))
        return max(min(abs(gap), 2 * self._usual), least)

    def _lengths(self, gap: float) -> tuple[float, float]:
        """Return the decay length in τ, and a β that leaves the ground state after some of them."""
        length = 1 / max(abs(gap), self._scale(gap))
        last = _DECAYS * length
        return length, max(_BETA_OVER_TAU * last, self._climb.beta / 2 + last)

    def _measure(self, gap: float, goal: Goal, share: float) -> tuple[Data, Solution]:
        """A last time of β/2 shows what the ground states themselves keep."""
        length, beta = self._lengths(gap)
        taus = _DECAYS * length * np.linspace(0, 1, _TIMES) ** 1.3
        taus = np.append(taus, [beta / 2] * self._constant)
        solution = self._series.run(self._decays.quantity(taus), [beta], goal, share)
        return self._decays.data(solution, taus)[0], solution

    def _guess(self, gap: float) -> float:
        """Return the latest slope of ln G that short runs can measure, starting from a guess."""
        for _ in range(_MOST_GUESSES):
            data, solution = self._measure(gap, BRIEF, 0.1)
            taus, values, errors = data.taus, data.values, np.diag(data.covariance)
            if self._constant:
                errors = errors + errors[-1] - 2 * data.covariance[-1]
                taus, values, errors = taus[:-1], (values - values[-1])[:-1], errors[:-1]
            clear = values > 8 * np.sqrt(np.abs(errors)) + 1e-9 * np.abs(data.values).max()
            end = int(np.argmin(np.append(clear, False))) - 1
            slope = 8 * gap
            if end > 0:
                slope = math.log(values[end // 2] / values[end]) / (taus[end] - taus[end // 2])
            elif end < 0:
                if not errors.any():
                    raise ValueError(
                        "op leads from the ground states to no other state, so it has no gap. It "
                        "may be conserved, or annihilate them. Choose another operator."
                    )
                break
            slope = max(slope, gap / 8) if self._constant else slope
            old, gap = max(abs(gap), self._scale(gap)), min(slope, _HIGHEST * self._strongest)
            if 0.7 < max(abs(gap), self._scale(gap)) / old < 1.5:
                break
            timed = self._call.settings.goal.timeout
            if not timed and solution.runs[0].ensemble.work > self._series.allowance():
                break
        return gap
