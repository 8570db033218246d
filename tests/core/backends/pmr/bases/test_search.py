"""The search finds the basis that a specialist would, however the model is typed."""

import itertools

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Dense, Lazy, assert_agrees, exact_expect, forms, grid, heisenberg, plus_hc
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.rewriting.basis_choice import choose_basis
from pmrqmc_core.backends.pmr.rewriting.rewriting import Rewriting


def chosen(H, beta=2.0):
    return choose_basis(Rewriting.unchanged(FormProblem(*forms(H))), beta)


class Turned:
    """A site builder that turns each site by its own unitary, of SU(2) or of any kind."""

    def __init__(self, sites, seed, any_kind=False):
        self.sites, self.seed, self.any_kind = sites, seed, any_kind

    def s(self, i, matrix):
        rng, dim = np.random.default_rng([self.seed, i]), matrix.shape[0]
        turn = qt.rand_unitary(dim, seed=rng).full()
        if not self.any_kind:
            axis = sum(
                x * m for x, m in zip(2 * rng.normal(size=3), qt.jmat((dim - 1) / 2), strict=True)
            )
            turn = (1j * axis).expm().full()
        return self.sites.s(i, qt.Qobj(turn @ matrix.full() @ turn.conj().T))


def sign_free_model(s, seed, spins, bonds):
    """Random XYZ couplings that are sign-free along z, with equal or absent ones among them."""
    rng, kind = np.random.default_rng(seed), seed % 6
    S = [[s.s(i, m) for m in qt.jmat(spin)] for i, spin in enumerate(spins)]
    H = 0
    for i, j in bonds:
        x, y, z = rng.uniform(0.3, 1), rng.uniform(-1, 1), rng.uniform(-1, 1)
        J = [
            (x, x * y, z),
            (x, x, z),
            (x, x, -x),
            (x, x * y, 0),
            (0, 0, z),
            (x, x * y * (i % 2), z * (j % 2)),
        ][kind]
        H = H - J[0] * S[i][0] * S[j][0] - J[1] * S[i][1] * S[j][1] - J[2] * S[i][2] * S[j][2]
    for own in S:
        H = H + rng.uniform(-1, 1) * own[2] * (seed // 6 % 2)
        H = H - rng.uniform(0.1, 1) * own[0] * (seed // 12 % 2 or kind == 4)
    return H, [H, S[0][2], S[0][0] * S[1][0], S[1][0] + 1j * S[1][1]]


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(48))
def test_the_sign_of_turned_qubits_on_a_bipartite_graph_is_recovered(seed):
    H, _ = sign_free_model(Turned(Lazy(), seed), seed, [0.5] * 12, grid(4, 3))
    assert not chosen(H).score.signed


@pytest.mark.parametrize("seed", range(0, 48, 5))
def test_turning_the_sites_changes_no_value(seed):
    spins = [[0.5] * 4, [1] * 4, [0.5, 1, 1.5, 1]][seed % 3]
    H, ops = sign_free_model(Turned(Lazy(), seed, any_kind=seed % 2), seed, spins, grid(2, 2))
    dense = Dense(spins=[int(2 * spin + 1) for spin in spins])
    matrix, matrices = sign_free_model(dense, seed, spins, grid(2, 2))
    result = pmr.thermal_solve(H, 1.5, ops, seeds=1, chains=4, target_tol=0.02)
    assert result.sign == 1
    for value, exact in zip(result.expect, exact_expect(matrices, matrix, 1.5), strict=True):
        assert_agrees(value, exact, 0.02)


def on_each(s, count, matrix):
    return sum(s.s(i, matrix) for i in range(count))


def lattices(s):
    x, y, z = qt.jmat(1)
    bonds = grid(4, 4, periodic=True)
    exchange = heisenberg(s, 1, bonds)
    yield exchange - on_each(s, 16, x + 2 * y + 2 * z)
    yield exchange - on_each(s, 16, y * y)
    yield exchange + 0.5 * sum(s.s(i, x) * s.s(j, x) for i, j in bonds) - on_each(s, 16, x)
    yield -sum(
        s.s(i, x) * s.s((i + 1) % 40, x) * s.s((i + 2) % 40, x) for i in range(40)
    ) - on_each(s, 40, z)


@pytest.mark.quick
@pytest.mark.parametrize("sites", [Lazy(), Turned(Lazy(), 1), Turned(Lazy(), 2, any_kind=True)])
def test_lattices_get_a_fast_move_and_no_sign(sites):
    assert [chosen(H).is_ideal for H in lattices(sites)] == [True] * 4


def test_rounding_does_not_grow_along_a_long_chain():
    H, _ = sign_free_model(Turned(Lazy(), 6), 6, [0.5] * 300, grid(300))
    assert not chosen(H).score.signed


def frustrated(s, size, length=3, spin=0.5):
    """Clusters of ``size`` spins, each of which meets every spin of the next cluster."""
    clusters = [range(k * size, (k + 1) * size) for k in range(length)]
    crossed = [pair for a, b in itertools.pairwise(clusters) for pair in itertools.product(a, b)]
    inner = [pair for own in clusters for pair in itertools.combinations(own, 2)]
    H = heisenberg(s, spin, crossed) + heisenberg(s, spin, inner, 1.3)
    return (
        H
        + heisenberg(s, spin, inner[:1], 0.4)
        + 0.3 * on_each(s, size * length, qt.jmat(spin, "z"))
    )


@pytest.mark.parametrize(("size", "length", "spin"), [(2, 4, 0.5), (3, 3, 0.5), (2, 3, 1)])
def test_twins_are_joined(size, length, spin):
    def model(s):
        z = [s.s(i, qt.jmat(spin, "z")) for i in range(3)]
        return frustrated(s, size, length, spin), [z[0] * z[1], z[0] * z[2]]

    (H, ops), (matrix, matrices) = (
        model(Lazy()),
        model(Dense(spins=[int(2 * spin + 1)] * (size * length))),
    )
    assert {len(group) for group in chosen(H).rewriting.basis.unitaries} == {size}
    result = pmr.thermal_solve(H, 1, [H, *ops], seeds=1, chains=4, target_tol=0.02)
    assert result.sign == 1
    for value, exact in zip(
        result.expect, exact_expect([matrix, *matrices], matrix, 1), strict=True
    ):
        assert_agrees(value, exact, 0.02)


@pytest.mark.quick
def test_a_whole_model_is_never_joined_and_a_good_basis_is_kept():
    s = Lazy()
    assert not chosen(heisenberg(s, 0.5, grid(3, periodic=True))).rewriting.basis.displacements
    assert (
        len(chosen(heisenberg(s, 0.5, grid(3, periodic=True))).rewriting.plan.hamiltonian.dims) > 1
    )
    assert not chosen(heisenberg(s, 1, grid(4, 4))).rewriting.basis
    assert not chosen(heisenberg(s, 0.5, grid(5, periodic=True))).rewriting.basis


def test_a_drive_of_both_signs_is_displaced():
    def model(s):
        b, n = s.b(0), [s.c(i).dag() * s.c(i) for i in range(2)]
        H = b.dag() * b + 0.3 * s.s(0, qt.num(2)) * b.dag() * b + 0.5 * (n[0] - n[1]) * plus_hc(b)
        return H - plus_hc(s.c(0).dag() * s.c(1)) + 0.2 * n[0], [n[0] * plus_hc(b), b.dag() * b]

    (H, ops), (matrix, matrices) = model(Lazy()), model(Dense(2, 1, 30, [2]))
    values = pmr.thermal_expect(ops, H, 2, seeds=1, chains=4, target_tol=0.02)
    for value, exact in zip(values, exact_expect(matrices, matrix, 2), strict=True):
        assert_agrees(value, exact, 0.02)


def test_a_full_qobj_is_turned_too():
    matrix, _ = sign_free_model(Turned(Dense(spins=[2] * 6), 7), 7, [0.5] * 6, grid(3, 2))
    result = pmr.thermal_solve(matrix, 3, seeds=1, chains=4, target_tol=0.01)
    assert result.sign == 1
    assert_agrees(result.energy, exact_expect([matrix], matrix, 3)[0], 0.01)
