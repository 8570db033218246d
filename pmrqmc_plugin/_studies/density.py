"""The chemical potential for a given density, by Newton steps on a noisy function.

The slope of ⟨N⟩ is β Var N, which the same run measures (Miles et al., arXiv:2201.01296). Short
runs bracket the root, and a last one has the precision that is asked for.
"""

import math
from typing import Any, NamedTuple, Unpack

import numpy as np

from pmrqmc_adapters import Operator, as_operator
from pmrqmc_core.form.compare import is_hermitian
from pmrqmc_core.form.sectors.conservation import violation
from pmrqmc_core.form.sectors.sector import value_range
from pmrqmc_plugin._arguments.settings import BRIEF, Keywords, read_real
from pmrqmc_plugin._messages.warnings import collected, warn
from pmrqmc_plugin._solvers.averages import thermal_solve
from pmrqmc_plugin._solvers.call import Call, calling
from pmrqmc_plugin._solvers.response import thermal_susceptibility
from pmrqmc_plugin._values import sampled

_MOST_RUNS, _MOST_PRECISE_RUNS = 60, 5
_SIGMAS = 4
"""A mean that is so many errors off its target bounds the root."""
_SHORT_SHARE = 1 / 25
"""Of a timeout, for each short run."""
_LINEAR = 0.03
"""The search ends with a step in βμ under this, beside the width over which ⟨N⟩ may bend."""
_RESOLVED = 0.2
"""The largest relative error of a slope that a step may rest on."""
_DILUTE = 0.05
"""On a plateau, the particles or holes that are added to find its edges. With fewer, runs would
not see them; with more, they would meet."""
_UNSTABLE = ("unbounded below", "boson occupation passed")


class _Run(NamedTuple):
    mu: float
    number: Any
    slope: Any
    warnings: list[str]

    @property
    def has_slope(self) -> bool:
        return bool(self.slope > max(self.slope.stderr / _RESOLVED, 1e-9))


def chemical_potential(
    number: Any, value: Any, H: Any, beta: Any, **settings: Unpack[Keywords]
) -> Any:
    """Return the μ at which H − μ·``number`` has ⟨``number``⟩ = ``value``.

    ``number`` is a Hermitian operator, such as a particle number or a magnetisation. On a Mott
    plateau, μ lies where particles and holes are equally rare. A value that no μ gives is refused.
    The settings are those of `thermal_expect`, without ``checkpoint``; ``target_tol`` binds μ.

    Returns
    -------
    A ``float`` with ``.stderr``, or an array for a sequence of ``beta``.

    Examples
    --------
    >>> import math, qutip, pmrqmc_plugin as pmr
    >>> n = qutip.num(2)
    >>> mu = pmr.chemical_potential(n, 0.25, n, beta=2, target_tol=0.01, seeds=1)
    >>> abs(mu - 1 + math.log(3) / 2) < 4 * mu.stderr
    True
    """
    target = read_real(value, "value")
    with calling(H, beta, settings) as call:
        betas = call.betas.ravel().tolist()
        if not all(0 < x < math.inf for x in betas) or call.settings.checkpoint:
            raise ValueError(
                "chemical_potential needs a finite beta > 0, and takes no checkpoint, as each of "
                "its runs is of another H."
            )
        search = _Search(call, as_operator(number, "number"), target, settings)
    found = [search.solve(x, len(betas) - k) for k, x in enumerate(betas)]
    return sampled(*np.reshape(np.transpose(found), (2, *call.betas.shape)))


class _Search:
    def __init__(self, call: Call, number: Operator, target: float, keywords: Keywords) -> None:
        self._call, self._number, self._target = call, number, target
        form, h = call.convert([number])[0].form, call.problem.hamiltonian.form
        if not is_hermitian(form):
            raise ValueError("number must be Hermitian, as a particle number is.")
        self._commutes = not (form.permutations or call.problem.baths or violation(h, form))
        self._range = (-math.inf, math.inf) if form.permutations else value_range(form)
        if not self._range[0] < target < self._range[1]:
            raise self._refusal(
                f"it lies strictly between {self._range[0]:g} and {self._range[1]:g}"
            )
        sizes = [[x.bound() for x in (*own.diagonal, *own.shifting_terms)] for own in (h, form)]
        self._energy, self._unit = (max(own, default=0.0) for own in sizes)
        self._seeds = call.settings.seeds or np.random.SeedSequence()
        self._keywords: Any = keywords | {"sector": call.settings.sector, "progress_bar": False}
        self._count, self._beta, self._end = 0, 1.0, math.inf

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"no chemical potential gives the value {self._target:g} to the mean of number: "
            f"{reason}. Choose a value in reach, and check that no sector fixes number."
        )

    def solve(self, beta: float, remaining: int) -> tuple[float, float]:
        """Return μ and its error. The time that is left is shared among ``remaining`` calls."""
        tolerance, timeout, _ = self._call.settings.goal
        now, self._beta = self._call.clock.elapsed(), beta
        self._end = now + ((timeout or math.inf) - now) / remaining
        near = self._approach(self._target, 0.0)
        wanted = tolerance and tolerance[0] + tolerance[1] * abs(near.mu)
        if near.has_slope and near.number.stderr < _RESOLVED * near.slope / (beta * self._unit):
            mu, error, warnings = self._refine(near, self._target, wanted, 1)
        else:
            mu, error, warnings = self._across_plateau(near, wanted)
        if wanted and error > wanted:
            warnings = [
                f"target_tol was missed by a factor of {error / wanted:.3g}. Raise timeout."
            ]
        for message in warnings[:1]:
            warn(f"In the search for the chemical potential: {message}")
        return mu, error

    def _across_plateau(self, near: _Run, wanted: float | None) -> tuple[float, float, list[str]]:
        """Dilute particles and holes add A e^(βμ) − B e^(−βμ), whose root lies midway."""
        scale = self._beta * self._unit
        dilute = min(max(scale * (wanted or math.inf), _DILUTE / 5), _DILUTE)
        room = min(abs(x - self._target) for x in self._range) / 2
        offset, edges = min(dilute * self._unit, room), []
        for k, target in enumerate((self._target - offset, self._target + offset)):
            edges.append(self._refine(self._approach(target, near.mu), target, wanted, 2 - k))
        (low, first, one), (high, second, two) = edges
        error = math.hypot(first, second, dilute / scale) / 2
        return (low + high) / 2, error, one + two

    def _approach(self, target: float, mu: float) -> _Run:
        """Return a short run from which the root is a small step away, or on its plateau."""
        low, high, last = -math.inf, math.inf, None
        first = reach = (self._energy + 1 / self._beta) / self._unit
        for attempt in range(_MOST_RUNS):
            try:
                run = self._run(mu, BRIEF, _SHORT_SHARE)
            except ValueError as error:
                if not any(words in str(error) for words in _UNSTABLE) or (
                    not last and attempt > 24
                ):
                    raise
                if last is None:
                    mu = -first * (-2) ** attempt
                    continue
                low, high = (low, mu) if mu > last.mu else (mu, high)
                mu = (last.mu + mu) / 2
                continue
            last, excess = run, target - float(run.number)
            step = self._newton_step(run, target) if run.has_slope else math.inf * (excess or 1)
            if (
                abs(excess) <= _SIGMAS * run.number.stderr
                or self._bending(run) * abs(step) < _LINEAR
            ):
                return run
            low, high = (mu, high) if excess > 0 else (low, mu)
            mu += max(-reach, min(step, reach))
            reach *= 2 if abs(step) > reach else 1
            mu = mu if low < mu < high else (low + high) / 2
            if reach > 1e6 * first or high - low < 1e-9 * first:
                break
        raise self._refusal(
            f"it stays at {last and last.number!r} up to μ = {last and last.mu:.4g}"
        )

    def _newton_step(self, run: _Run, target: float) -> float:
        """In ln(N − least) − ln(most − N), which is linear in μ where the states fill or empty."""
        ends = [(s, x) for s, x in zip((1, -1), self._range, strict=True) if math.isfinite(x)]
        number = float(run.number)
        if not ends or any(sign * (number - x) <= 0 for sign, x in ends):
            return (target - number) / float(run.slope)
        rise = sum(sign * math.log((target - x) / (number - x)) for sign, x in ends)
        return rise / float(run.slope) / sum(1 / abs(number - x) for _, x in ends)

    def _bending(self, run: _Run) -> float:
        """Bound d ln(slope)/dμ: β times the unit of N, or its spread, as near a condensate."""
        return max(self._beta * self._unit, 2 * math.sqrt(self._beta * max(run.slope, 0)))

    def _refine(
        self, run: _Run, target: float, wanted: float | None, shares: int
    ) -> tuple[float, float, list[str]]:
        mu, error = self._root(run, target)
        for _ in range(_MOST_PRECISE_RUNS):
            slope = max(run.slope, self._beta * self._unit**2 * _DILUTE / 5 * (not run.has_slope))
            run = self._run(mu, wanted and 0.85 * wanted * slope, 0.9 / shares)
            (mu, error), own = self._root(run, target), run.number.stderr / slope
            if error <= (wanted or max(2 * own, 1e-9 / self._beta)) or self._time_left() < 0.1:
                break
        return mu, error, run.warnings

    def _root(self, run: _Run, target: float) -> tuple[float, float]:
        """The error has that of ⟨N⟩, that of the slope, and a bound on the curvature."""
        if not run.slope > 0:
            return run.mu, math.inf
        slope, most = float(run.slope), 1 / self._bending(run)
        step = (target - float(run.number)) / slope
        errors = run.number.stderr / slope, step * run.slope.stderr / slope, step**2 / most / 2
        return run.mu + max(-most, min(step, most)), math.hypot(*errors)

    def _time_left(self) -> float:
        return self._end - self._call.clock.elapsed()

    def _run(self, mu: float, tolerance: float | None, share: float) -> _Run:
        number, self._count = self._number, self._count + 1
        seeds = np.random.SeedSequence(
            self._seeds.entropy, spawn_key=(*self._seeds.spawn_key, self._count)
        )
        seconds = max(share * self._time_left(), 0.01) if math.isfinite(self._end) else None
        given = self._keywords | {"seeds": seeds, "target_tol": tolerance, "timeout": seconds}
        H = self._call.hamiltonian - mu * number
        with collected() as warnings:
            result = thermal_solve(H, self._beta, [number], **given)
            if self._commutes:
                slope = self._beta * result.variance(0)
            else:
                given |= {"target_tol": BRIEF, "timeout": seconds and seconds / 10}
                slope = thermal_susceptibility(number, number, H, self._beta, **given)
        return _Run(mu, result.expect[0], slope, warnings)
