"""A ladder that reaches β = 0 and measures on every rung: where its rungs stand, and its stages."""

import copy
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize, special

from pmrqmc_core.backends.pmr.planning.feasibility import check_feasible
from pmrqmc_core.backends.pmr.sampling.sampler import Sampler
from pmrqmc_core.backends.pmr.sampling.starts import OPENING_SWEEPS, first_state
from pmrqmc_core.backends.pmr.sampling.state import State, Tallies
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.limits import MAX_KINKS
from pmrqmc_core.running.budget import STEP_WORK
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.running.schedule import Schedule
from pmrqmc_core.statistics.columns import FIRST_VALUE, PER_VALUE
from pmrqmc_core.statistics.series import Series
from pmrqmc_core.tempering.bridges import FROM_HOTTER, PER_RUNG, TO_HOTTER, Bridges
from pmrqmc_core.tempering.rungs import with_ladder
from pmrqmc_core.tempering.tempered import LEAST_SWEEPS, SMALL_SITES, Tempering, Verdict

_INFINITELY_HOT = 1e-12
"""Stands for β = 0, in units of the next rung. The samplers' weights need a β above 0."""
_WIDEST = 2.0
"""The ratio of neighbours' β. A rare state may weigh much more at one than at the other."""
_DISTANCE, _FARTHEST = 1.3, 1.9
"""The spread of ln r that a split aims for, and that calls for one: overlap, against rungs."""
_SETTLING, _TRIAL_SWEEPS = 24, 48
"""Sweeps before and in each trial of the rungs: better placed ones, against set-up time."""
_MOST_TRIALS = 6
"""More would resolve a sharper transition, and chase more noise."""


def with_bridges(sampler: Sampler, bridges: Bridges) -> Sampler:
    """Return a sampler whose bins have the columns of the bridges. It shares its tables."""
    bridged = copy.copy(sampler)
    vars(bridged).update(vars(sampler), bridges=bridges)
    values = len(bridges.betas) * PER_RUNG // PER_VALUE
    bridged.layout = sampler.layout._replace(offsets=np.zeros(values, np.complex128))
    return bridged


def place_bridges(
    sampler: Sampler, betas: Sequence[float], seed: np.random.SeedSequence, clock: Clock, end: float
) -> Bridges:
    """Split the gaps between the wanted ``betas`` until one short chain finds them all bridged.

    The placing changes no mean. It ends early once the clock has passed ``end``.
    """
    rungs = _first_rungs(sampler, betas)
    state, _ = _sweep(sampler, sampler.start(seed, 0), OPENING_SWEEPS, clock, end)
    for trial in itertools.count(1):
        _check_size(sampler, len(rungs))
        probing = with_bridges(sampler, Bridges(rungs, np.zeros(0)))
        state = with_ladder(sampler, state, rungs)
        state, rows = _sweep(probing, state, _SETTLING + _TRIAL_SWEEPS, clock, end)
        rows = rows[len(rows) * _SETTLING // (_SETTLING + _TRIAL_SWEEPS) :, FIRST_VALUE:]
        there, back = (rows[:, k::PER_RUNG].T[:-1] for k in (TO_HOTTER, FROM_HOTTER))
        centres, pieces = zip(*map(_judge, there, back), strict=True)
        if max(pieces) == 1 or trial == _MOST_TRIALS or clock.elapsed() > end:
            break
        rungs = _split(rungs, pieces)
    return Bridges(rungs, np.array(centres))


def _first_rungs(sampler: Sampler, betas: Sequence[float]) -> Reals:
    """Go by steps of at most `_WIDEST` to where the sites together hardly notice H."""
    plan = sampler.plan
    sites = len(plan.hamiltonian.dims)
    kinks, _ = check_feasible(plan.hamiltonian, sampler.beta, "worldline", plan.sector)
    _check_size(sampler, int(2 * math.sqrt(kinks) / _DISTANCE))
    hottest = min(sampler.melting_beta / math.sqrt(sites), *betas)
    rungs = [sampler.beta]
    for beta in sorted({*betas, hottest}, reverse=True)[1:]:
        count = math.ceil(math.log(rungs[-1] / beta, _WIDEST))
        rungs += [*np.geomspace(rungs[-1], beta, count + 1)[1:-1], beta]
    return np.array([*rungs, _INFINITELY_HOT * hottest])


def _check_size(sampler: Sampler, rungs: int) -> None:
    plan = sampler.plan
    kinks, _ = check_feasible(plan.hamiltonian, sampler.beta, "worldline", plan.sector)
    size = rungs * (kinks + len(plan.hamiltonian.dims))
    if size > MAX_KINKS:
        raise ValueError(
            f"the way from beta = {sampler.beta:g} to 0 takes {rungs:,} temperatures or more, with "
            f"{size:.1e} sites and operators in all, past the limit of {MAX_KINKS:,}. Lower beta "
            "or the size, or ask for fewer values of beta."
        )


def _sweep(
    sampler: Sampler, state: State, sweeps: int, clock: Clock, end: float
) -> tuple[State, Reals]:
    """Return a row for each sweep. There are fewer if time is up, but at least one."""
    rows: list[Reals] = []
    while len(rows) < sweeps and not (rows and clock.elapsed() > end):
        step = sampler.advance(state, sweeps - len(rows), 1, tune=True, most_work=STEP_WORK)
        assert step
        state, rows = step.state, [*rows, *step.bins]
    return state, np.array(rows)


def _judge(there: Reals, back: Reals) -> tuple[float, int]:
    """Return Bennett's constant for one gap, and the number of pieces that it should become."""

    def imbalance(centre: float) -> float:
        return float(special.expit(there - centre).sum() - special.expit(back + centre).sum())

    both = np.concatenate([there, -back])
    centre = optimize.brentq(imbalance, both.min() - 1, both.max() + 1)
    # For normal ln r of spread d, the mean shares fall about as e^(−d²/5)/2 until they vanish.
    overlap = 2 * special.expit(there - centre).mean()
    if overlap > math.exp(-(_FARTHEST**2) / 5):
        return centre, 1
    distance = math.sqrt(abs(np.median(there) + np.median(back)))
    return centre, max(round(distance / _DISTANCE), 2)


def _split(rungs: Reals, pieces: Sequence[int]) -> Reals:
    """Divide each gap evenly in √β, as the distance grows so where kinks dominate it."""
    roots = np.sqrt(rungs)
    added = [np.linspace(roots[k], roots[k + 1], n + 1)[1:-1] ** 2 for k, n in enumerate(pieces)]
    return np.sort(np.concatenate([rungs, *added]))[::-1].copy()


class _FixedLadder(Tempering):
    """Builds the sampler's ladder once the chains have opened, and never moves it."""

    def review(self, states: list[State], series: Series, swept: int, rate: float) -> Verdict:
        if states[0].hotter:
            return Verdict(states, ready=int(states[0].tuning["ladder"]["sweeps"]) >= LEAST_SWEEPS)
        if swept < OPENING_SWEEPS:
            return Verdict(states, ready=False)
        return Verdict(self.before_measuring(states), built=True, ready=False)

    def before_warmup_stage(self, states: list[State]) -> list[State]:
        return states

    def before_measuring(self, states: list[State]) -> list[State]:
        return [s if s.hotter else self._built(s, k) for k, s in enumerate(states)]

    def _built(self, state: State, chain: int) -> State:
        """The rungs of some chains start cold and of others hot, so that hysteresis shows."""
        assert self.sampler.bridges
        state = with_ladder(self.sampler, state, self.sampler.bridges.betas)
        if chain % 2:
            return state
        rng = np.random.default_rng(state.generator.view(np.uint64))
        hot = {name: x[:0] for name, x in state.configuration.items()}
        hot["z"] = first_state(self.sampler.plan, rng, 0)
        return state._replace(hotter=tuple(s._replace(configuration=hot) for s in state.hotter))


class BridgeSchedule(Schedule):
    """Round trips count only where a ladder would be on trial, or was asked for."""

    def _make_tempering(self, asked: bool | None) -> Tempering:
        small = len(self.sampler.plan.hamiltonian.dims) <= SMALL_SITES
        self._needs_trips = asked or (asked is None and small)
        return _FixedLadder(self.sampler, True)

    def _tallies(self, states: list[State]) -> tuple[Tallies, int]:
        tallies, ladders = super()._tallies(states)
        return (tallies, ladders) if self._needs_trips else (tallies._replace(round_trips=0), 0)
