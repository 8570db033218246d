"""When the seam worm runs: for cycles that no fast move makes, and for parts that none measures."""

import math
from functools import cached_property

import numpy as np

from pmrqmc_core.backends.pmr.sampling.lookup import build_lookup
from pmrqmc_core.compiled.jit import Struct
from pmrqmc_core.compiled.program import Routine

from ...assembly import Assembly, When
from ...component import GENERAL, Coverage, Move
from ...state.chain import Chain, round_at_random, running, sweep_size, warmup_gain
from ...state.grid import Grid, build_grid, grid_places
from ...state.undo import keep_lines, undo_if_abandoned
from .bound_head import BoundHead, BoundWeights
from .bound_worm import BoundWorms, bound_worms, first_weights
from .excursion import seam_worm
from .gap import Seam, forget_gap
from .junction import Junction, junction_worms
from .penalty import Penalty, cap_weights, first_penalty, lift_weights, lowest_weights
from .routes import Found, find_routes
from .sources import Excursion, Sources, source_worm

_ALONE, _BESIDE_WORM = 0.5, 0.125
"""Seams per kink, with no directed worm and with one that changes every kind of kink. Fewer make
cycles of permutations too seldom, and more take time from the other moves."""
_VISITS = 4.0
"""Steps per attempt with no source. Longer excursions make longer cycles, and fewer of them."""
_VISITS_PER_SITE = 8.0
"""Steps per attempt with a source, for each site that it shifts and each place that it visits."""
_SOURCE_STEPS = 8
"""Steps with a source per site and kink in a sweep. Fewer measure noisily; more slow the sweep."""
_MANY_CYCLES = 0.015
"""From this ``SeamShare.cycle_rate`` on, the number of seams per site is not reduced."""
_LEAST_NEED = 0.1
"""The least share of those seams that is kept, since a cycle may be rare and still matter."""
_FIRST_SITES, _LATER_SITE = 6, 12
"""Past the first few, this many sites get the seams of one: an empty line needs few."""
_EVIDENCE = 300
"""The rate is a mean over at least this many attempts, so a small model keeps its first seams."""


class SeamShare(Struct):
    cycle_rate: float = 1.0
    """The share of seam worms that make or undo a cycle, which pairs cannot do."""


class Seams(Struct):
    amount: float
    seam: Seam
    tuning: SeamShare


class Visits(Struct):
    amount: float
    seam: Seam
    sources: Sources
    trip: Excursion
    tempered: bool


class SeamWorm(Move):
    name = "seam"
    follows_glue = True
    account = GENERAL

    def take(self, parts: list[int]) -> list[int]:
        self.parts = parts
        return []

    def choose_amount(self, covered: Coverage) -> float:
        if covered.everything or covered.cycles or not self.plan.hamiltonian.permutations:
            return 0.0
        return _ALONE + (_BESIDE_WORM - _ALONE) * covered.share

    def install(self, assembly: Assembly) -> None:
        if self._bound:
            self._install_bound(assembly, self._bound)
        if not (self._sourced or self.amount):
            return
        seam = self._seam(assembly, self.name)
        if self._sourced:
            entries, shifts = assembly.counter("source"), assembly.counter("head shift")
            trip = Excursion(entries=entries, shifts=shifts)
            amount, sources = self._source_amount, self._sources(assembly)
            tempered = assembly.chain.run.tempered
            visits = Visits(amount=amount, seam=seam, sources=sources, trip=trip, tempered=tempered)
            assembly.add(When.WITH_SOURCES, _source_worms, visits)
        if self.amount:
            share = assembly.tuning("seam share", SeamShare)
            seams = Seams(amount=self.amount, seam=seam, tuning=share)
            assembly.add(When.ON_LINES, _seam_worms, seams)
        if self.amount and self.plan.problem.replicas:
            attempts = math.ceil(self.amount * assembly.sites)
            junction = Junction(attempts=attempts, seam=self._seam(assembly, "junction"))
            assembly.add(When.ON_LINES, junction_worms, junction)

    def crossings(self, entries: int) -> float:
        """Return how many excursions reach the far end of the grid of times, as random walks."""
        timed = any(op >= self.plan.first_tail for op in self.parts)
        return entries / len(self._places) if timed else math.inf

    @property
    def _bound(self) -> Found | None:
        if not self.parts:
            return None
        return self.model.table(("routes", *self.parts), lambda: find_routes(self.plan, self.parts))

    @cached_property
    def _sourced(self) -> list[int]:
        """The parts that the bound worm leaves."""
        taken = self._bound.parts if self._bound else set()
        return [op for op in self.parts if op not in taken]

    def _install_bound(self, assembly: Assembly, found: Found) -> None:
        def build() -> Grid:
            places = grid_places(self.plan, self.beta, walked=True, always=True)
            return build_grid(self.plan, places)

        grid = self.model.table(("bound grid", self.beta), build)
        head = BoundHead(
            routes=found.routes,
            grid=grid,
            weights=assembly.tuning(
                "bound worm", BoundWeights, lambda: first_weights(found.kinds, grid)
            ),
            hops=assembly.counter("bound hop"),
            shifts=assembly.counter("head shift"),
            jump=np.zeros(assembly.sites, np.int32),
            open_sites=np.zeros(assembly.sites, np.int32),
        )
        assembly.chain.run.visits[found.void] = -1
        is_late = grid.output_start[len(grid.lag) // 2] < grid.output_start[-1]
        doors = 1 + int(is_late and not self.plan.sector)
        own = BoundWorms(head=head, entries=assembly.counter("source"), timed_doors=doors)
        assembly.add(When.WITH_SOURCES, bound_worms, own)

    def _seam(self, assembly: Assembly, owner: str) -> Seam:
        tables, sites = assembly.tables, assembly.sites
        penalty = assembly.tuning(owner, Penalty, self._first_penalty)
        if len(penalty.log_w) != len(self._places):  # A checkpoint may be from another grid.
            fresh = np.zeros((3, len(self._places)))
            penalty.log_w, penalty.seen_places, penalty.exposure_places = fresh
        own = range(tables.permutations)
        return Seam(
            penalty=penalty,
            lowest=lowest_weights(self.plan.hamiltonian.dims, int(penalty.cell_start[1])),
            closers=self.model.table("closers", lambda: build_lookup(tables, own)),
            families=self.model.families,
            insertions=assembly.counter("seam insertion"),
            removals=assembly.counter("seam removal"),
            gap=np.zeros(sites, np.int32),
            home=np.zeros(sites, np.int32),
            open_sites=np.zeros(sites, np.int32),
            slot=np.zeros(sites, np.int32),
        )

    def _first_penalty(self) -> Penalty:
        form = self.plan.hamiltonian
        head = max((len(part.shifts) for part in self.plan.heads), default=0)
        kinds = [(0, 0, _VISITS)] + [
            (size, size + 2 * head * timed, self._wanted_visits(timed, size))
            for timed, size in sorted(set(self._kinds.values()))
        ]
        widths = [len(part.shifts) for part in form.permutations]
        return first_penalty(form.dims, widths, kinds, len(self._places))

    def _sources(self, assembly: Assembly) -> Sources:
        plan = self.plan

        def build() -> Sources:
            numbers = {kind: k for k, kind in enumerate(sorted(set(self._kinds.values())), 1)}
            heads = range(len(plan.parts) - len(plan.heads), len(plan.parts))
            return Sources(
                op=np.array(self._sourced),
                value=plan.part_values()[self._sourced],
                kind=np.array([numbers[self._kinds[op]] for op in self._sourced]),
                size=np.array(
                    [max(t.bound() for t in plan.parts[op].terms) for op in self._sourced]
                ),
                heads=build_lookup(assembly.tables, heads),
                grid=build_grid(plan, self._places),
            )

        return self.model.table(("sources", self.beta), build)

    @cached_property
    def _kinds(self) -> dict[int, tuple[bool, int]]:
        """For each part: whether it belongs to the response, and how many sites it shifts.

        Those of the bound worm count too, as released checkpoints have numbered their kinds.
        """
        plan = self.plan
        return {op: (op >= plan.first_tail, len(plan.parts[op].shifts)) for op in self.parts}

    @cached_property
    def _places(self) -> dict[int, list[int]]:
        return grid_places(self.plan, self.beta, walked=True)

    @cached_property
    def _source_amount(self) -> float:
        visits = np.mean([self._wanted_visits(*self._kinds[op]) for op in self._sourced])
        return float(
            max(_SOURCE_STEPS, len(self._sourced) / len(self.plan.hamiltonian.dims)) / visits
        )

    def _wanted_visits(self, timed: bool, size: int) -> float:
        """Return how many steps an attempt to insert a source should lead to, on average."""
        return _VISITS_PER_SITE * (size + 1 + len(self._places) * timed)


@Routine
def _source_worms(chain: Chain, own: Visits) -> None:
    attempts = 1 + int(own.amount * sweep_size(chain))
    if chain.run.held:
        return
    keep_lines(chain)
    for _ in range(attempts):
        if running(chain):
            source_worm(chain, own.seam, own.sources, own.trip, 1 / attempts)
    if chain.run.tuning and own.tempered:
        cap_weights(own.seam.penalty)
    if undo_if_abandoned(chain, True):
        forget_gap(own.seam)


@Routine
def _seam_worms(chain: Chain, own: Seams) -> None:
    """Open fewer seams per site if they seldom make a cycle, as pair moves do the rest for less.

    A cycle may also be rare because it is hard to make, so the number per kink is not reduced.
    """
    seam, tuning, sites = own.seam, own.tuning, len(chain.z)
    need = min(max(math.sqrt(tuning.cycle_rate / _MANY_CYCLES), _LEAST_NEED), 1.0)
    crowd = chain.pace.kinks + need * min(sites, _FIRST_SITES + sites / _LATER_SITE)
    attempts, cycles = chain.effort * own.amount * crowd, 0
    if chain.run.held:
        return
    keep_lines(chain)
    for _ in range(round_at_random(chain, attempts)):
        if running(chain):
            seam_worm(chain, seam)
            cycles += seam.parity != 0
    if chain.run.tuning:
        lift_weights(seam.penalty, seam.lowest)
        gain = min(warmup_gain(chain), attempts / _EVIDENCE)
        tuning.cycle_rate += gain * (cycles / attempts - tuning.cycle_rate)
    if undo_if_abandoned(chain, False):
        forget_gap(seam)
