"""The entries of ⟨aᵢ(τ) bⱼ⟩ that are known at τ = 0 and τ = β: numbers, as Z·Z is, or zeros."""

from collections import defaultdict
from collections.abc import Sequence

from pmrqmc_adapters import Operator, term_count, to_terms
from pmrqmc_core.form.form import sites_of
from pmrqmc_core.form.merge import to_form
from pmrqmc_core.form.shifts.frozen import averages_to_zero
from pmrqmc_core.problem.problem import Operand
from pmrqmc_core.quantities.two_point import KnownProduct
from pmrqmc_plugin._solvers.call import Call

_PRODUCTS_PER_OPERATOR = 4
"""Pairs that are multiplied out, per operator. All pairs of a large matrix would take too long."""
_FEW_PERMUTATIONS, _MOST_FACTOR_PAIRS = 64, 256
"""Of an operator in such a pair, and pairs of terms in its product. Larger ones are not tried."""


def known_products(
    call: Call,
    operators: Sequence[Operator],
    operands: Sequence[Operand],
    rows: int,
    taus: tuple[float, ...],
) -> list[KnownProduct]:
    """The first ``rows`` operators are the a, and the others the b."""
    if {0.0, *call.betas.ravel().tolist()}.isdisjoint(taus):
        return []
    forms, found, alone = [x.form for x in operands], [], len(operators) == 2
    for i, j in [(0, 1)] if alone else _on_the_same_sites(operands, rows):
        if max(len(forms[i].permutations), len(forms[j].permutations)) > _FEW_PERMUTATIONS:
            continue
        a, b, entry = operators[i], operators[j], i * (len(forms) - rows) + j - rows
        # ⟨a(β) b⟩ is ⟨b a⟩ unless b leaves the sector.
        cyclic = not (call.problem.sector and forms[j].permutations)
        for at_beta, (x, y) in enumerate([(a, b), (b, a)] if cyclic else [(a, b)]):
            if (value := _exact_mean(call, x, y, alone)) is not None:
                found.append(KnownProduct(entry, bool(at_beta), value))
    return found


def _on_the_same_sites(operands: Sequence[Operand], rows: int) -> list[tuple[int, int]]:
    supports = [
        tuple(sites_of([*x.diagonal, *(term for part in x.permutations for term in part.terms)]))
        for x in (operand.form for operand in operands)
    ]
    columns: defaultdict[tuple[int, ...], list[int]] = defaultdict(list)
    for j in range(rows, len(supports)):
        columns[supports[j]].append(j)
    pairs = [(i, j) for i in range(rows) for j in columns[supports[i]]]
    return pairs[: _PRODUCTS_PER_OPERATOR * len(operands)]


def _exact_mean(call: Call, a: Operator, b: Operator, thorough: bool) -> complex | None:
    """Return ⟨a·b⟩ if that is a number or, with ``thorough``, if a conservation law forbids it."""
    if term_count(a) * term_count(b) > _MOST_FACTOR_PAIRS:
        return None
    cutoff, product = call.settings.cutoff, a * b
    form = to_form(to_terms([product], cutoff)[0][0])
    if form.diagonal or not form.permutations:
        return None if form.diagonal else form.constant
    if not thorough or call.problem.baths:
        return None
    space = [call.hamiltonian, *(charge for charge, _ in call.settings.sector)]
    form = to_form(to_terms([product, *space], cutoff)[0][0])
    return 0j if averages_to_zero(form, call.problem.hamiltonian.form) else None
