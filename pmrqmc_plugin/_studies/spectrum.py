"""Spectra in real frequency, with bounds."""

import math
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from pmrqmc_adapters import Operator, as_operator
from pmrqmc_core.backends.protocol import UnableError
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.cooling.climb import climb
from pmrqmc_core.cooling.limit import route
from pmrqmc_core.cooling.series import TRUSTED, RunSeries, scales
from pmrqmc_core.driver import solve
from pmrqmc_core.problem.measurements import Spectrum
from pmrqmc_core.problem.problem import Question
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.running.stopping import TOLERANCE_MET, Goal
from pmrqmc_core.statistics.spectra import Bounds, Moment, bounds
from pmrqmc_plugin._arguments.operands import read_operators
from pmrqmc_plugin._arguments.settings import Keywords, is_sequence, read_numbers, read_real
from pmrqmc_plugin._messages.warnings import MISSED, warn, warn_about, warn_of_obstacle
from pmrqmc_plugin._results.spectra import as_spectrum
from pmrqmc_plugin._solvers.call import Call, calling
from pmrqmc_plugin._studies.decays import Decays
from pmrqmc_plugin._studies.sum_rules import SumRules

_TIMES = 13
"""From 0 to β/2. More would add little but noise, which widens the bounds."""
_PROGRAM_SECONDS, _PROGRAM_SHARE = 0.04, 0.3
"""What is kept back of a timeout for the bounds at each frequency, and at most."""
_MOST_RUNS, _GAIN, _HOPELESS = 4, 4.0, 20.0
"""With a tolerance: the runs, the most that each gains on the last, and an excess past mending."""


def thermal_spectrum(
    op: Any, H: Any, beta: Any, wlist: Any, width: Any, **settings: Unpack[Keywords]
) -> Any:
    """Return S(ω) = Σₘₙ pₘ |⟨n|op|m⟩|² g(ω − Eₙ + Eₘ), for a unit Gaussian g of this ``width``.

    A sampler measures G(τ) = ⟨op†(τ) op⟩, which bounds S but does not fix it. The bounds assume
    nothing but S ≥ 0 and its sum rules, and are wide if ``width`` is too small for the data. ``op``
    may leave the ``sector``, and a list of operators shares one run. The settings are those of
    `thermal_expect`.

    Returns
    -------
    An array over ``wlist``, with first axes for a sequence of ``beta`` and a list of operators. It
    is a best estimate, with ``.lower`` and ``.upper`` at 99% confidence, ``.stderr``, which is a
    sixth of their distance, and ``.plot()``.

    Examples
    --------
    >>> import qutip, pmrqmc_plugin as pmr
    >>> S = pmr.thermal_spectrum(qutip.sigmaz(), qutip.sigmax(), 4, [0, 2], 0.5, seeds=1)
    >>> bool(S.lower[1] < 0.7976 < S.upper[1])
    True
    """
    frequencies, sigma = read_numbers(wlist, "wlist"), read_real(width, "width")
    if not (frequencies.size and np.isfinite(frequencies).all() and 0 < sigma < math.inf):
        raise ValueError("wlist must hold finite frequencies, and width must be finite and > 0.")
    asked = Spectrum(tuple(frequencies.ravel().tolist()), sigma)
    with calling(H, beta, settings) as call:
        if not call.betas.min():
            raise ValueError("at beta = 0 there is no imaginary time. Use a small positive beta.")
        many = is_sequence(op)
        operators = read_operators(op, "op") if many else [as_operator(op, "op")]
        decays = Decays(call, operators)
        question = Question(call.problem, asked, decays.operands, call.betas.ravel().tolist())
        way = route(question, call.settings, call.clock)
        found = _by_lanczos(call, decays, asked) if way.lanczos else []
        found = found or _by_beta(call, operators, decays, asked, way.wick)
    shape = (*call.betas.shape, *[decays.count] * many, *frequencies.shape)
    estimate, lower, upper = (np.reshape([x[k] for x in found], shape) for k in range(3))
    return as_spectrum(estimate, lower, upper, frequencies)


def _lines(decays: Decays, asked: Spectrum) -> Quantity:
    return Quantity(asked, decays.operands, lambda _: "the spectrum", (decays.count, asked.size))


def _as_bounds(values: Reals, errors: Reals, asked: Spectrum) -> list[Bounds]:
    each = zip(values.reshape(-1, asked.size), 3 * errors.reshape(-1, asked.size), strict=True)
    return [
        Bounds(np.maximum(x, 0), np.maximum(x - e, 0), np.maximum(x, 0) + e, True) for x, e in each
    ]


def _by_lanczos(call: Call, decays: Decays, asked: Spectrum) -> list[Bounds]:
    """Return nothing unless the recursion has the lines themselves."""
    given = call.settings
    call.settings = replace(given, method="lanczos")
    try:
        found = call.answer(_lines(decays, asked))
    except UnableError:  # Random vectors give G(τ), as any sampler does.
        call.settings = given
        return []
    return _as_bounds(np.asarray(found), found.stderr, asked)


def _by_wick(call: Call, decays: Decays, asked: Spectrum, beta: float) -> list[Bounds]:
    """Return nothing unless the fermions are free. A bath's levels serve only imaginary times."""
    if call.settings.method not in ("auto", "wick", "determinant") or call.problem.baths:
        return []
    settings = replace(call.settings, method="wick", checkpoint=None)
    try:
        (run,) = solve(call.problem, _lines(decays, asked), [beta], settings, call.clock).runs
    except UnableError:
        return []
    return _as_bounds(run.report.requested.value.real, run.report.requested.stderr, asked)


def _by_beta(
    call: Call, operators: list[Operator], decays: Decays, asked: Spectrum, by_wick: bool
) -> list[Bounds]:
    series = RunSeries(call.problem, decays.operands, call.settings, call.clock)
    betas, found, rules = call.betas.ravel().tolist(), [], None
    for k, beta in enumerate(betas):
        if math.isinf(beta):
            beta, obstacle, *_ = climb(series)
            warn_of_obstacle(beta, obstacle)
        if not (own := _by_wick(call, decays, asked, beta)):
            share = 1 / (len(betas) - k)
            rules = rules or SumRules(call, operators, decays.leaves, by_wick)
            own = _at_beta(series, decays, rules.at(series, beta, share), asked, beta, share)
        found += own
    return found


def _at_beta(
    series: RunSeries,
    decays: Decays,
    moments: list[list[Moment]],
    asked: Spectrum,
    beta: float,
    share: float,
) -> list[Bounds]:
    """With a tolerance, runs grow more precise until the bounds are close enough."""
    tolerance, frequencies = series.settings.goal.tolerance, np.array(asked.frequencies)
    fastest = max(np.abs(frequencies).max(), 2 * scales(series.problem)[0])
    symmetric = all(decays.symmetric)
    taus, goal = _times(beta, fastest, symmetric), TRUSTED if tolerance else Goal(None, None)
    quantity, end = decays.quantity(taus), (1 - share) * min(series.time_left(), 1e100)
    for _ in range(_MOST_RUNS):
        programs = _PROGRAM_SECONDS * asked.size * decays.count / max(series.time_left(), 1e-9)
        solution = series.run(quantity, [beta], goal, share * (1 - min(programs, _PROGRAM_SHARE)))
        each = zip(decays.data(solution, taus), moments, strict=True)
        found = [bounds(x, beta, symmetric, frequencies, asked.width, own) for x, own in each]
        excess, run = max(_excess(x, tolerance) for x in found), solution.runs[0]
        if not 1 < excess < _HOPELESS or run.end != TOLERANCE_MET or series.time_left() <= end:
            break
        goal = Goal((run.report.requested.stderr.max() / np.clip(excess**2, 2, _GAIN), 0), None)
    warn_about(solution, None, quantity.name)
    if excess > 1:
        warn(
            f"{MISSED}: the bounds are {excess:.3g} times too far apart. They close "
            "very slowly with more sampling, so raise width, or loosen target_tol."
        )
    if not all(x.fits for x in found):
        warn("no positive spectrum fits the correlation within its errors. Sample for longer.")
    return found


def _times(beta: float, fastest: float, symmetric: bool) -> Reals:
    """They crowd towards the ends, where the high frequencies show."""
    stretch = math.asinh(beta * fastest / 2)
    half = beta / 2 * np.sinh(np.linspace(0, stretch, _TIMES)) / math.sinh(stretch)
    return half if symmetric else np.append(half, beta - half[-2::-1])


def _excess(found: Bounds, tolerance: tuple[float, float] | None) -> float:
    if not tolerance:
        return 0.0
    allowed = np.maximum(tolerance[0] + tolerance[1] * found.estimate, 1e-300)
    return float(np.max((found.upper - found.lower) / 6 / allowed))
