"""The reduced density matrix of a few sites, and the Rényi entropy of a region of any size."""

import math
from typing import Any, NamedTuple, Unpack

import numpy as np
import qutip

from pmrqmc_adapters import is_operator, read_region
from pmrqmc_core.compiled.jit import Complexes, Reals
from pmrqmc_core.form.compare import has_real_matrix
from pmrqmc_core.problem.measurements import Purity, ReducedState
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.quantities.reduced_state import DensityMatrix, as_matrices
from pmrqmc_core.statistics.ranges import entropy_range
from pmrqmc_plugin._arguments.settings import Keywords, is_sequence
from pmrqmc_plugin._solvers.call import Call, calling
from pmrqmc_plugin._values import sampled

_SEEN = 1e-9
"""The population from which a level of an uncut mode is kept. Less than this is rounding."""


class _Region(NamedTuple):
    sites: tuple[int, ...]
    """Among the problem's sites, which leave out those that have one state."""
    dims: list[int]
    """Of the region as the user named it, or 0 for an uncut mode."""


def thermal_ptrace(region: Any, H: Any, beta: Any, **settings: Unpack[Keywords]) -> Any:
    """Return the reduced density matrix of a few sites, with at most 128 states in all.

    ``region`` is a sequence of site labels, or of operators, each of which stands for the sites and
    modes that it acts on. As in `qutip.ptrace`, they keep the order that they have in the model.
    The settings are those of `thermal_expect`, and ``target_tol`` binds every element.

    Returns
    -------
    A Hermitian `qutip.Qobj` of unit trace, or a list of them for a sequence of ``beta``. Its
    ``.stderr`` is an array with the error of each element. An uncut mode has as many levels as were
    seen. The estimate is unbiased, so an eigenvalue near 0 may be negative, within the errors.

    Examples
    --------
    >>> import qutip, pmrqmc_plugin as pmr
    >>> H = sum(qutip.tensor(m, m) for m in qutip.jmat(0.5))
    >>> rho = pmr.thermal_ptrace([0, 1], H, beta=3, target_tol=0.002, seeds=1)
    >>> rho.dims, bool(abs(qutip.concurrence(rho) - 0.740) < 0.02)
    ([[2, 2], [2, 2]], True)
    """
    with calling(H, beta, settings) as call:
        found, count = _read(call, region), call.betas.size
        values, errors = np.ones((count, 1, 1), np.complex128), np.zeros((count, 1, 1))
        shape: tuple[int, ...] = ()
        if found.sites:
            real = has_real_matrix(call.problem.hamiltonian.form)
            asked = ReducedState(found.sites)
            runs, prepared, *_ = call.run(
                DensityMatrix(asked, (), "the reduced state".format, real=real)
            )
            assert prepared.region
            shape = prepared.region.kraus.shape[1:-1]
            last = slice(-math.comb(math.prod(shape) + 1, 2), None)
            values = as_matrices(np.array([run.report.estimates.value[last] for run in runs]))
            errors = as_matrices(np.array([run.report.estimates.stderr[last] for run in runs]))
    states = _as_qobjs(found, call.problem.dims, values, errors, shape)
    return states if call.betas.ndim else states[0]


def thermal_renyi_entropy(region: Any, H: Any, beta: Any, **settings: Unpack[Keywords]) -> Any:
    """Return S₂ = −ln Tr ρ², for the reduced density matrix ρ of a region of any size.

    Two copies of the model are sampled, and are glued together on more and more sites of the
    region. The cost grows as a power of its size, however small Tr ρ² is. ``region`` is as for
    `thermal_ptrace`. The settings are those of `thermal_expect`, without ``method="walk"``.

    Returns
    -------
    A ``float`` with ``.stderr``, or an array for a sequence of ``beta``.

    Examples
    --------
    >>> import math, qutip, pmrqmc_plugin as pmr
    >>> H = sum(qutip.tensor(m, m) for m in qutip.jmat(0.5))
    >>> H += qutip.tensor(qutip.jmat(0.5, "z"), qutip.qeye(2))
    >>> S = pmr.thermal_renyi_entropy([0], H, beta=4, target_tol=0.01, seeds=1)
    >>> bool(abs(S + math.log((-4 * H).expm().unit().ptrace(0).purity())) < 4 * S.stderr)
    True
    """
    with calling(H, beta, settings) as call:
        sites = _read(call, region).sites
        if not sites:
            return sampled(0 * call.betas, 0 * call.betas)
        possible = entropy_range([call.problem.dims[site] for site in sites])
        name = "the Rényi entropy".format
        return call.answer(Quantity(Purity(sites), (), name, possible=possible))


def _read(call: Call, region: Any) -> _Region:
    """Make the call's problem, and find the region in it."""
    single, settings = is_operator(region) or isinstance(region, int | str), call.settings
    if not (single or is_sequence(region) or isinstance(region, set)):
        raise TypeError(
            f"region must be a sequence of site labels or operators, not {type(region).__name__}."
        )
    others = [charge for charge, _ in settings.sector] + [q for _, q in settings.baths]
    named, operators = read_region([region] if single else region, [call.hamiltonian, *others])
    call.convert(operators)
    sites = tuple(k for k, name in enumerate(call.problem.sites) if name in named)
    return _Region(sites, [dim or int(settings.cutoff == 1) for dim in named.values()])


def _as_qobjs(
    found: _Region, given: tuple[int, ...], values: Complexes, errors: Reals, shape: tuple[int, ...]
) -> list[Any]:
    """Leave out the highest levels of uncut modes, as far as no temperature has seen them."""
    seen = np.abs(np.diagonal(values, axis1=1, axis2=2)).max(axis=0).reshape(shape) > _SEEN
    sizes = [
        given[site] or max(int(levels.max(initial=0)) + 1, 2)
        for site, levels in zip(found.sites, np.nonzero(np.atleast_1d(seen)), strict=False)
    ]
    kept = np.arange(seen.size).reshape(shape)[tuple(map(slice, sizes))].ravel()
    dims = [1 if dim == 1 else sizes.pop(0) for dim in found.dims]
    states = []
    for matrix, stderr in zip(values, errors, strict=True):
        matrix = matrix[np.ix_(kept, kept)]
        states.append(qutip.Qobj(matrix / matrix.trace().real, dims=[dims, dims], isherm=True))
        states[-1].stderr = stderr[np.ix_(kept, kept)]
    return states
