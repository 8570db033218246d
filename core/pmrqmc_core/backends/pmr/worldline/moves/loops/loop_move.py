"""When directed loops run: where no faster move makes every cycle of kinks, and terms are small.

The weight must be local in time, so there can be no memory of integrated modes.
"""

import numpy as np

from pmrqmc_core.compiled.jit import Reals, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.compiled.rng import below, uniform

from ...assembly import Assembly, When
from ...component import Account, Coverage, Move
from ...state.chain import Chain, Counter, holds, running, warmup_gain
from ...state.control import Control, empty_control, subtract_controls
from ...state.kinks import PERIOD
from .cells import Cells, find_cells
from .head import is_refused, run_loop
from .loop_tables import WALLED, LoopTables, build_loop_tables
from .matrices import find_matrices
from .scattering import change_of
from .vertex_list import VARIATES, VertexList, draw_list, empty_list, read_kinks

_VISITS = 10.0
"""Of each vertex in a sweep, by each kind of loop. With fewer, the rest of the sweep would take
most of the time."""
_WALLED_SHARE = 0.3
"""Of those visits, for loops with a tail in a sector. The worm, which can wind, does their job."""
_FIRST_LENGTH, _VISITS_PER_ATTEMPT = 16.0, 2
"""In visits: a guess at the length of a loop, and what it costs to try to start one."""
_WORK_PER_VISIT = 7
"""The counted cost, in about nanoseconds."""
_MOST_VERTICES = 40
"""Diagonal ones, over the sites and the summed strength of the kinks. With more, a worm that flies
through continuous time is faster."""
_PATIENCE, _PATIENCE_PER_VERTEX = 1 << 16, 256
"""The visits of one loop after which the sweep's loops are taken back."""
_FADING = 0.8
"""Per sweep, of the weight with which a control variate is credited with later energies."""


class LoopTuning(Struct):
    vertices: float = 0.0
    length: Reals
    """Means in the warm-up: of the list, and of the visits in one attempt to start a loop, without
    a tail and with one."""


class Loops(Struct):
    amount: float
    tailed_share: float
    vertices: VertexList
    tuning: LoopTuning
    control: Control
    starts: Counter


class DirectedLoops(Move):
    name = "loops"
    on_lines = False
    account = Account(name, travels=True)

    @property
    def _cells(self) -> Cells | None:
        if self.model.remembers or not self.plan.hamiltonian.permutations:
            return None
        return self.model.table("cells", lambda: find_cells(self.plan.hamiltonian))

    @property
    def reached(self) -> list[int]:
        return self._cells.reached if self._cells else []

    def coverage(self, covered: Coverage) -> Coverage:
        if covered.cycles or covered.pairs or not self._cells:
            return Coverage()
        return Coverage(share=len(self.reached) / len(self.plan.hamiltonian.permutations))

    def choose_amount(self, covered: Coverage) -> float:
        is_served = covered.everything or covered.cycles or covered.pairs
        return _VISITS if not is_served and self._cells else 0.0

    def is_ready(self, assembly: Assembly) -> bool:
        return self._tables(assembly) is not None

    def install(self, assembly: Assembly) -> None:
        if tables := self._tables(assembly):
            own = Loops(
                amount=self.amount,
                tailed_share=_WALLED_SHARE if self.plan.sector and tables.can_end else 1.0,
                vertices=empty_list(tables, self.beta, assembly.state.room),
                tuning=assembly.tuning(
                    self.name, LoopTuning, lambda: LoopTuning(length=np.full(2, _FIRST_LENGTH))
                ),
                control=assembly.tuning("loop control", Control, lambda: empty_control(VARIATES)),
                starts=assembly.counter("directed loop"),
            )
            assembly.add(When.ON_KINKS, _update, own)
            if assembly.tables.sign_free:
                assembly.add(When.MEASURE, _subtract_controls, own)

    def _tables(self, assembly: Assembly) -> LoopTables | None:
        """Return None if the levels of the bosons, or the diagonal energies, are too many."""
        form, levels = self.plan.hamiltonian, assembly.state.levels

        def build() -> tuple[LoopTables, float] | None:
            assert self._cells
            if not (matrices := find_matrices(form, self._cells, levels)):
                return None
            tables = build_loop_tables(self.plan, self._cells, matrices, assembly.chain.ceiling)
            return tables, sum(term.bound() for term in form.shifting_terms)

        if not (found := self.model.table(("loops", levels), build)):
            return None
        tables, strength = found
        fits = tables.rate * self.beta <= _MOST_VERTICES * (assembly.sites + strength * self.beta)
        return tables if fits else None


@inline
def _step_free_lines(chain: Chain, vertices: VertexList) -> None:
    """A line with no vertex is a loop of its own."""
    z, tables = chain.kinks.z, vertices.tables
    for site in range(len(z)):
        if vertices.first[site] < 0 and not tables.flags[site] & WALLED:
            step = below(chain.run.rng, 2)
            if not is_refused(chain.run, vertices, site, z[site], step, PERIOD):
                z[site] += change_of(step)
                holds(chain, site, z[site])


@kernel
def _run_loops(chain: Chain, own: Loops) -> bool:
    """Return False if one was too long. Their number follows from the warm-up, not from the list.

    Each kind has its own visits, or the longer kind would take nearly all. They are mixed at
    random, so that the whole sequence is reversible, and can be taken back with no bias.
    """
    run, vertices, lengths = chain.run, own.vertices, own.tuning.length
    wanted = own.amount * own.tuning.vertices
    tailed = 1 + own.tailed_share * wanted / lengths[1]
    untailed = vertices.tables.can_end * (1 + wanted / lengths[0])
    most, gain = _PATIENCE + _PATIENCE_PER_VERTEX * vertices.count, warmup_gain(chain) * run.tuning
    for _ in range(int(tailed + untailed) if vertices.count else 0):
        with_tail = uniform(run.rng) * (tailed + untailed) < tailed
        visits = run_loop(run, vertices, with_tail, most)
        own.starts.tried += 1
        own.starts.accepted += visits > 0
        if visits == most or not running(chain):
            return False
        visits += _VISITS_PER_ATTEMPT
        run.work += _WORK_PER_VISIT * visits
        if run.tuning:
            share = gain / (tailed if with_tail else untailed)
            lengths[int(with_tail)] += share * (visits - lengths[int(with_tail)])
    return True


@Routine
def _update(chain: Chain, own: Loops) -> None:
    vertices, tuning = own.vertices, own.tuning
    for k in range(VARIATES):
        vertices.variates[k] = 0.0
    if chain.run.held or uniform(chain.run.rng) >= chain.effort or not draw_list(chain, vertices):
        return
    if _run_loops(chain, own):
        read_kinks(chain, vertices)
        _step_free_lines(chain, vertices)
    if chain.run.tuning:
        tuning.vertices += warmup_gain(chain) * (vertices.count - tuning.vertices)


@Routine
def _subtract_controls(chain: Chain, own: Loops) -> None:
    subtract_controls(own.control, chain, own.vertices.variates, _FADING)
