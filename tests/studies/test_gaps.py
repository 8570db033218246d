"""Gaps above the ground states."""

import math

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from differential.oracle import Thermal
from models import Dense, Lazy, assert_agrees, plus_hc
from pmrqmc_core.backends.lanczos import needs
from pmrqmc_core.cooling.series import TRUSTED, RunSeries
from pmrqmc_core.problem.measurements import Averages
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.statistics.gaps import lowest_line
from pmrqmc_core.statistics.spectra import Data
from pmrqmc_core.statistics.variational import slowest_mode
from pmrqmc_core.tempering.tempered import Tempered
from pmrqmc_plugin._solvers.call import calling
from study_models import SAMPLED, X, Z, both, hubbard, ring


@pytest.mark.parametrize(
    ("method", "largest_dense", "error"),
    [("worldline", 0, 0.03), ("lanczos", 99, 1e-9), ("lanczos", 2, 1e-7)],
)
def test_the_spin_gap(monkeypatch, method, largest_dense, error):
    monkeypatch.setattr(needs, "LARGEST_DENSE", largest_dense)
    H, op, exact, _ = both()
    found = pmr.excitation_gap(op + 2, H, **SAMPLED | {"method": method})
    assert_agrees(found, np.sort(exact.energies)[1], error)


@pytest.mark.parametrize("method", ["worldline", "lanczos"])
def test_a_gap_to_another_sector_may_be_negative(method):
    b = [pmr.local(qt.destroy(2), i) for i in range(4)]
    H, N = -sum(plus_hc(b[i].dag() * b[i - 1]) for i in range(4)), sum(x.dag() * x for x in b)
    found = pmr.excitation_gap(sum(b).dag(), H, sector=[(N, 1)], **SAMPLED | {"method": method})
    assert_agrees(found, 2 - 2 * math.sqrt(2), 0.05)


def test_a_conserved_operator_has_no_gap():
    with pytest.raises(ValueError, match="no other state"):
        pmr.excitation_gap(sum(Lazy().s(i, Z) for i in range(6)), ring(Lazy())[0], method="lanczos")


@pytest.mark.parametrize("power", [-0.5, 0, 0.5])
def test_the_error_of_a_gap_covers_a_continuum(power):
    taus, above = np.append(5 * np.linspace(0, 1, 20) ** 1.3, 10), np.linspace(0.005, 3, 300)
    weights, apart = np.exp(-above) * above**power, np.abs(taus[:, None] - taus)
    covariance = 1e-7 * ((1 + apart) * np.exp(-apart) + 1e-3 * np.exp(-5 * apart))
    exact, rng = (
        np.exp(-np.outer(taus, 1 + above)) @ weights / weights.sum(),
        np.random.default_rng(0),
    )
    for _ in range(4):
        found = lowest_line(
            Data(taus, rng.multivariate_normal(exact, covariance), covariance), 1.2, 1, True, 0.0
        )
        assert abs(found.value - 1) < 4 * math.hypot(found.noise, found.bias) < 2


@pytest.mark.parametrize("width", [0.03, 0.1, 0.2, 0.4])
def test_the_error_of_a_gap_covers_a_band_too_narrow_to_see(width):
    taus = np.append(5 * np.linspace(0, 1, 20) ** 1.3, 10)
    lines, apart = (
        1 + width * np.sin(np.linspace(0, np.pi / 2, 50)) ** 2,
        np.abs(taus[:, None] - taus),
    )
    covariance = 1e-7 * ((1 + apart) * np.exp(-apart) + 1e-3 * np.exp(-5 * apart))
    exact, rng = np.exp(-np.outer(taus, lines)).mean(axis=1), np.random.default_rng(0)
    for _ in range(4):
        data = Data(taus, rng.multivariate_normal(exact, covariance), covariance)
        found = lowest_line(data, 1.2, 1, True)
        assert abs(found.value - 1) < 4 * math.hypot(found.noise, found.bias) < 1.5


def test_a_local_operator_finds_the_bottom_of_its_band():
    """The mean of the band, which one correlation would give, lies 2 higher."""

    def write(sites):
        z = [sites.s(i, Z) for i in range(6)]
        return -sum(z[i] * z[i - 1] + 8 * sites.s(i, X) for i in range(6)), z[0]

    (H, op), (h, _) = write(Lazy()), write(Dense(spins=[2] * 6))
    assert_agrees(pmr.excitation_gap(op, H, **SAMPLED), np.sort(Thermal(h).energies)[1], 0.25)


def test_the_one_particle_gap_by_determinants():
    (H, c, _), (h, *_) = (hubbard(s, [(0, 1)], 2) for s in (Lazy(), Dense(fermions=4)))
    found = pmr.excitation_gap(c[0].dag(), H, method="determinant", seeds=1, chains=4)
    assert_agrees(found, np.sort(Thermal(h).energies)[1], 0.1)


def two_modes(amplitude, own, shared):
    """Two operators, of which the first has this amplitude in a mode at 1, and 1 in one at 2."""
    overlaps, rng = np.array([[amplitude, 1], [1, 0.3]]), np.random.default_rng(0)
    matrices = [overlaps * np.exp(-tau * np.array([1, 2])) @ overlaps.T for tau in (0.1, 0.8)]
    draws = (
        own * rng.normal(size=(64, 2, 2, 2)) + shared * rng.normal(size=(64, 1, 1, 1)) * matrices
    )
    return slowest_mode(np.array(matrices) + 0j, draws + 0j, 0.7)


def test_a_matrix_of_correlations_singles_out_a_faint_line():
    mode = two_modes(0.03, 1e-4, 0.03)
    assert (mode.gap, mode.skipped) == (pytest.approx(1), False)
    assert mode.weights[0] / mode.weights[1] == pytest.approx(-0.3)


@pytest.mark.parametrize(("amplitude", "noise"), [(0, 1e-4), (0.03, 1e-2)])
def test_a_slower_mode_that_the_operator_may_not_reach_is_reported(amplitude, noise):
    mode = two_modes(amplitude, noise, 0)
    assert (mode.gap, mode.skipped) == (pytest.approx(2), True)


def test_the_runs_of_one_call_share_a_trial_of_tempering(monkeypatch):
    tried, place = set(), Tempered._placed

    def placed(self, *arguments):
        tried.add(self)
        return place(self, *arguments)

    monkeypatch.setattr(Tempered, "_placed", placed)
    z = [Lazy().s(i, Z) for i in range(3)]
    H = z[0] * z[1] + z[1] * z[2] + z[0] * z[2] + 0.2 * z[0] - sum(Lazy().s(i, X) for i in range(3))
    with calling(H, math.inf, SAMPLED) as call:
        call.convert([])
        series = RunSeries(call.problem, None, call.settings, call.clock)
        energy = Quantity(Averages(), (call.problem.hamiltonian,), str)
        for beta in (5.0, 8.0, 11.0):
            (run,) = series.run(energy, [beta], TRUSTED).runs
            assert all(state.cleared for state in run.ensemble.states)
    assert sorted(x.beta for x in tried) == [5, 11]
