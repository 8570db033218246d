"""The models that the benchmarks share."""

import importlib
import itertools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
import qutip as qt

import pmrqmc_plugin as pmr

FIELD = 0.1
RANDOM_SITES = 40


def bonds(width: int, height: int, periodic: bool) -> list[tuple[int, int]]:
    index, found = np.arange(width * height).reshape(width, height), set()
    for rows in (index, index.T):
        ends = np.roll(rows, -1, axis=0) if periodic else rows[1:]
        found.update(zip(rows.ravel().tolist(), ends.ravel().tolist(), strict=False))
    return sorted({(min(bond), max(bond)) for bond in found if bond[0] != bond[1]})


def exchange(spin: float, width: int, height: int, periodic: bool) -> pmr.Operator:
    """Return Σ Sᵢ·Sⱼ."""
    matrices = qt.jmat(spin)
    S = [[pmr.local(m, i) for m in matrices] for i in range(width * height)]
    return sum(S[i][a] * S[j][a] for i, j in bonds(width, height, periodic) for a in range(3))


def total(matrix: qt.Qobj, sites: int) -> pmr.Operator:
    return sum(pmr.local(matrix, i) for i in range(sites))


def ferromagnet(spin: float, size: int) -> pmr.Operator:
    """The model of arXiv:2503.08039, on an open square lattice."""
    return FIELD * total(qt.jmat(spin, "z"), size * size) - exchange(spin, size, size, False)


def j_q(size: int, j: float = 0.045, factors: int = 2) -> pmr.Operator:
    """−J Σ P − Σ P P …, with singlet projectors P on parallel bonds of a periodic square."""
    S = [[pmr.local(m, i) for m in qt.jmat(0.5)] for i in range(size * size)]
    index = np.arange(size * size).reshape(size, size)

    def singlet(rows: np.ndarray, x: int, y: int) -> pmr.Operator:
        one, other = rows[x, y % size], rows[(x + 1) % size, y % size]
        return 0.25 - sum(a * b for a, b in zip(S[one], S[other], strict=True))

    return -sum(
        j * singlet(rows, x, y) + math.prod(singlet(rows, x, y + k) for k in range(factors))
        for rows in (index, index.T)
        for x, y in np.ndindex(size, size)
    )


def _openfermion() -> ModuleType:
    """Its import takes 0.1 GB, which should not count against the models that do without it."""
    return importlib.import_module("openfermion")


def boson_number(sites: int) -> pmr.Operator:
    return sum(pmr.Operator(_openfermion().BosonOperator(f"{i}^ {i}")) for i in range(sites))


def bose_hubbard(size: int) -> pmr.Operator:
    """t = 1, U = 16 and μ = 6, near the tip of the first Mott lobe."""
    return pmr.Operator(_openfermion().bose_hubbard(size, size, 1, 16, 6))


def transverse_ising(size: int, field: float) -> pmr.Operator:
    z = [pmr.local(qt.sigmaz(), i) for i in range(size * size)]
    coupling = sum(z[i] * z[j] for i, j in bonds(size, size, True))
    return -coupling - field * total(qt.sigmax(), size * size)


def rydberg(size: int, radius: float = 1.2, detuning: float = 1.1) -> pmr.Operator:
    """An open square array with a Rabi frequency of 1, and (radius / r)⁶ between all pairs."""
    places = list(itertools.product(range(size), repeat=2))
    atoms = [(place, pmr.local(qt.num(2), i)) for i, place in enumerate(places)]
    pairs = itertools.combinations(atoms, 2)
    repulsion = sum((radius / math.dist(a, b)) ** 6 * (m * n) for (a, m), (b, n) in pairs)
    return repulsion + total(qt.sigmax() / 2 - detuning * qt.num(2), size * size)


def holstein(size: int) -> tuple[pmr.Operator, pmr.Operator]:
    """Return H and the number of fermions, on an open chain with t = g = ω = 1."""
    c, b = (
        [pmr.Operator(kind(f"{i}")) for i in range(size)]
        for kind in (_openfermion().FermionOperator, _openfermion().BosonOperator)
    )
    hop, n = sum(c[i].dag() * c[i + 1] for i in range(size - 1)), [x.dag() * x for x in c]
    phonons = sum(y.dag() * y + (x - 0.5) * (y + y.dag()) for x, y in zip(n, b, strict=True))
    return phonons - hop - hop.dag(), sum(n)


def spin_boson(modes: int) -> pmr.Operator:
    """A qubit in an Ohmic bath of evenly spaced modes, up to ten times its own splitting."""
    b = [pmr.Operator(_openfermion().BosonOperator(f"{k}")) for k in range(modes)]
    omega, z = 10 * (np.arange(modes) + 0.5) / modes, pmr.local(qt.sigmaz(), 0)
    g = np.sqrt(0.1 * omega * 10 / modes)
    bath = sum(w * x.dag() * x + y * z * (x + x.dag()) for w, y, x in zip(omega, g, b, strict=True))
    return 0.5 * pmr.local(qt.sigmax(), 0) + bath


def random_hamiltonian(spin: float, k: int, terms: int, rng: np.random.Generator) -> pmr.Operator:
    """Products of Sx, Sy or Sz on k of 40 sites, with coefficients uniform in [−1, 1]."""
    components = qt.jmat(spin)

    def string() -> pmr.Operator:
        sites = rng.choice(RANDOM_SITES, k, replace=False).tolist()
        return math.prod(pmr.local(components[rng.integers(3)], site) for site in sites)

    return sum(rng.uniform(-1, 1) * string() for _ in range(terms))


class Workload(NamedTuple):
    build: Callable[[], pmr.Operator]
    beta: float
    cutoff: int | None = None


WORKLOADS = {
    "heis1_L4": Workload(lambda: ferromagnet(1, 4), 1),
    "heis1_L10": Workload(lambda: ferromagnet(1, 10), 1),
    "heis32_L10": Workload(lambda: ferromagnet(1.5, 10), 0.75),
    "afm_half_L16": Workload(lambda: exchange(0.5, 16, 16, True), 8),
    "haldane_L64": Workload(lambda: exchange(1, 64, 1, True), 16),
    "bose_L8": Workload(lambda: bose_hubbard(8), 4, cutoff=5),
    "tfim_L12": Workload(lambda: transverse_ising(12, 3), 2),
    "random3": Workload(lambda: random_hamiltonian(1, 3, 20, np.random.default_rng(1)), 1),
}
