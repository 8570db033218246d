"""When the cluster move runs: on any model of spin ladders that has no sector.

The retarded coupling that integrated modes leave, the *memory*, must be linear in each site's z.
Frustrated clusters are left out where redrawing whole lines reaches every state.
"""

from pmrqmc_core.compiled.jit import Struct, inline
from pmrqmc_core.compiled.program import Routine

from ...assembly import Assembly, When
from ...component import Coverage, Move, graphs_fit
from ...state.chain import Chain, Counter
from ...state.control import Control, empty_control, subtract_controls
from .bilinear import bilinear_energy
from .cover import draw_graphs
from .flip import flip_clusters
from .frustration import plainly_frustrated
from .graph_cover import VARIATES, GraphCover, empty_cover
from .graphs import Clusters, find_clusters
from .offers import Offers, draw_offers, empty_offers, tie_offers

_FADING = 0.85
"""Per sweep, of the weight with which a control variate is credited with later energies. Nearer 1,
its multiple is fitted with more noise; nearer 0, the fit misses the variate's lasting effect."""


class Flipper(Struct):
    cover: GraphCover
    control: Control
    updates: Counter


class TiedFlipper(Struct):
    flipper: Flipper
    offers: Offers


class ClusterMove(Move):
    name = "cluster"
    follows_glue = True
    on_lines = False
    finds_diagonal = True

    @property
    def _clusters(self) -> Clusters | None:
        if self.plan.sector:
            return None
        form, memory = self.plan.hamiltonian, self.plan.problem.memory
        found = self.model.table("clusters", lambda: find_clusters(form, memory))
        rate = found.graphs.rate + (found.ties.rate if found.ties else 0) if found else 0
        return found if graphs_fit(rate * self.beta, len(form.dims)) else None

    @property
    def fits(self) -> bool:
        """Whether it could run on this model, even if it gives way."""
        return self._clusters is not None

    def coverage(self, covered: Coverage) -> Coverage:
        if self.model.table("frustrated", lambda: plainly_frustrated(self.plan.hamiltonian)):
            return Coverage()
        return Coverage(everything=bool(self._clusters and self._clusters.sufficient))

    def choose_amount(self, covered: Coverage) -> float:
        if covered.singles and covered.states and not covered.everything:
            return 0.0
        return float(self.fits)

    def install(self, assembly: Assembly) -> None:
        assert self._clusters
        own = Flipper(
            cover=empty_cover(self._clusters.graphs, self.beta, assembly.state.room),
            control=assembly.tuning(self.name, Control, lambda: empty_control(VARIATES)),
            updates=assembly.counter(self.name),
        )
        assembly.add(When.START, _find_diagonal, own)
        if ties := self._clusters.ties:
            offers = empty_offers(ties, self.beta, assembly.state.room)
            assembly.add(When.ON_KINKS, _update_tied, TiedFlipper(flipper=own, offers=offers))
        else:
            assembly.add(When.ON_KINKS, _update, own)
        assembly.add(When.DIAGONAL, _find_diagonal, own)
        if assembly.tables.sign_free:
            assembly.add(When.MEASURE, _subtract_controls, own)


@Routine
def _update(chain: Chain, own: Flipper) -> None:
    draw_graphs(own.cover, None, chain.run, chain.kinks)
    _flip(chain, own)


@Routine
def _update_tied(chain: Chain, own: TiedFlipper) -> None:
    draw_offers(own.offers, chain.run)
    draw_graphs(own.flipper.cover, own.offers, chain.run, chain.kinks)
    tie_offers(own.flipper.cover, own.offers, chain.run)
    _flip(chain, own.flipper)


@inline
def _cross_tops(chain: Chain, cover: GraphCover) -> None:
    """Hand the top of each glued line to its twin, which then closes on it."""
    starts, node = cover.graphs.subspin_start, cover.node
    for site in range(len(cover.z) // 2):
        twin = chain.glue.following[site]
        cover.z[site], cover.z[twin] = cover.z[twin], cover.z[site]
        for a in range(starts[site], starts[site + 1]):
            b = a + starts[twin] - starts[site]
            node[a], node[b] = node[b], node[a]


@inline
def _flip(chain: Chain, own: Flipper) -> None:
    if chain.glue.count:
        _cross_tops(chain, own.cover)
    own.cover.energy = chain.reading.diagonal
    flip_clusters(own.cover, chain.run, chain.kinks)
    own.updates.tried += 1
    own.updates.accepted += 1


@Routine
def _find_diagonal(chain: Chain, own: Flipper) -> None:
    chain.reading.diagonal = bilinear_energy(own.cover, chain.kinks)


@Routine
def _subtract_controls(chain: Chain, own: Flipper) -> None:
    subtract_controls(own.control, chain, own.cover.variates, _FADING)
