"""A sampler that gives each chain of another a ladder of temperatures, where that helps.

A small, cold model gets one on trial, since its chains may all miss the same state. A state that is
rare and slow on the coldest rung is common and slow on a hotter one, so the ladder goes only if all
rungs prove quick. A large model gets a ladder only if its chains are stuck apart. All of this is
decided in the warm-up.
"""

from typing import Any

import numpy as np

from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.running.budget import SECOND
from pmrqmc_core.running.sampler import Order, Review, Sampler, Step, Warmup
from pmrqmc_core.statistics.columns import MONITOR
from pmrqmc_core.statistics.jackknife import Flags, Formulas
from pmrqmc_core.statistics.report import Report
from pmrqmc_core.statistics.series import Series
from pmrqmc_core.statistics.warmup import are_stuck
from pmrqmc_core.storage.archive import Tree, in_order
from pmrqmc_core.tempering.bridges import Bridges
from pmrqmc_core.tempering.ladder import Swaps, first_swaps
from pmrqmc_core.tempering.round_trips import with_round_trips
from pmrqmc_core.tempering.rungs import MOST_RUNGS, better_betas, first_betas, relative_work
from pmrqmc_core.tempering.state import TemperedState, finding, has_trips, mean_trips
from pmrqmc_core.tempering.temperable import OPENING_SWEEPS, Temperable, sweep_rungs
from pmrqmc_core.tempering.trial import Finding, Trial, new_trial

FIRST_SWEEPS = 32
"""A new ladder's first stage. It is short, as the rungs stand where a guess has put them."""
LEAST_SWEEPS = 7 * FIRST_SWEEPS
"""Three stages, so that the rungs are placed twice and then tuned."""
_MOST_SWEEPS = 15 * FIRST_SWEEPS
"""Of a trial whose rungs are quick, while it waits for round trips to bring hidden states down."""
SMALL_SITES, _SMALL_WORK = 24, SECOND // 1000
"""Up to these sites, and this work in a sweep of all rungs, a trial takes at most a second."""
_COLD = 3.0
"""β over the melting β, below which no barrier is worth a trial."""
_STUCK_SWEEPS = 120
"""Chains that differ before this many sweeps may only be on their way."""
_MOST_UNASKED = 40
"""A longer ladder makes so few round trips that it is built only on request."""
_PATIENCE = 3
"""A warm-up may be so many times longer with a ladder, whose rungs must be placed and filled."""
States = list[TemperedState]


def tempered(sampler: Sampler[Any], asked: bool | None, cleared: float = 0.0) -> Sampler[Any]:
    """Wrap a sampler, if it can be tempered.

    ``asked`` is the user's setting. Up to a β of ``cleared``, the model needs no new trial.
    """
    if not isinstance(sampler, Temperable):
        return sampler
    return Tempered(sampler, asked, 0 < sampler.beta <= cleared and asked is None)


class Tempered(Sampler[TemperedState]):
    bridges: Bridges | None = None

    def __init__(self, inner: Temperable[Any], asked: bool | None, cleared: bool = False) -> None:
        self.inner, self.asked, self._cleared = inner, asked, cleared
        self.name, self.beta, self.sites = inner.name, inner.beta, inner.sites
        self.known, self.monitor = inner.known, inner.monitor
        self._rungs: dict[float, Temperable[Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rungs": {}}

    @property
    def columns(self) -> int:
        return self.inner.columns

    @property
    def mixes_freely(self) -> bool:
        return self.inner.mixes_freely

    def formulas(self, real: Flags) -> Formulas:
        return self.inner.formulas(real)

    def start(self, seed: np.random.SeedSequence, chain: int) -> TemperedState:
        return TemperedState(self.inner.start(seed, chain), cleared=self._cleared)

    def advance(
        self, state: TemperedState, order: Order, stop: Longs | None = None
    ) -> Step[TemperedState] | None:
        def ladder() -> tuple[Swaps, Trial]:
            trial = Trial.copied_from(state.trial) if state.trial else new_trial(0, 0)
            return Swaps.copied_from(state.swaps), trial

        samplers = [self.inner, *map(self._rung, state.betas[1:].tolist())]
        states, own = [state.cold, *state.hotter], ladder if state.hotter else None
        if not (
            done := sweep_rungs(samplers, states, order, stop, self.columns, own, self.bridges)
        ):
            return None
        step, (cold, *hotter), rungs = done
        trips = 0 if order.tune else rungs.swaps.trips - int(state.swaps.get("trips", 0))
        after = state._replace(
            cold=cold,
            hotter=tuple(hotter),
            swaps=state.swaps and rungs.swaps.arrays(),
            trial=state.trial and rungs.trial.arrays(),
            round_trips=state.round_trips + trips,
        )
        return step._replace(state=after)

    def save(self, state: TemperedState) -> Tree:
        hotter = {str(k): self.inner.save(each) for k, each in enumerate(state.hotter)}
        return state._asdict() | {"cold": self.inner.save(state.cold), "hotter": hotter}

    def restore(self, tree: Tree) -> TemperedState:
        cold, *hotter = map(self.inner.restore, [tree["cold"], *in_order(tree["hotter"])])
        counts = int(tree["round_trips"]), bool(tree["cleared"])
        return TemperedState(cold, tuple(hotter), tree["swaps"], tree["trial"], *counts)

    def review(self, states: States, stage: Warmup) -> Review[TemperedState]:
        review = self._review_ladder(states, stage)
        return review._replace(patience=_PATIENCE if review.states[0].hotter else 1)

    def next_stage(self, states: States, stage: Warmup, measuring: bool) -> States:
        """A stray chain that its sampler replaces gets the ladder of its replacement too."""
        states = self._before_measuring(states) if measuring else self._with_better_rungs(states)
        strays = self.inner.strays(_colds(states))
        colds = self.inner.next_stage(_colds(states), stage, measuring)
        replaced = strays.keys() - self.inner.strays(colds).keys()
        ladders = (states[strays[k] if k in replaced else k] for k in range(len(states)))
        return [state._replace(cold=cold) for state, cold in zip(ladders, colds, strict=True)]

    def relative_work(self, state: TemperedState) -> float:
        if not state.hotter:
            return 1.0
        return 1 + (relative_work(state.betas) - 1) / float(state.swaps["period"])

    def with_bin_size(self, state: TemperedState, sweeps: int) -> TemperedState:
        return state._replace(cold=self.inner.with_bin_size(state.cold, sweeps))

    def assess(self, report: Report, states: States) -> Report:
        return self.inner.assess(with_round_trips(report, self.inner, states), _colds(states))

    def incomplete(self, states: States) -> list[int]:
        return self.inner.incomplete(_colds(states))

    def diagnostics(self, states: States) -> dict[str, Any]:
        trips = sum(state.round_trips for state in states)
        own = {"rungs": 1 + len(states[0].hotter), "round trips": trips}
        return own | self.inner.diagnostics(_colds(states))

    def with_ladder(
        self, state: TemperedState, betas: Reals, melted: bool = False
    ) -> TemperedState:
        """Give each rung the configuration and tuning of the nearest one that the chain has."""
        if np.array_equal(state.betas, betas):
            return state
        swaps, nearest = first_swaps(betas), np.zeros(len(betas), np.int64)
        if state.hotter:
            nearest[1:] = 1 + np.abs(np.log(state.betas[1:] / betas[1:, None])).argmin(axis=1)
            swaps.sweeps, swaps.trips = int(state.swaps["sweeps"]), int(state.swaps["trips"])
            swaps.heading[:] = state.swaps["heading"][nearest]
        owned = [self.inner.copy_for_rung(state.cold, melted), *state.hotter]
        pairs = zip(betas[1:].tolist(), nearest[1:], strict=True)
        hotter = tuple(self._rung(beta).retuned(owned[k]) for beta, k in pairs)
        return state._replace(swaps=swaps.arrays(), hotter=hotter)

    def _rung(self, beta: float) -> Temperable[Any]:
        if beta not in self._rungs:
            self._rungs[beta] = self.inner.at(beta)
        return self._rungs[beta]

    def _review_ladder(self, states: States, stage: Warmup) -> Review[TemperedState]:
        if self.asked is False or not self.beta or not self.sites:
            return Review(states)
        if not states[0].hotter:
            return self._build_if_needed(states, stage)
        if states[0].sweeps < LEAST_SWEEPS:
            return Review(states, ready=False)
        found = finding(states)
        if found is Finding.QUICK and (has_trips(states) or states[0].sweeps >= _MOST_SWEEPS):
            return Review([TemperedState(s.cold, cleared=mean_trips(states) >= 1) for s in states])
        if found is Finding.FROZEN or (found is Finding.SLOW and has_trips(states)):
            states = [state._replace(trial={}) for state in states]
        return Review(states, ready=has_trips(states))

    def _build_if_needed(self, states: States, stage: Warmup) -> Review[TemperedState]:
        inner, asked, series = self.inner, self.asked, stage.series
        if not asked and inner.mixes_freely:
            return Review(states)
        if stage.sweeps < OPENING_SWEEPS:
            return Review(states, ready=False)
        if strays := inner.strays(_colds(states)):  # Hotter rungs would be as slow to free those.
            chains = series.chains()
            series = Series.join(
                [chains[strays.get(k, k)] for k in range(len(chains))], series.size
            )
        just_opened = stage.sweeps - series.sweeps // len(states) < OPENING_SWEEPS
        untried = self.sites <= SMALL_SITES and not self._cleared
        on_trial = just_opened and untried and self.beta >= _COLD * inner.melting_beta
        if not (asked or on_trial or (stage.sweeps >= _STUCK_SWEEPS and are_stuck(series))):
            return Review(states)
        betas = first_betas(inner, float(series.between(0.5, 1).rows[:, MONITOR].mean()))
        costly_trial = on_trial and stage.rate * relative_work(betas) > _SMALL_WORK
        if not asked and (costly_trial or len(betas) > _MOST_UNASKED):
            return Review(states)
        states = [self._placed(s, betas[:MOST_RUNGS], on_trial and not asked) for s in states]
        return Review(states, ready=False, sweeps=FIRST_SWEEPS)

    def _placed(self, state: TemperedState, betas: Reals, on_trial: bool) -> TemperedState:
        state = self.with_ladder(state, betas)
        trial = new_trial(len(betas), self.sites, state.sweeps).arrays() if on_trial else {}
        return state._replace(trial=trial)

    def _with_better_rungs(self, states: States) -> States:
        """Move the rungs, which the stage can then retune. A trial starts anew if they do move."""
        if not states[0].sweeps:
            return states
        betas = better_betas([state.swaps for state in states])
        if np.array_equal(betas, states[0].betas):
            return states
        return [self._placed(state, betas, bool(state.trial)) for state in states]

    def _before_measuring(self, states: States) -> States:
        """End a trial. A ladder that is kept gives half the work to its coldest rung, if it can."""
        if not states[0].hotter:
            return states
        found = finding(states) if states[0].sweeps >= LEAST_SWEEPS else None
        useless = found not in (None, Finding.FROZEN) and mean_trips(states) < 1
        too_late = not states[0].sweeps and not self.asked
        if useless or too_late or found is Finding.QUICK:
            return [TemperedState(state.cold, cleared=state.cleared) for state in states]
        period = round(max(relative_work(states[0].betas) - 1, 1)) if has_trips(states) else 1
        return [s._replace(swaps=s.swaps | {"period": np.array(period)}, trial={}) for s in states]


def _colds(states: States) -> list[Any]:
    return [state.cold for state in states]
