"""The second Rényi entropy of a region."""

from typing import Any, Unpack

import numpy as np

from pmrqmc_core.backends.pmr.rewriting.replicas import replica_plan
from pmrqmc_core.backends.pmr.sampler_choice import make_sampler
from pmrqmc_core.backends.pmr.worldline.moves.gluing.purity import renyi_entropy
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.running.gluing_stages import GluingSchedule
from pmrqmc_core.statistics.known import known_before_sampling
from pmrqmc_core.statistics.ranges import Range
from pmrqmc_core.statistics.report import Request
from pmrqmc_plugin._arguments.settings import Keywords, read_betas, read_settings
from pmrqmc_plugin._messages.warnings import warn_about, warn_if_impossible
from pmrqmc_plugin._region import prepare_region
from pmrqmc_plugin._sampling import Sampled, run_chains
from pmrqmc_plugin._timing import timed
from pmrqmc_plugin._values import sampled


@timed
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
    >>> S = pmr.thermal_renyi_entropy([0], H, beta=4, target_tol=0.01, seeds=1)
    >>> abs(S - math.log(2)) < 4 * S.stderr
    True
    """
    clock = Clock()
    chosen, betas = read_settings(settings), read_betas(beta)
    if chosen.method == "walk":
        raise ValueError(
            'method="walk" has no lines that could be glued, so it cannot measure a Rényi entropy. '
            "Leave method out, or use thermal_ptrace for a few sites."
        )
    found = prepare_region(region, H, betas, chosen, clock, whole=True)
    if not found.sites:
        return sampled(0 * betas, 0 * betas)
    call, prepared, flat = found.call, found.prepared, betas.ravel().tolist()
    plan = replica_plan(prepared.rewriting.plan.problem, found.cover.sites, found.fermions)
    samplers = [make_sampler(plan, each, "worldline") for each in flat]
    knowns, entropy = known_before_sampling(plan, flat), renyi_entropy(len(found.cover.sites))
    runs = run_chains(samplers, [Request.plain(k, entropy) for k in knowns], call, GluingSchedule)
    done = [Sampled(*x, call.seeds, prepared) for x in zip(samplers, knowns, runs, strict=True)]
    warn_about(flat, done, chosen.tolerance, lambda _: "the Rényi entropy")
    values, errors = np.real([run.report.requested[:2] for run in runs]).T[0]
    value = sampled(values.reshape(betas.shape), errors.reshape(betas.shape))
    dims = [found.given[site] for site in found.sites]
    most = float(np.log(dims).sum()) if all(dims) else np.inf
    warn_if_impossible("the Rényi entropy", value, Range(0, most))
    return value
