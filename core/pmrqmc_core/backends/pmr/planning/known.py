"""What a plan knows of its values before sampling."""

import itertools
import statistics
from weakref import WeakKeyDictionary

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.form import Form, Term
from pmrqmc_core.problem.measurements import Correlations, Twist
from pmrqmc_core.statistics.known import Known

_warm: WeakKeyDictionary[Plan, Known] = WeakKeyDictionary()


def known_before_sampling(plan: Plan, beta: float) -> Known:
    if plan not in _warm:
        _warm[plan] = _at_any_temperature(plan)
    return _warm[plan]._replace(beta=beta) if beta else _infinitely_hot(_warm[plan], plan)


def _at_any_temperature(plan: Plan) -> Known:
    layout, problem = plan.layout, plan.problem
    energy_scale = typical_term(plan.hamiltonian)
    scales = np.zeros(len(layout.offsets))
    for k, observable in enumerate(problem.averaged):
        scales[k] = typical_term(observable) if isinstance(observable, Form) else energy_scale**2
    for k, function in problem.functions.items():
        scales[k] = function.scale
    if problem.operands and not problem.averaged:
        scales[:] = _joint_scales(problem)
    if problem.memory:
        energy_scale = max(energy_scale, *problem.memory.binding().values(), 0.0)
        for monomial in problem.memory.moments.monomials:
            size = abs(monomial.coefficient) * (monomial.term.bound() if monomial.term else 1)
            scales[monomial.value] = max(scales[monomial.value], size)
    return Known(
        beta=1.0,
        offsets=layout.offsets,
        exact=layout.exact,
        scales=scales,
        energy_offset=layout.energy_offset,
        energy_exact=layout.energy_exact,
        energy_scale=energy_scale,
        sign_exact=layout.sign_free,
    )


def _joint_scales(problem: FormProblem) -> Reals:
    joint = problem.measurement
    sizes = np.array([typical_term(x) or abs(x.constant) for x in problem.operands])
    if isinstance(joint, Correlations):
        a, b = sizes[: joint.rows], sizes[joint.rows :]
        each = np.full(joint.width, np.mean(a * b)) if joint.waves else np.outer(a, b).ravel()
        return np.tile(each, len(joint.taus))
    return np.array([joint.period**2]) if isinstance(joint, Twist) else sizes


def _infinitely_hot(known: Known, plan: Plan) -> Known:
    """At β = 0 the state is diagonal, so off-diagonal parts average to exactly 0."""
    exact = known.exact.copy()
    for k, observable in enumerate(plan.problem.averaged):
        is_plain = k not in plan.problem.functions
        exact[k] |= is_plain and isinstance(observable, Form) and not observable.diagonal
    if plan.pairing:
        exact |= np.tile(
            ~plan.pairing.undone & ~plan.pairing.closed, len(plan.problem.measurement.taus)
        )
    no_energy = not plan.hamiltonian.diagonal
    return known._replace(beta=0.0, exact=exact, energy_exact=no_energy, sign_exact=True)


def typical_term(form: Form) -> float:
    shifting = (term for part in form.permutations for term in part.terms)
    terms: list[Term] = [*form.diagonal[:16], *itertools.islice(shifting, 16)]
    return statistics.median_high(term.bound() for term in terms) if terms else 0.0
