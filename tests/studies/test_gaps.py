"""Gaps above the ground states."""

import math

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from differential.oracle import Thermal
from models import Dense, Lazy, assert_agrees, plus_hc
from pmrqmc_core.backends.lanczos import needs
from pmrqmc_core.statistics.gaps import lowest_line
from pmrqmc_core.statistics.spectra import Data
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
