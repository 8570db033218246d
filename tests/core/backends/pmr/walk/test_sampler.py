"""The whole walk sampler against dense thermal states and closed forms."""

import copy
import pickle
import threading

import numpy as np
import pytest
import qutip as qt

from models import (
    Dense,
    Lazy,
    assert_agrees,
    exact_expect,
    grid,
    heisenberg,
    plus_hc,
    product,
    random_model,
)
from pmrqmc_core.running.sampler import Order
from pmrqmc_core.statistics.columns import NORM
from walk_support import Sample, make_sampler, warm_state

X, Z, UP, DOWN = qt.sigmax(), qt.sigmaz(), qt.sigmap(), qt.sigmam()


def check(model, dense, beta, max_stderr, seconds=0.4, **settings):
    """``model(sites)`` returns H, the observables, and perhaps the sector."""
    H, ops, *sector = model(dense)
    keep = np.all([np.isclose(q.diag(), v) for q, v in sector[0]], axis=0) if sector else None
    exact = exact_expect([H, *ops], H, beta, keep)
    H, ops, *sector = model(Lazy())
    sample = Sample(make_sampler(H, beta, ops, *sector, **settings), seconds)
    for value, expected in zip([sample.energy, *sample.values], exact, strict=True):
        assert_agrees(value, expected, max_stderr)
    return sample


@pytest.mark.parametrize(("seed", "weights"), [(0, "abs"), (2, "real"), (4, "abs"), (8, "real")])
def test_random_models(seed, weights):
    H, ops, beta, exact, settings = random_model(seed)
    sample = Sample(make_sampler(H, beta, ops, weights=weights, **settings))
    for value, expected in zip(sample.values, exact, strict=True):
        assert_agrees(value, expected, 0.03)


@pytest.mark.parametrize("spin", [1, 1.5, 2, 2.5])
def test_high_spins_with_the_squares_of_h_and_m(spin):
    def model(sites):
        x, y, z = ([sites.s(i, m / spin) for i in range(3)] for m in qt.jmat(spin))
        H = heisenberg(sites, spin, grid(3), -1 / spin**2) + 0.3 * sum(z) + 0.4 * y[0] * z[1] + 1
        return H, [sum(z), x[0] * x[2], y[0]]

    dense = Dense(spins=[int(2 * spin + 1)] * 3)
    sample = check(model, dense, 1.5, 0.025, seconds=1.5)
    H, (M, *_) = model(dense)
    energy_squared, m_squared = exact_expect([H * H, M * M], H, 1.5)
    assert_agrees(sample.energy_squared, energy_squared, 0.03)
    assert_agrees(sample.squares[0], m_squared, 0.05)


def flux_triangle(sites):
    """Walks once round the triangle have phase ±i, and they alone carry the current."""
    hops = [sites.s(i, UP) * sites.s((i + 1) % 3, DOWN) for i in range(3)]
    return -plus_hc(1j * hops[0] + hops[1] + hops[2]) + sum(sites.s(i, Z) for i in range(3)), hops


@pytest.mark.parametrize("weights", ["abs", "real"])
def test_walks_with_no_real_part_count_in_complex_values(weights):
    sample = check(flux_triangle, Dense(spins=[2] * 3), 1.5, 0.02, weights=weights)
    assert abs(sample.values[1].imag) > 10 * sample.values[1].stderr


def test_each_weight_has_its_own_average_sign():
    """Walks that wind w times have phase i^w, and Z(flux) = Σ Z_w e^(iw·flux)."""
    sites, beta = Dense(spins=[2] * 3), 2.0
    _, hops = flux_triangle(sites)
    field = sum(sites.s(i, Z) for i in range(3))
    Z0, Z1, Z2 = (
        (-beta * (field - plus_hc(phase * hops[0] + hops[1] + hops[2]))).expm().tr().real
        for phase in (1, 1j, -1)
    )
    for weights, sign in (("abs", Z1 / Z0), ("real", 2 * Z1 / (Z0 + Z2))):
        sampler = make_sampler(flux_triangle(Lazy())[0], beta, weights=weights)
        assert_agrees(Sample(sampler).sign, sign, 0.008)


def test_a_far_correlator_is_found_however_small():
    """One boson on a chain: the correlator is an element of a one-body thermal matrix."""
    sites, size = Lazy(), 20
    H = -plus_hc(sum(sites.s(i, UP) * sites.s(j, DOWN) for i, j in grid(size)))
    number = sum(sites.s(i, UP * DOWN) for i in range(size))
    far = sites.s(4, UP) * sites.s(16, DOWN)
    rho = (2.0 * qt.Qobj(np.eye(size, k=1) + np.eye(size, k=-1))).expm().unit()
    value = Sample(make_sampler(H, 2.0, [far], [(number, 1)]), 1.0).values[0]
    assert abs(rho[4, 16]) < 1e-7
    assert_agrees(value, rho[4, 16], 0.2 * abs(rho[4, 16]))
    assert abs(value - rho[4, 16]) < 4 * value.stderr  # with no allowance for rounding


def test_a_string_of_many_shifts_is_found():
    sites, size = Lazy(), 14
    x = [sites.s(i, X) for i in range(size + 6)]
    sampler = make_sampler(-sum(x), 1.0, [product(x[:size])])
    sample = Sample(sampler, 1.0)
    assert_agrees(sample.values[0], np.tanh(1.0) ** size, 0.15 * np.tanh(1.0) ** size)
    assert sampler.incomplete(sample.states) == []


def test_a_cold_chain_leaves_the_magnetisation_that_it_starts_with():
    def model(sites):
        z = [sites.s(i, Z) for i in range(4)]
        return heisenberg(sites, 0.5, grid(4, periodic=True), 4) + 0.1 * sum(z), []

    check(model, Dense(spins=[2] * 4), 40.0, 0.04, seconds=1.0)


def test_a_sector_mixes_what_h_conserves_besides():
    def model(sites):
        c = [sites.c(i) for i in range(6)]
        n = [x.dag() * x for x in c]
        hops = sum(c[i].dag() * c[i + 2] for i in range(4))
        H = 2 * (n[0] * n[1] + n[2] * n[3] + n[4] * n[5]) - plus_hc(hops) + 0.3 * sum(n[::2])
        return H, [sum(n[::2]), c[0].dag() * c[4]], [(sum(n), 3)]

    check(model, Dense(fermions=6), 4.0, 0.02, seconds=0.8)


def test_a_classical_sector_with_unequal_charges():
    def model(sites):
        n = [sites.b(i).dag() * sites.b(i) for i in range(2)]
        return 0.2 * n[0] + 0.3 * n[1], n, [(2 * n[0] + 3 * n[1], 18)]

    check(model, Dense(bosons=2, levels=12), 1.0, 0.1)


def test_an_ordered_magnet_is_flipped():
    sites = Lazy()
    z = [sites.s(i, Z) for i in range(36)]
    H = -sum(z[i] * z[j] for i, j in grid(6, 6)) - 0.1 * sum(sites.s(i, X) for i in range(36))
    sample = Sample(make_sampler(H, 2.0, [sum(z)]))
    assert_agrees(sample.values[0], 0, 1.0)


@pytest.mark.parametrize("beta", [0.0, 1e-6, 0.02])
def test_h_squared_keeps_its_off_diagonal_part_when_hot(beta):
    def model(sites):
        x, z = ([sites.s(i, m) for i in range(3)] for m in (X, Z))
        return 0.5 * z[0] * z[1] - x[0] - x[1] * x[2] - x[0] * x[1] * x[2], [z[0] * z[1], x[0]]

    dense = Dense(spins=[2] * 3)
    sample, (H, _) = check(model, dense, beta, 0.01), model(dense)
    assert_agrees(sample.energy_squared, exact_expect([H * H], H, beta)[0], 0.15)


def test_h_with_no_permutations():
    def model(sites):
        z = [sites.s(i, qt.jmat(1, "z")) for i in range(3)]
        return z[0] * z[1] - 0.7 * z[1] * z[2], [z[0] * z[2], z[0], sites.s(0, qt.jmat(1, "x"))]

    check(model, Dense(spins=[3] * 3), 1.2, 0.01, seconds=0.1)


def test_h_with_no_sites():
    sampler = make_sampler(Lazy().s(0, qt.qeye(1)) * 2.5, 1.0)
    step = sampler.advance(warm_state(sampler), Order(2, 3, tune=False))
    assert step.bins.tolist() == [[1, 1, 0, 0, 0]] * 2
    assert step.work > 0


def hot_boson(sites):
    b = sites.b(0)
    return b.dag() * b + 0.5 * plus_hc(b), [b.dag() * b / 10, b]


def test_bosons_have_no_cutoff():
    sample = check(hot_boson, Dense(bosons=1, levels=300), 0.1, 0.2)
    assert all(state.levels >= 64 for state in sample.states)


def test_the_path_depends_on_neither_sizes_nor_slicing():
    H, ops = hot_boson(Lazy())
    sampler = make_sampler(H, 0.3, ops)
    start = sampler.start(np.random.SeedSequence(3), 1)
    kept = copy.deepcopy(start)
    large = start._replace(levels=1024, room=4096)
    whole = sampler.advance(large, Order(8, 20, tune=True))
    state, rows = start._replace(room=1), []
    for bins in (1, 2, 5):
        step = pickle.loads(pickle.dumps(sampler)).advance(state, Order(bins, 20, tune=True))
        state = step.state
        rows.append(step.bins)
    assert 1 < state.room < 4096
    assert start.levels < state.levels < 1024
    np.testing.assert_array_equal(np.concatenate(rows), whole.bins)
    np.testing.assert_equal(start, kept)


def test_nothing_adapts_after_warm_up():
    H, ops = flux_triangle(Lazy())
    sampler = make_sampler(H, 1.0, ops)
    state = warm_state(sampler)
    step = sampler.advance(state, Order(4, 50, tune=False))
    np.testing.assert_equal(step.state.tuning, state.tuning)
    assert np.all(step.bins[:, NORM] == 1)


def test_a_step_can_be_stopped():
    sampler, stop = make_sampler(flux_triangle(Lazy())[0], 1.0), np.zeros(1, np.int64)
    state = warm_state(sampler)
    threading.Timer(0.05, stop.fill, [1]).start()
    assert sampler.advance(state, Order(1, 10**12, tune=False), stop=stop) is None
