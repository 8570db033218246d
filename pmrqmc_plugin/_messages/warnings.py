"""The two warnings, and the words in which they give a cause and a mend."""

import inspect
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pmrqmc_core.compiled.jit import Longs
from pmrqmc_core.running.runner import Finished
from pmrqmc_core.running.stopping import GAVE_UP, TIMED_OUT
from pmrqmc_core.statistics.jackknife import Estimates
from pmrqmc_core.statistics.ranges import Range
from pmrqmc_core.statistics.report import THERMODYNAMICS, Doubt
from pmrqmc_plugin._messages.advice import LONGER, about_basis, for_doubt, for_tolerance, is_cold
from pmrqmc_plugin._sampling import Sampled
from pmrqmc_plugin._values import with_error

_LISTED = 4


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
    names, first = _listed([name(k) for k in which[:_LISTED]], len(which)), int(which[0])
    match doubt:
        case Doubt.SIGN:
            sign = with_error(found.value[first].real, found.stderr[first])
            return (
                f"the average sign, {sign}, cannot safely be told from zero, so no value or error "
                f"bar can be trusted. {mend}; sign_problem(H) shows the cause."
            )
        case Doubt.DISAGREEMENT:
            return (
                f"the chains disagree on {names} (split R-hat {found.r_hat[which].max():.3g}): "
                "they are still warming up, or stuck in different ordered states or sectors. "
                f"{mend}, try the other method, or fix conserved quantities with sector=."
            )
        case Doubt.FEW_BINS if np.isinf(found.stderr[which]).any():
            return f"too few closed walks were seen to estimate {names}. {mend}."
        case Doubt.FEW_BINS:
            return (
                f"too few independent bins (about {found.independent[which].min():.0f}) for a "
                f"reliable error bar on {names}: the run is short beside its autocorrelation "
                f"time. {mend}."
            )
        case Doubt.UNVISITED:
            return (
                f"open walks that measure {names} were never visited, or too seldom to know their "
                "mean. Some off-diagonal part may be missing, and the error bar cannot show it. It "
                f"may just be tiny. {mend}."
            )
        case Doubt.CONSTANT:
            return (
                f"{names} never varied, so the error bar is a guess. Either other states are too "
                f"rare to matter, or the chains are frozen. {mend}, or compare a lower beta."
            )
        case Doubt.NO_TRIPS:
            return (
                "the ladder of temperatures made less than one round trip for each chain, so the "
                f"chains may be stuck, and {names} cannot be trusted. {mend}, or lower beta or "
                "the size: the time of a round trip grows with both."
            )
        case Doubt.DROPPED:
            return (
                "some open walks would not close and were taken back, which may have biased "
                f"{names}; stats['dropped sweeps'] counts them. Try the other method, or a basis "
                "in which the observables are diagonal."
            )
        case Doubt.WINDING:
            return (
                "chains that started with a cycle around the lattice were slow to lose it, and "
                "differed from the others. The run is too short to tell how often such cycles "
                f"form, so {names} may be off by more than the error bar. Take a basis in which "
                "the widest terms are diagonal, with Operator.transform, or sample for much "
                "longer with timeout=."
            )
        case Doubt.RARE:
            return (
                f"a handful of rare events (about {found.events[which].min():.0f}) dominate "
                f"{names}, so the error bar may be too small. {mend}."
            )


def warn_about(
    betas: Sequence[float],
    sampled: Sequence[Sampled],
    tolerance: tuple[float, float] | None,
    requested: Callable[[int], str],
) -> list[str]:
    """Warn once for each cause, with the details of the first beta that has it."""

    def name(k: int) -> str:
        fixed = ("the sign", "the energy", "the specific heat")
        return fixed[k] if k < THERMODYNAMICS else requested(k - THERMODYNAMICS)

    causes: defaultdict[object, list[tuple[float, str]]] = defaultdict(list)
    prepared = sampled[0].prepared
    for beta, run in zip(betas, (each.finished for each in sampled), strict=True):
        doubts = run.report.doubts()
        for doubt, which in doubts.items():
            text = explain(doubt, run.report.estimates, which, name, for_doubt(doubt, run))
            if doubt is Doubt.SIGN:
                text += f" {about_basis(prepared.rewriting.description, prepared.searched)}"
            causes[doubt].append((beta, text))
        if is_cold(run) and run.report.estimates.stderr[run.report.shown].any():
            text = (
                "the run ended before the chains had warmed up, so the values may be far outside "
                "their error bars. Give it a longer timeout=."
            )
            causes["cold"].append((beta, text))
        if tolerance and run.end in (TIMED_OUT, GAVE_UP):
            excess = run.report.excess(*tolerance)
            if excess.max() > 1:
                worst = int(excess.argmax())
                causes["missed"].append((beta, _missed(name(worst), excess[worst], run)))
    messages = []
    for cause, cases in causes.items():
        others = [f"{beta:g}" for beta, _ in cases[1:]]
        also = f" The same holds at beta = {_listed(others, len(others))}." if others else ""
        messages.append(f"At beta = {cases[0][0]:g}, {cases[0][1]}{also}")
        warn(messages[-1], SignProblemWarning if cause is Doubt.SIGN else ConvergenceWarning)
    return messages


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
    text = f"target_tol was missed: the error of {name} is {excess:.3g} times its tolerance"
    if excess < 1e100:
        text += f", which calls for a run {excess**2:.3g} times as long"
    return f"{text}. {for_tolerance(excess, run)}"


def _listed(names: list[str], count: int) -> str:
    more = f" and {count - _LISTED:,} more" if count > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("pmrqmc_plugin", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
