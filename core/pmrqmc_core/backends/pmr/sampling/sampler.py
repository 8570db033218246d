"""What both PMR samplers share: how a chain starts, is stored, and grows its buffers."""

import threading
from abc import abstractmethod
from functools import cached_property
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np

from pmrqmc_core.backends.pmr.planning.feasibility import check_feasible
from pmrqmc_core.backends.pmr.planning.known import known_before_sampling
from pmrqmc_core.backends.pmr.planning.melting import melting_beta
from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.sampling.readings import apply_functions, make_room
from pmrqmc_core.backends.pmr.sampling.starts import (
    Opener,
    Opening,
    first_state,
    open_sweep,
    opened,
)
from pmrqmc_core.backends.pmr.sampling.state import State, Trail
from pmrqmc_core.backends.pmr.sampling.tables import Tables, build_tables
from pmrqmc_core.backends.pmr.sampling.unseen import unseen_kinks, unseen_state
from pmrqmc_core.backends.pmr.sampling.unvisited import (
    DROPPED,
    MOST_DROPPED,
    UNVISITED,
    unvisited_values,
)
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.compiled.program import Call
from pmrqmc_core.compiled.rng import generator_words, seed_words
from pmrqmc_core.limits import MAX_KINKS, MAX_OCCUPATION
from pmrqmc_core.statistics.columns import ENERGY, FIRST_VALUE, PER_VALUE
from pmrqmc_core.statistics.jackknife import Flags
from pmrqmc_core.statistics.known import THERMODYNAMICS, Known
from pmrqmc_core.statistics.report import Report
from pmrqmc_core.storage.archive import Tree
from pmrqmc_core.tempering.run import NEEDS_LEVELS, NEEDS_ROOM, Run
from pmrqmc_core.tempering.temperable import Replica, Temperable

_FIRST_LEVELS, _FIRST_ROOM = 8, 256
"""Smaller tables and buffers cost repeated steps, and larger ones memory; no result changes."""
_tables: WeakKeyDictionary[Plan, dict[int, Tables]] = WeakKeyDictionary()
_tables_lock = threading.Lock()


class PMRSampler(Temperable[State]):
    """``known`` is the plan's, with the share of any part of the model that is not sampled."""

    monitor = "mean q"

    def __init__(self, plan: Plan, beta: float, known: Known | None = None) -> None:
        self.plan, self.beta, self.sites = plan, beta, len(plan.hamiltonian.dims)
        self.known = known or known_before_sampling(plan, beta)

    @cached_property
    def melting_beta(self) -> float:
        return melting_beta(self.plan, self.beta)

    @cached_property
    def expected_order(self) -> float:
        return check_feasible(self.plan.hamiltonian, self.beta, "worldline", self.plan.sector)[0]

    def at(self, beta: float) -> Self:
        return type(self)(self.plan.bare, beta)

    def tables(self, levels: int) -> Tables:
        with _tables_lock:
            built = _tables.setdefault(self.plan, {})
            levels = levels if 0 in self.plan.hamiltonian.dims else 0
            if levels not in built:
                built[levels] = build_tables(self.plan, levels)
            return built[levels]

    def start(self, seed: np.random.SeedSequence, chain: int) -> State:
        """Return a new chain; `starts` says how the chains differ."""
        words = seed_words(seed)
        z = first_state(self.plan, np.random.default_rng(words.view(np.uint64)), chain)
        uncut = np.array(self.plan.hamiltonian.dims) == 0
        levels = max(_FIRST_LEVELS, 2 << int(z[uncut].max(initial=0)).bit_length())
        tuning = {}
        if self.beta and not self.mixes_freely:
            cooling = self.beta / self.melting_beta
            tuning["opening"] = opened(self.plan, self.tables(levels), z, chain, cooling).arrays()
        empty, visits = {"z": z, "ops": np.zeros(0, np.int32)}, np.full(len(self.plan.parts), -1)
        state = State(empty, tuning, words, {}, visits.astype(np.int64), levels, _FIRST_ROOM)
        return self._start(state, chain)

    def save(self, state: State) -> Tree:
        return state._asdict() | {"trail": state.trail._asdict()}

    def restore(self, tree: Tree) -> State:
        trail = Trail(int(tree["trail"]["kinks"]), tree["trail"]["sums"])
        trail = trail._replace(recalled=bool(tree["trail"]["recalled"]))
        return State(**tree)._replace(
            levels=int(tree["levels"]), room=int(tree["room"]), trail=trail
        )

    def replica(self, state: State, run: Run) -> Replica[State]:
        run.visits, stored = state.visits.copy(), state.tuning.get("opening")
        make_room(run, self.plan)
        opener = Opener(opening=Opening.copied_from(stored) if stored else Opening(), beta=run.beta)
        rung, own_result, _ = self._replica(
            state, run, [(open_sweep, run, opener)] if stored else []
        )

        def result() -> State:
            apply_functions(run, self.plan)
            sums, powers = run.bins.reshape(-1, run.columns), self.plan.energy_powers
            energies = sums[:, ENERGY : ENERGY + 2] @ powers.T
            sums[:, FIRST_VALUE::PER_VALUE][:, : len(powers)] += energies
            after = own_result()
            opening = {"opening": opener.opening.arrays()} if opener.opening.left else {}
            counts = {name: n + state.counts.get(name, 0) for name, n in after.counts.items()}
            dropped = (0, 0) if run.tuning else (run.dropped, run.unmeasured)
            return after._replace(
                tuning=after.tuning | opening,
                generator=generator_words(run.rng),
                counts=state.counts | counts,
                visits=run.visits,
                dropped=state.dropped + dropped,
            )

        return Replica(rung, result)

    def copy_for_rung(self, state: State, melted: bool = False) -> State:
        state = state._replace(tuning={}, counts={}, visits=state.visits[:0])
        if not melted:
            return state
        z = first_state(self.plan, np.random.default_rng(state.generator.view(np.uint64)), 0)
        empty = {name: x[:0] for name, x in state.configuration.items()}
        return state._replace(configuration=empty | {"z": z})

    def matched(self, states: list[State], status: int) -> list[State]:
        levels, room = max(s.levels for s in states), max(s.room for s in states)
        if status == NEEDS_LEVELS and levels >= MAX_OCCUPATION:
            raise ValueError(
                f"a boson occupation passed the limit of {MAX_OCCUPATION:,}. H is unbounded "
                "below, or beta is too small for it. Add a repulsion, lower the chemical "
                "potential, or pass cutoff= or sector=."
            )
        if status == NEEDS_ROOM and room >= MAX_KINKS:
            raise ValueError(
                f"a walk grew past the limit of {MAX_KINKS:,} operators. Its length is about beta "
                "times the off-diagonal energy: lower beta or the number of sites, and check that "
                "H is bounded below."
            )
        levels = 2 * levels if status == NEEDS_LEVELS else levels
        room = min(2 * room, MAX_KINKS) if status == NEEDS_ROOM else room
        return [state._replace(levels=levels, room=room) for state in states]

    def unseen_state(self, report: Report, energy: float, barrier: bool) -> tuple[Reals, Flags]:
        if not self.plan.problem.observables:
            return super().unseen_state(report, energy, barrier)
        return unseen_state(self.plan, report, energy, barrier)

    def assess(self, report: Report, states: list[State]) -> Report:
        report = report.widened(unseen_kinks(self.plan, report))
        dropped, unmeasured = sum(state.dropped for state in states) + np.zeros(2)
        biased = unmeasured > 0 or dropped > MOST_DROPPED * report.series.sweeps
        sampled, missed = report.estimates.stderr > 0, np.zeros_like(report.shown)
        own = missed[THERMODYNAMICS:]
        own[[k for k in self.incomplete(states) if k < len(own)]] = True
        return report._replace(incomplete=missed & sampled).checked(
            lambda r, _: {
                UNVISITED: r.incomplete,
                DROPPED: r.watched & (r.estimates.stderr > 0) & biased,
            }
        )

    def incomplete(self, states: list[State]) -> list[int]:
        visits = np.max([state.visits for state in states], axis=0)
        return unvisited_values(self.plan, visits, self.pooled_parts())

    def diagnostics(self, states: list[State]) -> dict[str, Any]:
        moves = dict.fromkeys(move for state in states for move in state.counts)
        totals = {m: sum(s.counts.get(m, np.zeros(2)) for s in states) + np.zeros(2) for m in moves}
        shares = {m: float(accepted / tried) for m, (tried, accepted) in totals.items() if tried}
        return {"dropped sweeps": sum(int(s.dropped[0]) for s in states), "acceptance": shares}

    def pooled_parts(self) -> set[int]:
        """Return the entries of ``Plan.parts`` that open walks measure in one histogram."""
        return set()

    @abstractmethod
    def _start(self, state: State, chain: int) -> State:
        """Add what is this sampler's own to a new state; ``visits`` is 0 where it will count."""

    @abstractmethod
    def _replica(self, state: State, run: Run, first: list[Call]) -> Replica[State]:
        """Each sweep begins with the ``first`` calls. The result has this step's counts alone."""
