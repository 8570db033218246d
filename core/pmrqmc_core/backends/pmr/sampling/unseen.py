"""The parts of an error that no scatter shows, as the configurations behind them were not met."""

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.form import Form
from pmrqmc_core.problem.measurements import Response
from pmrqmc_core.statistics.jackknife import Flags
from pmrqmc_core.statistics.known import THERMODYNAMICS
from pmrqmc_core.statistics.report import Report

_BEHIND_BARRIER = 5
"""Where a ladder is needed, an unseen state may differ by this many of an observable's terms, as
when a few spins of a glass flip together."""


def unseen_kinks(plan: Plan, report: Report) -> Reals:
    """Return what about two more pairs of kinks would have added, as at a small β they are rare."""
    beta, parts = report.request.known.beta, plan.hamiltonian.permutations
    effect = np.zeros(len(report.shown))
    if not beta or not parts:
        return effect
    # The change in each estimate per unit of the mean q.
    effect[:THERMODYNAMICS], values = (0, 1 / beta, 1), effect[THERMODYNAMICS:]
    if not plan.problem.operands:
        powers = plan.energy_powers[: len(values)]
        values[: len(powers)] = (np.abs(powers[:, 0]) + 2 * powers[:, 1] / beta) / beta
        for probe in plan.probes:
            if probe.value < len(values) and probe.counted(beta):
                size = sum(term.bound() for term in probe.part.terms) / (beta * probe.strength)
                values[probe.value] = max(values[probe.value], size)
        values[report.request.formulas.exact] = 0
    sample = parts[:: len(parts) // 64 + 1]
    strength = np.array([sum(term.bound() for term in part.terms) for part in sample])
    with np.errstate(over="ignore"):  # Second-order perturbation theory bounds the mean q.
        most = len(parts) * float(np.mean((beta * strength) ** 2))
    return effect * min(most, 3 / report.series.sweeps) if most else np.zeros_like(effect)


def unseen_state(plan: Plan, report: Report, energy: float, barrier: bool) -> tuple[Reals, Flags]:
    """See `Temperable`. An uncut mode has no largest term, and may be displaced the other way."""
    distances, diagonal = report.request.formulas.scale.copy(), plan.layout.diagonal
    count = len(distances)
    if isinstance(plan.problem.measurement, Response):
        return distances, np.full(count, diagonal[:2].all())
    for k, observable in enumerate(plan.problem.averaged[:count]):
        if isinstance(observable, Form):
            distances[k] *= np.clip(len(observable.diagonal), 1, _BEHIND_BARRIER) if barrier else 1
            if modes := _count_modes(observable):
                value = report.estimates.value[THERMODYNAMICS + k]
                distances[k] = np.fmax(distances[k], 2 * np.abs(value) / modes)
    is_energy = np.all(plan.energy_powers[:count] == (1, 0), axis=1)
    distances[is_energy] = energy
    return distances, diagonal[:count] | is_energy


def _count_modes(form: Form) -> int:
    terms = [*form.diagonal, *(term for part in form.permutations for term in part.terms)]
    return len({ladder.site for term in terms for ladder in term.ladders})
