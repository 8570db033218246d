"""What both samplers share: how a chain starts, and how one bounded step of it is taken.

A chain's state is plain data. A step is a pure function of that state, so it can run on any
thread or worker, be dropped half way, or be taken again, and still give the same numbers.
"""

import math
import threading
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pmrqmc_core.backends.pmr.planning.melting import melting_beta
from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.sampling.starts import first_state, opened
from pmrqmc_core.backends.pmr.sampling.state import State, Tallies
from pmrqmc_core.backends.pmr.sampling.tables import Tables, build_tables
from pmrqmc_core.backends.pmr.sampling.unvisited import unvisited_values
from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.compiled.program import link
from pmrqmc_core.compiled.rng import generator_words, load_generator, seed_words
from pmrqmc_core.limits import MAX_KINKS, MAX_OCCUPATION
from pmrqmc_core.statistics.columns import ENERGY, FIRST_VALUE, PER_VALUE
from pmrqmc_core.tempering.bridges import Bridges
from pmrqmc_core.tempering.ladder import Ladder, Opening, Swaps, first_swaps, run_sweeps
from pmrqmc_core.tempering.run import NEEDS_LEVELS, RUNNING, STOPPED, Replica, Run
from pmrqmc_core.tempering.trial import Trial, new_trial

_FIRST_LEVELS, _FIRST_ROOM = 8, 256
"""Smaller tables and buffers cost repeated steps, and larger ones memory; no result changes."""
_tables: WeakKeyDictionary[Plan, dict[int, Tables]] = WeakKeyDictionary()
_tables_lock = threading.Lock()


class Step(NamedTuple):
    state: State
    bins: Reals
    """Means per sweep, shaped (bins, columns)."""
    work: int
    rest: tuple[Reals, int] | None = None
    """If the step ended early within a bin: that bin's means so far, and its sweeps."""


class Sampler(ABC):
    """One model at one temperature. It holds nothing that changes, and it pickles."""

    name: ClassVar[str]
    bridges: Bridges | None = None

    def __init__(self, plan: Plan, beta: float) -> None:
        self.plan, self.beta, self.layout = plan, beta, plan.layout
        self._rungs: dict[float, Sampler] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rungs": {}}

    @property
    def mixes_freely(self) -> bool:
        """Whether its moves are known to cross every barrier, so that no start can matter."""
        return False

    @cached_property
    def melting_beta(self) -> float:
        return melting_beta(self.plan, self.beta)

    def rung(self, beta: float) -> "Sampler":
        """Return a sampler of the same kind for another temperature, with nothing to measure."""
        if beta not in self._rungs:
            self._rungs[beta] = type(self)(self.plan.bare, beta)
        return self._rungs[beta]

    def start(self, seed: np.random.SeedSequence, chain: int) -> State:
        """Return a new chain; `sampling/starts.py` says how the chains differ."""
        words = seed_words(seed)
        z = first_state(self.plan, np.random.default_rng(words.view(np.uint64)), chain)
        uncut = np.array(self.plan.hamiltonian.dims) == 0
        levels = max(_FIRST_LEVELS, 2 << int(z[uncut].max(initial=0)).bit_length())
        tuning = {}
        if self.beta and not self.mixes_freely:
            opening = opened(
                self.plan, self.tables(levels), z, chain, self.beta / self.melting_beta
            )
            tuning["opening"] = opening.arrays()
        state = State(
            configuration={"z": z, "ops": np.zeros(0, np.int32)},
            tuning=tuning,
            generator=words,
            counts={},
            visits=np.full(len(self.plan.parts), -1, np.int64),
            levels=levels,
            room=_FIRST_ROOM,
        )
        return self._start(state, chain)

    def advance(
        self,
        state: State,
        bins: int,
        sweeps: int,
        *,
        tune: bool,
        stop: Longs | None = None,
        most_work: float = math.inf,
    ) -> Step | None:
        """Take ``bins`` × ``sweeps`` sweeps, or return None soon after ``stop[0]`` is set.

        The step ends early, after a whole sweep, once it has done ``most_work``. With ``tune``, the
        moves adapt, so the bins serve only to watch the warm-up. A step that outgrows its boson
        tables or its buffers is taken again with larger ones: that repeats the same path, and so
        adds no bias.
        """
        while True:
            run = Run(
                rng=load_generator(state.generator),
                beta=self.beta,
                sweeps=sweeps,
                columns=self.layout.columns,
                bins=np.zeros(bins * self.layout.columns),
                tuning=tune,
                stop=np.zeros(1, np.int64) if stop is None else stop,
                visits=state.visits.copy(),
            )
            ladder, replicas = self._ladder(state, run, most_work)
            if run.status == RUNNING:
                run_sweeps(ladder)
            if run.status == STOPPED:
                return None
            if run.status == RUNNING:
                break
            state = self._grown(state, run.status)
        sums = run.bins.reshape(bins, -1)
        powers = self.plan.energy_powers
        sums[:, FIRST_VALUE::PER_VALUE][:, : len(powers)] += sums[:, ENERGY : ENERGY + 2] @ powers.T
        full, more = divmod(ladder.swept, sweeps)
        rest = (sums[full : full + 1] / more, more) if more else None
        return Step(_gathered(state, ladder, replicas), sums[:full] / sweeps, run.work, rest)

    def _ladder(self, state: State, run: Run, most_work: float) -> tuple[Ladder, list[Replica]]:
        """Make the working copies of all rungs, which share the generator."""
        opening, stored, trial = map(state.tuning.get, ("opening", "ladder", "trial"))
        swaps = Swaps.copied_from(stored) if stored else first_swaps(np.array([self.beta]))
        replicas = [self.replica(state, run)]
        for beta, hot in zip(swaps.betas[1:].tolist(), state.hotter, strict=True):
            sampler = self.rung(beta)
            own = Run(
                rng=run.rng,
                beta=beta,
                sweeps=1,
                columns=FIRST_VALUE,
                bins=np.zeros(FIRST_VALUE),
                tuning=run.tuning,
                stop=run.stop,
                visits=np.zeros(0, np.int64),
            )
            replicas.append(
                sampler.replica(hot._replace(levels=state.levels, room=state.room), own)
            )
            run.status = run.status or own.status
        ladder = Ladder(
            cold=replicas[0].rung,
            rungs=np.array([replica.rung._address for replica in replicas]),
            opening=Opening.copied_from(opening) if opening else Opening(),
            swaps=swaps,
            trial=Trial.copied_from(trial) if trial else new_trial(0, 0),
            most_work=most_work,
            survey=link([]),
        )
        if self.bridges:
            ladder.survey, ladder.swapping = self.bridges.survey(ladder), self.bridges.swaps
        return ladder, replicas

    def tables(self, levels: int) -> Tables:
        with _tables_lock:
            built = _tables.setdefault(self.plan, {})
            levels = levels if 0 in self.plan.hamiltonian.dims else 0
            if levels not in built:
                built[levels] = build_tables(self.plan, levels)
            return built[levels]

    def acceptance(self, states: list[State]) -> dict[str, float]:
        """Return the accepted share of each move that was tried."""
        moves = dict.fromkeys(move for state in states for move in state.counts)
        totals = {m: sum(s.counts.get(m, np.zeros(2)) for s in states) + np.zeros(2) for m in moves}
        return {m: float(accepted / tried) for m, (tried, accepted) in totals.items() if tried}

    def unvisited(self, states: list[State]) -> list[int]:
        """Return the values with a part that needs open walks, and that none has measured."""
        visits = np.max([state.visits for state in states], axis=0)
        return unvisited_values(self.plan, visits, self.pooled_parts())

    def sourced_values(self) -> list[int]:
        """Return the values that are measured by sources; −1 stands for those at two times."""
        return []

    def seldom_crossed(self, states: list[State]) -> bool:
        """Whether too few open walks have spanned β to know a value at two times."""
        return False

    def pooled_parts(self) -> set[int]:
        """Return the entries of ``Plan.parts`` that open walks measure in one histogram."""
        return set()

    def _grown(self, state: State, status: int) -> State:
        if status == NEEDS_LEVELS:
            if state.levels >= MAX_OCCUPATION:
                raise ValueError(
                    f"a boson occupation passed the limit of {MAX_OCCUPATION:,}. H is unbounded "
                    "below, or beta is too small for it. Add a repulsion, lower the chemical "
                    "potential, or pass cutoff= or sector=."
                )
            return state._replace(levels=2 * state.levels)
        if state.room >= MAX_KINKS:
            raise ValueError(
                f"a walk grew past the limit of {MAX_KINKS:,} operators. Its length is about beta "
                "times the off-diagonal energy: lower beta or the number of sites, and check that "
                "H is bounded below."
            )
        return state._replace(room=min(2 * state.room, MAX_KINKS))

    @abstractmethod
    def _start(self, state: State, chain: int) -> State:
        """Add what is this sampler's own to a new state; ``visits`` is 0 where it will count."""

    @abstractmethod
    def retuned(self, state: State) -> State:
        """Return a state whose tuning, which may be empty, can adapt to a new temperature."""

    @abstractmethod
    def replica(self, state: State, run: Run) -> Replica:
        """Return a working copy that carries out ``run``, and never writes to ``state``."""


def _gathered(before: State, ladder: Ladder, replicas: list[Replica]) -> State:
    """Return the state after a step."""
    (after, *hotter), run = (replica.result() for replica in replicas), ladder.cold.run
    tuning, tallies = dict(after.tuning), before.tallies
    tuning.pop("opening", None)
    if ladder.opening.left:
        tuning["opening"] = ladder.opening.arrays()
    if hotter:
        tuning["ladder"] = ladder.swaps.arrays()
    if "trial" in before.tuning:
        tuning["trial"] = ladder.trial.arrays()
    if not run.tuning:
        trips = ladder.swaps.trips - int(before.tuning["ladder"]["trips"]) if hotter else 0
        tallies = Tallies.total([tallies, Tallies(trips, run.dropped, run.unmeasured)])
    return after._replace(
        tuning=tuning,
        generator=generator_words(run.rng),
        counts=before.counts | {k: n + before.counts.get(k, 0) for k, n in after.counts.items()},
        visits=run.visits,
        room=max(each.room for each in (after, *hotter)),
        tallies=tallies,
        hotter=tuple(each._replace(counts={}) for each in hotter),
    )
