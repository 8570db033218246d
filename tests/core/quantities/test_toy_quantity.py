"""A new quantity is one file like this one, and its name in the list ``pmrqmc_plugin.__all__``."""

import numpy as np
import openfermion as of
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import assert_agrees
from pmrqmc_core.problem.measurements import Averages
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.statistics.jackknife import Formulas
from pmrqmc_plugin._solvers.call import calling

pytestmark = pytest.mark.quick


class Covariance(Quantity):
    def formulas(self, sampler):
        known = sampler.known

        def formula(means, which):
            a, b, ab = np.hsplit(known.centred(means, np.arange(3)) + known.offsets, 3)
            return [ab, -a * b]

        yes = np.ones(1, bool)
        return Formulas(formula, np.zeros(1, complex), yes, ~yes, known.scales[2:])


def thermal_covariance(a, b, H, beta, **settings):
    """Return ⟨a b⟩ − ⟨a⟩⟨b⟩."""
    with calling(H, beta, settings) as call:
        operands = call.convert([a, b, a * b])
        return call.answer(Covariance(Averages(), operands, lambda _: "the covariance"))


X, Z = ([pmr.local(m, i) for i in range(2)] for m in (qt.sigmax(), qt.sigmaz()))
B = pmr.Operator(of.BosonOperator("0"))


def test_it_has_all_the_settings_and_rewritings(tmp_path):
    H = -Z[0] * Z[1] - sum(X) + B.dag() * B + 0.4 * (Z[0] + 0.5) * (B + B.dag())
    settings = {"seeds": 1, "target_tol": 0.01, "checkpoint": tmp_path / "run.h5"}
    found = thermal_covariance(Z[0], Z[1], H, [0.5, 1], tempering=True, **settings)
    dense, a, b = ((x + 0 * H).to_qobj(cutoff=40) for x in (H, *Z))
    for value, beta in zip(found, [0.5, 1], strict=True):
        means = qt.expect([a, b, a * b], (-beta * dense).expm().unit())
        assert_agrees(value, means[2] - means[0] * means[1], 0.01)
    assert found.covariance.shape == (2, 2)
    assert np.array_equal(thermal_covariance(Z[0], Z[1], H, [0.5, 1], **settings), found)
