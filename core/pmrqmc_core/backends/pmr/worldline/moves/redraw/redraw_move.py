"""When lines are redrawn: where every permutation of H shifts one small site and reads no other."""

from functools import cached_property

import numpy as np

from pmrqmc_core.compiled.jit import Ints, Struct, kernel
from pmrqmc_core.compiled.program import Routine

from ...assembly import Assembly, When
from ...component import Coverage, Move
from ...state.chain import Chain, Counter, running
from ...state.dense_pairs import without_couplings
from .action import StepFunction, empty_steps, find_actions
from .couplings import SiteTerms, build_couplings
from .drives import Drives, build_drives, driving_ops, served_sites
from .heat_bath import Filter, draw_by_filter, draw_independently, empty_filter
from .pieces import Pieces, cut_line, empty_pieces, join_line, line_action
from .tail import Split, find_split
from .vetoes import Vetoes, build_vetoes, veto_pieces

_MAX_CUTS = 1e5
"""The most βΩ, the mean number of idle cuts on a line. More would need too much memory and time."""
_SITES_PER_PASS = 512
"""With tails, a sweep makes one more pass over the lines for each so many sites, as the energy gets
slower to measure. A larger value spends most time measuring; a smaller one measures too seldom."""


class Redrawer(Struct):
    drives: Drives
    couplings: SiteTerms
    pieces: Pieces
    steps: StepFunction
    filter: Filter
    redraws: Counter
    """One counts as accepted if it changes the state at τ = 0."""


class TailedRedrawer(Struct):
    strong: Redrawer
    """Its couplings lack the tails."""
    vetoes: Vetoes
    before: Ints
    """The states of the pieces before they were drawn."""
    passes: int


class Redraw(Move):
    name = "redraw"

    @property
    def _drives(self) -> Drives:
        return self.model.table("drives", lambda: build_drives(self.plan))

    @property
    def _idle_cuts(self) -> float:
        return float(self.beta * self._drives.rate.max())

    @cached_property
    def _suffices(self) -> bool:
        if self.model.remembers:  # the heat bath needs a weight that is local in time
            return False
        driving = self.model.table("driving", lambda: len(driving_ops(self.plan)))
        alone = 0 < driving == len(self.plan.hamiltonian.permutations)
        return alone and 0 < self._idle_cuts < _MAX_CUTS

    @property
    def _split(self) -> Split | None:
        if not (self._suffices and (dense := self.model.dense_pairs)):
            return None
        return self.model.table("split", lambda: find_split(dense, self._drives))

    @property
    def updates_diagonal(self) -> bool:  # type: ignore[override]
        return self._split is None

    def coverage(self, covered: Coverage) -> Coverage:
        if not self._suffices:
            return Coverage()
        states = len(self._drives.site) == sum(dim != 1 for dim in self.plan.hamiltonian.dims)
        tails = self._split is not None
        return Coverage(cycles=True, states=states, share=1.0, singles=True, tails=tails)

    def choose_amount(self, covered: Coverage) -> float:
        return float(not covered.everything and self._suffices)

    def install(self, assembly: Assembly) -> None:
        own, split = self._redrawer(assembly), self._split
        if split is None:
            assembly.add(When.ON_LINES, _redraw_lines, own)
            return
        tailed = TailedRedrawer(
            strong=own,
            vetoes=self.model.table("vetoes", lambda: build_vetoes(split)),
            before=np.empty(len(own.pieces.state), np.int32),
            passes=1 + len(split.coupling) // _SITES_PER_PASS,
        )
        assembly.add(When.ON_LINES, _redraw_tailed_lines, tailed)

    def _couplings(self) -> SiteTerms:
        form, split = self.plan.hamiltonian, self._split
        strong = without_couplings(form, split.weak_pairs) if split else form
        return build_couplings(strong, set(served_sites(self.plan)))

    def _redrawer(self, assembly: Assembly) -> Redrawer:
        drives, couplings = self._drives, self.model.table("couplings", self._couplings)
        room = assembly.state.room + int(2 * self._idle_cuts) + 32
        dim = int(assembly.tables.dims[drives.site].max(initial=1))
        legs = len(assembly.chain.lines.time) if len(couplings.near_site) else 0
        return Redrawer(
            drives=drives,
            couplings=couplings,
            pieces=empty_pieces(room, dim),
            steps=empty_steps(couplings, room, legs),
            filter=empty_filter(room, dim),
            redraws=assembly.counter(self.name),
        )


@kernel
def _redraw(chain: Chain, own: Redrawer, site: int) -> None:
    """Two Gibbs steps, so nothing is refused (Rao and Teh's uniformisation).

    Idle cuts that weigh Ω each only multiply Z by e^(βΩ). Given the line, they are Poisson. Given
    the times of all cuts, idle or not, the states between them are drawn by heat bath.
    """
    pieces = own.pieces
    if not cut_line(chain, own.drives, pieces, site):
        return
    before = pieces.state[0]
    find_actions(chain, own.couplings, pieces, own.steps)
    action = line_action(pieces)
    if own.drives.even[site] and not pieces.gates:
        draw_independently(chain, pieces)
    else:
        draw_by_filter(chain, own.drives, pieces, own.filter)
    join_line(chain, own.drives, pieces)
    chain.reading.diagonal += (line_action(pieces) - action) / chain.run.beta
    own.redraws.tried += 1
    own.redraws.accepted += pieces.state[0] != before


@Routine
def _redraw_lines(chain: Chain, own: Redrawer) -> None:
    for k in range(len(own.drives.site)):
        if running(chain):
            _redraw(chain, own, own.drives.site[k])


@kernel
def _redraw_tailed(chain: Chain, own: TailedRedrawer, site: int) -> None:
    """The pieces are independent, so each is proposed by heat bath and kept or vetoed alone."""
    strong, pieces = own.strong, own.strong.pieces
    if not cut_line(chain, strong.drives, pieces, site):
        return
    for piece in range(pieces.count):
        own.before[piece] = pieces.state[piece]
    find_actions(chain, strong.couplings, pieces, strong.steps)
    draw_independently(chain, pieces)
    veto_pieces(chain, own.vetoes, pieces, own.before)
    join_line(chain, strong.drives, pieces)
    strong.redraws.tried += 1
    strong.redraws.accepted += pieces.state[0] != own.before[0]


@Routine
def _redraw_tailed_lines(chain: Chain, own: TailedRedrawer) -> None:
    sites = own.strong.drives.site
    for _ in range(own.passes):
        for k in range(len(sites)):
            if not running(chain):
                return
            if own.vetoes.rate[sites[k]]:
                _redraw_tailed(chain, own, sites[k])
            else:
                _redraw(chain, own.strong, sites[k])
