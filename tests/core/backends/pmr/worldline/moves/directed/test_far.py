"""A worm whose weak channels are thinned keeps the exact distribution of worldlines."""

import itertools

import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Dense, Lazy, plus_hc
from pmrqmc_core.backends.pmr.worldline.moves.directed import directed_move, far_tables
from worldline_alone import run_alone
from worldline_support import spins

WORM = {"directed": 2}


@pytest.fixture
def far_shares(monkeypatch):
    """The share of far channels in each table that is built."""
    shares = []

    def split(channels, dims):
        far_tables.split_channels(channels, dims)
        shares.append(1 - channels.far.first / len(channels.op))

    monkeypatch.setattr(directed_move, "split_channels", split)
    return shares


def uneven_xxz(s):
    """The Ising part outweighs the hop on one bond, and one bond has no hop."""
    S = spins(s, [0.5, 1, 0.5])
    bonds = {(0, 1): (-1, -1, 0.7), (1, 2): (-0.3, -0.3, -1.4), (0, 2): (0, 0, 1.5)}
    H = sum(J[a] * S[i][a] * S[j][a] for (i, j), J in bonds.items() for a in range(3))
    return H + 0.6 * S[0][2] + 0.8 * S[0][2] * S[1][2] ** 2


@pytest.mark.parametrize(("weak", "share"), [(0.5, 0.8), (1.0, 1.0)])
def test_hops_and_turns(monkeypatch, far_shares, weak, share):
    monkeypatch.setattr(far_tables, "WEAK", weak)
    monkeypatch.setattr(far_tables, "FEWEST_FAR", 1)
    run_alone(uneven_xxz, [2, 3, 2], WORM).assert_exact(changed=0.6)
    assert far_shares[-1] == pytest.approx(share)


def dipoles(s, count):
    a = [s.s(i, qt.destroy(2)) for i in range(count)]
    n, pairs = [x.dag() * x for x in a], itertools.combinations(range(count), 2)
    H = sum((3 * n[i] * n[j] - plus_hc(a[i].dag() * a[j])) / (j - i) ** 2 for i, j in pairs)
    return H - 2 * sum(n), [n[0] * n[-1], plus_hc(a[0].dag() * a[-1])], sum(n)


def test_averages_in_a_sector(monkeypatch, far_shares):
    monkeypatch.setattr(far_tables, "WEAK", 0.2)
    monkeypatch.setattr(far_tables, "FEWEST_FAR", 1)
    (H, ops, number), (dense, exact, count) = (
        dipoles(s, 6) for s in (Lazy(), Dense(spins=[2] * 6))
    )
    settings = {"method": "worldline", "sector": [(number, 3)], "target_tol": 0.01, "seeds": 1}
    found = pmr.thermal_expect([H, *ops], H, 2.0, **settings)
    state = ((-2 * dense).expm() * qt.qdiags(1.0 * (count.diag() == 3), 0, dims=dense.dims)).unit()
    for value, op in zip(found, [dense, *exact], strict=True):
        assert abs(value - qt.expect(op, state)) < 4 * value.stderr < 0.05
    assert far_shares[-1] > 0.5


def test_most_partners_of_a_long_chain_are_far(far_shares):
    H = dipoles(Lazy(), 40)[0]
    pmr.thermal_solve(H, 0.5, method="worldline", basis="given", target_tol=10, seeds=1)
    assert 0.7 < far_shares[-1] < 0.95
