"""Functions of diagonal observables, which are Python's, and so are applied after each step.

A kernel notes the running sums of their arguments, at a few times in each sweep. A *reading* is the
place of the current bin, a weight, and the real and imaginary part of each argument.
"""

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.compiled.jit import Complexes, inline
from pmrqmc_core.statistics.columns import FIRST_VALUE, PER_VALUE
from pmrqmc_core.tempering.run import Run

READINGS_PER_SWEEP = 8
"""More would be ever more alike, and fewer leave noise that the time average removes."""


def make_room(run: Run, plan: Plan) -> None:
    if arguments := plan.problem.arguments:
        run.first_argument, run.arguments = arguments[0], arguments[-1] + 1 - arguments[0]
        sweeps = len(run.bins) // run.columns * run.sweeps
        run.readings = np.empty(sweeps * READINGS_PER_SWEEP * 2 * (1 + run.arguments))


@inline
def take_reading(run: Run, observed: Complexes, weight: float) -> None:
    at = run.read
    run.readings[at], run.readings[at + 1] = run.row, weight
    for k in range(run.arguments):
        value = observed[run.first_argument + k]
        run.readings[at + 2 + 2 * k], run.readings[at + 3 + 2 * k] = value.real, value.imag
    run.read = at + 2 * (1 + run.arguments)
    run.work += 30 * run.arguments


def apply_functions(run: Run, plan: Plan) -> None:
    """Add each function, and its squared modulus, to the bins."""
    if not run.read:
        return
    readings = run.readings[: run.read].reshape(-1, 2 * (1 + run.arguments))
    bins, rows = run.bins.reshape(-1, run.columns), readings[:, 0].astype(np.int64) // run.columns
    each = enumerate(readings.view(np.complex128).T[1:], run.first_argument)
    values = {k: column + plan.layout.offsets[k] for k, column in each}
    for k, function in plan.problem.functions.items():
        if plan.layout.exact[k]:
            continue
        found = function(values, len(rows))
        for column, part in enumerate((found.real, found.imag, np.abs(found) ** 2)):
            sums = np.bincount(rows, readings[:, 1] * part, len(bins))
            bins[:, FIRST_VALUE + PER_VALUE * k + column] += sums
