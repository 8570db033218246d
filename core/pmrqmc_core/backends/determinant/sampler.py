"""The determinant sampler, as the shared layer sees it."""

from collections.abc import Sequence
from operator import or_
from typing import Any, Self

import numpy as np

from pmrqmc_core.backends.determinant.lattice.chain import Arrays
from pmrqmc_core.backends.determinant.lattice.engine import Engine
from pmrqmc_core.backends.determinant.lattice.walker import Reading
from pmrqmc_core.backends.determinant.phonons.kicks import step_share
from pmrqmc_core.backends.determinant.readers import PurityReader
from pmrqmc_core.backends.determinant.rung import SWEEPS, Chains, DeterminantRung
from pmrqmc_core.backends.determinant.translation import Translated
from pmrqmc_core.backends.determinant.variates import pooled
from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.compiled.rng import seed_words
from pmrqmc_core.running.sampler import Warmup
from pmrqmc_core.statistics.columns import ENERGY, FIRST_VALUE, MONITOR, NORM, PER_VALUE, SIGN
from pmrqmc_core.statistics.doubts import Doubt
from pmrqmc_core.statistics.jackknife import Flags, Formulas, Means, Samples
from pmrqmc_core.statistics.known import MEAN_ENERGY, SPECIFIC_HEAT, THERMODYNAMICS, Known
from pmrqmc_core.statistics.report import Report
from pmrqmc_core.storage.archive import Tree, in_order
from pmrqmc_core.tempering.run import Run
from pmrqmc_core.tempering.temperable import Replica, Temperable

LOST_PRECISION = Doubt(
    "rounding errors grew too large in some sweeps, even with shorter products of matrices, which "
    "may have biased {names}. Lower beta, or the strongest coupling."
)
_MOST_LOST = 1e-3
"""The share of sweeps that may lose their precision. Each spoils only a few updates."""
_ROUNDING = 1e-6
"""Of a Green matrix. A value that varies by less, beside its size, is fixed by a symmetry."""
_FOURTH_ORDER = 0.1
"""A bound on what an extrapolation leaves, as a share of the difference between its two steps.
It falls as the square of the step."""
_STEPS, NODES = "time steps", "nodes"
"""Sums that a state keeps beside those of its moves."""


class DeterminantSampler(Temperable[Chains]):
    """Each of its ``engines`` has an independent walker in every chain."""

    name, monitor = "determinant", "mean q"

    def __init__(self, engines: Sequence[Engine], asked: Translated, beta: float) -> None:
        self.engines, self.asked, self.beta = engines, asked, beta
        flavours, reader, scale = asked.flavours, asked.reader, engines[0].energy_scale
        self.sites, of_energy = flavours.model.modes, asked.powers @ [scale, scale**2]
        self.known = Known(
            beta=beta,
            offsets=reader.offsets,
            exact=reader.exact & (of_energy == 0),
            scales=reader.scales + of_energy,
            energy_offset=0.0,
            energy_exact=False,
            energy_scale=scale,
            sign_exact=bool(flavours.gauged.proof) and not len(flavours.charges),
            heat_offset=np.nan if asked.energy else 0.0,
        )

    @property
    def mixes_freely(self) -> bool:
        """A ladder costs so much that it is built only on request."""
        return True

    @property
    def melting_beta(self) -> float:
        return min(1 / self.known.energy_scale, self.beta)

    @property
    def expected_order(self) -> float:
        return self.beta * self.engines[0].order_rate

    def at(self, beta: float) -> Self:
        return type(self)(self.engines, self.asked.bare(), beta)

    def start(self, seed: np.random.SeedSequence, chain: int) -> Chains:
        empty: tuple[Arrays, ...] = ({},) * len(self.engines)
        return Chains(empty, empty, seed_words(seed), {})

    def save(self, state: Chains) -> Tree:
        numbered = {
            name: {str(k): each for k, each in enumerate(getattr(state, name))}
            for name in ("configurations", "tunings")
        }
        return state._asdict() | numbered

    def restore(self, tree: Tree) -> Chains:
        configurations, tunings = (tuple(in_order(tree[x])) for x in ("configurations", "tunings"))
        return Chains(configurations, tunings, tree["generator"], tree["counts"])

    def copy_for_rung(self, state: Chains, melted: bool = False) -> Chains:
        """A hotter rung grows its own fields, in a sweep or two."""
        return self.start(np.random.SeedSequence(0), 0)

    def retuned(self, state: Chains) -> Chains:
        return self.copy_for_rung(state)

    def next_stage(self, states: list[Chains], stage: Warmup, measuring: bool) -> list[Chains]:
        """All chains measure with one fit of the control variates."""
        by_walker = [
            [state.tunings[k].get("moments", np.zeros(0)) for state in states]
            for k in range(len(self.engines))
        ]
        if not measuring or not all(x.size for own in by_walker for x in own):
            return states
        fits = [{"moments": pooled(own)} for own in by_walker]
        return [s._replace(tunings=tuple(map(or_, s.tunings, fits))) for s in states]

    def replica(self, state: Chains, run: Run) -> Replica[Chains]:
        own = DeterminantRung(self.engines, self.asked, self._combined, state, run)
        return Replica(own.rung(), own.result, own.check)

    def _combined(self, rows: list[Reals], readings: list[Reading]) -> tuple[Reals, Arrays]:
        return rows[0], {}

    def assess(self, report: Report, states: list[Chains]) -> Report:
        """Wick's estimators vary with every field, so one that does not is fixed by a symmetry."""
        found, known = report.estimates, self.known
        scales = np.append([1, known.energy_scale, 0], report.request.formulas.scale)
        fixed = (found.stderr > 0) & ((found.events == 0) | (found.stderr < _ROUNDING * scales))
        fixed &= np.isfinite(found.stderr) & (found.events[MEAN_ENERGY] > 0)
        fixed[MEAN_ENERGY:THERMODYNAMICS] = False
        found.stderr[fixed] = _ROUNDING * scales[fixed]
        found.events[fixed], found.independent[fixed], found.chance[fixed] = np.inf, np.inf, 1
        if self.asked.energy:
            found.stderr[SPECIFIC_HEAT] = np.nan
        sweeps, kept = totals_of(states).get("precision", (0, 0))
        lost = kept < (1 - _MOST_LOST) * sweeps
        return report.checked(lambda r, _: {LOST_PRECISION: r.watched & lost})

    def diagnostics(self, states: list[Chains]) -> dict[str, Any]:
        totals = {
            move: x for move, x in totals_of(states).items() if move not in (_STEPS, NODES, SWEEPS)
        }
        sweeps, kept = totals.pop("precision", (0, 0))
        shares = {move: accepted / tried for move, (tried, accepted) in totals.items() if tried}
        return {"dropped sweeps": int(sweeps - kept), "acceptance": shares}


class PuritySampler(DeterminantSampler):
    def _combined(self, rows: list[Reals], readings: list[Reading]) -> tuple[Reals, Arrays]:
        row = _paired(*rows)
        if isinstance(reader := self.asked.reader, PurityReader):
            row[FIRST_VALUE] = reader.overlap(readings[0].samples, readings[1].samples).real
        return row, {}

    def formulas(self, real: Flags) -> Formulas:
        def formula(means: Means, which: Longs) -> list[Samples]:
            return [-np.log(np.abs(self.known.centred(means, which, real=True)))]

        return super().formulas(real)._replace(formula=formula)


class ExtrapolatingSampler(DeterminantSampler):
    """Richardson's extrapolation, from walkers with the time steps Δτ/2 and Δτ."""

    def _combined(self, rows: list[Reals], readings: list[Reading]) -> tuple[Reals, Arrays]:
        fine = _paired(*rows)
        difference = fine - _paired(*rows[::-1])
        difference[MONITOR] = 0
        return fine + difference / 3, {_STEPS: np.append(difference, fine[SIGN])}

    def assess(self, report: Report, states: list[Chains]) -> Report:
        return super().assess(report, states).widened(self._bias(states, report.request.formulas))

    def _bias(self, states: list[Chains], formulas: Formulas) -> Reals:
        """A value that is made of several takes the worst of them, relative to their scales."""
        sums = totals_of(states).get(_STEPS, np.zeros(self.columns + 1))
        share = _FOURTH_ORDER * step_share(self.asked.flavours) ** 2
        shifts = share * np.abs(sums[:-1] / (sums[-1] or np.inf))
        own, scales = (
            np.hypot(*shifts[FIRST_VALUE:].reshape(-1, PER_VALUE).T[:2]),
            self.known.scales,
        )
        if len(own) != len(formulas.scale) or not np.array_equal(scales, formulas.scale):
            own = formulas.scale * np.max(own / np.where(scales, scales, np.inf), initial=0)
        return np.append([0, shifts[ENERGY], 0], own * ~formulas.exact)


def _paired(row: Reals, other: Reals) -> Reals:
    """Return a walker's columns in the ensemble of two, whose sign is the product of theirs."""
    paired = row * other[SIGN]
    paired[NORM], paired[MONITOR] = row[NORM] * other[NORM], row[MONITOR]
    return np.asarray(paired)


def totals_of(states: Sequence[Chains]) -> dict[str, Any]:
    names = {name: None for state in states for name in state.counts}
    return {name: sum(state.counts.get(name, 0) for state in states) for name in names}
