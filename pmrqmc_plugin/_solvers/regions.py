"""The reduced density matrix of a few sites."""

import math
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import qutip

from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.rewriting.regions import entries, way_back
from pmrqmc_core.compiled.jit import Complexes, Reals
from pmrqmc_core.limits import MAX_REDUCED_STATES
from pmrqmc_core.quantities.scarce_entries import (
    as_matrices,
    with_scarce_entries,
    with_turned_entries,
)
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.running.ensemble import Ensemble
from pmrqmc_core.running.schedule import Schedule
from pmrqmc_core.statistics.known import known_before_sampling
from pmrqmc_core.statistics.report import Report, Request
from pmrqmc_plugin._arguments.problem import has_real_matrix
from pmrqmc_plugin._arguments.settings import Keywords, read_betas, read_settings
from pmrqmc_plugin._finite_modes import with_finite_modes
from pmrqmc_plugin._messages.warnings import warn_about
from pmrqmc_plugin._preparing import make_samplers
from pmrqmc_plugin._region import Region, prepare_region
from pmrqmc_plugin._sampling import Sampled, run_chains
from pmrqmc_plugin._timing import timed

_SEEN = 1e-9
"""The population from which a level of an uncut mode is kept. Less than this is rounding."""


@timed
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
    clock = Clock()
    chosen, betas = read_settings(settings), read_betas(beta)
    found = prepare_region(region, H, betas, chosen, clock, whole=False)
    values, errors = np.ones((betas.size, 1, 1), np.complex128), np.zeros((betas.size, 1, 1))
    shape: tuple[int, ...] = ()
    if found.sites:
        values, errors, shape = _sample(found, betas.ravel().tolist())
    states = _as_qobjs(found, values, errors, shape)
    return states if betas.ndim else states[0]


def _sample(found: Region, betas: list[float]) -> tuple[Complexes, Reals, tuple[int, ...]]:
    """Return the matrices and their errors, with the dimensions of the region's sites."""
    call, rewriting, sites = found.call, found.prepared.rewriting, found.cover.sites
    problem = rewriting.plan.problem
    _check_size([problem.hamiltonian.dims[site] for site in sites])
    modes = [site for site in sites if not problem.hamiltonian.dims[site]]
    problem = with_finite_modes(problem, modes, betas, call)
    dims = problem.hamiltonian.dims
    _check_size(shape := tuple(dims[site] for site in sites))
    plan = make_plan(replace(problem, observables=tuple(entries(dims, sites, found.fermions))))
    way = way_back(found.cover, found.sites, rewriting.basis, found.given, dims)
    matrices = way.reshape(len(way), -1, way.shape[-1])
    is_turned = not np.array_equal(matrices, np.eye(way.shape[-1])[np.newaxis])

    class Rules(Schedule):
        def report(self, ensemble: Ensemble) -> Report:
            report, added = with_scarce_entries(super().report(ensemble), shape)
            if not is_turned:
                return report
            return with_turned_entries(report, self.request.quantities, matrices, added)

    rows, columns = np.triu_indices(math.prod(shape))
    real = (rows == columns) | has_real_matrix(problem.hamiltonian)
    samplers = make_samplers(rewriting._replace(plan=plan), betas, call.settings, call.checkpoint)
    knowns = known_before_sampling(plan, betas)
    requests = [Request.of(plan, known, known.observables(real), False) for known in knowns]
    runs = run_chains(samplers, requests, call, Rules)

    def name(k: int) -> str:
        return "the reduced state" if is_turned else f"element [{rows[k]}, {columns[k]}]"

    each = zip(samplers, knowns, runs, strict=True)
    done = [Sampled(*own, call.seeds, found.prepared) for own in each]
    warn_about(betas, done, call.settings.tolerance, name)
    last = slice(-math.comb(matrices.shape[1] + 1, 2), None)
    values = np.array([run.report.estimates.value[last] for run in runs])
    errors = np.array([run.report.estimates.stderr[last] for run in runs])
    return as_matrices(values), as_matrices(errors), way.shape[1:-1]


def _check_size(dims: Any) -> None:
    if (states := math.prod(dim or 2 for dim in dims)) > MAX_REDUCED_STATES:
        count = f"{states:,}" if states < 10**9 else "over a billion"
        raise ValueError(
            f"the region has {count} states that must be sampled, past the limit of "
            f"{MAX_REDUCED_STATES} for a reduced density matrix. Take fewer sites, or pass cutoff= "
            "for boson modes. thermal_renyi_entropy takes a region of any size."
        )


def _as_qobjs(found: Region, values: Complexes, errors: Reals, shape: tuple[int, ...]) -> list[Any]:
    """Leave out the highest levels of uncut modes, as far as no temperature has seen them."""
    seen = np.abs(np.diagonal(values, axis1=1, axis2=2)).max(axis=0).reshape(shape) > _SEEN
    sizes = [
        found.given[site] or max(int(levels.max(initial=0)) + 1, 2)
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
