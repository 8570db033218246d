"""A specific heat that the fluctuations leave unresolved comes from the slope of the energy."""

import pickle

import numpy as np
import pytest

import pmrqmc_plugin as pmr
from models import Lazy, assert_agrees
from worldline_support import X, Z


@pytest.mark.parametrize("field", [1.0, 1.3])
def test_a_critical_and_a_gapped_chain(field):
    size, beta = 64, 10
    z, x = ([Lazy().s(i, m) for i in range(size)] for m in (Z, X))
    H = -sum(z[i] * z[i + 1] for i in range(size - 1)) - field * sum(x)
    modes = beta * np.linalg.svd(field * np.eye(size) + np.eye(size, k=1), compute_uv=False)
    result = pmr.thermal_solve(H, beta, method="worldline", seeds=1, chains=4, target_tol=0.008)
    first = result.to_xarray()["specific_heat_stderr"].item()
    heat = pickle.loads(pickle.dumps(result)).specific_heat
    assert_agrees(heat, np.sum((modes / np.cosh(modes)) ** 2), 0.6)
    assert heat.stderr < first / 3
