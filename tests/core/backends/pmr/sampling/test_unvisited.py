"""Which missing parts of an observable are worth a warning."""

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from pmrqmc_adapters import to_terms
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.sampling.unvisited import unvisited_values
from pmrqmc_core.form.merge import to_form

X = [pmr.local(qt.sigmax(), i) for i in range(4)]


@pytest.mark.parametrize(
    ("far", "visits", "pooled", "expected"),
    [
        (1, [5, 5], False, []),
        (1, [-1, -1], False, []),
        (1, [5, 0], False, [0]),
        (1, [-1, 0], True, [0]),
        (1, [0, 0], True, [0]),
        (1, [5, 0], True, []),
        (100, [5, 0], True, [0]),
        (1e-9, [5, 0], False, []),
    ],
)
def test_missing_parts(far, visits, pooled, expected):
    operators = [-sum(X), X[0] * X[2] + far * X[0] * X[3]]
    h, observable = map(to_form, to_terms(operators, None)[0])
    plan = make_plan(FormProblem(h, (observable,)))
    assert unvisited_values(plan, np.array([-1] * 4 + visits), {4, 5} if pooled else ()) == expected
