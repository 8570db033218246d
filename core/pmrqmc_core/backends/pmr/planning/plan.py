"""Decide, from structure alone, what is known exactly and how each other value is estimated."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.analysis.bosons.confinement import check_confined
from pmrqmc_core.backends.pmr.analysis.sign.gauge import Gauge, stoquastic_gauge
from pmrqmc_core.backends.pmr.modes.memory import Moments
from pmrqmc_core.backends.pmr.planning.correlations import Pairing
from pmrqmc_core.backends.pmr.planning.operands import plan_joint
from pmrqmc_core.backends.pmr.planning.problem import EnergySquared, Problem
from pmrqmc_core.backends.pmr.planning.reality import is_real, symmetric_part
from pmrqmc_core.backends.pmr.planning.symmetry import mirror_map
from pmrqmc_core.compiled.jit import Ints, Reals
from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.form.compare import combination
from pmrqmc_core.form.form import Form, Permutation, Term, sites_of, tabulate
from pmrqmc_core.form.residue import without_residue
from pmrqmc_core.form.sectors.sector import Sector, make_sector
from pmrqmc_core.form.shifts.levels import Levels
from pmrqmc_core.form.shifts.reach import Reach
from pmrqmc_core.statistics.columns import Layout

_MAX_RATIO = 16
"""How unevenly a part may compare with its host: more counted from kinks, with wider scatter."""
_SLIGHT = 1e-7
"""Entries under this share of an observable need no kinks: fewer sources, against such a bias."""
_ALIKE = 2.0
"""Kinks worth up to this many times as much are counted together: fewer sources, against noise."""
_MIN_KINK_STRENGTH = 0.02
"""The least β·amplitude of kinks that are counted: a free estimator, against too few events."""
_MAX_PAIRS = 10_000
"""Pairs of parts tested for whether they can contribute: fewer idle sources, against time."""
_MAX_TABLE = 1 << 14
"""Entries tabulated to compare a part with its host: more hosts found, against set-up time."""


class Probe(NamedTuple):
    """One permutation of an observable, with amplitude a.

    If H has the same permutation, with amplitude d, and a/d is bounded, then closed walks give it
    as −Σ (a/d)/β over their kinks of ``host``. Otherwise ``host`` is −1 and it needs open walks.
    """

    value: int
    part: Permutation
    host: int
    strength: float
    """The largest |d|, or that of a host whose kinks are counted with these."""

    def counted(self, beta: float) -> bool:
        """Whether to count kinks, which must be common enough to be seen."""
        return self.host >= 0 and beta * self.strength >= _MIN_KINK_STRENGTH


@dataclass(frozen=True, eq=False)
class Plan:
    """A problem in the gauge that is sampled, with an estimator for each value."""

    problem: Problem
    hamiltonian: Form
    layout: Layout
    sector: Sector | None
    mirror: Ints | None
    energy_powers: Reals
    """For each value, the multiples of H − e and (H − e)² that it consists of."""
    diagonals: list[tuple[Term, ...]]
    probes: list[Probe]
    tails: list[Permutation]
    """The parts of a response's a. A diagonal term stands as a part with no shifts."""
    heads: list[Permutation]
    """The off-diagonal parts of a response's b."""
    parts: list[Permutation]
    """The permutations of H, then the probes' parts, the tails and the heads."""
    pairing: Pairing | None = None
    wrapping: tuple[int, ...] = ()
    """These two serve a joint quantity, as in `JointPlan`."""
    energy_origin: float = 0.0
    """What the kernels take off each energy. ``layout.energy_offset`` includes it."""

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
        return replace(
            self,
            problem=replace(self.problem, observables=(), response=None, memory=memory, joint=None),
            layout=layout._replace(
                offsets=layout.offsets[:0], exact=layout.exact[:0], diagonal=layout.diagonal[:0]
            ),
            energy_powers=self.energy_powers[:0],
            diagonals=[],
            probes=[],
            tails=[],
            heads=[],
            parts=list(self.hamiltonian.permutations),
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


def make_plan(problem: Problem, prune: bool = True) -> Plan:
    """Raise ValueError if the sector or the bosons leave the thermal state undefined.

    Without ``prune``, rounding residue and probes that average to 0 stay among the parts, as the
    chains of an older checkpoint have numbered them.
    """
    problem = _without_residue(problem) if prune else problem
    given = problem.hamiltonian
    sector = make_sector(given, problem.sector) if problem.sector else None
    check_confined(given, sector)
    gauge = stoquastic_gauge(given)
    form = gauge.apply(given) if gauge else given
    offset = form.constant.real
    count = problem.value_count
    check_deadline("analysing H")
    offsets, powers = np.zeros(count, np.complex128), np.zeros((count, 2))
    exact, diagonal = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    memory = problem.memory
    trivial = not (form.diagonal or form.permutations or (memory and memory.baths))
    of_modes = {m.value for m in memory.moments.monomials} if memory else set()
    reach, levels, hosts = Reach(given), Levels(given), _Hosts(form)
    diagonals: list[tuple[Term, ...]] = []
    probes: list[Probe] = []
    gauged: list[Form] = []
    real = not problem.response and is_real(given)
    for k, observable in enumerate(problem.averaged):
        check_deadline("choosing how to measure the operators")
        terms: tuple[Term, ...] = ()
        if isinstance(observable, EnergySquared):
            offsets[k], powers[k], exact[k] = offset**2, (2 * offset, 1), trivial
        elif observable is given and (form.permutations or memory) and not problem.response:
            offsets[k], powers[k], exact[k] = offset, (1, 0), trivial
        else:
            gauged.append(gauge.apply(observable) if gauge else observable)
            offsets[k], diagonal[k] = observable.constant, not observable.permutations
            diagonal[k] &= k not in of_modes
            terms = observable.diagonal
            fixed = None if problem.response else _fixed_by_sector(terms, sector, form)
            if fixed is not None:
                offsets[k], terms = offsets[k] + fixed, ()
            needed = symmetric_part(observable) if real else observable
            if gauge:
                needed = gauged[-1] if needed is observable else gauge.apply(needed)
                if not problem.response and (form is not given or not real):
                    needed = symmetric_part(needed)
            parts = [p for p in needed.permutations if reach.allows(p) and levels.allows(p)]
            exact[k] = not terms and not parts and k not in of_modes
            if not prune:
                parts = [p for p in gauged[-1].permutations if reach.allows(p)]
            slight = prune * _SLIGHT * max((p.terms[0].bound() for p in parts[:64]), default=0.0)
            own = [Probe(k, p, *hosts.find(p, slight)) for p in parts]
            probes += _pooled(own) if prune else own
        diagonals.append(terms)
    tails, heads = _response_parts(gauged[0], gauged[1], reach) if problem.response else ([], [])
    if problem.response:
        exact[2:] = not tails and not (diagonals[0] and diagonals[1])
    plan = Plan(
        problem=problem,
        hamiltonian=form,
        layout=Layout(offset, offsets, exact, diagonal, gauge is not None, trivial),
        sector=sector,
        mirror=None if memory and not memory.is_even else mirror_map(form, sector),
        energy_powers=powers,
        diagonals=diagonals,
        probes=probes,
        tails=tails,
        heads=heads,
        parts=[*form.permutations, *(probe.part for probe in probes), *tails, *heads],
    )
    return _with_joint(plan, gauge, reach) if problem.joint else plan


def _with_joint(plan: Plan, gauge: Gauge | None, reach: Reach) -> Plan:
    assert plan.problem.joint
    h, operands = plan.hamiltonian, plan.problem.operands
    operands = [gauge.apply(x) if gauge and x.permutations else x for x in operands]
    found = plan_joint(
        plan.problem.joint, operands, h, reach, lambda x: _fixed_by_sector(x, plan.sector, h)
    )
    tails, heads = found.pairing[:2] if found.pairing else ([], [])
    return replace(
        plan,
        layout=plan.layout._replace(
            offsets=found.offsets, exact=found.exact, diagonal=found.diagonal
        ),
        diagonals=found.diagonals,
        tails=tails,
        heads=heads,
        parts=[*plan.parts, *tails, *heads],
        pairing=found.pairing,
        wrapping=found.wrapping,
    )


def _pooled(probes: list[Probe]) -> list[Probe]:
    """Let the strongest host vouch for weaker ones whose kinks would count no more than its own.

    Such kinks may be too rare to be seen, but then they add less than the noise of the others.
    """
    hosted = [probe for probe in probes if probe.host >= 0]
    if len(hosted) < 2 or min(p.strength for p in hosted) == max(p.strength for p in hosted):
        return probes

    def worth(probe: Probe) -> float:
        return max(term.bound() for term in probe.part.terms) / probe.strength

    best = max(hosted, key=lambda probe: probe.strength)
    most = _ALIKE * worth(best)
    return [
        p._replace(strength=best.strength) if p.host >= 0 and worth(p) <= most else p
        for p in probes
    ]


def _without_residue(problem: Problem) -> Problem:
    """An observable that is H itself stays so."""
    given, h = problem.hamiltonian, without_residue(problem.hamiltonian)
    observables = tuple(
        h if x is given else without_residue(x) if isinstance(x, Form) else x
        for x in problem.observables
    )
    sector = tuple((without_residue(charge), value) for charge, value in problem.sector)
    return replace(problem, hamiltonian=h, observables=observables, sector=sector)


def _fixed_by_sector(terms: tuple[Term, ...], sector: Sector | None, form: Form) -> complex | None:
    """Return the value of a diagonal operator that is a combination of the sector's charges."""
    if not sector or not terms:
        return None
    covered = set(sites_of(terms))
    if not any(covered.intersection(sites_of(q.diagonal)) for q in sector.charges):
        return None
    basis = [Permutation((), charge.diagonal) for charge in sector.charges]
    found = combination(Permutation((), terms), basis, form.dims, constant=True)
    if found is None:
        return None
    unit = 2.0 ** math.frexp(max(term._replace(ladders=()).bound() for term in terms))[1]
    return complex(np.round(found @ [*sector.targets, 1] / unit, 12) * unit)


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


class _Hosts:
    """Finds the permutation of H whose kinks can stand in for a part of an observable."""

    def __init__(self, form: Form) -> None:
        self.form = form

    def find(self, part: Permutation, slight: float) -> tuple[int, float]:
        """Entries of the part up to ``slight`` need no match."""
        op = self.form.index.get(part.shifts, -1)
        host = self.form.permutations[op] if op >= 0 else None
        if (
            host is None
            or host.string != part.string
            or not self._ratio_is_bounded(part, host, slight)
        ):
            return -1, 0.0
        return op, max(term.bound() for term in host.terms)

    def _ratio_is_bounded(self, part: Permutation, host: Permutation, slight: float) -> bool:
        dims, sites = self.form.dims, sites_of(part.terms + host.terms)
        # A sum of ladders can vanish at an occupation beyond any table that we look at.
        may_vanish_later = len(host.terms) > 1 and any(term.ladders for term in host.terms)
        if may_vanish_later or math.prod(dims[site] or 8 for site in sites) > _MAX_TABLE:
            return combination(part, [host], dims) is not None
        a, d = (np.abs(tabulate(p.terms, sites, dims)) for p in (part, host))
        return bool(np.all((a - slight) * d.max() <= _MAX_RATIO * d * a.max()))
