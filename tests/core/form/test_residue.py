"""Rounding residue goes, and weak terms stay."""

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr


def transmon(levels, unit=1.0):
    """Return its H and its charge in the lowest eigenstates, with nothing tidied away."""
    charge = np.diag(np.arange(-20.0, 21))
    own = unit * (1.2 * charge**2 - 7.5 * (np.eye(41, k=1) + np.eye(41, k=-1)))
    basis = np.linalg.eigh(own)[1][:, :levels]
    return [qt.Qobj(basis.T @ m @ basis) for m in (own, charge)]


def count(H):
    return len(pmr.to_pmr(H).permutations)


@pytest.mark.parametrize("unit", [1e-24, 1, 1e9])
@pytest.mark.parametrize("levels", [6, 12, 41])
def test_a_diagonalised_transmon_is_diagonal(levels, unit):
    own, _ = transmon(levels, unit)
    assert count(own) == 0
    assert count(qt.Qobj(np.kron(own.full(), np.eye(3)), dims=[[levels, 3]] * 2)) == 0


def test_weak_couplings_survive_beside_residue():
    own = pmr.local(transmon(41)[0], 0)
    assert count(own + 1e-9 * pmr.local(qt.position(41), 0)) == 2
    assert count(own + 1e-20 * pmr.local(qt.sigmax(), 1)) == 1


def test_weak_terms_survive_without_residue():
    n, x = pmr.local(qt.num(40), 0), pmr.local(qt.position(40), 0)
    assert count(n + 1e-20 * x) == 2
    assert count(n**10 + 1e-5 * (x + x * x)) == 4
    assert count(1e18 * pmr.local(qt.fock_dm(40, 39), 0) + x + x * x) == 4


def test_a_transmon_in_a_cavity():
    own, charge = transmon(6)
    a = qt.qeye(6) & qt.destroy(8)
    H = (own & qt.qeye(8)) + 6 * a.dag() * a + 0.2 * (charge & qt.qeye(8)) * (a + a.dag())
    # The charge changes the parity, so it shifts by 1, 3 or 5 as the cavity does by ±1.
    assert count(H) == 6
    energy = pmr.thermal_expect(H, H, 0.4, target_tol=0.02, seeds=1)
    assert abs(energy - qt.expect(H, (-0.4 * H).expm().unit())) < 4 * energy.stderr <= 0.08
