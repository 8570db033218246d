"""Random sums over the sites, which show the levels that are left under the temperature."""

import numpy as np

from pmrqmc_core.cooling.series import BRIEF, RunSeries
from pmrqmc_core.form.terms import Band, Product
from pmrqmc_core.problem.measurements import Averages, Correlations, Response
from pmrqmc_core.problem.problem import Operand, Problem
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.quantities.two_point import TwoPoint

_SUMS, _MOST_PATTERNS = 8, 3
"""The sums whose correlations are compared, and the most patterns that they can single out. There
are as many chains as sums, so that even frozen chains would show more patterns than that."""


def probe(problem: Problem) -> Quantity:
    """Return the susceptibility of one sum.

    Its weights are complex, as two states are then far less likely to have nearly the same sum.
    """
    if problem.projected:
        return Quantity(Averages(), (problem.hamiltonian,), str)
    sizes, phases = np.random.default_rng(0).random((len(problem.dims), 2)).T
    weights = (0.5 + sizes) * np.exp(2j * np.pi * phases)
    pair = _sum(problem, weights.conj().tolist()), _sum(problem, weights.tolist())
    return TwoPoint(Response("susceptibility"), pair, str)


def slow_patterns(series: RunSeries, beta: float, share: float) -> float:
    """Return roughly how many two-level systems are left under the temperature.

    An ordered phase is one of them, though it gives one sum as much response as many free spins
    would. So the matrix of several sums is measured at β/2. Each of its few largest eigenvalues
    counts as one pattern, and the rest of its trace as free spins.
    """
    problem = series.problem
    weights = np.random.default_rng(1).choice([-1.0, 1.0], (_SUMS, len(problem.dims)))
    sums = tuple(_sum(problem, own) for own in weights.tolist())
    quantity = TwoPoint(Correlations((beta / 2,), _SUMS, _SUMS), 2 * sums, str, (_SUMS, _SUMS))
    found = series.run_on_part(quantity, [beta], BRIEF, share, _SUMS).runs[0].report.requested
    matrix = found.value.real.reshape(_SUMS, _SUMS)
    if not np.isfinite([found.value, found.stderr]).all():
        return np.inf
    sizes = np.abs(np.linalg.eigvalsh(matrix + matrix.T))[::-1] / 2
    return float(min(k + 4 * sizes[k:].mean() for k in range(1, _MOST_PATTERNS + 1)))


def _sum(problem: Problem, weights: list[complex]) -> Operand:
    """Return Σ weight × level/(highest level)."""
    products = []
    for site, (dim, weight) in enumerate(zip(problem.dims, weights, strict=True)):
        values = tuple(np.linspace(0, 1, dim) + 0j) if dim else (0j, 1 + 0j)
        if dim or not any(problem.dims):  # An uncut mode could no longer be summed exactly.
            products.append(Product(complex(weight), ((site, (Band(0, values),)),)))
    return Operand(problem.hamiltonian.terms._replace(products=products))
