"""The PMR samplers as a back end: from a question, through its rewriting, to the samplers."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pmrqmc_core.backends.pmr.analysis.sign.verdict import decide_sign
from pmrqmc_core.backends.pmr.planning.known import typical_term
from pmrqmc_core.backends.pmr.planning.plan import Plan, make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.rewriting.choice import (
    best_rewriting,
    least_rewriting,
    record,
    recorded,
)
from pmrqmc_core.backends.pmr.rewriting.cutting import with_finite_modes
from pmrqmc_core.backends.pmr.rewriting.names import describe
from pmrqmc_core.backends.pmr.rewriting.regions import cover_of, entries, splits_region, way_back
from pmrqmc_core.backends.pmr.rewriting.replicas import replica_plan
from pmrqmc_core.backends.pmr.rewriting.rewriting import Rewriting
from pmrqmc_core.backends.pmr.sampler_choice import make_sampler
from pmrqmc_core.backends.pmr.sampling.energy_origin import energy_origin
from pmrqmc_core.backends.pmr.sampling.sampler import PMRSampler
from pmrqmc_core.backends.protocol import (
    GIVEN,
    Backend,
    Offer,
    Prepared,
    RegionMap,
    UnableError,
    check_reduced_size,
)
from pmrqmc_core.form.sectors.counting import log_state_count
from pmrqmc_core.problem.measurements import Averages, Potential, Purity, ReducedState, Snapshots
from pmrqmc_core.problem.problem import Question
from pmrqmc_core.running.session import Session
from pmrqmc_core.tempering.bridging import PotentialSampler
from pmrqmc_core.tempering.partition import Unsampled

_SAMPLE_WORK = 500
"""Nanoseconds for each site and each kink on it. A sample is as good as a determinant's sweep."""


def offer(question: Question, session: Session) -> Offer:
    settings, measurement = session.settings, question.measurement
    if question.problem.leads:
        raise UnableError('a fermionic bath needs method="determinant". Leave method out.')
    if settings.method == "walk":
        _check_walks_serve(question)
    problem = FormProblem.of(question, settings.weights)
    searched = settings.basis == "auto" and settings.method != "walk"
    if resumed := session.resumed:
        searched = resumed.identity.get("searched", False)
        rewriting = recorded(problem, question.betas, resumed, settings.basis == "auto")
    else:
        rewriting = _new_rewriting(problem, question, searched)
    plan = rewriting.plan
    # A walk with a phase may lie outside a sector, so there the run itself has to show one.
    suspect = isinstance(measurement, Snapshots) and max(question.betas) and not plan.sector
    if suspect and not plan.layout.sign_free and decide_sign(plan.hamiltonian).sign_free is False:
        raise UnableError(Snapshots.refusal)
    beta, prepare = max(question.betas), _Preparer(question, session, rewriting, searched)
    # A strong diagonal term makes no further kinks.
    h = plan.hamiltonian
    rate = min(typical_term(h), 2 * typical_term(replace(h, diagonal=())) or math.inf)
    cost = _SAMPLE_WORK * len(h.dims) * (1 + beta * rate)
    return Offer(plan.layout.sign_free, cost, prepare, partial(make_sampler, plan, beta, "auto"))


def _new_rewriting(problem: FormProblem, question: Question, search: bool) -> Rewriting:
    if search:
        found, asked = best_rewriting(problem, question.betas), question.measurement
        whole = isinstance(asked, Purity)
        if not splits_region(found.basis, asked.region, question.problem.fermions, whole):
            return found
    return least_rewriting(problem)


def _check_walks_serve(question: Question) -> None:
    if question.problem.baths:
        raise UnableError(
            'baths need the worldline sampler, as method="walk" has no times at which a bath '
            "could act. Leave method out."
        )
    if not isinstance(question.measurement, Averages | ReducedState | Potential):
        raise UnableError(
            'method="walk" has no imaginary times, so it measures only averages, and cannot give '
            f'{question.measurement.name}. Use method="auto" or method="worldline".'
        )


class _Preparer:
    """Finishes a rewriting for what is measured, and makes its samplers."""

    def __init__(
        self, question: Question, session: Session, rewriting: Rewriting, searched: bool
    ) -> None:
        self._question, self._session, self._rewriting = question, session, rewriting
        self._betas, self._searched = question.betas, searched
        self._description = describe(rewriting, question.problem.sites)

    def __call__(self) -> Prepared:
        rewriting, checkpoint = self._rewriting, self._session.checkpoint
        if checkpoint and not checkpoint.resumed:
            record(rewriting, checkpoint)
            checkpoint.identity["searched"] = self._searched
        match self._question.measurement:
            case Averages(thermodynamics=True):
                prepared = Prepared(self._about_origin(), squares=rewriting.square_values())
            case ReducedState(region):
                prepared = self._reduced_state(region)
            case Purity(region):
                cover, fermions = (
                    cover_of(region, rewriting.groups),
                    self._question.problem.fermions,
                )
                plan = replica_plan(rewriting.plan.problem, cover.sites, fermions)
                prepared = Prepared([make_sampler(plan, beta, "worldline") for beta in self._betas])
            case Potential(entropy):
                prepared = Prepared([self._potential(entropy)])
            case _:
                prepared = Prepared(self._samplers(rewriting))
        return prepared._replace(basis=self._description, sign_advice=self._sign_advice())

    def _samplers(self, rewriting: Rewriting) -> list[PMRSampler]:
        each = zip(self._betas, self._methods(), strict=True)
        return [make_sampler(rewriting.plan, b, method, rewriting.known(b)) for b, method in each]

    def _methods(self) -> list[str]:
        """A rewriting was chosen for the worldline sampler, but a reduced state may take either."""
        if resumed := self._session.resumed:
            return list(resumed.identity["method"])
        free = self._description == GIVEN or isinstance(self._question.measurement, ReducedState)
        return [self._session.settings.method if free else "worldline"] * len(self._betas)

    def _about_origin(self) -> list[PMRSampler]:
        """A checkpoint that does not name the origin of its energies has it at 0."""
        session, rewriting = self._session, self._rewriting
        samplers = self._samplers(rewriting)
        find = partial(energy_origin, samplers[np.argmax(self._betas)], session.trial().seeds)
        if origin := session.remembered("energy origin", float if session.resumed else find):
            return self._samplers(replace(rewriting, plan=rewriting.plan.about(origin)))
        return samplers

    def _reduced_state(self, region: tuple[int, ...]) -> Prepared:
        rewriting, given = self._rewriting, self._question.problem
        cover, problem = cover_of(region, rewriting.groups), rewriting.plan.problem
        check_reduced_size([problem.hamiltonian.dims[site] for site in cover.sites])
        modes = [site for site in cover.sites if not problem.hamiltonian.dims[site]]
        problem = with_finite_modes(problem, modes, self._betas, self._session)
        dims = problem.hamiltonian.dims
        check_reduced_size(shape := tuple(dims[site] for site in cover.sites))
        observables = tuple(entries(dims, cover.sites, given.fermions))
        plan = make_plan(replace(problem, observables=observables))
        way = way_back(cover, region, rewriting.basis, given.dims, dims)
        return Prepared(self._samplers(Rewriting(problem, plan)), region=RegionMap(shape, way))

    def _potential(self, entropy: bool) -> PotentialSampler:
        rewriting, betas = self._rewriting, self._betas
        plan = self._finite_plan()
        states, constant = (
            log_state_count(plan.hamiltonian.dims, plan.sector),
            plan.layout.energy_offset,
        )
        moved = constant - rewriting.plan.layout.energy_offset  # by cutting the modes
        unsampled = [
            Unsampled(
                states - beta * constant + rewriting.log_partition(beta),
                rewriting.known(beta).energy_offset + moved,
            )
            for beta in betas
        ]
        coldest = make_sampler(plan, max(betas), self._methods()[0])
        return PotentialSampler(coldest, betas, unsampled, entropy, self._session)

    def _finite_plan(self) -> Plan:
        """At β = 0 only finite sites have a partition function."""
        plan = self._rewriting.plan
        if modes := [site for site, dim in enumerate(plan.hamiltonian.dims) if not dim]:
            return make_plan(with_finite_modes(plan.problem, modes, self._betas, self._session))
        return plan

    def _sign_advice(self) -> str:
        if not self._searched:
            return (
                'No better basis was sought: a new run with basis="auto" seeks one, unless its '
                'method is "walk".'
            )
        done = "" if self._description == GIVEN else f" (the run {self._description})"
        return f"A basis that cures it was sought, and none was found{done}."


PMR = Backend(("worldline", "walk"), offer)
