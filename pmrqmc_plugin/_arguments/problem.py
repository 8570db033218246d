"""From the user's operators to the core's `Problem`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmrqmc_adapters import Operator, term_count, to_terms
from pmrqmc_core.backends.pmr.planning.problem import EnergySquared, Environment, Problem, Response
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.compare import is_hermitian
from pmrqmc_core.form.form import Form
from pmrqmc_core.form.merge import to_form
from pmrqmc_core.form.sectors.conservation import violation
from pmrqmc_core.form.shifts.frozen import averages_to_zero
from pmrqmc_core.form.terms import Terms
from pmrqmc_core.problem.measurements import Joint
from pmrqmc_plugin._arguments.baths import environments_of
from pmrqmc_plugin._arguments.settings import Settings
from pmrqmc_plugin._collector import collector_paused

_MOST_PRODUCTS, _PRODUCTS_PER_TERM = 100_000, 30
"""To form H², in all and per term of an observable: more recognises it more often, but slowly."""
_MOST_FACTOR_PAIRS = 256
"""Pairs of terms multiplied to see if a·b is constant: more exact values, against set-up time."""
_COMMON_KINKS = 0.1
"""The least β·amplitude at which kinks measure H²: a cheap estimator, against too few kinks."""


class Model(NamedTuple):
    problem: Problem
    sites: tuple[str, ...]
    """The user's name for each site."""


@collector_paused()
def make_model(
    hamiltonian: Operator,
    observables: Sequence[Operator],
    betas: Reals,
    settings: Settings,
    response: Response | None = None,
    *,
    joint: Joint | None = None,
) -> Model:
    """Convert each distinct operator once. Raise ValueError unless H is Hermitian."""
    charges = [charge for charge, _ in settings.sector]
    couplings = [coupling for _, coupling in settings.baths]
    distinct = list({id(x): x for x in (hamiltonian, *observables, *charges, *couplings)}.values())
    lowered, space = to_terms(distinct, settings.cutoff)
    form = to_form(lowered[0])
    if not is_hermitian(form):
        raise ValueError(
            "H is not Hermitian, so it has no thermal state. Add the missing conjugate terms, or "
            "pass (H + H.dag()) / 2."
        )
    forms = {
        id(operator): form if terms == lowered[0] else to_form(terms)
        for operator, terms in zip(distinct, lowered, strict=True)
    }
    wanted: list[Form | EnergySquared] = [forms[id(x)] for x in observables]
    suspects = [
        k
        for k, x in enumerate(observables)
        if not (response or joint or couplings)
        and _may_be_square(x, forms[id(x)], hamiltonian, form)
    ]
    if suspects and betas.min() * _strongest_kink(form) > _COMMON_KINKS:
        (square, *lowered), _ = to_terms([hamiltonian * hamiltonian, *distinct], settings.cutoff)
        terms = dict(zip(map(id, distinct), lowered, strict=True))
        for k in suspects:
            rest = _combined(1, terms[id(observables[k])], -1, square)
            if not (rest.constant or rest.diagonal or rest.permutations):
                wanted[k] = EnergySquared()
    sector = tuple((forms[id(charge)], value) for charge, value in settings.sector)
    environments = environments_of(settings.baths, [forms[id(x)] for x in couplings], betas)
    _check_baths_keep(sector, environments)
    problem = Problem(form, tuple(wanted), response, sector, settings.weights, environments)
    return Model(replace(problem, joint=joint), space.labels)


def _check_baths_keep(
    sector: Sequence[tuple[Form, float]], environments: Sequence[Environment]
) -> None:
    for k, (charge, _) in enumerate(sector):
        for j, environment in enumerate(environments):
            if not charge.permutations and violation(environment.coupling, charge):
                raise ValueError(
                    f"the operator of sector[{k}] is not conserved: the operator in baths[{j}] "
                    "changes it. Fix only quantities that commute with H and with every coupling."
                )


def _may_be_square(operator: Operator, own: Form, hamiltonian: Operator, form: Form) -> bool:
    """Whether an operator has about the size of H², and that is small enough to be formed."""
    count = len(form.permutations)
    if own is form or not count or not (own.constant or own.diagonal):
        return False
    if not count <= 2 * len(own.permutations) <= 2 * count * (count + 1):
        return False
    products = term_count(hamiltonian) ** 2
    return products <= min(_MOST_PRODUCTS, _PRODUCTS_PER_TERM * term_count(operator))


def _strongest_kink(form: Form) -> float:
    return max(term.bound() for part in form.permutations for term in part.terms)


def _combined(x: complex, a: Terms, y: complex, b: Terms) -> Form:
    """Return x·a + y·b."""
    scaled = [(x, p) for p in a.products] + [(y, p) for p in b.products]
    return to_form(Terms(a.dims, [p._replace(coefficient=c * p.coefficient) for c, p in scaled]))


def are_adjoint(a: Operator, b: Operator, cutoff: int | None) -> bool:
    """Whether b = a†, which holds exactly if a + b and i(a − b) are both Hermitian."""
    (first, second), _ = to_terms([a, b], cutoff)
    return all(is_hermitian(_combined(x, first, y, second)) for x, y in ((1, 1), (1j, -1j)))


def exact_product(
    a: Operator, b: Operator, h: Form | None, space: Sequence[Operator], cutoff: int | None
) -> complex | None:
    """Return ⟨a·b⟩ if that is cheap to know: a·b is a number, as Z·Z is, or H forbids it.

    ``space`` holds the operators on whose sites ``h`` is written. It is None if H is not all that
    acts on them.
    """
    if term_count(a) * term_count(b) > _MOST_FACTOR_PAIRS:
        return None
    form = to_form(to_terms([a * b], cutoff)[0][0])
    if form.diagonal or not form.permutations:
        return None if form.diagonal else form.constant
    if h is None:
        return None
    form = to_form(to_terms([a * b, *space], cutoff)[0][0])
    return 0j if averages_to_zero(form, h) else None


def has_real_matrix(form: Form) -> bool:
    terms = [*form.diagonal, *(term for part in form.permutations for term in part.terms)]
    tables = {id(block.table): block.table for term in terms for block in term.blocks}
    return not form.constant.imag and not any(np.any(table.imag) for table in tables.values())
