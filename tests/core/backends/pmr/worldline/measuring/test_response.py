"""The three response functions against exact diagonalisation and a closed form."""

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Dense, Lazy, plus_hc
from worldline_support import X, Y, Z

BETA, RUN = 1.4, {"seeds": 3, "chains": 4}


def ising(s):
    x, z = (sum(s.s(i, m) for i in range(3)) / 3 for m in (X, Z))
    H = -s.s(0, Z) * s.s(1, Z) - s.s(1, Z) * s.s(2, Z) - 2.4 * x + 0.6 * z
    mixed, y = x + 0.5 * z + 2, s.s(1, Y)
    return H, {"diagonal": (z, z), "mixed": (mixed, mixed), "y": (y, y), "cross": (z, s.s(0, X))}


def fermions(s):
    c = [s.c(i) for i in range(6)]
    n = [x.dag() * x for x in c]
    H = -plus_hc(sum(np.exp(0.3j) * c[i].dag() * c[(i + 2) % 6] for i in range(6)))
    H += 2 * sum(n[i] * n[i + 1] for i in (0, 2, 4)) - 0.5 * sum(n)
    hop = plus_hc(c[0].dag() * c[2])
    return H, {"green": (c[4], c[0].dag()), "hop": (hop, hop), "number": sum(n)}


def bosons(s):
    b = [s.b(i) for i in range(2)]
    H = sum(x.dag() * x.dag() * x * x for x in b) - 0.7 * plus_hc(b[0].dag() * b[1])
    n, q = b[0].dag() * b[0], plus_hc(b[0] + 0.5j * b[1]) / 2
    ops = {"green": (b[0], b[1].dag()), "density": (n, n), "position": (q, q)}
    return H, ops | {"number": n + b[1].dag() * b[1]}


def mixture(s):
    b, c, x = s.b(0), s.c(0), s.s(0, qt.jmat(1, "x"))
    H = 1.5 * b.dag() * b + 0.4 * plus_hc(b) * (x + c.dag() * c) + 0.5 * s.s(0, qt.jmat(1, "z"))
    q = plus_hc(b) / 2
    return H, {"position": (q, q), "polaron": (c * b, c.dag())}


DENSE = {
    ising: Dense(spins=[2] * 3),
    fermions: Dense(fermions=6),
    bosons: Dense(bosons=2, levels=9),
    mixture: Dense(fermions=1, bosons=1, levels=16, spins=[3]),
}
SQUARES = [(ising, "diagonal"), (ising, "mixed"), (ising, "y"), (fermions, "hop")]
SQUARES += [(bosons, "density"), (bosons, "position"), (mixture, "position")]
OTHERS = [(ising, "cross"), (fermions, "green"), (bosons, "green"), (mixture, "polaron")]


class Exact:
    def __init__(self, model, name, particles=None):
        H, ops = model(DENSE[model])
        self.energies, vectors = np.linalg.eigh(H.full())
        keep = (
            np.ones(H.shape[0])
            if particles is None
            else np.isclose(ops["number"].diag(), particles)
        )
        self.a, self.b, self.projector = (
            vectors.conj().T @ m @ vectors for m in (*(x.full() for x in ops[name]), np.diag(keep))
        )
        self.norm = np.exp(-BETA * self.energies) @ np.diag(self.projector)

    def correlation(self, tau):
        pairs = self.a * (self.b @ self.projector).T
        return (
            np.exp((tau - BETA) * self.energies) @ pairs @ np.exp(-tau * self.energies) / self.norm
        )

    def connected_integral(self, end, power):
        weights = np.exp(-BETA * self.energies) / self.norm
        a, b = (weights @ np.diag(m @ self.projector) for m in (self.a, self.b))
        nodes, widths = np.polynomial.legendre.leggauss(80)
        taus = (nodes + 1) * end / 2
        return sum(widths * end / 2 * taus**power * [self.correlation(t) - a * b for t in taus])


def check(value, exact, tol):
    assert np.max(value.stderr) <= tol
    assert np.all(np.abs(np.asarray(value) - exact) <= 4 * value.stderr + 1e-9)


@pytest.mark.parametrize(("model", "name"), SQUARES + OTHERS)
def test_correlation(model, name):
    H, ops = model(Lazy())
    taus = BETA * np.array([0, 0.13, 0.5, 0.5, 0.9, 1])
    tol = 0.03 if name == "mixed" else 0.008
    value = pmr.thermal_correlation(*ops[name], H, BETA, taus, target_tol=tol, **RUN)
    check(value, [Exact(model, name).correlation(tau) for tau in taus], tol)


@pytest.mark.parametrize(("model", "name"), SQUARES + OTHERS)
def test_susceptibility(model, name):
    H, ops = model(Lazy())
    value = pmr.thermal_susceptibility(*ops[name], H, BETA, target_tol=0.005, **RUN)
    check(value, Exact(model, name).connected_integral(BETA, 0), 0.005)


@pytest.mark.parametrize(("model", "name"), SQUARES)
def test_fidelity_susceptibility(model, name):
    H, ops = model(Lazy())
    value = pmr.fidelity_susceptibility(ops[name][0], H, BETA, target_tol=0.001, **RUN)
    check(value, Exact(model, name).connected_integral(BETA / 2, 1), 0.001)


@pytest.mark.parametrize(("model", "name"), [(fermions, "hop"), (bosons, "position")])
def test_integrals_in_a_sector(model, name):
    H, ops = model(Lazy())
    exact, settings = Exact(model, name, 2), {"sector": [(ops["number"], 2)], **RUN}
    value = pmr.thermal_susceptibility(*ops[name], H, BETA, target_tol=0.01, **settings)
    check(value, exact.connected_integral(BETA, 0), 0.01)
    value = pmr.fidelity_susceptibility(ops[name][0], H, BETA, target_tol=0.002, **settings)
    check(value, exact.connected_integral(BETA / 2, 1), 0.002)


def test_an_integral_warns_if_steering_hides_its_late_times():
    """In this Mott state an added boson lowers the energy, so late times rule the integral."""
    b = [pmr.local(qt.destroy(4), i) for i in range(4)]
    n, x = [a.dag() * a for a in b], b[0] + b[0].dag()
    H = sum(20 * k * (k - 1) - 42 * k for k in n)
    H -= plus_hc(sum(b[i - 1].dag() * b[i] for i in range(4)))
    settings = {"sector": [(sum(n), 4)], "method": "worldline", "target_tol": 1e100, **RUN}
    with pytest.warns(pmr.ConvergenceWarning, match="too seldom to know their mean"):
        pmr.thermal_susceptibility(x, x, H, 1.0, **settings)


@pytest.mark.parametrize("model", [fermions, bosons])
def test_a_green_function_leaves_the_sector(model):
    H, ops = model(Lazy())
    taus, sector = np.linspace(0, BETA, 4), [(ops["number"], 2)]
    value = pmr.thermal_correlation(
        *ops["green"], H, BETA, taus, sector=sector, target_tol=0.01, **RUN
    )
    check(value, [Exact(model, "green", 2).correlation(tau) for tau in taus], 0.01)


@pytest.mark.parametrize("other", [32, 35])
def test_green_function_of_a_free_chain(other):
    size, beta, mu = 64, 4.0, 0.4
    c = [Lazy().c(i) for i in range(size)]
    H = -plus_hc(sum(c[i].dag() * c[i + 1] for i in range(size - 1))) - mu * sum(
        x.dag() * x for x in c
    )
    k, taus = np.pi * np.arange(1, size + 1) / (size + 1), np.linspace(0, beta, 9)
    energies, overlap = (
        -2 * np.cos(k) - mu,
        2 / (size + 1) * np.sin(33 * k) * np.sin((other + 1) * k),
    )
    exact = np.exp(-np.outer(taus, energies)) @ (overlap / (1 + np.exp(-beta * energies)))
    check(
        pmr.thermal_correlation(c[32], c[other].dag(), H, beta, taus, target_tol=0.006, **RUN),
        exact,
        0.006,
    )


def test_the_walk_sampler_refuses_a_response():
    with pytest.raises(ValueError, match="imaginary times"):
        pmr.thermal_susceptibility(X, X, Z, 1, method="walk")
