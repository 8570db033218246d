import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openfermion as of
import pytest
import qutip as qt
from scipy.optimize import brentq

import pmrqmc_plugin as pmr
from differential.oracle import Thermal
from models import Dense, Lazy, assert_agrees, plus_hc
from pmrqmc_plugin._studies import scan

X, Z = qt.sigmax(), qt.sigmaz()
QUICK = {"target_tol": 0.02, "seeds": 1, "method": "worldline"}


def spin(h, twin=0):
    return -h * Z - X, {"Z": Z, "up": qt.sigmap()}


def exact(h, beta):
    return h / np.hypot(h, 1) * np.tanh(beta * np.hypot(h, 1))


def test_a_table_has_every_value_with_its_error():
    derive = {"both": lambda means: np.array([means["Z"], 2 * means["energy"]])}
    table = pmr.thermal_scan(spin, {"h": [0.5, 1], "twin": [0, 1]}, [0.5, 2], derive, **QUICK)
    assert table["both_stderr"].dims == ("h", "twin", "beta", "both_axis0")
    assert (abs(table["Z"] - exact(table["h"], table["beta"])) < 4 * table["Z_stderr"]).all()
    assert table["converged"].all()
    assert table["up"].dtype == complex
    assert (table["Z"].sel(twin=0) != table["Z"].sel(twin=1)).all()
    single = pmr.thermal_solve(*spin(1)[:1], 2, spin(1)[1], **QUICK).to_xarray()
    assert set(single) == set(table) - {"both", "both_stderr"}


def test_a_point_has_the_same_numbers_on_any_workers_and_in_any_grid():
    def beta(h):
        return 1 / h

    first = pmr.thermal_scan(spin, {"h": [0.5, 1.0]}, beta, num_cpus=1, **QUICK)
    with ThreadPoolExecutor(2) as pool:
        second = pmr.thermal_scan(spin, {"h": [2, 1, 0.5]}, beta, executor=pool, **QUICK)
    assert second.sel(h=[0.5, 1]).equals(first)
    assert first["beta"].values.tolist() == [2, 1]


def test_a_point_that_fails_or_warns_is_marked_and_loses_no_other():
    def model(h):
        return *spin(1 / h), {"sector": [(Z, 1)] * (h == 2)}

    with pytest.warns(pmr.ConvergenceWarning, match="2 of 3 points.*ZeroDivisionError") as caught:
        table = pmr.thermal_scan(model, {"h": [0, 1, 2]}, 1, **QUICK)
    assert len(caught) == 1
    assert table["converged"].values.tolist() == [False, True, False]
    assert np.isnan(table["Z"].values).tolist() == [True, False, True]
    assert "not conserved" in table["message"].values[2]
    with pytest.raises(TypeError, match="model must return"):
        pmr.thermal_scan(lambda h: Z, {"h": [1]}, 1)


def test_a_checkpoint_survives_an_interrupt_a_longer_grid_and_another_model(tmp_path, monkeypatch):
    solved, solve = [], scan._solve_point
    monkeypatch.setattr(scan, "_solve_point", lambda x: solved.append(x) or solve(x))
    settings = {"target_tol": 0.02, "checkpoint": tmp_path / "scan.h5", "num_cpus": 1}

    def interrupted(h):
        if h == 4:
            raise KeyboardInterrupt
        return spin(h)

    with pytest.raises(KeyboardInterrupt):
        pmr.thermal_scan(interrupted, {"h": [1, 2, 3, 4]}, 1, **settings)
    for thread in threading.enumerate():
        thread.join(1) if thread.name.startswith("ThreadPool") else None
    solved.clear()
    table = pmr.thermal_scan(spin, {"h": [1, 2, 3, 4, 5]}, 1, **settings)
    assert len(solved) == 3
    assert pmr.thermal_scan(spin, {"h": [1, 2, 3, 4, 5]}, 1, **settings).equals(table)
    other = pmr.thermal_scan(lambda h: spin(-h), {"h": [1]}, 1, **settings)
    assert (len(solved), bool(other["Z"] < 0)) == (4, True)


def test_a_timeout_holds_for_the_whole_scan():
    pmr.thermal_scan(spin, {"h": [1]}, 1, **QUICK)
    start = time.monotonic()
    table = pmr.thermal_scan(spin, {"h": np.linspace(0.2, 1, 8)}, 1, timeout=4, seeds=1)
    assert time.monotonic() - start < 16
    assert (abs(table["Z"] - exact(table["h"], 1)) < 4 * table["Z_stderr"]).all()


def bosons(sites, U):
    b = [sites.b(i) for i in range(2)]
    n = [x.dag() * x for x in b]
    return -plus_hc(b[0].dag() * b[1]) + sum(U / 2 * x * (x - 1) for x in n), sum(n)


@pytest.mark.parametrize(
    ("U", "value", "beta", "tolerance"),
    [(3, 1.3, 1.0, 0.01), (30, 2, 3.0, 0.02)],
    ids=["superfluid", "Mott plateau"],
)
def test_the_chemical_potential_of_bosons(U, value, beta, tolerance):
    (H, N), (h, n) = bosons(Lazy(), U), bosons(Dense(bosons=2, levels=8), U)
    levels = {
        k: np.linalg.eigvalsh(h.full()[np.ix_(*[n.diag().round() == k] * 2)]) for k in range(8)
    }

    def excess(mu):
        return sum(
            (k - value) * np.exp(-beta * (x - mu * (k - value))).sum() for k, x in levels.items()
        )

    found = pmr.chemical_potential(N, value, H, beta, target_tol=tolerance, seeds=1, chains=4)
    assert_agrees(found, brentq(excess, -10, 28), tolerance)


def test_the_search_stays_where_bosons_have_a_thermal_state():
    n = pmr.Operator(of.BosonOperator("0^ 0"))
    found = pmr.chemical_potential(n, 4, -2 * n, [1, 2], target_tol=0.005, seeds=1, chains=4)
    for beta, mu in zip((1, 2), found, strict=True):
        assert_agrees(mu, -2 - np.log(1.25) / beta, 0.005)


def test_a_number_that_is_not_conserved():
    found = pmr.chemical_potential(Z, 0.6, -X, 2, target_tol=0.01, seeds=1, chains=4)
    assert_agrees(
        found, brentq(lambda mu: Thermal(-X - mu * Z).expect(Z, 2).real - 0.6, 0, 3), 0.01
    )


def test_a_value_out_of_reach_is_refused():
    with pytest.raises(ValueError, match="strictly between -1 and 1"):
        pmr.chemical_potential(Z, 1, X, 1)
    total = qt.tensor(Z, qt.qeye(2)) + qt.tensor(qt.qeye(2), Z)
    with pytest.raises(ValueError, match="it stays at"):
        pmr.chemical_potential(total, 1, qt.tensor(Z, Z), 1, sector=[(total, 0)])
