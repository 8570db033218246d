"""The seam worm keeps the exact distribution of worldlines, and its sources give exact values."""

import numpy as np
import pytest
from scipy.linalg import expm

from models import Dense
from pmrqmc_core.problem.measurements import Response
from worldline_alone import run_alone
from worldline_oracle import assert_small, sigmas
from worldline_support import spins

BETA, DIMS = 1.5, [3, 2]
ONLY_SOURCES = {"seam": 0}


def model(s):
    """It has no sign, and cycles of three kinks. One term reads a site that it does not shift."""
    (x, _, z), (u, _, w) = spins(s, [1, 0.5])
    return 0.9 * z * w + 0.6 * z + 0.4 * w - 0.9 * x * u - 0.5 * (1.2 + w) * x - 0.6 * u


def correlation(a, b, tau):
    H = model(Dense(spins=DIMS)).full()
    return np.trace(expm((tau - BETA) * H) @ a @ expm(-tau * H) @ b) / np.trace(expm(-BETA * H))


def assert_measures(samples, exact):
    """The errors must be small enough to show a bias of a few percent."""
    assert_small({f"value {k}": sigmas(samples[:, k], x.real) for k, x in enumerate(exact)})
    assert np.all(samples.std(axis=0) / len(samples) ** 0.5 < 0.015 * np.abs(exact))


@pytest.mark.quick
def test_seam_worm():
    outcome = run_alone(model, DIMS, {"seam": 1}, beta=BETA, sweeps=4)
    outcome.assert_exact(changed=0.5)
    assert np.mean((outcome.after.kinks - outcome.before.kinks) % 2) > 0.05


def test_sources():
    def observables(s):
        (x, y, _), (u, _, w) = spins(s, [1, 0.5])
        return (x * x - y * y) * (1 + w), (x * x - y * y) * u

    settings = {"beta": BETA, "chains": 30_000, "sweeps": 40, "observables": observables}
    outcome = run_alone(model, DIMS, ONLY_SOURCES, **settings)
    outcome.assert_exact(changed=0.3)
    matrices = [op.full() for op in observables(Dense(spins=DIMS))]
    assert_measures(outcome.values, [correlation(a, np.eye(len(a)), 0) for a in matrices])


def test_sources_with_head_shifts():
    def observables(s):
        (x, _, _), (u, _, _) = spins(s, [1, 0.5])
        return x * u, x

    response = Response("correlation", (0.1, 0.7, 1.3))
    settings = {"beta": BETA, "chains": 60_000, "sweeps": 6, "observables": observables}
    outcome = run_alone(model, DIMS, ONLY_SOURCES, response=response, **settings)
    assert outcome.acceptance["head shift"] > 0.1
    a, b = (op.full() for op in observables(Dense(spins=DIMS)))
    assert_measures(outcome.values[:, 2:], [correlation(a, b, tau) for tau in response.taus])
    outcome.assert_exact(changed=0.3)
