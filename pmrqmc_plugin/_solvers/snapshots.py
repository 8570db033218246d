"""Single basis states from the thermal state, as an experiment would see them."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.compiled.jit import Complexes
from pmrqmc_core.form.compare import is_hermitian
from pmrqmc_core.problem.measurements import Snapshots
from pmrqmc_core.quantities.snapshots import Draws
from pmrqmc_core.running.runner import Finished
from pmrqmc_core.running.stopping import BUDGET_SPENT
from pmrqmc_core.statistics.independence import are_independent, snapshots_of
from pmrqmc_plugin._arguments.operands import check_diagonal, read_operators
from pmrqmc_plugin._arguments.settings import Keywords, read_count
from pmrqmc_plugin._messages.warnings import warn
from pmrqmc_plugin._solvers.call import calling

_DIGITS = 13
"""Kept of each operator's largest value, so that equal values compare equal after rounding."""


def thermal_snapshots(
    ops: Any, H: Any, beta: Any, count: Any, **settings: Unpack[Keywords]
) -> NDArray[Any]:
    """Return the values of diagonal ``ops`` in ``count`` basis states z, drawn with ⟨z|ρ|z⟩.

    The snapshots are spaced out until they are nearly independent. A model with a sign problem is
    refused. The settings are those of `thermal_expect`, except that there is no ``target_tol``,
    and ``timeout`` is only a limit.

    Returns
    -------
    A plain array [count, len(ops)], with a first axis for a sequence of ``beta``. It is real if all
    ``ops`` are Hermitian.

    Warns
    -----
    ConvergenceWarning
        If the snapshots are still correlated, or if ``timeout`` left fewer than ``count``.

    Examples
    --------
    >>> import qutip, pmrqmc_plugin as pmr
    >>> X, Z = ([pmr.local(m, i) for i in range(3)] for m in (qutip.sigmax(), qutip.sigmaz()))
    >>> shots = pmr.thermal_snapshots(Z, -Z[0] * Z[1] - Z[1] * Z[2] - sum(X), 1, 100, seeds=1)
    >>> shots.shape, sorted(set(shots.ravel().tolist()))
    ((100, 3), [-1.0, 1.0])
    """
    wanted = read_count(count, "count")
    with calling(H, beta, settings) as call:
        if call.settings.goal.tolerance:
            raise ValueError(
                "snapshots have no error bar, so target_tol has no meaning. Raise count."
            )
        operands = call.convert(read_operators(ops, "ops"))
        for k, operand in enumerate(operands):
            check_diagonal(operand.form, f"ops[{k}]", "an occupation or Sz")
        real = np.array([is_hermitian(operand.form) for operand in operands])
        quantity = Draws(Snapshots(len(real)), operands, "ops[{}]".format, real.shape, real)
        quantity.count, quantity.temperatures = wanted, call.betas.size
        taken = list(map(_taken, call.run(quantity).runs))
    kept = min(wanted, *map(len, taken))
    if kept < wanted:
        warn(f"the time ran out after {kept:,} of {wanted:,} snapshots. Raise timeout.")
    shots = np.array([x[np.arange(kept) * len(x) // max(kept, 1)] for x in taken])
    shots = _rounded(shots.real) if real.all() else _rounded(shots.real) + 1j * _rounded(shots.imag)
    return shots.reshape(*call.betas.shape, kept, len(real))


def _taken(run: Finished) -> Complexes:
    """Return all snapshots of one temperature, with a warning if they are correlated."""
    series = run.ensemble.series()
    if run.ensemble.stage.tune or not len(series.rows):
        return snapshots_of(series)[:0]
    if run.end != BUDGET_SPENT and not are_independent(series):
        warn(
            f"At beta = {run.sampler.beta:g}, the snapshots are still correlated at a spacing of "
            f"{series.size:,} sweeps, so they are worth fewer than their number. Give the run a "
            "longer timeout=, or pass tempering=True."
        )
    return snapshots_of(series)


def _rounded(shots: NDArray[np.float64]) -> NDArray[np.float64]:
    largest = np.abs(shots).max(axis=(0, 1), initial=0)
    unit = 10.0 ** (_DIGITS - np.ceil(np.log10(np.where(largest > 1e-200, largest, 1))))
    return np.asarray(np.rint(shots * unit) / unit + 0.0)
