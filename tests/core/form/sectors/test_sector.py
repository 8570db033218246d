import pickle

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import (
    Dense,
    Lazy,
    assert_agrees,
    exact_expect,
    forms,
    grid,
    heisenberg,
    plus_hc,
    product,
)
from pmrqmc_core.form.sectors.sector import make_sector

pytestmark = pytest.mark.quick

S = Lazy()
X, Z, SZ = qt.sigmax(), qt.sigmaz(), qt.jmat(1, "z")


def sector_of(H, *constraints):
    h, *charges = forms(H, *(charge for charge, _ in constraints))
    return make_sector(h, [(q, c[1]) for q, c in zip(charges, constraints, strict=True)])


def draws(sector, count=5):
    sector, rng = pickle.loads(pickle.dumps(sector)), np.random.default_rng(0)
    return np.array([sector.draw(rng) for _ in range(count)])


def chain(lower, sites):
    modes = [lower(i) for i in range(sites)]
    H = plus_hc(sum(modes[i].dag() * modes[i + 1] for i in range(sites - 1)))
    return H, [mode.dag() * mode for mode in modes]


@pytest.mark.parametrize(("sites", "value"), [(6, 0), (200, 0), (200, -197), (200, 60)])
def test_draws_have_the_total_spin_and_differ(sites, value):
    total = sum(S.s(i, SZ) for i in range(sites))
    z = draws(sector_of(heisenberg(S, 1, grid(sites)), (total + 0.5, value + 0.5)))
    assert ((1 - z).sum(axis=1) == value).all()
    assert len(np.unique(z, axis=0)) >= 4


@pytest.mark.parametrize(("sites", "count"), [(64, 0), (64, 1), (64, 64), (64, 640), (2, 30_000)])
def test_bosons_are_spread_out(sites, count):
    H, numbers = chain(S.b, sites)
    z = draws(sector_of(H, (sum(numbers), count)))
    assert (z.sum(axis=1) == count).all()
    assert z.max() <= 6 + 3 * count / sites


def test_several_overlapping_charges():
    _, n = chain(S.c, 60)
    dipole = sum(i * n[i] for i in range(60))
    spin = (sum(n[::2]) - sum(n[1::2])) / 2
    z = draws(sector_of(n[0], (sum(n), 11), (spin, 1.5), (dipole, 200)))
    assert (z[:, ::2].sum(axis=1) == 7).all()
    assert (z[:, 1::2].sum(axis=1) == 4).all()
    assert (z @ np.arange(60) == 200).all()


def test_nonlinear_charges():
    z = [S.s(i, Z) for i in range(50)]
    pairs = sum(S.s(i, X) * S.s(j, X) for i, j in grid(50))
    assert (draws(sector_of(pairs, (product(z), -1))).sum(axis=1) % 2 == 1).all()
    exchange = heisenberg(S, 0.5, grid(50))
    found = draws(sector_of(exchange, (sum(z[:50]) ** 2, 36), (product(z) + sum(z), 7)))
    assert ((1 - 2 * found).sum(axis=1) == 6).all()
    # Only a spin between unlike neighbours flips, which keeps the number of domain walls.
    walls = sum(1 - z[i] * z[i + 1] for i in range(49)) / 2
    H = sum(S.s(i, X) * (1 - z[i - 1] * z[i + 1]) for i in range(1, 49))
    assert (np.count_nonzero(np.diff(draws(sector_of(H, (walls, 3)))), axis=1) == 3).all()


def test_a_constant_charge_is_all_or_nothing():
    one = S.s(0, qt.qeye(2))
    assert draws(sector_of(S.s(0, X), (one, 1))).shape == (5, 1)
    with pytest.raises(ValueError, match="empty"):
        sector_of(S.s(0, X), (one, 2))


def test_bad_charges_are_named():
    H, z = heisenberg(S, 0.5, grid(40)), [S.s(i, Z) for i in range(40)]
    flips = product([S.s(i, X) for i in range(40)])
    cases = [
        (H, S.s(0, X), "not diagonal"),
        (H, 1j * sum(z), "not real"),
        (H, sum(z[1:]), "not conserved"),
        (H + 1e-9 * S.s(7, X), sum(z), "not conserved"),
        (H + S.s(7, X), product(z), "not conserved"),
        (H, product([1 + z[i] for i in range(39)]), "not conserved"),
        (flips, sum(z), "not conserved"),
        (plus_hc(S.b(0) ** 9), S.b(0).dag() * S.b(0), "not conserved"),
    ]
    for model, charge, cause in cases:
        with pytest.raises(ValueError, match=rf"sector\[0\] is {cause}"):
            sector_of(model, (charge, 0))


def test_empty_sectors_are_refused():
    (H, n), (big, many), (bosons, k) = chain(S.c, 4), chain(S.c, 40), chain(S.b, 3)
    cases = [
        (H, (sum(n), 5)),
        (H, (sum(n), 1.5)),
        (H, (sum(n), 1), (sum(n), 2)),
        (big, (sum(many), 7.5)),
        (bosons, (sum(k), -1)),
        (bosons, (2 * sum(k), 3)),
    ]
    for case in cases:
        with pytest.raises(ValueError, match="empty"):
            sector_of(*case)
    with pytest.raises(ValueError, match="past the limit"):
        sector_of(bosons, (sum(k), 1e9))


@pytest.mark.parametrize("method", ["worldline", "walk"])
def test_a_sector_of_one_site(method):
    """The charge keeps two of a spin's three states, between which H moves it."""

    def model(sites):
        x, z = (sites.s(0, qt.jmat(1, axis)) for axis in "xz")
        H = -1.4 * x * x + 0.5 * z + 0.6 * z * sites.s(1, qt.sigmaz()) - sites.s(1, qt.sigmax())
        return H, [z, x * x, sites.s(1, qt.sigmaz())], z * z

    (H, ops, charge), (dense, exact, kept) = model(Lazy()), model(Dense(spins=[3, 2]))
    settings = {"method": method, "sector": [(charge, 1)], "target_tol": 0.01, "seeds": 1}
    found = pmr.thermal_expect(ops, H, 1.2, **settings)
    for value, right in zip(found, exact_expect(exact, dense, 1.2, kept.diag() == 1), strict=True):
        assert_agrees(value, right, 0.01)
