"""The two warnings, and the words in which they give a cause and a mend."""

import contextlib
import inspect
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from pmrqmc_core.compiled.jit import Longs
from pmrqmc_core.driver import Solution
from pmrqmc_core.running.runner import Finished
from pmrqmc_core.running.stopping import GAVE_UP, TIMED_OUT
from pmrqmc_core.statistics.doubts import LOST_SIGN, Doubt
from pmrqmc_core.statistics.jackknife import Estimates
from pmrqmc_core.statistics.known import THERMODYNAMICS
from pmrqmc_core.statistics.ranges import Range
from pmrqmc_plugin._messages.advice import LONGER, for_doubt, for_tolerance, is_cold
from pmrqmc_plugin._values import with_error

MISSED = "target_tol was missed"
_LISTED = 4
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


class ConvergenceWarning(UserWarning):
    """A value or its error bar should not be trusted, or ``target_tol`` was missed.

    It is raised unless stderr ≤ atol + rtol·|value|, the chains agree, and the value rests on
    enough independent bins. The message gives the cause and what to try.

    Examples
    --------
    >>> import warnings, qutip, pmrqmc_plugin as pmr
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     z = pmr.thermal_expect(qutip.sigmaz(), qutip.sigmaz(), 1, target_tol=1e-9, timeout=0.3)
    >>> caught[-1].category is pmr.ConvergenceWarning
    True
    """


class SignProblemWarning(UserWarning):
    """The average sign ⟨s⟩ is within five error bars of 0, so ⟨A⟩ = ⟨As⟩/⟨s⟩ means little.

    The time for a given error grows as 1/⟨s⟩², and ⟨s⟩ falls exponentially with β and the size.
    The message says whether a basis that cures it was sought.

    Examples
    --------
    >>> import warnings, pmrqmc_plugin as pmr
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", pmr.SignProblemWarning)  # stop a scan where it begins
    """


def explain(
    doubt: Doubt, found: Estimates, which: Longs, name: Callable[[int], str], mend: str = LONGER
) -> str:
    """Return the cause of a doubt about some estimates, and what to try."""
    return doubt.text.format(
        names=_listed([name(k) for k in which[:_LISTED]], len(which)),
        mend=mend,
        value=with_error(found.value[which[0]].real, found.stderr[which[0]]),
        r_hat=found.r_hat[which].max(),
        independent=found.independent[which].min(),
        events=found.events[which].min(),
    )


def warn_about(
    solution: Solution, tolerance: tuple[float, float] | None, requested: Callable[[int], str]
) -> list[str]:
    """Warn once for each cause, with the details of the first beta that has it."""

    def name(k: int) -> str:
        fixed = ("the sign", "the energy", "the specific heat")
        return fixed[k] if k < THERMODYNAMICS else requested(k - THERMODYNAMICS)

    causes: defaultdict[object, list[tuple[float, str]]] = defaultdict(list)
    for run in solution.runs:
        beta, doubts = run.sampler.beta, run.report.doubts()
        for doubt, which in doubts.items():
            text = explain(doubt, run.report.estimates, which, name, for_doubt(doubt, run))
            if doubt is LOST_SIGN:
                text += f" {solution.prepared.sign_advice}"
            causes[doubt].append((beta, text))
        sampled = not run.report.request.is_exact()
        if sampled and is_cold(run) and run.report.estimates.stderr[run.report.shown].any():
            text = (
                "the run ended before the chains had warmed up, so the values may be far outside "
                "their error bars. Give it a longer timeout=."
            )
            causes["cold"].append((beta, text))
        ended = run.end in (TIMED_OUT, GAVE_UP) or beta == solution.reached
        if tolerance and ended and LOST_SIGN not in doubts:
            excess = run.report.excess(*tolerance)
            if excess.max() > 1:
                worst = int(excess.argmax())
                causes["missed"].append((beta, _missed(name(worst), excess[worst], run)))
    messages = []
    for cause, cases in causes.items():
        others = [f"{beta:g}" for beta, _ in cases[1:]]
        also = f" The same holds at beta = {_listed(others, len(others))}." if others else ""
        messages.append(f"At beta = {cases[0][0]:g}, {cases[0][1]}{also}")
        warn(messages[-1], SignProblemWarning if cause is LOST_SIGN else ConvergenceWarning)
    return messages + warn_of_obstacle(solution.reached or 0, solution.obstacle)


def warn_of_obstacle(beta: float, obstacle: str) -> list[str]:
    if not obstacle:
        return []
    message = (
        f"The ground state may not have been reached: the run ended at beta = {beta:g}, as "
        f"{obstacle}. The values hold if all levels within 1/beta of the lowest are degenerate. "
        'Give it a longer timeout=, choose one of them with sector=, or try method="lanczos".'
    )
    warn(message)
    return [message]


def warn_if_impossible(name: str, value: Any, possible: Range) -> None:
    """Warn about the first entry of a sampled value that no thermal state can have."""
    values, errors = np.ravel(np.asarray(value)), np.ravel(value.stderr)
    for k in np.flatnonzero(possible.excludes(values, errors))[:1]:
        bound = possible.least if values[k] < possible.least else possible.most
        near = abs(values[k] - bound) < 4 * errors[k]
        cause = "It is within its error of that" if near else "The error bar is wrong too"
        warn(
            f"{name} came out as {with_error(values[k], errors[k])}, but it cannot be "
            f"{'below' if values[k] < bound else 'above'} {bound:.4g}. {cause}. {LONGER}."
        )


def _missed(name: str, excess: float, run: Finished) -> str:
    text = f"{MISSED}: the error of {name} is {excess:.3g} times its tolerance"
    if run.report.request.is_exact():
        return f"{text}. That error is from rounding and truncation, so loosen target_tol."
    if excess < 1e100:
        text += f", which calls for a run {excess**2:.3g} times as long"
    return f"{text}. {for_tolerance(excess, run)}"


def _listed(names: list[str], count: int) -> str:
    more = f" and {count - _LISTED:,} more" if count > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """Take this thread's warnings in place of the user. Python's own filters are not per thread."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first line outside this package."""
    if (messages := _collector.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("pmrqmc_plugin", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
