"""The decay G(τ) = ⟨op†(τ) op⟩, from which gaps and spectra follow."""

from collections.abc import Sequence

import numpy as np

from pmrqmc_adapters import Operator
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.driver import Solution
from pmrqmc_core.form.compare import is_hermitian
from pmrqmc_core.form.sectors.conservation import violation
from pmrqmc_core.problem.measurements import Correlations, Response
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.quantities.two_point import TwoPoint
from pmrqmc_core.statistics.covariance import covariance, influences
from pmrqmc_core.statistics.spectra import Data
from pmrqmc_plugin._solvers.call import Call
from pmrqmc_plugin._solvers.products import known_products

_HUGE = 1e100
"""Past this a square could overflow. A run with such values has warned."""
_NORMAL, _TAIL = 4.5, 14.0
"""The kurtosis up to which bins count as normal, and the fewest large events whose correlations
are believed at all."""


class Decays:
    """Several operators share one run, as the diagonal of a correlation matrix."""

    def __init__(self, call: Call, operators: Sequence[Operator]) -> None:
        both, self.count = [*(x.dag() for x in operators), *operators], len(operators)
        self._operands = call.convert(both)
        self._products = known_products(call, both, self._operands, self.count, (0.0,))
        self.operands = self._operands[self.count :]
        charges = [charge.form for charge, _ in call.problem.sector if not charge.form.permutations]
        self.leaves = [any(violation(x.form, q) for q in charges) for x in self.operands]
        """Whether each leads out of the sector."""
        each = zip(self.operands, self.leaves, strict=True)
        self.symmetric = [is_hermitian(x.form) and not leaves for x, leaves in each]
        """Whether G(β − τ) = G(τ)."""
        self._is_plain = all(call.problem.dims) and not self.operands[0].form.permutations

    def quantity(self, taus: Reals) -> Quantity:
        times, count = tuple(taus.tolist()), self.count

        def name(k: int) -> str:
            return f"the correlation at tau = {times[k // count**2]:g}"

        # A matrix measures no means, which would double the work of a diagonal operator.
        if count == 1 and not self._is_plain:
            return TwoPoint(
                Response("correlation", times),
                self._operands,
                name,
                taus.shape,
                products=self._products,
            )
        shape = (len(times), count, count)
        return TwoPoint(
            Correlations(times, count, count), self._operands, name, shape, products=self._products
        )

    def data(self, solution: Solution, taus: Reals, run: int = 0) -> list[Data]:
        report = solution.runs[run].report
        found, table = report.requested, influences(report)
        values = np.where(np.abs(found.value.real) < _HUGE, found.value.real, 0)
        errors = np.fmin(found.stderr, _HUGE)
        each = (slice(k * (self.count + 1), None, self.count**2) for k in range(self.count))
        return [Data(taus, values[k], _covariance(table[k], errors[k])) for k in each]


def _covariance(rows: Reals, errors: Reals) -> Reals:
    """Correlations that rest on a few large events are poorly known, so they are weakened."""
    excess = np.maximum((np.abs(rows) ** 4).sum(axis=1) - _NORMAL / rows.shape[1], 0)
    return np.asarray(covariance(rows, errors) + np.diag(np.minimum(_TAIL * excess, 1) * errors**2))
