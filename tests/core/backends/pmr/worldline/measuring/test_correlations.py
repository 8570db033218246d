"""Correlation matrices and structure factors, against dense matrices and free fermions."""

import numpy as np
import pytest

import pmrqmc_plugin as pmr
from joint_oracle import (
    DENSE,
    X,
    Z,
    boson_ring,
    check,
    correlations,
    flux_ring,
    frustrated_ring,
    mixture,
    structure,
)
from models import Dense, Lazy, plus_hc

BETA, TAUS, RUN = 1.2, [0, 0.35, 1.2], {"seeds": 1, "chains": 4}


def both(model, name, charge):
    """Return the lazy operators, H and settings, and then the dense operators, H and sector."""
    (H, ops), (dense, matrices) = model(Lazy()), model(DENSE[model])
    sector = [] if charge is None else [(sum(ops["diagonal"]), charge)]
    keep = None if charge is None else np.isclose(sum(matrices["diagonal"]).diag(), charge)
    return ops[name], H, {"sector": sector, **RUN}, matrices[name], dense, keep


@pytest.mark.parametrize(
    ("model", "name", "charge", "tol"),
    [
        (flux_ring, "diagonal", None, 0.003),
        (flux_ring, "lower", None, 0.01),
        (flux_ring, "lower", 2, 0.015),
        (flux_ring, "mixed", 2, 0.015),
        (frustrated_ring, "mixed", None, 0.01),
        (frustrated_ring, "bonds", None, 0.03),
        (boson_ring, "lower", 2, 0.02),
        (mixture, "mixed", None, 0.08),
    ],
)
def test_a_matrix(model, name, charge, tol):
    ops, H, settings, matrices, dense, keep = both(model, name, charge)
    a, left = ([x.dag() for x in each[1:]] for each in (ops, matrices))
    value = pmr.thermal_correlation_matrix(a, ops, H, BETA, TAUS, target_tol=tol, **settings)
    check(value, correlations(left, matrices, dense, BETA, TAUS, keep), tol)


@pytest.mark.parametrize("regular", [True, False], ids=["fft", "sum"])
@pytest.mark.parametrize(
    ("model", "name", "charge", "tol"),
    [
        (flux_ring, "diagonal", 2, 0.004),
        (flux_ring, "lower", None, 0.01),
        (flux_ring, "mixed", None, 0.015),
    ],
)
def test_a_structure_factor(model, name, charge, tol, regular):
    ops, H, settings, matrices, dense, keep = both(model, name, charge)
    r = np.arange(len(ops))
    k = np.pi * np.arange(-6, 18) / 6 if regular else [0.0, 0.7, -0.7, 2.1]
    value = pmr.structure_factor(ops, r, k, H, BETA, TAUS, target_tol=tol, **settings)
    check(value, structure(matrices, r, k, dense, BETA, TAUS, keep), tol)
    assert np.isrealobj(value)


def test_a_current_makes_the_correlation_of_densities_complex():
    def model(s):
        c = [s.c(i) for i in range(3)]
        n, hop = [x.dag() * x for x in c], sum(c[i].dag() * c[i - 1] for i in range(3))
        return n[:1], n[1:2], -plus_hc(np.exp(0.5j) * hop)

    (a, b, H), exact = model(Lazy()), correlations(*model(Dense(fermions=3)), 2, [0.5])
    assert abs(exact.imag.item()) > 8 * 0.002
    settings = {"target_tol": 0.002, **RUN}
    check(pmr.thermal_correlation_matrix(a, b, H, 2, [0.5], **settings), exact, 0.002)
    check(pmr.thermal_correlation(*a, *b, H, 2, [0.5], **settings), exact.ravel(), 0.002)


def test_rare_entries_of_a_long_chain_have_error_bars_and_no_warning():
    c = [Lazy().c(i) for i in range(24)]
    H = -plus_hc(sum(c[i].dag() * c[i + 1] for i in range(23)))
    energies, states = np.linalg.eigh(-np.eye(24, k=1) - np.eye(24, k=-1))
    exact = states / (1 + np.exp(energies)) @ states.T
    value = pmr.thermal_correlation_matrix([x.dag() for x in c], c, H, 1, target_tol=0.02, **RUN)
    check(value, exact, 0.02)
    unseen = np.asarray(value) == 0
    assert unseen.sum() > 100
    # One visit would have added about as much as the smallest value that was seen.
    assert value.stderr[unseen].min() > np.abs(value[~unseen]).min()


def test_known_entries_are_exact():
    ops, H, settings, *_ = both(frustrated_ring, "diagonal", 1)
    lower = frustrated_ring(Lazy())[1]["lower"][0]
    value = pmr.thermal_correlation_matrix(
        [ops[0], lower], ops[:2], H, BETA, TAUS, target_tol=0.02, **settings
    )
    assert np.array_equal(value.stderr[:, 0, 0] == 0, [True, False, True])
    assert value[0, 0, 0] == value[2, 0, 0] == 1
    assert not np.any(value[:, 1])
    assert not np.any(value.stderr[:, 1])
    uniform = pmr.structure_factor(ops, range(5), [0, 2 * np.pi], H, BETA, **settings)
    assert np.allclose(uniform, 1 / 5, 0, 1e-12)
    assert not uniform.stderr.any()


def test_infinite_temperature():
    x, z = ([Lazy().s(i, m) for i in range(2)] for m in (X, Z))
    value = pmr.thermal_correlation_matrix(
        x + z, x + z, z[0] * z[1] + x[0], 0, **RUN, target_tol=0.02
    )
    check(value, np.eye(4), 0.02)
