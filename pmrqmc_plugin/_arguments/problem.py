"""From the user's operators to the core's `Problem`."""

from collections.abc import Sequence

from pmrqmc_adapters import Operator, term_count, to_terms
from pmrqmc_core.collector import collector_paused
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.compare import has_real_matrix, is_hermitian
from pmrqmc_core.form.form import Form
from pmrqmc_core.form.merge import to_form
from pmrqmc_core.form.sectors.conservation import violation
from pmrqmc_core.form.terms import Terms
from pmrqmc_core.problem.problem import EnergySquared, Operand, Problem
from pmrqmc_plugin._arguments.baths import with_spectra
from pmrqmc_plugin._arguments.settings import GivenSettings

_MOST_PRODUCTS, _PRODUCTS_PER_TERM = 100_000, 30
"""To form H², in all and per term of an observable: more recognises it more often, but slowly."""
_COMMON_KINKS = 0.1
"""Below this β·amplitude, H² is better measured as any other operator, as H seldom acts."""


@collector_paused()
def make_problem(
    hamiltonian: Operator, operators: Sequence[Operator], betas: Reals, settings: GivenSettings
) -> tuple[Problem, tuple[Operand, ...]]:
    """Convert each distinct operator once. Raise ValueError unless H is Hermitian."""
    charges = [charge for charge, _ in settings.sector]
    couplings = [coupling for _, coupling in settings.baths]
    distinct = list({id(x): x for x in (hamiltonian, *operators, *charges, *couplings)}.values())
    written, space = to_terms(distinct, settings.cutoff)
    h = Operand(written[0])
    if not is_hermitian(h.form):
        raise ValueError(
            "H is not Hermitian, so it has no thermal state. Add the missing conjugate terms, or "
            "pass (H + H.dag()) / 2."
        )
    operands = {
        id(operator): h if terms == h.terms else Operand(terms)
        for operator, terms in zip(distinct, written, strict=True)
    }
    sector = tuple((operands[id(charge)], value) for charge, value in settings.sector)
    baths = with_spectra(settings.baths, [operands[id(x)] for x in couplings], betas)
    for k, (charge, _) in enumerate(sector):
        for j, (coupling, _) in enumerate(baths):
            if not charge.form.permutations and violation(coupling.form, charge.form):
                raise ValueError(
                    f"the operator of sector[{k}] is not conserved: the operator in baths[{j}] "
                    "changes it. Fix only quantities that commute with H and with every coupling."
                )
    return Problem(h, space.labels, sector, baths), tuple(operands[id(x)] for x in operators)


@collector_paused()
def with_squared_energy(
    problem: Problem,
    hamiltonian: Operator,
    given: dict[Operand, Operator],
    beta: float,
    cutoff: int | None,
) -> dict[Operand, EnergySquared]:
    """Return those of the ``given`` operators that are H². ``beta`` is the smallest."""
    h, found = problem.hamiltonian.form, {}
    suspects = {x: op for x, op in given.items() if _may_be_square(op, x.form, hamiltonian, h)}
    if suspects and not problem.baths and beta * _strongest_kink(h) > _COMMON_KINKS:
        (square, *own), _ = to_terms([hamiltonian * hamiltonian, *suspects.values()], cutoff)
        for operand, terms in zip(suspects, own, strict=True):
            rest = combined(1, terms, -1, square)
            if not (rest.constant or rest.diagonal or rest.permutations):
                found[operand] = EnergySquared()
    return found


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


def combined(x: complex, a: Terms, y: complex, b: Terms) -> Form:
    """Return x·a + y·b."""
    scaled = [(x, p) for p in a.products] + [(y, p) for p in b.products]
    products = [p._replace(coefficient=c * p.coefficient) for c, p in scaled]
    return to_form(a._replace(products=products))


def is_real(problem: Problem, operands: Sequence[Operand]) -> bool:
    """Whether H, its couplings to baths and these operators all have real matrices."""
    every = (*operands, problem.hamiltonian, *(coupling for coupling, _ in problem.baths))
    return all(has_real_matrix(x.form) for x in every)
