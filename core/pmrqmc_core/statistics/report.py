"""The analysis of one temperature: every value, and each reason not to trust it."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.sampling.state import Tallies
from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.form.form import Form
from pmrqmc_core.statistics.jackknife import Estimates, Flags, Quantities, estimate
from pmrqmc_core.statistics.known import AVERAGE_SIGN, MEAN_ENERGY, Kinks, Known
from pmrqmc_core.statistics.series import Series
from pmrqmc_core.statistics.warmup import without_transient

_LARGEST_VISIT = 0.5
"""In error bars: less allows for starts that left early by luck, and warns of more sound runs."""
THERMODYNAMICS = 3
"""How many of a report's estimates precede the requested ones."""
_UNSEEN = 0.5
"""The weight of a state that no round trip has met, in round trips: cover, against wide errors."""
_BEHIND_BARRIER = 5
"""Where a ladder is needed, such a state may differ by this many of an observable's terms, as when
a few spins of a glass flip together."""
_CLEARED_SWEEPS = 16
"""The sweeps that count as a round trip where a trial found every rung quick: the same trade."""
_MOST_DROPPED = 0.05
"""The share of sweeps taken back that may hide a move that is stuck: alarms, against false ones."""
_WITHIN_REACH = 4.0
"""In temperatures, how far such a state lies above the mean energy: the same trade."""


class Doubt(Enum):
    SIGN = auto()
    DISAGREEMENT = auto()
    FEW_BINS = auto()
    UNVISITED = auto()
    CONSTANT = auto()
    RARE = auto()
    NO_TRIPS = auto()
    DROPPED = auto()
    WINDING = auto()


class Standard(NamedTuple):
    """The least that a trusted estimate has."""

    sign_sigmas: float
    independent: float
    events: float
    chance: float
    """Shared among all the values that are tested."""
    trips: float
    """Per chain, if it has a ladder."""
    heeds_recall: bool = True
    """Whether a start that never unwound counts. Sampling on cannot lift that doubt."""


TO_TRUST = Standard(sign_sigmas=5, independent=40, events=8, chance=2e-5, trips=1)
"""Below this a result carries a warning: fewer bad error bars pass, against more false alarms."""
TO_STOP = Standard(sign_sigmas=10, independent=200, events=20, chance=1e-3, trips=10)
"""What a run aims for, stricter so that it seldom ends on a warning: reliability, against work."""


class Request(NamedTuple):
    """What to estimate at one temperature."""

    known: Known
    quantities: Quantities
    with_energy: bool
    """The caller sees the energy too. Otherwise it serves only to check the chains."""
    kinks: Kinks
    diagonal: Flags
    """Which of the quantities depend on the basis state alone."""
    energies: Flags
    """Which of them are H."""
    modes: Reals
    """How many uncut modes each of them acts on, or ∞ for none."""
    spread: Reals
    """How many of its terms a state behind a barrier is taken to change."""

    @classmethod
    def of(cls, plan: Plan, known: Known, quantities: Quantities, with_energy: bool) -> "Request":
        diagonal, energies = plan.layout.diagonal, np.all(plan.energy_powers == (1, 0), axis=1)
        if plan.problem.response:
            diagonal, energies = np.full(len(diagonal) - 2, diagonal[:2].all()), energies[2:]
        count, kinks = len(quantities.offset), Kinks.of(plan, known.beta)
        kinks = kinks._replace(effect=kinks.effect[: THERMODYNAMICS + count])
        modes, spread = np.full(count, np.inf), np.ones(count)
        for k, observable in enumerate(() if plan.problem.response else plan.problem.averaged):
            if k < count and isinstance(observable, Form):
                modes[k] = _count_modes(observable) or np.inf
                spread[k] = np.clip(len(observable.diagonal), 1, _BEHIND_BARRIER)
        kinds = diagonal[:count], energies[:count], modes, spread
        return cls(known, quantities, with_energy, kinks, *kinds)

    @classmethod
    def plain(cls, known: Known, quantities: Quantities) -> "Request":
        """For quantities that are no observables of the plan."""
        count = len(quantities.offset)
        kinks, none = Kinks(np.zeros(THERMODYNAMICS + count), 0.0), np.zeros(count, np.bool_)
        return cls(
            known, quantities, False, kinks, none, none, np.full(count, np.inf), np.ones(count)
        )

    def is_exact(self) -> bool:
        """Whether all that the caller will see is known without sampling."""
        energy = not self.with_energy or bool(self.known.thermodynamics().exact.all())
        return energy and bool(self.quantities.exact.all())


class Report(NamedTuple):
    """``estimates`` holds the sign, the energy, the specific heat, and then what was requested."""

    series: Series
    estimates: Estimates
    shown: Flags
    unvisited: Flags
    trips: float = math.inf
    """The round trips of each chain's ladder, if it has one."""
    dropped: int = 0
    unmeasured: int = 0
    """How many open walks were taken back, and how many of those may have left a bias."""
    bounded: Flags | bool = False
    """The estimates whose errors allow for states that were never seen."""
    visit: float = 0.0
    """By how many error bars one more visit to a wound start would move the energy, or ∞."""

    @property
    def requested(self) -> Estimates:
        return self.estimates.part(slice(THERMODYNAMICS, None))

    def doubts(self, standard: Standard = TO_TRUST) -> dict[Doubt, Longs]:
        """Return the estimates that fall short, by cause."""
        found, count = self.estimates, len(self.shown)
        if not found.stderr[self.shown].any():
            return {}
        sign = found.value[AVERAGE_SIGN].real / max(found.stderr[AVERAGE_SIGN], 1e-300)
        # Under a sign that may be 0 every ratio is wild, and the other tests would only echo that.
        if found.events[AVERAGE_SIGN] > 0 and not sign >= standard.sign_sigmas:
            return {Doubt.SIGN: np.array([AVERAGE_SIGN])}
        flags = shortfalls(found, standard)
        flags[Doubt.UNVISITED] = self.unvisited
        flags[Doubt.CONSTANT] &= self.shown & ~self.unvisited & ~np.asarray(self.bounded)
        flags[Doubt.RARE] &= self.shown & ~self.unvisited & ~np.asarray(self.bounded)
        watched = self.shown | (np.arange(count) == MEAN_ENERGY)
        flags[Doubt.DISAGREEMENT] &= watched
        flags[Doubt.FEW_BINS] &= watched
        flags[Doubt.NO_TRIPS] = watched & (self.trips < standard.trips)
        heeded = standard.heeds_recall or self.visit < math.inf
        flags[Doubt.WINDING] = watched & (heeded and self.visit > _LARGEST_VISIT)
        many = self.dropped > _MOST_DROPPED * self.series.sweeps
        flags[Doubt.DROPPED] = watched & (found.stderr > 0) & (many | bool(self.unmeasured))
        return {doubt: np.flatnonzero(flag) for doubt, flag in flags.items() if flag.any()}

    def excess(self, atol: float, rtol: float) -> Reals:
        """Return each error over its tolerance. That binds the energy if nothing was requested."""
        found, ratio = self.estimates, np.zeros(len(self.shown))
        bound = np.arange(len(ratio)) >= THERMODYNAMICS
        bound[MEAN_ENERGY] = self.shown[MEAN_ENERGY] and not bound.any()
        with np.errstate(all="ignore"):
            allowed = atol + rtol * np.abs(found.value)
            np.divide(found.stderr, allowed, out=ratio, where=bound & (found.stderr > 0))
        return np.where(np.isnan(ratio), np.inf, ratio)


def shortfalls(found: Estimates, standard: Standard) -> dict[Doubt, Flags]:
    """Apply the tests that need nothing but the estimates themselves."""
    disagree = found.chance < standard.chance / len(found.chance)
    few = (found.independent < standard.independent) | np.isinf(found.stderr)
    rest = ~disagree & ~few
    return {
        Doubt.DISAGREEMENT: disagree,
        Doubt.FEW_BINS: few & ~disagree,
        Doubt.CONSTANT: rest & (found.events == 0),
        Doubt.RARE: rest & (found.events > 0) & (found.events < standard.events),
    }


def analyse(
    series: Series, request: Request, unvisited: list[int], tallies: Tallies, ladders: int
) -> Report:
    """``unvisited`` lists the requested quantities whose open walks were never seen.

    ``ladders`` counts the chains that have one.
    """
    series = without_transient(series)
    parts = (estimate(series, q) for q in (request.known.thermodynamics(), request.quantities))
    found = Estimates._make(map(np.concatenate, zip(*parts, strict=True)))
    stderr = np.hypot(found.stderr, request.kinks.unseen(series.sweeps))
    shown, missed = np.arange(len(found.value)) >= THERMODYNAMICS, np.zeros(len(found.value), bool)
    shown[MEAN_ENERGY] = request.with_energy
    missed[THERMODYNAMICS:][unvisited] = True
    trips, bounded = tallies.round_trips / ladders if ladders else math.inf, np.zeros_like(shown)
    fresh = tallies.round_trips or bool(tallies.cleared) * series.sweeps / _CLEARED_SWEEPS
    if fresh:
        stderr = np.hypot(stderr, _unseen_states(request, found, bool(ladders)) / fresh)
        bounded[MEAN_ENERGY], bounded[THERMODYNAMICS:] = True, request.diagonal | request.energies
        bounded &= trips >= TO_STOP.trips
    found = found._replace(stderr=stderr)
    return Report(
        series,
        found,
        shown,
        missed & (stderr > 0),
        trips,
        tallies.dropped,
        tallies.unmeasured,
        bounded,
    )


def _count_modes(form: Form) -> int:
    terms = [*form.diagonal, *(term for part in form.permutations for term in part.terms)]
    return len({ladder.site for term in terms for ladder in term.ladders})


def _unseen_states(request: Request, found: Estimates, barriers: bool) -> Reals:
    """Return what a state could change that one round trip in all would have brought down.

    Such a state lies within a few temperatures of the others, whatever the size of the terms.
    An uncut mode has no largest term, and may be displaced as far the other way.
    """
    per_mode = 2 * np.abs(found.value[THERMODYNAMICS:]) / request.modes
    known, scale = (
        request.known,
        np.fmax(request.quantities.scale * request.spread**barriers, per_mode),
    )
    energy = min(known.energy_scale, _WITHIN_REACH / known.beta)
    scales = np.concatenate([[0, energy, (known.beta * energy) ** 2], scale])
    scales[THERMODYNAMICS:][request.energies] = energy
    return np.where(found.stderr > 0, _UNSEEN * scales, 0.0)
