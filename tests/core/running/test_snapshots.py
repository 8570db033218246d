"""Snapshots follow the diagonal of the thermal state, and are nearly independent."""

import numpy as np
import pytest
import qutip as qt
from scipy import stats

import pmrqmc_plugin as pmr
from joint_oracle import DENSE, X, Z, boson_ring, flux_ring, frustrated_ring
from models import Dense, Lazy, grid, heisenberg, plus_hc
from pmrqmc_core.running import budget

RUN = {"seeds": 1, "chains": 4}


def assert_drawn_from(shots, matrices, H, beta, keep=1):
    weights = (-beta * H.to("dense")).expm().diag().real * keep
    states, which = np.unique(
        np.array([x.diag() for x in matrices]).real.T.round(9), axis=0, return_inverse=True
    )
    expected = np.bincount(which.ravel(), weights) * len(shots) / weights.sum()
    seen = np.array([np.all(shots == state, axis=1).sum() for state in states])
    assert seen.sum() == len(shots)
    assert not seen[expected < 1e-9].any()
    common = expected > 5
    chi2 = np.sum((seen - expected)[common] ** 2 / expected[common])
    assert stats.chi2.sf(chi2, common.sum()) > 1e-4


@pytest.mark.parametrize("charge", [None, 2])
def test_uncut_bosons(charge):
    (H, ops), (dense, matrices) = boson_ring(Lazy()), boson_ring(DENSE[boson_ring])
    sector = [] if charge is None else [(sum(ops["diagonal"]), charge)]
    keep = 1 if charge is None else np.isclose(sum(matrices["diagonal"]).diag(), charge)
    shots = pmr.thermal_snapshots(ops["diagonal"], H, [0.6, 1.5], 5000, sector=sector, **RUN)
    assert type(shots) is np.ndarray
    assert shots.shape == (2, 5000, 3)
    for own, beta in zip(shots, [0.6, 1.5], strict=True):
        assert_drawn_from(own, matrices["diagonal"], dense, beta, keep)


def test_fermions_whose_sign_is_one_only_in_the_sector():
    def model(s):
        c = [s.c(i) for i in range(4)]
        n = [x.dag() * x for x in c]
        return 0.7 * n[0] - plus_hc(sum(c[i].dag() * c[i - 1] for i in range(4))), n

    (H, n), (dense, m) = model(Lazy()), model(Dense(fermions=4))
    shots = pmr.thermal_snapshots(n, H, 2, 3000, sector=[(sum(n), 3)], **RUN)
    assert_drawn_from(shots, m, dense, 2, np.isclose(sum(m).diag(), 3))
    with pytest.raises(ValueError, match="sign problem"):
        pmr.thermal_snapshots(n, H, 2, 10, sector=[(sum(n), 2)], **RUN)


@pytest.mark.parametrize("model", [flux_ring, frustrated_ring])
def test_a_sign_problem_is_refused_even_where_it_would_not_show(model):
    H, ops = model(Lazy())
    with pytest.raises(ValueError, match="sign problem"):
        pmr.thermal_snapshots(ops["diagonal"], H, 0.001, 10)


def lag_one(x):
    return np.corrcoef(x[1:], x[:-1])[0, 1]


def test_the_size_of_the_order_does_not_linger():
    """Clusters turn each spin over in every other sweep, but M² takes several sweeps to change."""
    x, z = ([Lazy().s(i, m) for i in range(144)] for m in (X, Z))
    H = sum(z[i] * z[j] for i, j in grid(12, 12, periodic=True)) - 0.1 * sum(x)
    shots = pmr.thermal_snapshots(z, H, 0.42, 2000, **RUN)
    order = shots @ (-1.0) ** np.indices((12, 12)).sum(axis=0).ravel()
    assert abs(lag_one(order**2)) < 0.15


def slow_potts():
    colours = [[Lazy().s(i, qt.fock_dm(3, k)) for i in range(5)] for k in range(3)]
    bonds = sum(p[i] * p[j] for p in colours for i in range(5) for j in range(i))
    return -bonds - 0.15 * sum(Lazy().s(i, qt.Qobj(1 - np.eye(3))) for i in range(5)), colours[0]


@pytest.mark.parametrize("tempering", [False, True])
def test_slow_chains_are_waited_for(tempering):
    H, red = slow_potts()
    share = pmr.thermal_snapshots(red, H, 1.0, 1000, tempering=tempering, **RUN).mean(axis=1)
    assert abs(lag_one(share)) < 0.15
    assert abs(share.mean() - 1 / 3) < 4 * share.std() / np.sqrt(1000) < 0.06


def test_chains_that_stay_correlated_warn(monkeypatch):
    monkeypatch.setattr(budget, "_PATIENCE", 0.02)
    H, red = slow_potts()
    with pytest.warns(pmr.ConvergenceWarning) as caught:
        shots = pmr.thermal_snapshots(red, H, 4, 50, tempering=False, **RUN)
    assert shots.shape == (50, 5)
    assert any("still correlated" in str(each.message) for each in caught)


def test_a_timeout_gives_fewer_snapshots_and_never_means():
    z = [Lazy().s(i, Z) for i in range(2)]
    H = z[0] * z[1] - 3000 * Lazy().s(0, X)
    with pytest.warns(pmr.ConvergenceWarning) as caught:
        shots = pmr.thermal_snapshots(z, H, 1, 100_000, timeout=0.5, **RUN)
    assert any("time ran out" in str(each.message) for each in caught)
    assert len(shots) < 100_000
    assert np.all(np.abs(shots) == 1)


def test_snapshots_in_a_sector_have_the_joint_distribution_of_the_diagonal():
    """Means alone would pass for snapshots that mix sites from different times."""

    def model(sites):
        z = [sites.s(i, qt.sigmaz()) for i in range(4)]
        return heisenberg(sites, 0.5, [(0, 1), (1, 2), (2, 3)]) + 0.3 * z[0], z

    (H, z), (dense, exact) = model(Lazy()), model(Dense(spins=[2] * 4))
    shots = pmr.thermal_snapshots(z, H, 2, 8000, sector=[(sum(z), 0)], method="worldline", seeds=1)
    counts = np.bincount(((shots < 0) @ [8, 4, 2, 1]).astype(int), minlength=16)
    weights = (-2 * dense).expm().diag().real * (sum(exact).diag() == 0)
    expected = 8000 * weights / weights.sum()
    assert (np.abs(counts - expected) <= 4 * np.sqrt(expected)).all()
