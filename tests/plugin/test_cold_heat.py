"""The formula by which two further runs give a cold specific heat."""

import numpy as np
import pytest

from pmrqmc_plugin._solvers.cold_heat import _slope

pytestmark = pytest.mark.quick


def test_the_slope_of_the_energy_is_the_specific_heat():
    """Two levels at ±1/4 have E = −tanh(β/4)/4, and C = (β/4)²/cosh²(β/4)."""
    betas = np.array([7.9, 8.1])
    energies, errors = -np.tanh(betas / 4) / 4, np.array([3e-5, 4e-5])
    heat, error = _slope(8.0, betas, energies, errors, -np.tanh(2) / 4)
    assert heat == pytest.approx(4 / np.cosh(2) ** 2, rel=1e-3)
    assert error == pytest.approx(64 * 5e-5 / 0.2, rel=1e-3)
