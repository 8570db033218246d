"""The absolute free energy and entropy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from pmrqmc_adapters import as_operator
from pmrqmc_core.backends.pmr.planning.plan import Plan, make_plan
from pmrqmc_core.backends.pmr.sampler_choice import make_sampler
from pmrqmc_core.backends.pmr.sampling.sampler import Sampler
from pmrqmc_core.form.sectors.counting import log_state_count
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.statistics.known import known_before_sampling
from pmrqmc_core.statistics.ranges import Range
from pmrqmc_core.statistics.report import Request
from pmrqmc_core.tempering.bridges import Bridges
from pmrqmc_core.tempering.bridging import BridgeSchedule, place_bridges, with_bridges
from pmrqmc_core.tempering.partition import Unsampled, potentials
from pmrqmc_plugin._arguments.problem import make_model
from pmrqmc_plugin._arguments.settings import Keywords, read_betas, read_settings
from pmrqmc_plugin._finite_modes import with_finite_modes
from pmrqmc_plugin._messages.warnings import warn_about, warn_if_impossible
from pmrqmc_plugin._preparing import Prepared, prepare
from pmrqmc_plugin._sampling import Call, Sampled, identify, run_chains
from pmrqmc_plugin._timing import timed
from pmrqmc_plugin._values import sampled


@timed
def thermal_free_energy(H: Any, beta: Any, **settings: Unpack[Keywords]) -> Any:
    """Return the absolute free energy F = −ln Tr e^(−βH) / β.

    One ladder of temperatures joins β = 0, where the trace counts the states, to all the values of
    ``beta``. No integral is taken, so the error is statistical alone. In a ``sector`` the trace
    runs over its states. The settings are those of `thermal_expect`, without ``baths``.

    Returns
    -------
    A ``float`` with ``.stderr``, or an array for a sequence of ``beta``.

    Examples
    --------
    >>> import math, qutip, pmrqmc_plugin as pmr
    >>> F = pmr.thermal_free_energy(qutip.sigmax(), beta=2, target_tol=0.01, seeds=1)
    >>> abs(F + math.log(2 * math.cosh(2)) / 2) < 4 * F.stderr
    True
    """
    return _potential(H, beta, settings, entropy=False)


@timed
def thermal_entropy(H: Any, beta: Any, **settings: Unpack[Keywords]) -> Any:
    """Return the absolute entropy S = β(⟨H⟩ − F), in units of Boltzmann's constant.

    All else is as for `thermal_free_energy`, and the two can share a ``checkpoint``.

    Examples
    --------
    >>> import math, qutip, pmrqmc_plugin as pmr
    >>> S = pmr.thermal_entropy(qutip.sigmax(), beta=1, target_tol=0.01, seeds=1)
    >>> abs(S - math.log(2 * math.cosh(1)) + math.tanh(1)) < 4 * S.stderr
    True
    """
    return _potential(H, beta, settings, entropy=True)


def _potential(H: Any, beta: Any, keywords: Keywords, *, entropy: bool) -> Any:
    clock = Clock()
    # The choice of weights changes only the sign that is reported, and none is here.
    settings, betas = replace(read_settings(keywords), weights="abs"), read_betas(beta)
    flat, name = betas.ravel().tolist(), "the entropy" if entropy else "the free energy"
    if settings.baths:
        raise ValueError(
            f"{name} of a system in baths is not defined apart from theirs, which is infinite. "
            "Leave baths out, or put some modes into H."
        )
    if not (entropy or all(flat)):
        raise ValueError(
            "the free energy is infinite at beta = 0. Use beta > 0, or thermal_entropy."
        )
    model = make_model(as_operator(H, "H"), [], betas, settings)
    call = identify(model.problem, flat, settings, clock, "free energy")
    prepared = prepare(model, flat, settings, call.checkpoint, with_variances=False)
    plan = _finite_plan(prepared.rewriting.plan, flat, call)
    unsampled = _unsampled(prepared, plan, flat)
    sampler = make_sampler(plan, max(flat), prepared.samplers[0].name)
    if max(flat) and not plan.layout.energy_exact:
        sampler = _bridged(sampler, [x for x in flat if x], call)
    quantities = potentials(sampler.bridges, betas.ravel(), unsampled, entropy)
    (known,) = known_before_sampling(plan, [sampler.beta])
    (run,) = run_chains([sampler], [Request.plain(known, quantities)], call, BridgeSchedule)
    runs = [Sampled(sampler, known, run, call.seeds, prepared)]
    warn_about([sampler.beta], runs, settings.tolerance, lambda k: _named(name, flat, k))
    found = run.report.requested
    value = sampled(found.value.real.reshape(betas.shape), found.stderr.reshape(betas.shape))
    if entropy:
        dims = model.problem.hamiltonian.dims
        most = float(np.log(dims).sum()) if all(dims) else np.inf
        warn_if_impossible(name, value, Range(0, most))
    return value


def _named(name: str, betas: Sequence[float], k: int) -> str:
    return name if betas[k] == max(betas) else f"{name} at beta = {betas[k]:g}"


def _finite_plan(plan: Plan, betas: Sequence[float], call: Call) -> Plan:
    """At β = 0 only finite sites have a partition function."""
    modes = [site for site, dim in enumerate(plan.hamiltonian.dims) if not dim]
    return make_plan(with_finite_modes(plan.problem, modes, betas, call)) if modes else plan


def _unsampled(prepared: Prepared, plan: Plan, betas: Sequence[float]) -> list[Unsampled]:
    states = log_state_count(plan.hamiltonian.dims, plan.sector)
    apart, constant = prepared.rewriting.log_partition, plan.layout.energy_offset
    moved = constant - prepared.rewriting.plan.layout.energy_offset  # by cutting the modes
    return [
        Unsampled(
            states - beta * constant + (apart(beta) if apart else 0), known.energy_offset + moved
        )
        for beta, known in zip(betas, prepared.knowns, strict=True)
    ]


def _bridged(sampler: Sampler, betas: Sequence[float], call: Call) -> Sampler:
    def place() -> list[list[float]]:
        trial = call.trial()
        end = trial.settings.timeout or np.inf
        found = place_bridges(sampler, betas, trial.seeds, call.clock, end)
        return [found.betas.tolist(), found.centres.tolist()]

    rungs, centres = map(np.array, call.remembered("bridges", place))
    return with_bridges(sampler, Bridges(rungs, centres, call.settings.tempering is not False))
