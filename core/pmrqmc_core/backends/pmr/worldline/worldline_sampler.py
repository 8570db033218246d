"""The worldline sampler as the chain runner sees it: from a state to a working copy, and back."""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.sampler import PMRSampler
from pmrqmc_core.backends.pmr.sampling.starts import is_held
from pmrqmc_core.backends.pmr.sampling.state import State, Trail
from pmrqmc_core.backends.pmr.sampling.tables import Tables
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.compiled.program import Call
from pmrqmc_core.running.sampler import Warmup
from pmrqmc_core.statistics.doubts import TO_TRUST
from pmrqmc_core.statistics.jackknife import Flags
from pmrqmc_core.statistics.known import THERMODYNAMICS
from pmrqmc_core.statistics.report import Report
from pmrqmc_core.tempering.run import NEEDS_LEVELS, Run, make_rung
from pmrqmc_core.tempering.temperable import Replica

from .assembly import Assembly, When
from .fits import with_pooled_fits
from .lingering import after_stage, still_wound, with_winding_check
from .measuring.snapshots import with_spacing
from .mix import Mix, mix_of
from .model import lock, model_of
from .moves.directed.ends import LATE_VISITS
from .moves.seam.seam_move import SeamWorm
from .pooling import with_pooled_errors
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
"""What a rung's tuning counts for once it has moved. With more, it would be slow to adapt."""
_FEWEST_CROSSINGS = 20
"""Open walks that must span β for a value at two times to be trusted."""


class WorldlineSampler(PMRSampler):
    name = "worldline"

    @property
    def mix(self) -> Mix:
        return mix_of(self.plan, self.beta)

    @property
    def mixes_freely(self) -> bool:
        return self.mix.covered.everything

    def pooled_parts(self) -> set[int]:
        return {op for move in self.mix.moves if move.name == "directed" for op in move.parts}

    def strays(self, states: list[State]) -> dict[int, int]:
        return still_wound(self.plan.hamiltonian, states)

    def next_stage(self, states: list[State], stage: Warmup, measuring: bool) -> list[State]:
        states = after_stage(states, stage, self.strays(states) if measuring else {})
        return with_pooled_fits(states) if measuring else states

    def with_bin_size(self, state: State, sweeps: int) -> State:
        return with_spacing(state, sweeps)

    def assess(self, report: Report, states: list[State]) -> Report:
        """Rare entries of a correlation are pooled only under fast moves, and never with sources.

        Otherwise an entry may be rare because it is hard to reach, and not because it is small.
        """
        report = with_winding_check(super().assess(report, states), states)
        report.incomplete[THERMODYNAMICS:] |= self._seldom_seen(report, states)
        report = report.widened(np.append(np.zeros(THERMODYNAMICS), self._unseen_starts(report)))
        if self.plan.pairing and self.mix.is_fast:
            return with_pooled_errors(report, self.plan.pairing.opened)
        return report

    def _unseen_starts(self, report: Report) -> Reals:
        """Return what the states that no chain has met may add to values at two times.

        A source that leaves a sector enters only at τ = 0, so a rare state there can rule a late τ.
        """
        seams = (x for x in self.mix.moves if isinstance(x, SeamWorm) and x.parts)
        timed = any(-1 in self.plan.part_values()[seam.parts] for seam in seams)
        formulas, applies = report.request.formulas, timed and bool(self.plan.problem.sector)
        return np.asarray(applies * formulas.scale * ~formulas.exact / report.series.sweeps)

    def _seldom_seen(self, report: Report, states: list[State]) -> Flags:
        """Return which of the requested values rest on too few open walks."""
        found, pairing = report.requested, self.plan.pairing
        few, seldom = found.events < TO_TRUST.events, np.zeros(len(found.events), np.bool_)
        for seam in (x for x in self.mix.moves if isinstance(x, SeamWorm) and x.parts):
            sourced = self.plan.part_values()[seam.parts]
            seldom = few & np.isin(np.arange(len(few)), sourced)
            if -1 in sourced:  # a source for values at two times
                entries = sum(int(s.counts["source"][1]) for s in states if "source" in s.counts)
                opened = np.resize(pairing.opened, len(few)) if pairing else True
                seldom |= opened & (few | (seam.crossings(entries) < _FEWEST_CROSSINGS))
        steep, late = sum(s.counts.get(LATE_VISITS, 0) for s in states) + np.zeros(2)
        seldom |= steep > 0 and late < _FEWEST_CROSSINGS
        return seldom & (found.stderr > 0)

    def _start(self, state: State, chain: int) -> State:
        visits = state.visits.copy()
        visits[self.mix.opened] = 0
        state = state._replace(
            configuration=state.configuration | {"times": np.zeros(0, np.int64)},
            visits=visits,
            room=state.room + 2 * len(self.plan.hamiltonian.dims),
        )
        if chain % 4 >= 2 and is_held(state) and not self.mix.covered.cycles:
            state = wound(model_of(self.plan), self.tables(state.levels), state)
        return state._replace(trail=Trail(len(state.configuration["ops"])))

    def retuned(self, state: State) -> State:
        if "pace" not in state.tuning:
            return state
        pace = state.tuning["pace"]
        pace = pace | {"sweeps": np.minimum(pace["sweeps"], _REMEMBERED_SWEEPS)}
        return state._replace(tuning=state.tuning | {"pace": pace})

    def _replica(self, state: State, run: Run, first: list[Call]) -> Replica[State]:
        assembly = self.assemble(state, self.tables(state.levels), run)
        chain = assembly.chain
        if (state.configuration["z"] >= chain.ceiling).any():
            run.status = NEEDS_LEVELS
        start = assembly.calls(When.START, When.START)
        sweep = first + assembly.calls(When.ON_KINKS, When.END)
        rung = make_rung(run, chain, chain.kinks.z, sweep, weigh, exchange, start)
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
        assembly.add(When.END, end_sweep, assembly.chain.pace)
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
