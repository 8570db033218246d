"""Thermal averages."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np

from pmrqmc_adapters import Operator, as_operator
from pmrqmc_core.form.compare import is_hermitian
from pmrqmc_core.problem.composite import Composite
from pmrqmc_core.problem.measurements import Averages
from pmrqmc_core.problem.problem import EnergySquared, Observable, Operand
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_plugin._arguments.observables import Observables, expanded_size
from pmrqmc_plugin._arguments.problem import with_squared_energy
from pmrqmc_plugin._arguments.settings import Keywords, is_sequence
from pmrqmc_plugin._results.record import Record, make_record, without_specific_heat
from pmrqmc_plugin._results.result import ThermalResult
from pmrqmc_plugin._solvers.apart import with_parts
from pmrqmc_plugin._solvers.call import Call, calling
from pmrqmc_plugin._solvers.cold_heat import lacks_heat, with_cold_heat
from pmrqmc_plugin._solvers.further_run import FurtherRun

_MOST_EXPANDED, _MOST_STORED = 200_000, 1e12
"""Products of sums with so many terms are multiplied out if that may escape a sign problem, and if
that may match a checkpoint. More would take longer to set up than most runs take."""


def thermal_expect(op: Any, H: Any, beta: Any, **settings: Unpack[Keywords]) -> Any:
    """Return ⟨op⟩ = Tr(op e^(−βH)) / Tr e^(−βH), sampled by quantum Monte Carlo.

    Parameters
    ----------
    op
        Any operator, or a list or dict of them: a `qutip.Qobj`, an OpenFermion operator or an
        `Operator`. It need not be diagonal, Hermitian, or made of terms of ``H``.
    H
        The Hamiltonian, of any of the same types.
    beta
        The inverse temperature, ≥ 0, or a sequence of them. ``math.inf`` gives the ground state.
    target_tol
        ``atol`` or ``(atol, rtol)``: sample until each stderr ≤ atol + rtol·|value|.
    timeout
        Seconds for the whole call, compilation aside. Alone, it means "sample for this long".
        With neither this nor ``target_tol``, the work is bounded and suits the model's size.
    seeds
        An int or a `numpy.random.SeedSequence`. The same ``seeds`` and ``chains`` give the same
        numbers on any number of CPUs or workers, unless ``timeout`` ends the run.
    method
        ``"auto"``, ``"worldline"``, ``"walk"``, ``"determinant"`` for interacting fermions,
        ``"wick"`` for free ones, or ``"lanczos"`` for any H whose state vector fits in memory.
    basis
        ``"auto"`` lets the worldline sampler change the basis where that cures a sign problem or is
        clearly faster, integrate out harmonic modes, and sum large uncoupled sites exactly.
        ``"given"`` forbids all three, as does ``method="walk"``. The values are the same, and
        ``stats["basis"]`` says what was done.
    tempering
        Whether chains exchange configurations with higher temperatures, which takes them over
        barriers. By default they do where the warm-up finds that it helps.
    baths
        ``[(environment, Q), ...]``, as QuTiP's ``HEOMSolver`` takes them: harmonic baths at the
        same ``beta``, each coupled through a Hermitian Q, with no counter-term. QuTiP's
        ``Bath`` objects serve too. A fermionic environment couples through an annihilator Q, and
        all of those need one ``mu``. Averages are those of the reduced state.
    cutoff
        Levels per boson mode. By default there is no truncation.
    sector
        ``[(Q, value), ...]``: keep only the states where each conserved diagonal Q has its value.
    weights
        Whether the average sign is that under |w| (``"abs"``) or |Re w| (``"real"``), for a walk's
        weight w. The walk sampler also draws by that weight; the worldline sampler always draws by
        |w|. Other averages do not depend on it.
    num_cpus, chains
        Threads, and independent chains (default: one per CPU or worker, at least 4). By default
        the threads keep to the CPU affinity, any cgroup quota, ``SLURM_CPUS_PER_TASK`` and
        ``QUTIP_NUM_PROCESSES``.
    executor
        A `concurrent.futures.Executor` or a Dask ``Client`` to run the chains on.
    checkpoint
        A file path. Progress is saved there, and the same call resumes from it.
    progress_bar
        ``True`` or ``False``. By default it appears after a few seconds in a terminal or notebook.

    Returns
    -------
    A ``float`` for a Hermitian ``op`` and a ``complex`` otherwise, or an array of them for a
    sequence of ``beta``; a list or dict of those for a list or dict of operators. Each has
    ``.stderr``, its one-sigma error.

    Warns
    -----
    ConvergenceWarning, SignProblemWarning
        If a value or its error bar should not be trusted.

    Examples
    --------
    >>> import math, qutip, pmrqmc_plugin as pmr
    >>> x = pmr.thermal_expect(qutip.sigmax(), -qutip.sigmax(), beta=1, target_tol=0.01, seeds=1)
    >>> abs(x - math.tanh(1)) < 4 * x.stderr <= 0.04
    True
    """
    if op is None:
        as_operator(op, "op")
    result = _solve(H, beta, op, "op", settings, with_energy=False)
    if isinstance(op, Mapping):
        return result.e_data
    return result.expect if is_sequence(op) else result.expect[0]


def thermal_solve(
    H: Any, beta: Any, e_ops: Any = None, **settings: Unpack[Keywords]
) -> ThermalResult:
    """Sample the thermal state e^(−βH)/Z, and return a `ThermalResult`.

    Beside the averages of ``e_ops`` (one operator, a list or a dict), the result holds the energy
    ⟨H⟩, the specific heat β²(⟨H²⟩ − ⟨H⟩²), the average sign and diagnostics. ``target_tol`` binds
    the ``e_ops``, or the energy if there are none. The other arguments are as for `thermal_expect`.
    With ``baths``, the energy leaves out the baths and couplings, and the specific heat is NaN.

    Examples
    --------
    >>> import qutip, pmrqmc_plugin as pmr
    >>> X, Z = ([pmr.local(m, i) for i in range(4)] for m in (qutip.sigmax(), qutip.sigmaz()))
    >>> H = -sum(Z[i] * Z[i + 1] for i in range(3)) - sum(X)
    >>> result = pmr.thermal_solve(H, [0.5, 1], e_ops={"M": sum(Z)}, target_tol=0.1, seeds=1)
    >>> result.energy.shape, result.variance("M").stderr.shape
    ((2,), (2,))
    """
    return _solve(H, beta, e_ops, "e_ops", settings, with_energy=True)


def _solve(
    H: Any, beta: Any, ops: Any, argument: str, keywords: Keywords, *, with_energy: bool
) -> ThermalResult:
    with calling(H, beta, keywords) as call:
        keys, names, operators = _observables(ops, argument, H, call.hamiltonian)
        has_square = not call.settings.baths and call.betas.min()
        observed = Observables.factored(operators, call.hamiltonian if has_square else None)
        size, path = expanded_size(operators), call.settings.checkpoint
        # Terms leave the basis and the method free, and an older checkpoint has nothing else.
        is_short = observed.is_factored and size <= _MOST_EXPANDED
        is_stored = observed.is_factored and size <= _MOST_STORED and path and path.exists()
        try:
            record = _sample(call, keys, names, observed, with_energy, is_short)
        except ValueError:
            if not (is_short or is_stored):
                raise
            observed = Observables.expanded(operators)
            record = _sample(call, keys, names, observed, with_energy, False)
    for k in {part.observable for part in observed.apart}:
        record.real[k], record.diagonal[k] = operators[k].isherm, False
    record = with_parts(record, observed.apart, call, keywords, thermal_expect)
    record.stats.update({"run time": call.clock.wall(), "warnings": call.warnings})
    lacking = np.flatnonzero(record.diagonal & (record.squares < 0)).tolist()
    further = FurtherRun.of(call, {k: operators[k] for k in lacking}, keywords, thermal_expect)
    is_cold = with_energy and record.stats["method"] == "worldline" and lacks_heat(record)
    return ThermalResult(
        record,
        further.variance if with_energy and lacking else None,
        partial(with_cold_heat, further) if is_cold else None,
    )


def _sample(
    call: Call,
    keys: list[Hashable],
    names: list[str],
    observed: Observables,
    with_energy: bool,
    only_if_sign_free: bool,
) -> Record:
    operands, problem = call.convert(observed.operators), call.problem
    given = dict(zip(operands[: len(keys)], observed.operators, strict=False))
    squares = with_squared_energy(
        problem, call.hamiltonian, given, call.betas.min(), call.settings.cutoff
    )
    wanted: list[Observable] = [squares.get(x, x) for x in operands]
    real = np.array([x is problem.hamiltonian or is_hermitian(x.form) for x in operands], bool)
    for k in observed.squared_energy:
        wanted[k] = EnergySquared()
    for k, recipe in observed.recipes.items():
        wanted[k] = function = Composite.of(recipe, [x.form for x in operands])
        real[k] = function.is_real
    real = real[: len(keys)]
    quantity = Quantity(Averages(with_energy), tuple(wanted), names.__getitem__, real.shape, real)
    quantity.only_if_sign_free, settings = only_if_sign_free, call.settings
    solution = call.run(quantity, 1 + len(observed.apart))
    diagonal = [
        isinstance(x, Composite) or (isinstance(x, Operand) and not x.form.permutations)
        for x in wanted[: len(keys)]
    ]
    record = make_record(call.betas, keys, real, np.array(diagonal, bool), solution)
    return without_specific_heat(record) if settings.baths else record


def _observables(
    ops: Any, argument: str, H: Any, hamiltonian: Operator
) -> tuple[list[Hashable], list[str], list[Operator]]:
    """Return the key, the name in messages, and the operator of each observable."""
    many = isinstance(ops, Mapping) or is_sequence(ops)
    if isinstance(ops, Mapping):
        given = dict(ops)
    else:
        given = dict(enumerate(ops if many else [] if ops is None else [ops]))
    names = [f"{argument}[{key!r}]" if many else argument for key in given]
    operators = [
        hamiltonian if x is H else as_operator(x, name)
        for x, name in zip(given.values(), names, strict=True)
    ]
    return list(given), names, operators
