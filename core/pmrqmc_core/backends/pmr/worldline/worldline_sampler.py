"""The worldline sampler as the chain runner sees it: from a state to a working copy, and back."""

from functools import cached_property
from typing import Any

import numpy as np

from pmrqmc_core.backends.pmr.sampling.sampler import Sampler
from pmrqmc_core.backends.pmr.sampling.starts import is_held
from pmrqmc_core.backends.pmr.sampling.state import State
from pmrqmc_core.backends.pmr.sampling.tables import Tables
from pmrqmc_core.compiled.program import link
from pmrqmc_core.tempering.run import NEEDS_LEVELS, Replica, Run, Rung

from .assembly import Assembly, When
from .mix import Mix, choose_mix
from .model import lock, model_of
from .moves.seam.seam_move import SeamWorm
from .remembering import attach_memory
from .sharing import share_work
from .state.chain import Chain, Pace, Reading, Recall
from .state.glue import new_glue
from .state.hook import Hook
from .state.kinks import Kinks
from .state.legs import no_legs
from .state.lines import empty_lines
from .state.loading import close_lines, open_lines
from .sweep import end_sweep, exchange, weigh
from .winding import wound

_REMEMBERED_SWEEPS = 8
"""What a rung's tuning counts for once it has moved: a head start, against a wrong one."""
_FEWEST_CROSSINGS = 20
"""Open walks that span β, for a response to be trusted: faults seen, against false alarms."""


class WorldlineSampler(Sampler):
    name = "worldline"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "mix"}

    @cached_property
    def mix(self) -> Mix:
        with lock:
            return choose_mix(model_of(self.plan), self.beta)

    @property
    def mixes_freely(self) -> bool:
        return self.mix.covered.everything

    def pooled_parts(self) -> set[int]:
        return {op for move in self.mix.moves if move.name == "directed" for op in move.parts}

    def sourced_values(self) -> list[int]:
        parts = [op for move in self.mix.moves if isinstance(move, SeamWorm) for op in move.parts]
        return sorted({int(k) for k in self.plan.part_values()[parts]}) if parts else []

    def seldom_crossed(self, states: list[State]) -> bool:
        entries = sum(
            int(state.counts["source"][1]) for state in states if "source" in state.counts
        )
        seams = [move for move in self.mix.moves if isinstance(move, SeamWorm) and move.parts]
        return any(seam.crossings(entries) < _FEWEST_CROSSINGS for seam in seams)

    def _start(self, state: State, chain: int) -> State:
        visits = state.visits.copy()
        visits[self.mix.opened] = 0
        state = state._replace(
            configuration=state.configuration | {"times": np.zeros(0, np.int64)},
            visits=visits,
            room=state.room + 2 * len(self.plan.hamiltonian.dims),
        )
        if chain % 4 >= 2 and is_held(state) and not self.mix.covered.cycles:
            return wound(model_of(self.plan), self.tables(state.levels), state)
        return state

    def retuned(self, state: State) -> State:
        if "pace" not in state.tuning:
            return state
        pace = state.tuning["pace"]
        pace = pace | {"sweeps": np.minimum(pace["sweeps"], _REMEMBERED_SWEEPS)}
        return state._replace(tuning=state.tuning | {"pace": pace})

    def replica(self, state: State, run: Run) -> Replica:
        assembly = self.assemble(state, self.tables(state.levels), run)
        chain = assembly.chain
        if (state.configuration["z"] >= chain.ceiling).any():
            run.status = NEEDS_LEVELS
        rung = Rung(
            run=run,
            start=link(assembly.calls(When.START, When.START)),
            sweep=link(assembly.calls(When.ON_KINKS, When.MEASURE)),
            chain=chain._address,
            weigh=weigh.address(chain, chain),
            exchange=exchange.address(chain, chain),
            z=chain.kinks.z,
        )
        return Replica(rung, assembly.result)

    def assemble(self, state: State, tables: Tables, run: Run) -> Assembly:
        """Return the working copy of a state, with the routines that this model needs."""
        mix = self.mix
        on_lines = any(move.on_lines for move in mix.moves)
        with lock:
            assembly = Assembly(state, self._chain(state, tables, run, on_lines))
            if model_of(self.plan).remembers:
                attach_memory(model_of(self.plan), assembly.chain, on_lines)
            if on_lines:
                assembly.add(When.LOAD, open_lines, assembly.chain.lines)
                assembly.add(When.UNLOAD, close_lines, assembly.chain.lines)
            turns = {} if mix.covered.cycles else share_work(mix.moves, assembly)
            for component in (*mix.moves, *mix.estimators):
                assembly.enclosing = turns.get(component.name)
                component.install(assembly)
        assembly.add(When.MEASURE, end_sweep, assembly.chain.pace)
        return assembly

    def _chain(self, state: State, tables: Tables, run: Run, on_lines: bool) -> Chain:
        sites, given = len(tables.dims), state.configuration
        count = len(given["ops"])
        kinks = Kinks(
            z=given["z"].copy(),
            time=np.empty(state.room + 1, np.int64),
            op=np.empty(state.room + 1, np.int32),
            count=count,
        )
        kinks.time[:count], kinks.op[:count] = given["times"], given["ops"]
        track_phase = not tables.sign_free and bool(self.mix.opened)
        # The directed worm reads one shift beyond any state that a boson takes.
        margin = np.abs(tables.shift[tables.dims[tables.shift_site] == 0]).max(initial=0)
        return Chain(
            run=run,
            tables=tables,
            legs=model_of(self.plan).legs(track_phase) if on_lines else no_legs(),
            kinks=kinks,
            lines=empty_lines(sites, state.room) if on_lines else empty_lines(0, 0),
            kept=empty_lines(sites, state.room) if on_lines else empty_lines(0, 0),
            pace=Pace.copied_from(state.tuning["pace"]) if "pace" in state.tuning else Pace(),
            reading=Reading(),
            recall=Recall(stretch=Hook(), reweigh=Hook()),
            glue=new_glue(self.plan.problem.replicas, sites),
            ceiling=tables.levels - margin * (tables.dims == 0),
            moved=np.zeros(sites, np.int32),
            delta=np.zeros(sites, np.int32),
            z=np.zeros(sites, np.int32),
            trial=np.zeros(sites, np.int32),
            cursor=np.zeros(sites, np.int64),
            charge_change=np.zeros(len(tables.charge_target)),
            track_phase=track_phase,
        )
