"""Decide, from structure alone, what is known exactly and how each other value is estimated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.analysis.bosons.confinement import check_confined
from pmrqmc_core.backends.pmr.analysis.sign.gauge import Gauge, stoquastic_gauge
from pmrqmc_core.backends.pmr.modes.memory import Moments
from pmrqmc_core.backends.pmr.planning.correlations import Pairing, diagonal_part, pair_parts
from pmrqmc_core.backends.pmr.planning.probes import Probe, find_probes
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.planning.reality import is_real, symmetric_part
from pmrqmc_core.backends.pmr.planning.symmetry import mirror_map
from pmrqmc_core.backends.pmr.planning.waves import in_phase
from pmrqmc_core.compiled.jit import Complexes, Ints, Reals
from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.form.compare import combination
from pmrqmc_core.form.form import Form, Permutation, Term, sites_of
from pmrqmc_core.form.residue import without_residue
from pmrqmc_core.form.sectors.sector import Sector, make_sector
from pmrqmc_core.form.shifts.levels import Levels
from pmrqmc_core.form.shifts.reach import Reach
from pmrqmc_core.form.twisting import wrapping_permutations
from pmrqmc_core.problem.measurements import Averages, Correlations, Response, Twist
from pmrqmc_core.problem.problem import EnergySquared
from pmrqmc_core.statistics.jackknife import Flags

_MAX_PAIRS = 10_000
"""Pairs of parts that are tested for whether they contribute. Past it, all get sources."""


class Layout(NamedTuple):
    """What is known about each value before sampling."""

    energy_offset: float
    offsets: Complexes
    exact: Flags
    """The value equals its offset, by symmetry or because the operator is a number."""
    diagonal: Flags
    sign_free: bool
    """Every weight is positive: that is proved, or the problem drops the phases."""
    energy_exact: bool
    """H is a number."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A problem in the gauge that is sampled, with an estimator for each value."""

    problem: FormProblem
    hamiltonian: Form
    layout: Layout
    sector: Sector | None
    mirror: Ints | None
    energy_powers: Reals
    """For each value, the multiples of H − e and (H − e)² that it consists of."""
    diagonals: list[Sequence[Term]]
    probes: list[Probe]
    tails: list[Permutation]
    """The parts of a response's a. A diagonal term stands as a part with no shifts."""
    heads: list[Permutation]
    """The off-diagonal parts of a response's b."""
    pairing: Pairing | None = None
    wrapping: tuple[int, ...] = ()
    """The permutations of H whose kinks can add to a winding."""
    energy_origin: float = 0.0
    """What the kernels take off each energy. ``layout.energy_offset`` includes it."""

    @cached_property
    def parts(self) -> list[Permutation]:
        """The permutations of H, then the probes' parts, the tails and the heads."""
        probed = (probe.part for probe in self.probes)
        return [*self.hamiltonian.permutations, *probed, *self.tails, *self.heads]

    @property
    def mirrored(self) -> bool:
        return self.mirror is not None

    @property
    def first_tail(self) -> int:
        """The position in ``parts`` at which the probes end."""
        return len(self.hamiltonian.permutations) + len(self.probes)

    def about(self, origin: float) -> "Plan":
        """Return the same, with energies measured from ``origin`` above the constant of H."""
        layout, (linear, square) = self.layout, self.energy_powers.T
        offsets = layout.offsets + (linear + square * origin) * origin
        return replace(
            self,
            layout=layout._replace(energy_offset=layout.energy_offset + origin, offsets=offsets),
            energy_powers=np.column_stack([linear + 2 * square * origin, square]),
            energy_origin=origin,
        )

    @cached_property
    def bare(self) -> "Plan":
        """The same H with nothing to measure, for the hotter rungs of a ladder."""
        layout, memory = self.layout, self.problem.memory
        memory = memory and replace(memory, moments=Moments())
        nothing = self.problem.replicas or Averages()
        return replace(
            self,
            problem=replace(
                self.problem, observables=(), measurement=nothing, memory=memory, functions={}
            ),
            layout=layout._replace(
                offsets=layout.offsets[:0], exact=layout.exact[:0], diagonal=layout.diagonal[:0]
            ),
            energy_powers=self.energy_powers[:0],
            diagonals=[],
            probes=[],
            tails=[],
            heads=[],
            pairing=None,
            wrapping=(),
        )

    def part_values(self) -> Ints:
        """Return the value that each part measures, or −1 unless it is a probe."""
        values = np.full(len(self.parts), -1, np.int32)
        values[len(self.hamiltonian.permutations) : self.first_tail] = [
            p.value for p in self.probes
        ]
        return values


def make_plan(problem: FormProblem, prune: bool = True) -> Plan:
    """Raise ValueError if the sector or the bosons leave the thermal state undefined.

    Without ``prune``, rounding residue and probes that average to 0 stay among the parts, as the
    chains of an older checkpoint have numbered them.
    """
    problem = _without_residue(problem) if prune else problem
    given, memory, count = problem.hamiltonian, problem.memory, problem.value_count
    sector = make_sector(given, problem.sector) if problem.sector else None
    check_confined(given, sector)
    gauge = stoquastic_gauge(given)
    h = gauge.apply(given) if gauge else given
    check_deadline("analysing H")
    layout = Layout(
        energy_offset=h.constant.real,
        offsets=np.zeros(count, np.complex128),
        exact=np.zeros(count, np.bool_),
        diagonal=np.zeros(count, np.bool_),
        sign_free=gauge is not None or problem.weights == "moduli",
        energy_exact=not (h.diagonal or h.permutations or (memory and memory.baths)),
    )
    mirror = None if memory and not memory.is_even else mirror_map(h, sector)
    plan = Plan(problem, h, layout, sector, mirror, np.zeros((count, 2)), [], [], [], [])
    planner = _Planner(plan, gauge, prune)
    for k, observable in enumerate(problem.averaged):
        check_deadline("choosing how to measure the operators")
        plan.diagonals.append(planner.average(k, observable))
    planner.add_functions()
    if isinstance(problem.measurement, Response):
        return planner.with_response()
    if isinstance(problem.measurement, Correlations):
        return planner.with_correlations(problem.measurement)
    return planner.with_diagonal_operands() if problem.operands else plan


class _Planner:
    """Fills in how each value of a new plan is estimated."""

    def __init__(self, plan: Plan, gauge: Gauge | None, prune: bool) -> None:
        self._plan, self._gauge, self._prune = plan, gauge, prune
        given, memory = plan.problem.hamiltonian, plan.problem.memory
        self._reach, self._levels = Reach(given), Levels(given)
        self._of_modes = {m.value for m in memory.moments.monomials} if memory else set()
        self._alone = not plan.problem.operands
        """Only the observables' averages are wanted, so their other parts can be dropped."""
        self._real = self._alone and is_real(given)

    def average(self, k: int, observable: Form | EnergySquared) -> Sequence[Term]:
        """Plan value k, and return the diagonal terms that are measured for it."""
        plan, given = self._plan, self._plan.problem.hamiltonian
        layout, e = plan.layout, plan.layout.energy_offset
        if isinstance(observable, EnergySquared):
            layout.offsets[k], plan.energy_powers[k] = e**2, (2 * e, 1)
        elif observable is given and self._alone and (given.permutations or plan.problem.memory):
            layout.offsets[k], plan.energy_powers[k] = e, (1, 0)
        else:
            return self._by_parts(k, observable)
        layout.exact[k] = layout.energy_exact
        return ()

    def _by_parts(self, k: int, observable: Form) -> Sequence[Term]:
        layout, terms, explicit = self._plan.layout, observable.diagonal, k not in self._of_modes
        layout.offsets[k] = observable.constant
        if self._alone and (fixed := self._fixed(terms)) is not None:
            layout.offsets[k], terms = observable.constant + fixed, ()
        parts = self._contributing(observable)
        layout.diagonal[k] = explicit and not observable.permutations
        layout.exact[k] = explicit and not terms and not parts
        if not self._prune:
            parts = list(filter(self._reach.allows, self._gauged(observable).permutations))
        self._plan.probes.extend(find_probes(k, parts, self._plan.hamiltonian, self._prune))
        return terms

    def _contributing(self, observable: Form) -> list[Permutation]:
        """Return the off-diagonal parts that can have an average, in the gauge that is sampled.

        A real H has a symmetric thermal state, so an antisymmetric part averages to 0. That can
        hold as H is written, in the gauge, or in both.
        """
        form = self._gauged(symmetric_part(observable) if self._real else observable)
        unchanged = self._real and self._plan.hamiltonian is self._plan.problem.hamiltonian
        if self._gauge and self._alone and not unchanged:
            form = symmetric_part(form)
        return [p for p in form.permutations if self._reach.allows(p) and self._levels.allows(p)]

    def add_functions(self) -> None:
        layout, problem = self._plan.layout, self._plan.problem
        if not layout.diagonal[problem.arguments].all():
            raise ValueError(
                "the sums in a function or a high power must stay diagonal in the basis that makes "
                "the couplings of baths diagonal, so they must commute with each Q."
            )
        for k, function in problem.functions.items():
            layout.exact[k] = layout.exact[list(function.arguments)].all()
            if layout.exact[k]:
                values = {j: layout.offsets[[j]] for j in function.arguments}
                layout.offsets[k] = function(values, 1)[0]

    def with_response(self) -> Plan:
        plan = self._plan
        a, b = map(self._gauged, plan.problem.operands)
        tails, heads = _response_parts(a, b, self._reach)
        plan.layout.exact[2:] = not tails and not all(plan.diagonals)
        return replace(plan, tails=tails, heads=heads)

    def with_correlations(self, joint: Correlations) -> Plan:
        plan, layout, times = self._plan, self._plan.layout, len(joint.taus)
        operands = [self._gauged(x) if x.permutations else x for x in plan.problem.operands]
        pairing = pair_parts(joint, operands, self._reach)
        plan.diagonals.extend(map(diagonal_part, operands))
        layout.exact[:] = np.tile(~pairing.opened & ~pairing.closed, times)
        layout.diagonal[:] = np.tile(~pairing.opened, times)
        if joint.waves and not any(x.permutations for x in operands):
            own = operands[joint.rows :]
            if (total := self._fixed(tuple(term for x in own for term in x.diagonal))) is not None:
                uniform = np.tile(in_phase(joint.waves), times)
                layout.offsets[uniform] = abs(total + sum(x.constant for x in own)) ** 2 / len(own)
                layout.exact[uniform] = True
        return replace(plan, tails=pairing.tails, heads=pairing.heads, pairing=pairing)

    def with_diagonal_operands(self) -> Plan:
        """Raise ValueError if an operand is not diagonal. So no such basis is chosen."""
        plan, joint = self._plan, self._plan.problem.measurement
        operands = plan.problem.operands
        if any(x.permutations for x in operands):
            name = "position" if isinstance(joint, Twist) else "each of ops"
            raise ValueError(
                f"{name} must stay diagonal in the basis that makes the couplings of baths "
                "diagonal, so it must commute with each Q."
            )
        plan.diagonals.extend(map(diagonal_part, operands))
        if not isinstance(joint, Twist):
            plan.layout.diagonal[:] = True
            return plan
        wrapping = tuple(wrapping_permutations(plan.hamiltonian, operands[0], joint.period))
        plan.layout.exact[:] = not wrapping
        return replace(plan, wrapping=wrapping)

    def _gauged(self, form: Form) -> Form:
        return self._gauge.apply(form) if self._gauge else form

    def _fixed(self, terms: Sequence[Term]) -> complex | None:
        """Return the value of a diagonal operator that is a combination of the sector's charges."""
        sector, dims = self._plan.sector, self._plan.hamiltonian.dims
        if not sector or not terms:
            return None
        covered = set(sites_of(terms))
        if not any(covered.intersection(sites_of(q.diagonal)) for q in sector.charges):
            return None
        basis = [Permutation((), charge.diagonal) for charge in sector.charges]
        found = combination(Permutation((), terms), basis, dims, constant=True)
        if found is None:
            return None
        unit = 2.0 ** math.frexp(max(term._replace(ladders=()).bound() for term in terms))[1]
        return complex(np.round(found @ [*sector.targets, 1] / unit, 12) * unit)


def _without_residue(problem: FormProblem) -> FormProblem:
    """An observable that is H itself stays so."""
    given, h = problem.hamiltonian, without_residue(problem.hamiltonian)
    observables = tuple(
        h if x is given else without_residue(x) if isinstance(x, Form) else x
        for x in problem.observables
    )
    sector = tuple((without_residue(charge), value) for charge, value in problem.sector)
    return replace(problem, hamiltonian=h, observables=observables, sector=sector)


def _response_parts(a: Form, b: Form, reach: Reach) -> tuple[list[Permutation], list[Permutation]]:
    """Return the parts of a that can pair with a part of b, diagonal with diagonal aside."""
    heads = list(b.permutations)
    tails = list(a.permutations)
    if len(tails) * len(heads) <= _MAX_PAIRS:
        tails = [
            tail
            for tail in tails
            if (b.diagonal and reach.allows(tail)) or any(reach.allows(tail, h) for h in heads)
        ]
    if any(reach.allows(head) for head in heads):
        tails += [Permutation((), (term,)) for term in a.diagonal]
    return tails, heads
