"""When clusters of products run: on spins with no sign problem, sector or memory.

H must have an off-diagonal term on three or more two-level sites, or a term that is not linear in a
larger spin. So the plain cluster move never runs too.
"""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Reals, Struct, inline
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.form.form import Form

from ...assembly import Assembly, When
from ...component import Coverage, Move, graphs_fit
from ...state.chain import Chain, Counter
from .cover import draw_vertices
from .decomposition import decompose
from .flip import flip_clusters
from .parities import Parities, build_parities, mean_diagonal
from .spin_decomposition import decompose_spins
from .vertex_cover import VertexCover, empty_cover
from .vertices import Vertices, build_vertices, has_reference_state


class ProductTables(NamedTuple):
    vertices: Vertices
    parities: Parities | None
    sufficient: bool


class ProductFlipper(Struct):
    cover: VertexCover
    updates: Counter


class ParityValues(Struct):
    parities: Parities
    now: Reals


def find_products(form: Form) -> ProductTables | None:
    found = decompose(form) or decompose_spins(form)
    if found is None or (vertices := build_vertices(form, found)) is None:
        return None
    parities = None if found.diagonal is None else build_parities(form, found.diagonal)
    return ProductTables(vertices, parities, has_reference_state(vertices))


class ProductMove(Move):
    name = "products"
    on_lines = False

    @property
    def _products(self) -> ProductTables | None:
        plan = self.plan
        if plan.sector or plan.problem.memory or not plan.layout.sign_free:
            return None
        found = self.model.table("products", lambda: find_products(plan.hamiltonian))
        count = found.vertices.total_rate * self.beta if found else 0
        return found if graphs_fit(count, len(plan.hamiltonian.dims)) else None

    @property
    def finds_diagonal(self) -> bool:
        return bool(self._products and self._products.parities)

    def coverage(self, covered: Coverage) -> Coverage:
        return Coverage(everything=bool(self._products and self._products.sufficient))

    def choose_amount(self, covered: Coverage) -> float:
        return float(self._products is not None)

    def install(self, assembly: Assembly) -> None:
        assert self._products
        vertices, parities, _ = self._products
        cover = empty_cover(vertices, self.beta, assembly.state.room)
        own = ProductFlipper(cover=cover, updates=assembly.counter(self.name))
        assembly.add(When.ON_KINKS, _update_subspins if vertices.split else _update_sites, own)
        if parities:
            values = ParityValues(parities=parities, now=np.empty(len(parities.coefficient)))
            assembly.add(When.DIAGONAL, _find_diagonal, values)


@Routine
def _update_sites(chain: Chain, own: ProductFlipper) -> None:
    _update(chain, own, False)


@Routine
def _update_subspins(chain: Chain, own: ProductFlipper) -> None:
    _update(chain, own, True)


@inline
def _update(chain: Chain, own: ProductFlipper, split: bool) -> None:
    draw_vertices(own.cover, chain.run, chain.kinks, split)
    flip_clusters(own.cover, chain.run, chain.kinks, split)
    own.updates.tried += 1
    own.updates.accepted += 1


@Routine
def _find_diagonal(chain: Chain, own: ParityValues) -> None:
    chain.reading.diagonal = mean_diagonal(own.parities, own.now, chain.run, chain.kinks)
