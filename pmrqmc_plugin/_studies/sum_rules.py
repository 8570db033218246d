"""Moments of a spectrum, as averages of local operators.

With LA = [H, A], ∫ ωᵏ (1 ∓ e^(−βω)) S(ω) dω = ⟨[A†, LᵏA]∓⟩, where the lower sign is for fermions.
For k = 1 that is the f-sum rule, and a fermion of the Hubbard model has numbers and densities.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmrqmc_adapters import Operator, bracket, fermion_parity
from pmrqmc_core.cooling.series import RunSeries
from pmrqmc_core.problem.measurements import Averages
from pmrqmc_core.problem.problem import Operand
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.running.stopping import Goal
from pmrqmc_core.statistics.spectra import Moment
from pmrqmc_plugin._solvers.call import Call

_SHARE = 0.08
"""Of the time for one β. Local averages are precise far sooner than G(τ)."""
_MOST_TERMS = 100_000
"""Of one bracket for all operators together, before they cancel. More would take seconds."""


class _Rule(NamedTuple):
    owner: int
    power: int
    sign: int
    operand: Operand


class SumRules:
    """Keeps the rules that are cheap to measure.

    Those have no permutation that H lacks, unless they are measured ``by_wick``'s theorem.
    """

    def __init__(
        self, call: Call, operators: Sequence[Operator], leaves: Sequence[bool], by_wick: bool
    ) -> None:
        """No rule holds for an operator that ``leaves`` the sector, nor beside baths."""
        usable = (k for k in range(len(operators)) if not (leaves[k] or call.problem.baths))
        h, most = call.hamiltonian, _MOST_TERMS / len(operators)
        found = [(k, *x) for k in usable for x in _brackets(operators[k], h, 1 + by_wick, most)]
        operands = call.convert([*operators, *(x for *_, x in found)])[len(operators) :]
        known = call.problem.hamiltonian.form.index.keys()
        rules = (_Rule(*rule[:3], x) for rule, x in zip(found, operands, strict=True))
        self._rules = [x for x in rules if by_wick or x.operand.form.index.keys() <= known]
        self._count = len(operators)

    def at(self, series: RunSeries, beta: float, share: float) -> list[list[Moment]]:
        """Return those of each operator. If their run has doubts, only numbers are kept."""
        moments: list[list[Moment]] = [[] for _ in range(self._count)]
        sampled = [x for x in self._rules if x.operand.form.diagonal or x.operand.form.permutations]
        values = {x: (x.operand.form.constant.real, 0.0) for x in self._rules if x not in sampled}
        if sampled:
            operands = tuple(x.operand for x in sampled)
            quantity = Quantity(Averages(), operands, str, (len(operands),))
            report = series.run(quantity, [beta], Goal(None, None), _SHARE * share).runs[0].report
            found = report.requested
            if not report.doubts() and np.isfinite(found.stderr).all():
                values |= zip(
                    sampled, zip(found.value.real, found.stderr, strict=True), strict=True
                )
        for rule, (value, error) in values.items():
            moments[rule.owner].append(Moment(rule.power, rule.sign, value, error))
        return moments


def _brackets(a: Operator, h: Operator, depth: int, most: float) -> list[tuple[int, int, Operator]]:
    """Return k, the sign and the operator of each rule, up to k = 2·depth and ``most`` terms.

    Half of the brackets with H can act on A†, which keeps the operators short.
    """
    parity, moved = fermion_parity(a), [a]
    while len(moved) <= depth and (further := bracket(h, moved[-1], most)) is not None:
        moved.append(further)
    step = 2 if not parity and a.isherm else 1  # The even moments of a Hermitian operator cancel.
    powers = range(step - 1, 2 * len(moved) - 1, step) if parity is not None else ()
    rules = ((k, bracket(moved[k // 2].dag(), moved[(k + 1) // 2], most)) for k in powers)
    return [(k, 1 if parity else -1, x) for k, x in rules if x is not None]
