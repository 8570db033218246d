"""Modes that are integrated out, against dense matrices that keep them."""

import numpy as np
import openfermion as of
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Dense, Lazy, assert_agrees, exact_expect, forms, plus_hc, product
from pmrqmc_core.backends.pmr.modes.bundles import bundles_of
from pmrqmc_core.backends.pmr.modes.links import links_of
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.rewriting.integration import integrate
from pmrqmc_core.problem.baths.quadrature import compressed
from worldline_support import force_mix

X, Z = qt.sigmax(), qt.sigmaz()
RUN = {"seeds": 1, "chains": 4}


def free_modes(s):
    a, b = s.b(0), s.b(1)
    H = 2 * a.dag() * a + 2.5 * b.dag() * b
    H += plus_hc((0.3 + 0.2j) * a.dag() * b + 0.2j * a * b + 0.15 * a * a + (0.2 - 0.3j) * b)
    n = a.dag() * a
    return H, [H, n, b, a * b, a.dag() * b * b, n * b.dag() * b, a * a.dag()]


@pytest.mark.quick
def test_free_modes_are_exact():
    (H, ops), (matrix, matrices) = free_modes(Lazy()), free_modes(Dense(bosons=2, levels=20))
    result = pmr.thermal_solve(H, [1.0, 3.0], ops)
    assert result.stats["basis"].startswith("integrated out")
    for k, beta in enumerate(result.beta):
        squares = [matrix * matrix, matrices[1] ** 2]
        *exact, energy_squared, n_squared = exact_expect([*matrices, *squares], matrix, beta)
        np.testing.assert_allclose([value[k] for value in result.expect], exact, atol=1e-7)
        assert result.specific_heat[k] == pytest.approx(beta**2 * (energy_squared - exact[0] ** 2))
        assert result.variance(1)[k] == pytest.approx(n_squared - exact[1] ** 2)
    assert not any(value.stderr.any() for value in result.expect)


@pytest.mark.quick
def test_a_ring_of_oscillators():
    q, p = ([of.QuadOperator(f"{a}{i}") for i in range(16)] for a in "qp")
    H = (
        sum(
            (p[i] ** 2 + q[i] ** 2 / 4 + (q[i] - q[i - 1]) ** 2 for i in range(16)),
            of.QuadOperator(),
        )
        / 2
    )
    omega = np.sqrt(0.25 + 4 * np.sin(np.pi * np.arange(16) / 16) ** 2)
    energy, spread = pmr.thermal_expect([H, q[3] ** 2], H, 2)
    assert energy == pytest.approx(np.sum(omega / 2 / np.tanh(omega)))
    assert spread == pytest.approx(np.mean(1 / (2 * omega * np.tanh(omega))))


def random_mixture(s, seed):
    """Two fermions and a spin 1 on two coupled, squeezed modes, with a flux through a third hop."""
    rng = np.random.default_rng(seed)
    c, b = [s.c(i) for i in range(2)], [s.b(i) for i in range(2)]
    n, z, x = [f.dag() * f for f in c], s.s(0, qt.jmat(1, "z")), s.s(0, qt.jmat(1, "x"))
    g, q = rng.uniform(-0.6, 0.6, 5), [plus_hc(y) for y in b]
    H = 2.2 * b[0].dag() * b[0] + 2.6 * b[1].dag() * b[1] + rng.uniform(-0.3, 0.3) * q[0] * q[1]
    H += (g[0] * n[0] + g[1] * z + 0.2) * q[0] + (g[2] * n[1] + g[3] * z * z * (seed % 2)) * q[1]
    H += g[4] * n[0] * z - plus_hc(c[0].dag() * c[1] * (0.7 + 0.3j * z * (seed % 3 == 0))) - 0.6 * x
    return H, [b[0].dag() * b[0], q[1], n[0] * q[0], b[0].dag() * b[1] + z, c[0].dag() * c[1]]


@pytest.mark.parametrize("seed", range(4))
def test_integrated_explicit_and_dense_forms_agree(seed):
    (H, ops), (matrix, matrices) = (random_mixture(s, seed) for s in (Lazy(), Dense(2, 2, 8, [3])))
    n = matrices[0]
    *exact, energy, squared, n_squared = exact_expect(
        [*matrices, matrix, matrix**2, n * n], matrix, 1.2
    )
    for basis in ("auto", "given"):
        result = pmr.thermal_solve(
            H, 1.2, ops, target_tol=0.006, basis=basis, method="worldline", **RUN
        )
        assert ("integrated" in result.stats["basis"]) == (basis == "auto")
        for value, expected in zip(result.expect, exact, strict=True):
            assert_agrees(value, expected, 0.006)
        assert_agrees(result.energy, energy, 0.02)
        assert_agrees(result.specific_heat, 1.2**2 * (squared - energy**2), 0.06)
        assert_agrees(result.variance(0), n_squared - exact[0] ** 2, 0.02)


@pytest.mark.parametrize("seed", [1, 3])
def test_responses_agree(seed):
    """The first pair needs no mode, and the second keeps both explicit."""
    lazy, dense = Lazy(), Dense(2, 2, 8, [3])
    energies, vectors = np.linalg.eigh(random_mixture(dense, seed)[0].full())
    weights = (
        np.outer(np.exp(-0.8 * energies), np.exp(-0.4 * energies)) / np.exp(-1.2 * energies).sum()
    )
    for pick in (lambda s: s.c(0), lambda s: s.b(0)):
        a, matrix = pick(lazy), vectors.conj().T @ pick(dense).full() @ vectors
        H = random_mixture(lazy, seed)[0]
        value = pmr.thermal_correlation(a, a.dag(), H, 1.2, 0.4, target_tol=0.01, **RUN)
        assert_agrees(value, np.sum(weights * np.abs(matrix) ** 2), 0.01)


def test_a_coupling_is_turned_diagonal_and_its_checkpoint_resumes(tmp_path):
    def model(s):
        b = s.b(0)
        H = b.dag() * b + 1.1 * s.s(0, X) * plus_hc(b) + 0.3 * s.s(0, X) + 0.8 * s.s(0, Z)
        return H, [s.s(0, Z), s.s(0, X) * b, b.dag() * b]

    (H, ops), (matrix, matrices) = model(Lazy()), model(Dense(0, 1, 30, [2]))
    for tolerance in (0.02, 0.005):
        result = pmr.thermal_solve(
            H, 2, ops, target_tol=tolerance, checkpoint=tmp_path / "a.h5", **RUN
        )
    assert result.stats["basis"].startswith("turned site 0; integrated out")
    exact = exact_expect(matrices, matrix, 2)
    for value, expected in zip(result.expect, exact, strict=True):
        assert_agrees(value, expected, 0.005)
    assert_agrees(result.variance(0), 1 - exact[0] ** 2, 0.005)


def gone(H, *ops):
    h, *others = forms(H, *ops)
    found = integrate(FormProblem(h, tuple(others)))
    return found.modes if found else []


@pytest.mark.quick
def test_modes_that_do_not_qualify_stay():
    s = Lazy()
    a, b, z, x = s.b(0), s.b(1), [s.s(i, Z) for i in range(2)], s.s(0, X)
    H = a.dag() * a + b.dag() * b + z[0] * plus_hc(a) + z[1] * plus_hc(b) + x
    assert gone(H) == [0, 1]
    assert gone(H + 0.1 * a.dag() * a.dag() * a * a) == [1]
    assert gone(H + 0.1 * x * plus_hc(a)) == [1]
    assert gone(H + 0.1 * product(z) * plus_hc(b)) == [0]
    assert gone(H + plus_hc(0.2j * z[1] * a)) == [1]
    assert gone(H + plus_hc(0.6 * a * a)) == [1]
    assert gone(H + 0.1 * a.dag() * a * z[1] + plus_hc(0.1 * a.dag() * b)) == []
    assert gone(H, x * a) == [1]
    assert gone(H, x * a, a.dag() * b) == []


def gain(frequencies, strengths, lag, beta=6.0):
    return strengths @ (np.cosh(frequencies * (beta / 2 - lag)) / np.sinh(beta * frequencies / 2))


@pytest.mark.quick
def test_a_compressed_bath_has_the_same_kernel():
    rng = np.random.default_rng(0)
    modes = np.exp(rng.uniform(-3, 3, 2000)), rng.random(2000)
    few = compressed(*modes)
    assert len(few[0]) <= 36
    for lag in (0, 0.1, 1, 3):
        assert gain(*few, lag) == pytest.approx(gain(*modes, lag), rel=1e-6)


@pytest.mark.quick
def test_the_links_of_a_band_are_local_and_sum_to_its_kernel():
    s, size = Lazy(), 40
    b = [s.b(i) for i in range(size)]
    H = sum(
        y.dag() * y + s.s(i, Z) * plus_hc(y) + plus_hc(0.1 * y.dag() * b[i - 1])
        for i, y in enumerate(b)
    )
    links = links_of(integrate(FormProblem(*forms(H))).problem.memory)
    other, frequency, strength = (column[: links.start[1]] for column in links[1:])
    k = 2 * np.pi * np.arange(size) / size
    for site in (0, 1, 3):
        own = other == site
        expected = gain(1 + 0.2 * np.cos(k), np.cos(k * site) / size, 0.7)
        assert gain(frequency[own], (strength * frequency)[own] / 2, 0.7) == pytest.approx(
            expected, abs=1e-7
        )
    bundles = bundles_of(links)
    assert (
        bundles.bound[: bundles.bundle_start[1]].sum()
        < 2.5 * strength.sum()
        < 0.2 * np.abs(strength).sum()
    )


@pytest.mark.parametrize("clusters", [True, False])
def test_a_band_of_phonons_under_the_cluster_move_and_the_worm(monkeypatch, clusters):
    """Three modes in one octave give links of both signs between the sites."""

    def model(s):
        b, z = [s.b(i) for i in range(3)], [s.s(i, Z) for i in range(3)]
        H = sum(3 * y.dag() * y + 0.8 * x * plus_hc(y) for x, y in zip(z, b, strict=True))
        H += 0.6 * plus_hc(b[0].dag() * b[1] + b[1].dag() * b[2])
        return H - sum(s.s(i, X) for i in range(3)), [z[0] * z[1], z[0] * z[2]]

    force_mix(monkeypatch, **{"cluster": 1} if clusters else {"directed": 4})
    (H, ops), (matrix, matrices) = model(Lazy()), model(Dense(0, 3, 5, [2] * 3))
    values = pmr.thermal_expect(ops, H, 2, target_tol=0.001, tempering=False, **RUN)
    for value, exact in zip(values, exact_expect(matrices, matrix, 2), strict=True):
        assert_agrees(value, exact, 0.001)
