import math

import numpy as np
import openfermion as of
import pytest
import qutip as qt
import sympy

import pmrqmc_plugin as pmr
from pmrqmc_core.running.runner import Runner

pytestmark = pytest.mark.quick

X, Z = qt.sigmax(), qt.sigmaz()


@pytest.fixture(autouse=True)
def _nothing_is_sampled(monkeypatch):
    monkeypatch.setattr(Runner, "run", lambda *_: pytest.fail("sampling began"))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"H": qt.sigmap()}, ValueError, "H is not Hermitian"),
        ({"H": 1e-12 * (X + 1e-3j * Z)}, ValueError, "H is not Hermitian"),
        ({"H": qt.Qobj([[math.nan, 0], [0, 1]])}, ValueError, "H: .*NaN"),
        ({"H": np.eye(2)}, TypeError, "H must be"),
        ({"H": qt.spre(X)}, (TypeError, ValueError), "H .*super"),
        ({"H": of.QubitOperator("X0", sympy.Symbol("g"))}, ValueError, "free symbols"),
        ({"op": qt.basis(2)}, (TypeError, ValueError), "op .*ket"),
        ({"op": None}, TypeError, "op must be"),
        ({"op": "Z"}, TypeError, "op must be"),
        ({"op": [Z, 3]}, TypeError, r"op\[1\] must be"),
        ({"op": np.eye(2)}, TypeError, "op must be"),
        ({"op": qt.num(3)}, ValueError, "dims"),
        ({"beta": -1}, ValueError, "beta must be ≥ 0"),
        ({"beta": [1, math.nan]}, ValueError, "beta must be ≥ 0"),
        ({"beta": []}, ValueError, "beta is empty"),
        ({"beta": np.ones((2, 2))}, ValueError, "beta must be a number or a flat"),
        ({"beta": "1"}, TypeError, "beta must be a real number"),
        ({"beta": [1, 1j]}, TypeError, r"beta\[1\] must be a real number"),
        ({"beta": True}, TypeError, "beta"),
        ({"seed": 1}, TypeError, "Did you mean 'seeds'"),
        ({"trunc": 1}, TypeError, "Did you mean 'cutoff'"),
        ({"target_tol": 0}, ValueError, "target_tol must be positive"),
        ({"target_tol": (0.1, -1)}, ValueError, "target_tol must be positive"),
        ({"target_tol": math.nan}, ValueError, "target_tol must be positive"),
        ({"target_tol": (1, 2, 3)}, ValueError, r"\(atol, rtol\)"),
        ({"timeout": 0}, ValueError, "timeout must be"),
        ({"timeout": "1"}, TypeError, "timeout must be"),
        ({"seeds": -1}, ValueError, "seeds"),
        ({"seeds": [1, 2]}, TypeError, "seeds"),
        ({"method": "exact"}, ValueError, "method must be one of"),
        ({"weights": 2}, TypeError, "weights must be one of"),
        ({"cutoff": 0}, ValueError, "cutoff"),
        ({"chains": 2.5}, TypeError, "chains"),
        ({"chains": 10**8}, ValueError, "memory"),
        ({"num_cpus": 0}, ValueError, "num_cpus"),
        ({"executor": 4}, TypeError, "executor"),
        ({"checkpoint": 4}, TypeError, "checkpoint"),
        ({"checkpoint": "."}, ValueError, "checkpoint"),
        ({"progress_bar": "tqdm"}, TypeError, "progress_bar"),
        ({"sector": (Z, 1)}, TypeError, "sector must be a list of"),
        ({"sector": [(Z, "1")]}, TypeError, r"sector\[0\]"),
        ({"sector": [(Z, 1)]}, ValueError, "conserve"),
    ],
)
def test_bad_input_is_refused_by_name(fake, arguments, error, words):
    fake()
    with pytest.raises(error, match=words):
        pmr.thermal_expect(**({"op": Z, "H": X, "beta": 1} | arguments))


@pytest.mark.parametrize("taulist", [[-0.1], [1.1], [math.nan], []])
def test_times_outside_zero_to_beta_are_refused(taulist):
    with pytest.raises(ValueError, match="taulist"):
        pmr.thermal_correlation(Z, Z, X, 1, taulist)


def test_every_beta_is_checked_before_any_is_sampled():
    with pytest.raises(ValueError, match="beta"):
        pmr.thermal_expect(Z, X, [1, 1e15], basis="given")


def test_bins_that_would_not_fit_in_memory_are_refused(fake):
    fake()
    with pytest.raises(ValueError, match=r"2,000 values at 500 temperatures.*memory"):
        pmr.thermal_expect([Z] * 2000, X, np.linspace(1, 2, 500))
