"""When dual clusters run: on wide products of Pauli matrices, with no sector and no memory.

They also measure any product of one lattice's permutations, such as a Wilson loop. A twist puts it
into a copy of the walk, which is updated until the same twist can take it out. Both twists are
taken whenever they fit, so the mean number of those updates is the product's average.
"""

import numpy as np

from pmrqmc_core.compiled.jit import Complexes, Ints, Struct, kernel
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.compiled.rng import below
from pmrqmc_core.form.form import Permutation

from ...assembly import Assembly, When
from ...component import Coverage, Move
from ...model import Model
from ...state.chain import Chain, Counter, record, running
from ...state.kinks import Kinks
from .graphs import (
    DualCover,
    DualGraphs,
    build_graphs,
    close_at_random,
    draw_graphs,
    empty_cover,
    fits_source,
    write_kinks,
)
from .lattices import Duals, find_duals, flipped_mask, span_of

_MOST_GRAPHS = 40
"""Strings that are offered, over the sites and the summed strength of the kinks. With more, moves
that do not pay for each frozen bond are faster."""
_LONGEST_STAY = 2000
"""Updates of a walk with a source. One that takes more is given up, and the run warns."""


class DualUpdate(Struct):
    cover: DualCover
    updates: Counter
    part: Ints
    value: Ints
    amplitude: Complexes
    """For each source: its entry in ``Plan.parts``, the value that it measures, and its size."""
    copy: Kinks


class DualClusters(Move):
    name = "dual"
    on_lines = False

    def __init__(self, model: Model, beta: float) -> None:
        super().__init__(model, beta)
        self._sources: list[dict[int, int]] = []
        """For each lattice, the parts that it measures, with their sets of its permutations."""

    @property
    def _duals(self) -> Duals | None:
        form = self.plan.hamiltonian
        if self.plan.sector or self.model.remembers or not form.permutations:
            return None
        if not (found := self.model.table("duals", lambda: find_duals(form))):
            return None
        strings = sum(abs(found.couplings[s]) for x in found.lattices for s in x.bonds)
        strength = self.model.table("strength", lambda: sum(x.bound() for x in form.shifting_terms))
        fits = 2 * strings * self.beta <= _MOST_GRAPHS * (len(form.dims) + strength * self.beta)
        return found if fits else None

    def take(self, parts: list[int]) -> list[int]:
        plan, duals = self.plan, self._duals
        if not duals or not plan.layout.sign_free or not self.beta:
            return parts
        left = [
            op
            for op in parts
            if op < plan.first_tail and _constant(plan.parts[op], plan.hamiltonian.dims)
        ]
        for lattice in duals.lattices if left else ():
            span = span_of(plan.hamiltonian, lattice.ops)
            found = ((op, span.solve(flipped_mask(plan.parts[op]))) for op in left)
            self._sources.append({op: used for op, used in found if used})
            left = [op for op in left if op not in self._sources[-1]]
        self.parts = [op for own in self._sources for op in own]
        return sorted(set(parts).difference(self.parts))

    def coverage(self, covered: Coverage) -> Coverage:
        if not (duals := self._duals):
            return Coverage()
        form, ops = self.plan.hamiltonian, {op for x in duals.lattices for op in x.ops}
        singles = sum(len(form.permutations[op].shifts) == 1 for op in ops)
        share = len(ops) / len(form.permutations)
        return Coverage(
            cycles=duals.makes_cycles,
            states=singles == len(form.dims),
            share=share,
            pairs=share == 1,
        )

    def choose_amount(self, covered: Coverage) -> float:
        return float(not covered.everything and self._duals is not None)

    def install(self, assembly: Assembly) -> None:
        plan, kinks = self.plan, assembly.chain.kinks
        for k, graphs in enumerate(self.model.table(("dual graphs", self.beta), self._graphs)):
            parts = list(self._sources[k]) if self._sources else []
            room = len(kinks.op) * bool(parts)
            own = DualUpdate(
                cover=empty_cover(graphs, self.beta, assembly.state.room),
                updates=assembly.counter("dual cluster"),
                part=np.array(parts),
                value=plan.part_values()[parts],
                amplitude=np.array(
                    [_constant(plan.parts[op], plan.hamiltonian.dims) for op in parts]
                ),
                copy=Kinks(
                    z=kinks.z.copy(),
                    time=np.empty(room, np.int64),
                    op=np.empty(room, np.int32),
                    count=0,
                ),
            )
            assembly.add(When.ON_KINKS, _update, own)

    def _graphs(self) -> list[DualGraphs]:
        assert self._duals
        form, duals = self.plan.hamiltonian, self._duals
        sources = self._sources or [{} for _ in duals.lattices]
        each = zip(duals.lattices, sources, strict=True)
        return [build_graphs(form, duals, lattice, list(own.values())) for lattice, own in each]


def _constant(part: Permutation, dims: tuple[int, ...]) -> complex:
    """Return the amplitude of a product of Pauli X, or 0 for any other part."""
    (blocks, ladders), *others = part.terms
    if others or ladders or part.string or any(dims[site] != 2 for site in part.sites):
        return 0j
    is_even = all((table == table.flat[0]).all() for _, table in blocks)
    return complex(is_even * np.prod([table.flat[0] for _, table in blocks]))


@kernel
def _further_stay(chain: Chain, own: DualUpdate, source: int) -> int:
    """Return how many updates after the first it takes until the copy can lose its source."""
    for updates in range(_LONGEST_STAY):
        draw_graphs(chain, own.cover, own.copy)
        if not running(chain) or fits_source(chain, own.cover, source):
            return updates
        close_at_random(chain, own.cover)
        write_kinks(chain, own.cover, own.copy, own.copy)
    chain.run.unmeasured += 1
    return _LONGEST_STAY


@Routine
def _update(chain: Chain, own: DualUpdate) -> None:
    """Each source that fits counts its first update. A random one also runs the later ones."""
    cover, sources = own.cover, len(own.part)
    draw_graphs(chain, cover, chain.kinks)
    if not running(chain):
        return
    chosen, entered = below(chain.run.rng, sources), False
    for k in range(sources):
        if fits_source(chain, cover, k):
            record(chain, own.value[k], own.amplitude[k])
            chain.run.visits[own.part[k]] += 1
            if k == chosen:
                write_kinks(chain, cover, chain.kinks, own.copy)
                entered = True
    close_at_random(chain, cover)
    write_kinks(chain, cover, chain.kinks, chain.kinks)
    own.updates.tried += 1
    own.updates.accepted += 1
    if entered and running(chain):
        stay = _further_stay(chain, own, chosen)
        record(chain, own.value[chosen], own.amplitude[chosen] * (sources * stay))
