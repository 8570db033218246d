"""The stiffness against the curvature of the dense free energy under a twist."""

import numpy as np
import pytest

import pmrqmc_plugin as pmr
from joint_oracle import DENSE, boson_ring, check, flux_ring, frustrated_ring, mixture, stiffness
from models import Dense, Lazy, plus_hc

BETA, RUN = 1.5, {"seeds": 1, "chains": 4}


def position(ops):
    return sum(0.5 * i * x for i, x in enumerate(ops["diagonal"]))


@pytest.mark.parametrize(
    ("model", "period", "charge", "tol"),
    [
        (flux_ring, 2, None, 0.003),
        (frustrated_ring, 5, None, 0.01),
        (boson_ring, 1.5, 2, 0.004),
        (mixture, 1.5, None, 0.002),
    ],
)
def test_stiffness(model, period, charge, tol):
    (H, ops), (dense, matrices) = model(Lazy()), model(DENSE[model])
    sector = [] if charge is None else [(sum(ops["diagonal"]), charge)]
    keep = None if charge is None else np.isclose(sum(matrices["diagonal"]).diag(), charge)
    exact = stiffness(position(matrices), period, dense, BETA, keep)
    assert abs(exact) > 6 * tol
    value = pmr.thermal_stiffness(
        position(ops), period, H, BETA, sector=sector, target_tol=tol, **RUN
    )
    check(value, exact, tol)


def test_a_current_adds_its_square():
    """At this flux, ⟨W²⟩ alone is far from the answer."""

    def model(s):
        c = [s.c(i) for i in range(3)]
        n, hop = [x.dag() * x for x in c], sum(c[i].dag() * c[i - 1] for i in range(3))
        return n[1] + 2 * n[2], 3, -plus_hc(np.exp(0.5j) * hop), sum(n)

    *lazy, number = model(Lazy())
    *dense, total = model(Dense(fermions=3))
    value = pmr.thermal_stiffness(*lazy, BETA, sector=[(number, 1)], target_tol=0.02, **RUN)
    check(value, stiffness(*dense, BETA, np.isclose(total.diag(), 1)), 0.02)


def test_a_position_of_several_sites_and_hops_of_several_lengths():
    def model(s):
        c = [s.c(i) for i in range(5)]
        n = [x.dag() * x for x in c]
        H = -plus_hc(sum(c[i].dag() * (c[i - 1] + 0.4 * c[i - 2]) for i in range(5)))
        return sum(i * n[i] for i in range(5)) + 0.3 * n[0] * n[4], 5, H

    value = pmr.thermal_stiffness(*model(Lazy()), 0.8, target_tol=0.03, **RUN)
    check(value, stiffness(*model(Dense(fermions=5)), 0.8), 0.03)


def test_it_is_exactly_zero_with_no_boundary_to_cross_and_at_infinite_temperature():
    H, ops = flux_ring(Lazy())
    for period, beta in [(100, 1), (2, 0)]:
        value = pmr.thermal_stiffness(position(ops), period, H, beta, **RUN)
        assert (value, value.stderr) == (0, 0)
