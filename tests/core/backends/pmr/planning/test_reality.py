"""Averages that are exactly 0 because H is real."""

import numpy as np
import openfermion as of
import pytest
import qutip as qt

import pmrqmc_plugin as pmr

X, Y, Z = qt.sigmax(), qt.sigmay(), qt.sigmaz()
HOP = of.FermionOperator("0^ 1") - of.FermionOperator("1^ 0")
RING = of.fermi_hubbard(3, 1, -1, 1, spinless=True)
TURNED = np.cos(0.7) * X + np.sin(0.7) * Y, np.cos(0.7) * Y - np.sin(0.7) * X


@pytest.mark.parametrize(
    ("op", "H"),
    [(Y, Z + 0.5 * X), (1j * HOP, RING), (HOP, RING), (X, Z + Y), (TURNED[1], Z + TURNED[0])],
    ids=["y", "current", "antisymmetric", "gauge", "any gauge"],
)
def test_exact_zeros(op, H):
    value = pmr.thermal_expect(op, H, 1, seeds=1)
    assert (value, value.stderr) == (0, 0)


@pytest.mark.parametrize("H", [Z + 0.5 * X, Z + 0.5 * Y, Z + TURNED[0]], ids=["x", "y", "turned"])
def test_the_rest_of_an_observable_is_measured(H):
    ops = [X + 2 * Y + Z, qt.sigmap(), 1j * X + 1j * Y + Z]
    values = pmr.thermal_expect(ops, H, 1, target_tol=0.01, seeds=1)
    for value, exact in zip(values, qt.expect(ops, (-H).expm().unit()), strict=True):
        assert abs(value - exact) < 4 * value.stderr <= 0.04


def test_a_flux_drives_a_current():
    hops = [of.FermionOperator(f"{i}^ {(i + 1) % 3}", np.exp(0.5j)) for i in range(3)]
    H = -sum(hop + of.hermitian_conjugated(hop) for hop in hops)
    current, dense = (qt.Qobj(of.get_sparse_operator(x, 3)) for x in (1j * HOP, H))
    value = pmr.thermal_expect(1j * HOP, H, 2, target_tol=0.01, seeds=1)
    exact = qt.expect(current, (-2 * dense).expm().unit())
    assert abs(value - exact) < 4 * value.stderr <= 0.04 < abs(exact)
