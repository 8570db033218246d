"""The gap above the ground states."""

import math
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from pmrqmc_adapters import as_operator
from pmrqmc_core.cooling import BRIEF, TRUSTED, Cooling, scales, takes_lanczos
from pmrqmc_core.problem.measurements import LowestLine
from pmrqmc_core.problem.problem import Question
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.running.budget import SECOND
from pmrqmc_core.running.stopping import Goal
from pmrqmc_core.statistics.gaps import Gap, lowest_line
from pmrqmc_core.statistics.spectra import Data
from pmrqmc_plugin._arguments.settings import Keywords
from pmrqmc_plugin._messages.warnings import warn, warn_about, warn_of_obstacle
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
_MOST_GUESSES, _MOST_RUNS = 8, 6
_MOST_GAIN, _LONGEST = 6.0, 86400 * SECOND
"""The most that a run improves on the errors of the last, and the work past which none is begun."""
_UNRESOLVED = 0.1
"""A gap whose error is a larger share of the spacing of lines has not been told from others."""


def excitation_gap(op: Any, H: Any, **settings: Unpack[Keywords]) -> Any:
    """Return E − E₀ for the lowest state above the ground states that ``op`` reaches from them.

    ``op`` may leave the ``sector``, as for a charge gap, which can then be negative. A sampler fits
    the decay of ⟨op†(τ) op⟩, so choose an ``op`` with much of its weight in that state, such as one
    of the right momentum: a faint line cannot be seen. The settings are those of `thermal_expect`,
    without ``baths``.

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
        constant = call.convert([operator])[0].form.constant  # It would add nothing but noise.
        decays = Decays(call, [operator - constant])
        direct = Quantity(LowestLine(), decays.operands, lambda _: "the gap")
        if takes_lanczos(
            Question(call.problem, LowestLine(), decays.operands, [math.inf]),
            call.settings,
            call.clock,
        ):
            call.settings = replace(call.settings, method="lanczos")
            return call.answer(direct)
        return _Search(call, decays).gap()


class _Search:
    def __init__(self, call: Call, decays: Decays) -> None:
        self._call, self._decays, self._constant = call, decays, not decays.leaves[0]
        self._cooling, self._usual = (
            Cooling(call.problem, call.settings, call.clock),
            scales(call.problem)[0],
        )
        self._climb = self._cooling.climb()

    def gap(self) -> Any:
        tolerance, timeout, _ = self._call.settings.goal
        guess, goal = self._guess(), TRUSTED if tolerance else Goal(None, None)
        for attempt in range(_MOST_RUNS):
            before, share = self._call.clock.elapsed(), 0.1 if tolerance and not attempt else 0.95
            data, solution = self._measure(guess, goal, share)
            found = lowest_line(data, guess, self._scale(guess), self._constant)
            gap, error = found.value, math.hypot(found.noise, found.bias)
            wanted = tolerance[0] + tolerance[1] * abs(gap) if tolerance else math.inf
            seconds, left = self._call.clock.elapsed() - before, self._cooling.time_left()
            if error <= wanted or solution.runs[0].report.doubts() or left < 1.5 * seconds:
                break
            gain = max((1.1 * error / wanted) ** 2, 2)  # The bias falls as the root of the noise.
            if not timeout and gain**2 * solution.runs[0].ensemble.work > _LONGEST:
                break
            # One more run takes all the time that is left, if two would not fit in it.
            gain = gain if timeout and 2 * _MOST_GAIN**4 * seconds > left else min(gain, _MOST_GAIN)
            guess = gap if found.is_resolved and found.noise < self._scale(guess) / 10 else guess
            goal = Goal((np.sqrt(np.diag(data.covariance)).max() / gain, 0), None)
        warn_about(solution, None, self._decays.quantity(data.taus).name)
        warn_of_obstacle(solution.runs[0].sampler.beta, self._climb.obstacle)
        self._warn(found, gap, error / wanted, bool(timeout))
        return sampled(gap, error)

    def _warn(self, found: Gap, gap: float, excess: float, timed: bool) -> None:
        if not found.is_resolved or found.noise > _UNRESOLVED * self._scale(gap):
            warn(
                "the lowest line could not be told from those above it, so the gap may be lower "
                "than its error bar allows. Sample for longer, or choose an op with more of its "
                "weight in that state, such as one of a single momentum."
            )
        elif excess > 1:
            mend = "Raise timeout, or loosen" if timed else "Loosen"
            warn(f"target_tol was missed: the gap's error is {excess:.3g} times it. {mend} it.")

    def _scale(self, gap: float) -> float:
        """Outside the sector, a chemical potential can put the gap anywhere."""
        least = 0.0 if self._constant else min(8 / self._climb.beta, self._usual)
        least = max(least, min(_FINEST * self._usual, 5 / self._climb.beta))
        return max(min(abs(gap), 2 * self._usual), least)

    def _measure(self, gap: float, goal: Goal, share: float) -> tuple[Data, Any]:
        """A last time of β/2 shows what the ground states themselves keep."""
        last = _DECAYS / max(abs(gap), self._scale(gap))
        beta = max(_BETA_OVER_TAU * last, self._climb.beta / 2 + last)
        taus = np.append(last * np.linspace(0, 1, _TIMES) ** 1.3, [beta / 2] * self._constant)
        solution = self._cooling.run(self._decays.quantity(taus), [beta], goal, share)
        return self._decays.data(solution, taus)[0], solution

    def _guess(self) -> float:
        """Return the latest slope of ln G that short runs can measure."""
        gap, h = self._usual, self._call.problem.hamiltonian.form
        most = _HIGHEST * max((x.bound() for x in (*h.diagonal, *h.shifting_terms)), default=1.0)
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
            old, gap = max(abs(gap), self._scale(gap)), min(slope, most)
            if 0.7 < max(abs(gap), self._scale(gap)) / old < 1.5:
                break
            timed = self._call.settings.goal.timeout
            if not (timed or self._cooling.affords(solution.runs[0].ensemble.work / 2, 0)):
                break
        return gap
