"""Operators that move several particles, beside dense matrices."""

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from differential.oracle import Thermal
from models import Dense, Lazy, assert_agrees, forms, grid, plus_hc
from pmrqmc_core.backends.pmr.worldline.moves.seam import seam_move
from pmrqmc_core.backends.pmr.worldline.moves.seam.transport import Transport

RUN = {"method": "worldline", "seeds": 1, "chains": 4, "tempering": False}


def hops(a, bonds):
    return -sum(plus_hc((1 + 0.1 * i) * a[i].dag() * a[j]) for i, j in bonds)


def hard_cores(s):
    a = [s.s(i, qt.destroy(2)) for i in range(6)]
    n = [x.dag() * x for x in a]
    H = hops(a, grid(6)) - sum(n[i] * n[i + 1] for i in range(5)) + sum(n)
    return H, [a[i] * a[i + 1] for i in (0, 2, 4)], sum(n)


def ring_exchange(s):
    a = [s.s(i, qt.destroy(2)) for i in range(8)]
    rings = sum(a[i].dag() * a[i + 1] * a[i + 3].dag() * a[i + 2] for i in (0, 2, 4))
    H = hops(a, grid(4, 2)) - plus_hc(rings)
    return H, [a[i] * a[i + 1] for i in (0, 2, 6)], sum(x.dag() * x for x in a)


def fermions(s):
    """A flux through a triangle gives the weights a phase."""
    c = [s.c(i) for i in range(8)]
    n = [x.dag() * x for x in c]
    H = hops(c[:4], grid(4)) + hops(c[4:], grid(4)) + plus_hc(0.3j * c[0].dag() * c[2])
    H += sum(1.5 * (n[i] + n[i + 4]) - 3 * n[i] * n[i + 4] for i in range(4))
    return H, [c[i] * c[i + 4] for i in (0, 2, 3)], sum(n)


def spins_one(s):
    a, z = ([s.s(i, qt.jmat(1, axis)) for i in range(5)] for axis in "-z")
    return (
        0.5 * hops(a, grid(5)) - sum(x * x for x in z),
        [a[0] ** 2, a[2] * a[3], a[3] ** 2],
        sum(z),
    )


def bosons(s):
    b = [s.b(i) for i in range(5)]
    return hops(b, grid(5)), [b[i] ** 2 for i in (0, 2, 3)], sum(x.dag() * x for x in b)


MODELS = {
    hard_cores: (Dense(spins=[2] * 6), 3),
    ring_exchange: (Dense(spins=[2] * 8), 4),
    fermions: (Dense(fermions=8), 4),
    spins_one: (Dense(spins=[3] * 5), 0),
    bosons: (Dense(bosons=5, levels=4), 3),
}
CASES = [(hard_cores, False), (ring_exchange, False), (fermions, True), (bosons, True)]


@pytest.fixture(autouse=True)
def no_sources(monkeypatch):
    monkeypatch.setattr(seam_move.SeamWorm, "_sources", None)


def both(model, fixed):
    (H, pairs, N), (h, dense, n), count = model(Lazy()), model(MODELS[model][0]), MODELS[model][1]
    run = RUN | {"sector": [(N, count)] if fixed else []}
    return H, pairs, dense, Thermal(h, [(n, count)] if fixed else []), run


@pytest.mark.parametrize(("model", "fixed"), [*CASES, (spins_one, False)])
def test_pairs_at_equal_times(model, fixed):
    H, pairs, dense, exact, run = both(model, fixed)
    wanted = [exact.expect(dense[0].dag() * x, 1.5) for x in dense[1:]]
    tolerance = 0.03 * max(np.abs(wanted))
    ops = [pairs[0].dag() * x for x in pairs[1:]]
    found = pmr.thermal_expect(ops, H, 1.5, target_tol=tolerance, **run)
    for k, value in enumerate(wanted):
        assert_agrees(found[k], value, tolerance)


@pytest.mark.parametrize(("model", "fixed"), CASES)
def test_pairs_at_two_times(model, fixed):
    H, pairs, dense, exact, run = both(model, fixed)
    taus = [0, 0.3, 0.9]
    wanted = [exact.correlation(dense[0].dag(), dense[1], 1.0, tau) for tau in taus]
    tolerance = 0.04 * max(np.abs(wanted))
    found = pmr.thermal_correlation(
        pairs[0].dag(), pairs[1], H, 1.0, taus, target_tol=tolerance, **run
    )
    for k, value in enumerate(wanted):
        assert_agrees(found[k], value, tolerance)


@pytest.mark.bounds
def test_the_susceptibility_of_a_pair_field():
    """Its diagonal part pairs with no head, and must not count as unvisited."""
    H, pairs, dense, exact, run = both(hard_cores, False)
    a, b = (plus_hc(sum(x)) + 0.5 * x[0].dag() * x[0] for x in (pairs, dense))
    found = pmr.thermal_susceptibility(a, a, H, 1.5, target_tol=0.03, **run)
    assert_agrees(found, exact.susceptibility(b, b, 1.5), 0.03)


def test_the_structure_factor_of_pairs():
    H, pairs, dense, exact, run = both(spins_one, False)
    found = pmr.structure_factor(pairs, [0, 2, 3], [0, 1], H, 1.0, target_tol=0.03, **run)
    for k in range(2):
        wave = sum(np.exp(-1j * k * r) * x for r, x in zip([0, 2, 3], dense, strict=True))
        assert_agrees(found[k], exact.expect(wave.dag() * wave, 1.0) / 3, 0.03)


@pytest.mark.quick
def test_only_particles_that_can_go_anywhere_are_carried():
    H, _, _ = ring_exchange(Lazy())
    (form,) = forms(H + Lazy().s(0, qt.sigmax()) + plus_hc(Lazy().b(0) * Lazy().s(1, qt.num(2))))
    transport = Transport(form)
    assert not transport.conserves([transport.species[1]])
    assert transport.can_carry(((1, 1), (2, 1), (3, 1)))
    assert not transport.can_carry(((1, 1), (2, 1), (3, 1), (4, 1))), "no room beside a ring"
    assert not transport.can_carry(((1, 1), (2, -1))), "they could block each other"
    assert not transport.can_carry(((0, 1),)), "the mode has no hop"
