"""The directed worm keeps the exact distribution of worldlines."""

import numpy as np
import pytest

from models import Dense, plus_hc
from pmrqmc_core.backends.pmr.worldline.moves.directed import directed_move
from worldline_alone import run_alone
from worldline_oracle import assert_small, sigmas
from worldline_support import spins

pytestmark = pytest.mark.quick

WORM = {"directed": 2}


def xxz(s):
    S = spins(s, [0.5, 1, 0.5])
    bonds = {(0, 1): (-1, -1, 0.7), (1, 2): (-0.6, -0.6, -1.1), (0, 2): (-0.8, -0.8, 1.5)}
    H = sum(J[a] * S[i][a] * S[j][a] for (i, j), J in bonds.items() for a in range(3))
    return H + 0.6 * S[0][2] + 0.4 * S[1][2] ** 2


def test_hops():
    run_alone(xxz, [2, 3, 2], WORM).assert_exact(changed=0.7)


def test_hops_that_share_no_ladder():
    """The head passes a kink by Metropolis only where amplitudes differ as they do here."""

    def model(s):
        (x, y, z), (u, v, w) = spins(s, [1, 1])
        hop = (x + 1j * y) * (1.3 + z) * (u - 1j * v)
        return 0.5 * z * w + 0.3 * w - 0.4 * plus_hc(hop) - 0.5 * x * u

    run_alone(model, [3, 3], WORM).assert_exact(changed=0.7)


def test_a_head_that_reads_only_the_neighbour_that_it_has_passed(monkeypatch):
    def model(s):
        S = spins(s, [0.5] * 4)
        H = sum((1 + i) / (j - i) * S[i][2] * S[j][2] for j in range(4) for i in range(j))
        return H - sum(1.5 * S[i][a] * S[i + 1][a] for i in range(3) for a in range(2))

    monkeypatch.setattr(directed_move, "_CROWDED", 0)
    run_alone(model, [2] * 4, WORM).assert_exact(changed=0.7)


def test_one_site_kinks():
    def model(s):
        (x, y, z), (u, v, w) = spins(s, [1, 0.5])
        return 0.8 * z * w + 0.4 * z - 0.9 * x - 0.6 * u - 0.5 * (x * u + y * v)

    run_alone(model, [3, 2], WORM).assert_exact(changed=0.7)


def test_a_boson_mode():
    def model(s):
        b, (x, y, z) = s.b(0), spins(s, [0.5])[0]
        H = 0.5 * b.dag() * b + 0.5 * b.dag() * b.dag() * b * b + 0.4 * z
        return H - plus_hc(0.6 * b * (x + 1j * y) + 0.3 * b)

    run_alone(model, Dense(bosons=1, levels=7, spins=[2]), WORM).assert_exact(changed=0.6)


def test_in_a_sector():
    """H conserves the particles of each dimer, so the worm must leave the sector to move one."""

    def model(s):
        c = [s.c(i) for i in range(4)]
        n = [x.dag() * x for x in c]
        H = 0.9 * n[0] * n[2] + 0.7 * n[1] - 0.5 * n[2] * n[3]
        return H - plus_hc(c[0].dag() * c[1] + 0.6 * c[2].dag() * c[3])

    def number(s):
        return sum(s.c(i).dag() * s.c(i) for i in range(4))

    outcome = run_alone(
        model, Dense(fermions=4), WORM, sector=(number, 2), chains=80_000, sweeps=12
    )
    outcome.assert_exact(changed=0.6)
    in_first_dimer = np.repeat([0, 1, 1, 2], 4)
    before, after = (in_first_dimer[x.state_at(0)] for x in (outcome.before, outcome.after))
    assert np.mean(before != after) > 0.1
    exact = outcome.oracle.class_probabilities().sum(axis=(1, 2)) @ in_first_dimer
    assert_small({"particles in the first dimer": sigmas(after, exact)})
