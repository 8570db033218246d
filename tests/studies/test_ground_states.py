"""Ground states by sampling, gaps, and spectra."""

import math
import pickle

import numpy as np
import pytest
import qutip as qt
from matplotlib import pyplot

import pmrqmc_plugin as pmr
from differential.oracle import Thermal
from models import Dense, Lazy, assert_agrees, grid, heisenberg, plus_hc
from pmrqmc_core.backends.lanczos import needs
from pmrqmc_core.cooling import series
from pmrqmc_core.statistics.gaps import lowest_line
from pmrqmc_core.statistics.spectra import Data

X, Z = qt.sigmax(), qt.sigmaz()
SAMPLED = {"method": "worldline", "seeds": 1, "chains": 4}


def ring(sites, size=6):
    H = heisenberg(sites, 0.5, grid(size, 1, True))
    return H, sum((-1) ** i * sites.s(i, Z / 2) for i in range(size))


def both():
    (H, op), (h, dense) = ring(Lazy()), ring(Dense(spins=[2] * 6))
    return H, op, Thermal(h), dense


def test_a_ground_state_beside_a_finite_temperature(tmp_path):
    H, op, exact, dense = both()
    settings = SAMPLED | {"target_tol": 0.03, "checkpoint": tmp_path / "run.h5"}
    result = pmr.thermal_solve(H, [math.inf, 1], [op * op], **settings)
    assert (result.stats["method"], result.specific_heat[0]) == ("worldline", 0)
    assert result.stats["beta reached"] >= 16
    assert_agrees(result.energy[0], exact.ground, 0.01)
    for found, beta in zip(result.expect[0], (math.inf, 1), strict=True):
        assert_agrees(found, exact.expect(dense * dense, beta), 0.03)
    again = pmr.thermal_solve(H, [math.inf, 1], [op * op], **settings | {"seeds": None})
    assert np.array_equal(again.expect[0], result.expect[0])


def test_a_scale_that_no_coupling_shows_is_reached():
    """Two end spins, on a chain of singlets, are bound only in a high order."""

    def write(sites):
        H = heisenberg(sites, 0.5, [(1, 2), (3, 4)]) + heisenberg(
            sites, 0.5, [(0, 1), (2, 3), (4, 5)], 0.25
        )
        return H, sites.s(0, Z) * sites.s(5, Z)

    (H, ends), (h, dense) = write(Lazy()), write(Dense(spins=[2] * 6))
    assert abs(Thermal(h).expect(dense, 30)) < 0.1
    found = pmr.thermal_expect(ends, H, math.inf, target_tol=0.02, **SAMPLED)
    assert_agrees(found, Thermal(h).expect(dense, math.inf), 0.02)


def test_a_limit_that_is_out_of_reach_is_warned_of(monkeypatch):
    monkeypatch.setattr(series, "_SECONDS", 0.01)
    weak = heisenberg(Lazy(), 0.5, [(5, 6), (6, 7)])
    with pytest.warns(pmr.ConvergenceWarning, match=r"may not have been reached.*beta = \d"):
        pmr.thermal_expect(weak, ring(Lazy())[0] + 1e-5 * weak, math.inf, **SAMPLED)


def test_degenerate_ground_states_are_averaged():
    H = heisenberg(Lazy(), 0.5, grid(3), -1)
    found = pmr.thermal_expect(Lazy().s(0, Z) * Lazy().s(2, Z), H, math.inf, **SAMPLED)
    assert_agrees(found, 1 / 3, 0.03)


def test_free_fermions_and_determinants():
    def write(sites, U):
        c = [sites.c(k) for k in range(4)]
        n = [x.dag() * x - 0.5 for x in c]
        return -plus_hc(c[0].dag() * c[2] + c[1].dag() * c[3]) + U * (n[0] * n[1] + n[2] * n[3])

    for U, method, error in ((0, "wick", 1e-9), (2, "determinant", 0.02)):
        H = write(Lazy(), U)
        found = pmr.thermal_expect(H, H, math.inf, method=method, seeds=1, target_tol=error)
        assert_agrees(found, Thermal(write(Dense(fermions=4), U)).ground, error)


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
            Data(taus, rng.multivariate_normal(exact, covariance), covariance), 1.2, 1, True
        )
        assert abs(found.value - 1) < 4 * math.hypot(found.noise, found.bias) < 2


def smoothed(exact, op, beta, frequencies, width):
    lines, weights = exact.lines(op, beta)
    return (
        np.exp(-(((frequencies[:, None] - lines) / width) ** 2) / 2)
        @ weights
        / (width * math.tau**0.5)
    )


@pytest.mark.parametrize(
    ("method", "largest_dense", "beta", "widest"),
    [
        ("worldline", 0, 4, 0.3),
        ("worldline", 0, math.inf, 0.3),
        ("lanczos", 99, 4, 1e-9),
        ("lanczos", 2, math.inf, 1e-5),
        ("lanczos", 2, 4, 0.3),
    ],
)
def test_the_bounds_of_a_spectrum_hold_it(monkeypatch, method, largest_dense, beta, widest):
    monkeypatch.setattr(needs, "LARGEST_DENSE", largest_dense)
    (H, op, exact, dense), frequencies = both(), np.linspace(-1, 3, 7)
    found = pmr.thermal_spectrum(
        op + 0.3, H, beta, frequencies, 0.6, **SAMPLED | {"method": method}
    )
    wanted = smoothed(exact, dense + 0.3, beta, frequencies, 0.6)
    assert np.all((found.lower - 1e-6 <= wanted) & (wanted <= found.upper + 1e-6))
    assert np.all((found.lower <= np.asarray(found)) & (np.asarray(found) <= found.upper))
    assert 6 * found.stderr.mean() < widest * wanted.max()


def test_a_list_of_operators_shares_one_sampled_run():
    (H, op, exact, dense), frequencies = both(), np.array([0.5, 1.5])
    z, matrix = Lazy().s(0, Z), Dense(spins=[2] * 6).s(0, Z)
    found = pmr.thermal_spectrum([op, z], H, 3, frequencies, 0.8, **SAMPLED)
    for row, own in zip(found, (dense, matrix), strict=True):
        wanted = smoothed(exact, own, 3, frequencies, 0.8)
        assert np.all((row.lower <= wanted) & (wanted <= row.upper) & (row.stderr < 0.1 * wanted))


def test_a_list_of_operators_that_are_not_hermitian():
    def write(sites):
        c = [sites.c(i) for i in range(3)]
        return 0.5 * c[0].dag() * c[0] - plus_hc(c[0].dag() * c[1] + c[1].dag() * c[2]), c[:2]

    (H, ops), (h, dense), frequencies = write(Lazy()), write(Dense(fermions=3)), np.arange(-2.0, 3)
    found = pickle.loads(pickle.dumps(pmr.thermal_spectrum(ops, H, [3, 6], frequencies, 0.7)))
    assert found.shape == (2, 2, 5)
    for row, op in zip(found[1], dense, strict=True):
        wanted = smoothed(Thermal(h), op, 6, frequencies, 0.7)
        assert np.all((row.lower - 1e-6 <= wanted) & (wanted <= row.upper + 1e-6))
        assert np.max(row.upper - row.lower) < 0.05
    figure, ax = found[0].plot()
    assert len(ax.collections) == 2
    pyplot.close(figure)
