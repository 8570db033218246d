"""The memory and the work that a question needs, counted before any vector is made."""

import math
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.lanczos.kernels import LANES
from pmrqmc_core.backends.lanczos.space import Space
from pmrqmc_core.backends.lanczos.thermal import BETAS_AT_ONCE
from pmrqmc_core.backends.lanczos.two_times import integration_rule
from pmrqmc_core.form.compare import has_real_matrix
from pmrqmc_core.problem import measurements
from pmrqmc_core.problem.problem import Operand, Question
from pmrqmc_core.running.independent import FEWEST_SAMPLES

LARGEST_DENSE = 1024
"""A subspace of so many states is diagonalised, which takes under a second."""
_WIDE_BYTES = 1 << 30
"""Eight vectors go together if one thread then needs no more. It must not depend on the machine."""
SPARE_BYTES = 1 << 29
"""For low states, and for degenerate ground states. With more, workers would take long to start."""
_TABLE_BYTES = 120
"""For each matrix element on one half, while the tables are built."""
_GROUND_STEPS, _MOST_STEPS = 100, 200
"""Of a usual recursion to the lowest level, and of one at a very low temperature."""


class Needs(NamedTuple):
    lanes: int
    shared: float
    """Bytes, whatever the number of threads."""
    each: float
    """Bytes for each thread that takes random vectors."""
    work: float
    """Roughly the nanoseconds until the first answer that can be trusted."""


def needs_of(question: Question, space: Space) -> Needs:
    h, asked = question.problem.hamiltonian, question.measurement
    sizes = np.array(list(space.counts.values()), np.float64)
    small, large = sizes[sizes <= LARGEST_DENSE], sizes[sizes > LARGEST_DENSE]
    others = [x.form for x in question.operators if isinstance(x, Operand) and x is not h]
    is_timed = isinstance(asked, measurements.TwoTimes | measurements.Twist)
    numbers = 1 if all(map(has_real_matrix, [h.form, *others])) else 2
    beta = max((x for x in question.betas if math.isfinite(x)), default=None)
    bound = sum(term.bound() for term in (*h.form.diagonal, *h.form.shifting_terms))
    vectors, runs = 3, 1.0
    if others or asked.region or (isinstance(asked, measurements.Potential) and beta is None):
        vectors, runs = 7 + min(len(question.betas), BETAS_AT_ONCE) + 8 * bool(asked.region), 2.5
    if isinstance(asked, measurements.Spectrum | measurements.LowestLine):
        runs += 4 * len(others)
    if is_timed:
        times = len(asked.taus) or len(integration_rule((beta or 0) / 2, bound, 0)[0])
        vectors, runs = vectors + 2 * times, (runs + len(others) * 2) * len(question.betas)
    vector = 8 * numbers * (sizes.max() if is_timed else large.max(initial=0))
    lanes = LANES if LANES * vectors * vector <= _WIDE_BYTES else 1
    parts = sum(len(x.permutations) + 1 for x in (h.form, *others))
    tables = _TABLE_BYTES * parts * (len(space.left) + len(space.right)) / 8
    dense = (
        8 * numbers * (np.sum(small**2) + (4 + is_timed * len(others)) * small.max(initial=0) ** 2)
    )
    masks = len(question.problem.sector) > sum(x.target is not None for x in space.charges)
    shared = tables + dense + masks * sizes.sum()
    product = numbers**1.3 * large.sum() * (len(h.form.permutations) / 4 + 4)
    work = numbers**2 * np.sum(small**3) / 5 * (1 + len(others) / 2) + 20 * tables
    work += _GROUND_STEPS * product * (1 if beta is not None or runs == 1 else 5)
    if beta is None:
        return Needs(lanes, shared + vectors * vector, 0, work)
    steps = min(10 + math.sqrt(10 * beta * bound), _MOST_STEPS)
    work += 2 * FEWEST_SAMPLES * runs * steps * product / (3 if lanes > 1 else 1)
    shared += min(SPARE_BYTES, 64 * 8 * numbers * large.sum())
    return Needs(lanes, shared, lanes * (vectors + 2) * vector, work)
