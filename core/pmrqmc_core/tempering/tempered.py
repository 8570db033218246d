"""Whether a temperature gets a ladder, and when that is ready. All of it happens in the warm-up.

A small, cold model gets one on trial, since its chains may all miss the same state. A state that is
rare and slow on the coldest rung is common and slow on a hotter one, so the ladder goes only if all
rungs prove quick. A large model gets a ladder only if its chains are stuck apart.
"""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.sampling.sampler import Sampler
from pmrqmc_core.backends.pmr.sampling.starts import OPENING_SWEEPS
from pmrqmc_core.backends.pmr.sampling.state import State, Tallies
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.running.budget import SECOND
from pmrqmc_core.statistics.columns import KINKS
from pmrqmc_core.statistics.series import Series
from pmrqmc_core.statistics.warmup import are_stuck
from pmrqmc_core.tempering.rungs import (
    MOST_RUNGS,
    better_betas,
    first_betas,
    relative_work,
    with_ladder,
)
from pmrqmc_core.tempering.trial import Finding, Trial, judge, new_trial

FIRST_SWEEPS = 32
"""A new ladder's first stage: a better first placing, against sweeps on badly placed rungs."""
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
_TRIPS_PER_RUNG = 0.5
"""Per chain. All rungs begin as copies, and the warm-up should see most of them replaced."""


class Verdict(NamedTuple):
    states: list[State]
    built: bool = False
    ready: bool = True
    """Measuring may begin."""


class Tempering(NamedTuple):
    sampler: Sampler
    asked: bool | None
    """The user's setting."""

    def review(self, states: list[State], series: Series, swept: int, rate: float) -> Verdict:
        """Judge a stage of warm-up, after which each chain has taken ``swept`` sweeps in all."""
        sampler = self.sampler
        if self.asked is False or not sampler.beta or not sampler.plan.hamiltonian.dims:
            return Verdict(states)
        if not states[0].hotter:
            return self._build_if_needed(states, series, swept, rate)
        if states[0].tuning["ladder"]["sweeps"] < LEAST_SWEEPS:
            return Verdict(states, ready=False)
        finding = _finding(states)
        if finding is Finding.QUICK and (_has_trips(states) or _is_overdue(states)):
            tallies = Tallies(cleared=_trips(states) >= 1)
            return Verdict([_without_ladder(state)._replace(tallies=tallies) for state in states])
        if finding is Finding.FROZEN or (finding is Finding.SLOW and _has_trips(states)):
            states = [_without(state, "trial") for state in states]
        return Verdict(states, ready=_has_trips(states))

    def before_warmup_stage(self, states: list[State]) -> list[State]:
        """Move the rungs, which the stage can then retune. A trial starts anew if they do move."""
        ladder = states[0].tuning.get("ladder")
        if not ladder or not ladder["sweeps"]:
            return states
        betas = better_betas(states)
        if np.array_equal(betas, ladder["betas"]):
            return states
        on_trial = "trial" in states[0].tuning
        return [self._placed(state, betas, on_trial) for state in states]

    def before_measuring(self, states: list[State]) -> list[State]:
        """End a trial. A ladder that is kept gives half the work to its coldest rung, if it can."""
        if not states[0].hotter:
            return states
        finding = _finding(states)
        useless = finding not in (None, Finding.FROZEN) and _trips(states) < 1
        # A trial that the clock cut short has proved nothing.
        complete = states[0].tuning["ladder"]["sweeps"] >= LEAST_SWEEPS
        if complete and (useless or finding is Finding.QUICK):
            return [_without_ladder(state) for state in states]
        betas = states[0].tuning["ladder"]["betas"]
        period = {"period": np.array(round(max(relative_work(betas) - 1, 1) ** _has_trips(states)))}
        states = [_without(state, "trial") for state in states]
        return [
            s._replace(tuning=s.tuning | {"ladder": s.tuning["ladder"] | period}) for s in states
        ]

    def _build_if_needed(
        self, states: list[State], series: Series, swept: int, rate: float
    ) -> Verdict:
        sampler, asked = self
        if not asked and sampler.mixes_freely:
            return Verdict(states)
        if swept < OPENING_SWEEPS:
            return Verdict(states, ready=False)
        just_opened = swept - series.sweeps // len(states) < OPENING_SWEEPS
        small = len(sampler.plan.hamiltonian.dims) <= SMALL_SITES
        on_trial = just_opened and small and sampler.beta >= _COLD * sampler.melting_beta
        if not (asked or on_trial or (swept >= _STUCK_SWEEPS and are_stuck(series))):
            return Verdict(states)
        betas = first_betas(sampler, float(series.between(0.5, 1).rows[:, KINKS].mean()))
        costly = len(betas) > _MOST_UNASKED or (
            on_trial and rate * relative_work(betas) > _SMALL_WORK
        )
        if costly and not asked:
            return Verdict(states)
        states = [self._placed(s, betas[:MOST_RUNGS], on_trial and not asked) for s in states]
        return Verdict(states, built=True, ready=False)

    def _placed(self, state: State, betas: Reals, on_trial: bool) -> State:
        state = with_ladder(self.sampler, state, betas)
        if not on_trial:
            return state
        sites, sweep = len(state.configuration["z"]), int(state.tuning["ladder"]["sweeps"])
        trial = new_trial(len(betas), sites, sweep)
        return state._replace(tuning=state.tuning | {"trial": trial.arrays()})


def sweep_cost(state: State) -> float:
    """Guess the work of a sweep, in sweeps of the coldest rung alone."""
    ladder = state.tuning.get("ladder")
    return 1 + (relative_work(ladder["betas"]) - 1) / float(ladder["period"]) if ladder else 1.0


def _finding(states: list[State]) -> Finding | None:
    """Return None unless the ladder is on trial."""
    if "trial" not in states[0].tuning:
        return None
    ladder = states[0].tuning["ladder"]
    trials = [Trial.copied_from(state.tuning["trial"]) for state in states]
    return judge(trials, len(ladder["betas"]), int(ladder["sweeps"]))


def _trips(states: list[State]) -> float:
    return float(np.mean([state.tuning["ladder"]["trips"] for state in states]))


def _has_trips(states: list[State]) -> bool:
    return _trips(states) >= _TRIPS_PER_RUNG * (1 + len(states[0].hotter))


def _is_overdue(states: list[State]) -> bool:
    return bool(states[0].tuning["ladder"]["sweeps"] >= _MOST_SWEEPS)


def _without(state: State, *owners: str) -> State:
    return state._replace(tuning={k: own for k, own in state.tuning.items() if k not in owners})


def _without_ladder(state: State) -> State:
    return _without(state, "ladder", "trial")._replace(hotter=())
