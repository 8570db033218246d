"""The walk sampler: permutation matrix representation QMC with divided-difference weights."""

import math

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.sampling.sampler import PMRSampler
from pmrqmc_core.backends.pmr.sampling.state import State
from pmrqmc_core.backends.pmr.sampling.tables import Tables
from pmrqmc_core.backends.pmr.walk.exchange import exchange, weigh
from pmrqmc_core.backends.pmr.walk.guide import Guide, shared_guide
from pmrqmc_core.backends.pmr.walk.steps import sweep
from pmrqmc_core.backends.pmr.walk.tuning import (
    CLASSICAL,
    CYCLE,
    MIRROR,
    MOVES,
    PROJECTION,
    Tuning,
    first_tuning,
)
from pmrqmc_core.backends.pmr.walk.walker import Walker, new_chain
from pmrqmc_core.compiled.program import Call
from pmrqmc_core.statistics.known import Known
from pmrqmc_core.tempering.run import Run, make_rung
from pmrqmc_core.tempering.temperable import Replica

_LEAST_KINK_RATE = 0.3
"""Below this β·amplitude, walks with a few kinks get extra weight. With less they are too rare for
⟨H²⟩, and with more the empty walks, which carry most of the weight, are."""


class WalkSampler(PMRSampler):
    """Samples closed walks of basis states, through the open walks of a worm."""

    name = "walk"

    def __init__(self, plan: Plan, beta: float, known: Known | None = None) -> None:
        super().__init__(plan, beta, known)
        self.real_weights = plan.problem.weights == "real" and _has_complex_phases(plan)
        self.coupling = _coupling(plan, beta)
        # Kinks of walks with Re w = 0 would be missed, and they can add to a complex estimator.
        self.counted = tuple(p.counted(beta) and not self.real_weights for p in plan.probes)

    def chain(self, state: State, tables: Tables, run: Run) -> Walker:
        """Return a chain that holds the state's walk in its proposal."""
        tuning, room = Tuning.copied_from(state.tuning["walk"]), state.room
        chain = new_chain(
            tables, self._guide(tables), run, tuning, room, self.coupling, self.real_weights
        )
        chain.walk.projected, chain.energy_origin = self.real_weights, self.plan.energy_origin
        z, ops = state.configuration["z"], state.configuration["ops"]
        chain.proposal.start[:], chain.proposal.ops[: len(ops)] = z, ops
        chain.walk.q = len(ops)
        return chain

    def _guide(self, tables: Tables) -> Guide:
        return shared_guide(self.plan, tables, self.counted)

    def _start(self, state: State, chain: int) -> State:
        visits = state.visits.copy()
        if self.beta > 0:
            visits[self._guide(self.tables(state.levels)).stages.probe] = 0
        return self.retuned(state)._replace(visits=visits)

    def retuned(self, state: State) -> State:
        if "walk" in state.tuning:
            return state
        tables = self.tables(state.levels)
        guide = self._guide(tables)
        enabled = [len(guide.tickets) > 0] * len(MOVES)
        enabled[CYCLE] = len(guide.cycles.halves) > 0
        enabled[CLASSICAL] = True
        enabled[PROJECTION] = self.real_weights
        enabled[MIRROR] = tables.mirrored
        tuning = first_tuning(tables, guide, enabled).arrays()
        return state._replace(tuning=state.tuning | {"walk": tuning})

    def _replica(self, state: State, run: Run, first: list[Call]) -> Replica[State]:
        chain = self.chain(state, self.tables(state.levels), run)

        def result() -> State:
            walk = {"z": chain.proposal.start, "ops": chain.proposal.ops[: chain.walk.q].copy()}
            counts = dict(zip(MOVES, np.column_stack([chain.tried, chain.accepted]), strict=True))
            tuning = {"walk": chain.tuning.arrays()}
            return state._replace(configuration=walk, tuning=tuning, counts=counts)

        calls = [*first, (sweep, chain, run)]
        rung = make_rung(run, chain, chain.proposal.start, calls, weigh, exchange)
        return Replica(rung, result)


def _has_complex_phases(plan: Plan) -> bool:
    """Whether |Re w| can differ from |w|."""
    terms = (term for part in plan.hamiltonian.permutations for term in part.terms)
    tables = (block.table for term in terms for block in term.blocks)
    return not plan.layout.sign_free and any(table.imag.any() for table in tables)


def _coupling(plan: Plan, beta: float) -> float:
    """Return β, or more if that is needed for walks with a few kinks to be common.

    However small β is, walks of two kinks add Σ|d|² to ⟨H²⟩, and most of the specific heat.
    """
    form, levels = plan.hamiltonian, 2
    if 0 in form.dims:
        scale = beta * max((term.bound() for term in form.diagonal if term.ladders), default=0.0)
        levels += int(1 / max(scale, 1e-3))
        if plan.sector:
            levels = 2 + int(plan.sector.draw(np.random.default_rng(0)).max())
    strength = math.hypot(*(sum(t.bound(levels) for t in p.terms) for p in form.permutations))
    return max(beta, _LEAST_KINK_RATE / strength) if strength else 1.0
