"""A problem that is sampled in place of the given one, with all that leads back to that.

Each method returns a new `Rewriting`, so they compose. Changes of basis after an integration leave
the modes and their sites alone, so they commute with it. A rewriting is therefore always one basis,
then at most one integration or exact sum, and that is what a checkpoint stores.
"""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pmrqmc_core.backends.pmr.bases.basis import Basis, TooLargeError
from pmrqmc_core.backends.pmr.planning.known import known_before_sampling
from pmrqmc_core.backends.pmr.planning.plan import Plan, make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.rewriting.integration import Integration, integrate
from pmrqmc_core.backends.pmr.rewriting.squares import squared_deviation
from pmrqmc_core.backends.pmr.rewriting.turning import in_basis
from pmrqmc_core.backends.pmr.rewriting.uncoupled import UncoupledSum, uncoupled_sum
from pmrqmc_core.compiled.jit import Longs
from pmrqmc_core.form.form import Form
from pmrqmc_core.statistics.known import Known

_MOST_HIDDEN_PARTS = 4096
"""Of a square in the new basis. With more sources than this, a second run is cheaper."""


@dataclass(frozen=True, eq=False)
class Rewriting:
    given: FormProblem
    plan: Plan
    basis: Basis = field(default_factory=Basis)
    """On the given sites."""
    integration: Integration | None = None
    total: UncoupledSum | None = None
    squared: tuple[int, ...] = ()
    """The observables whose variances come from hidden ones, which follow the user's in order."""

    @classmethod
    def unchanged(cls, problem: FormProblem, prune: bool = True) -> "Rewriting":
        plan = make_plan(problem, prune)
        return cls(plan.problem, plan)

    @classmethod
    def integrated(
        cls, problem: FormProblem, basis: Basis, keep_modes: bool = False
    ) -> "Rewriting | None":
        """Return None if nothing can go. With ``keep_modes``, only environments do."""
        found = integrate(in_basis(problem, basis), keep_modes)
        return found and cls(problem, make_plan(found.problem), basis, found)

    @property
    def modes(self) -> list[int]:
        """The given modes that were integrated out."""
        return self.integration.modes if self.integration else []

    @cached_property
    def groups(self) -> list[tuple[int, ...]]:
        """The given sites that each sampled site consists of."""
        left = set(range(len(self.given.hamiltonian.dims))).difference(self.modes)
        return sorted({self.basis.groups.get(site, (site,)) for site in left})

    @cached_property
    def pinned(self) -> set[int]:
        """The sampled sites that a further change of basis must leave alone."""
        memory = self.plan.problem.memory
        turned = (k for k, group in enumerate(self.groups) if group[0] in self.basis.groups)
        return {*turned, *(channel.site for channel in (memory.channels if memory else ()))}

    def allowed(self, basis: Basis) -> Basis:
        """Return the part of a basis on the sampled sites that can follow this rewriting.

        Joining sites renumbers the later ones, so no group may stand before an integrated mode.
        """
        last = max(self.modes, default=-1)
        unitaries = {
            group: unitary
            for group, unitary in basis.unitaries.items()
            if self.pinned.isdisjoint(group)
            and (len(group) == 1 or self.groups[group[0]][0] > last)
        }
        return Basis(unitaries, basis.displacements)

    def turned(self, basis: Basis, h: Form | None = None) -> "Rewriting":
        """``basis`` is an `allowed` one, and ``h`` is H in it, if that is known.

        Raise ValueError if an operator would then need a mode that has been integrated out.
        """
        if not self.integration:
            return replace(self, plan=make_plan(in_basis(self.given, basis, h)), basis=basis)
        given = [group[0] for group in self.groups]
        unitaries = {tuple(given[k] for k in group): u for group, u in basis.unitaries.items()}
        displacements = {given[mode]: alpha for mode, alpha in basis.displacements.items()}
        found = self._again(self.given, Basis({**self.basis.unitaries, **unitaries}, displacements))
        if not found:
            raise ValueError("the modes cannot be integrated out in this basis")
        return found

    def summed(self, betas: list[float]) -> "Rewriting | None":
        """Leave a problem with no sites, so that the rest of the run needs no special case."""
        if not (total := uncoupled_sum(self.given, betas)):
            return None
        count = len(self.given.observables) + len(total.varied)
        zeros = tuple(Form((), 0j, (), ()) for _ in range(count + 1))
        plan = make_plan(replace(self.given, hamiltonian=zeros[0], observables=zeros[1:]))
        return replace(self, plan=plan, total=total, squared=tuple(total.varied))

    def lost_variances(self) -> list[int]:
        """Return the diagonal observables whose squares the samplers no longer measure."""
        direct = self._direct()
        return [
            k
            for k, x in enumerate(self.given.averaged)
            if isinstance(x, Form) and not (x.permutations or direct[k])
            if x is not self.given.hamiltonian
        ]

    def with_squares(self, which: Iterable[int]) -> "Rewriting":
        """Measure |A − offset|² too, for each of some observables where that is small."""
        squares = {}
        for k in which:
            a, offset = self.given.observables[k], self.plan.layout.offsets[k]
            if isinstance(a, Form) and (square := squared_deviation(a, offset)):
                with contextlib.suppress(TooLargeError):
                    if len(self.basis.apply(square).permutations) <= _MOST_HIDDEN_PARTS:
                        squares[k] = square
        if not squares:
            return self
        more = replace(self.given, observables=(*self.given.observables, *squares.values()))
        fuller = self._again(more, self.basis)
        return replace(fuller, given=self.given, squared=tuple(squares)) if fuller else self

    def square_values(self) -> Longs:
        """For each observable, the value whose columns give its second moment, or −1."""
        count = len(self.given.averaged)
        squares = np.where(self._direct(), np.arange(count), -1)
        squares[list(self.squared)] = count + np.arange(len(self.squared))
        return squares

    def known(self, beta: float) -> Known:
        """Return what the plan knows, with the share of all that it leaves out."""
        known, apart = known_before_sampling(self.plan, beta), self.integration or self.total
        if not apart:
            return known
        exact, count = apart.exact(beta), len(self.given.averaged)
        if self.integration and self.squared:
            # A hidden square is about the plan's offset, and the variance wants it about the whole.
            exact.offsets[count:] -= np.abs(exact.offsets[list(self.squared)]) ** 2
        return known.plus(*exact)

    def log_partition(self, beta: float) -> float:
        """Return the ln Z of all that the plan leaves out."""
        apart = self.integration or self.total
        return apart.log_partition(beta) if apart else 0.0

    def _direct(self) -> list[bool]:
        touched = set(self.integration.touched if self.integration else ())
        each = enumerate(self.plan.layout.diagonal[: len(self.given.averaged)].tolist())
        return [diagonal and not self.total and k not in touched for k, diagonal in each]

    def _again(self, problem: FormProblem, basis: Basis) -> "Rewriting | None":
        """Take the same steps for another problem or basis, unless other modes would go."""
        if not self.integration:
            return Rewriting(problem, make_plan(in_basis(problem, basis)), basis)
        found = self.integrated(problem, basis, keep_modes=not self.modes)
        return found if found and found.modes == self.modes else None
