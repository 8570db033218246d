"""Redrawing whole lines keeps the exact distribution of worldlines."""

import numpy as np
import pytest
import qutip as qt

from models import Dense
from pmrqmc_core.form import merge
from worldline_alone import run_alone
from worldline_support import spins

pytestmark = pytest.mark.quick


def triple(s):
    (x, _, z), (u, _, w), (a, _, c) = spins(s, [0.5] * 3)
    return 5 * z * w * c + 1.6 * z * w - 1.1 * w * c + 0.5 * z - 1.4 * x - 0.9 * u - 1.1 * a


def large_sites(s):
    """Drives with uneven amplitudes, with several shifts, and one that winds around its ring."""
    (x, y, z), (_, _, w), (a, _, c) = spins(s, [1.5, 1, 0.5])
    clock = qt.Qobj(np.roll(np.diag([0.5, 0.3, 0.7]), 1, axis=0))
    drives = 0.5 * x + 0.15 * (x * x - y * y) + s.s(1, clock + clock.dag()) + 0.6 * a
    return 0.9 * z * w * c + 0.4 * z * w * w + 0.3 * z * z + 0.5 * w - drives


def gates(s):
    """Kinks that shift two sites, and kinks that shift one and read the other."""
    (x, _, z), (u, _, w) = spins(s, [1, 0.5])
    return 0.9 * z * w + 0.5 * z - 0.9 * x * u - 0.5 * (1.2 + w) * x - 1.3 * u


def mode(s):
    (x, _, z), b = spins(s, [0.5])[0], s.b(0)
    return (2.5 + 1.5 * z) * b.dag() * b - 0.7 * (b + b.dag()) - 1.5 * x + 0.3 * z


@pytest.mark.parametrize(
    ("model", "dims"),
    [
        (triple, [2, 2, 2]),
        (large_sites, [4, 3, 2]),
        (gates, [3, 2]),
        (mode, Dense(bosons=1, levels=10, spins=[2])),
    ],
    ids=["triple", "large_sites", "gates", "mode"],
)
def test_redraw(model, dims):
    run_alone(model, dims, {"redraw": 1}, sweeps=3, chains=60_000).assert_exact(changed=0.4)


def test_terms_that_are_products_of_tables(monkeypatch):
    monkeypatch.setattr(merge, "_MAX_TABLE", 4)
    run_alone(triple, [2, 2, 2], {"redraw": 1}, sweeps=3).assert_exact(changed=0.4)


def test_the_sites_of_a_sector_are_left_alone():
    def model(s):
        (x, _, z), (_, _, w) = spins(s, [0.5, 1])
        return 1.2 * z * w - 1.3 * x + w

    sector = (lambda s: spins(s, [0.5, 1])[1][2], 1)
    run_alone(model, [2, 3], {"redraw": 1}, sector=sector).assert_exact(changed=0.4)
