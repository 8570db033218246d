"""Small random models of every species, and dense answers that share no code with the package.

A model is a function of a site builder, so it can be built twice: with `Lazy` for the package, and
with `Dense` for the oracle.
"""

import functools
import math
import operator
from typing import NamedTuple

import numpy as np
import openfermion as of
import qutip as qt

from pmrqmc_adapters import Operator, local, to_terms
from pmrqmc_core.form.merge import to_form

MAX_STATES = 700
UNCUT_LEVELS = 28
MIN_SIGN = 0.5


class Lazy:
    """Site operators of the package: fermion ``c(i)``, boson ``b(i)``, spin ``s(i, matrix)``."""

    def c(self, i):
        return Operator(of.FermionOperator(((i, 0),)))

    def b(self, i):
        return Operator(of.BosonOperator(((i, 0),)))

    def s(self, i, matrix):
        return local(matrix, i)


class Dense:
    """The same operators as full matrices, on fermions, then bosons, then spins of given dims."""

    def __init__(self, fermions=0, bosons=0, levels=0, spins=()):
        self.fermions, self.bosons, self.levels = fermions, bosons, levels
        self.dims = [2] * fermions + [levels] * bosons + list(spins)

    def _embed(self, position, matrix, string=0):
        factors = [qt.sigmaz() if k < string else qt.qeye(d) for k, d in enumerate(self.dims)]
        factors[position] = matrix
        return qt.tensor([factor.to("csr") for factor in factors])

    def c(self, i):
        return self._embed(i, qt.destroy(2), string=i)

    def b(self, i):
        return self._embed(self.fermions + i, qt.destroy(self.levels))

    def s(self, i, matrix):
        return self._embed(self.fermions + self.bosons + i, matrix)


class Model(NamedTuple):
    """``thermal_expect(ops, H, beta, **settings)`` should give ``exact``."""

    H: object
    ops: list
    beta: float
    exact: list
    settings: dict


def plus_hc(op):
    return op + op.dag()


def product(factors):
    return functools.reduce(operator.mul, factors)


def grid(width, height=1, periodic=False):
    """Return the bonds (i, j), with i < j, of a square lattice."""
    index = np.arange(width * height).reshape(width, height)
    bonds = set()
    for lines in (index, index.T):
        ends = np.roll(lines, -1, axis=0) if periodic else lines[1:]
        bonds.update(zip(lines.ravel().tolist(), ends.ravel().tolist(), strict=False))
    return sorted({(min(bond), max(bond)) for bond in bonds if bond[0] != bond[1]})


def heisenberg(sites, spin, bonds, coupling=1.0):
    matrices = qt.jmat(spin)
    return coupling * sum(sites.s(i, m) * sites.s(j, m) for i, j in bonds for m in matrices)


def forms(*ops, cutoff=None):
    """Return the PMR forms of some operators on their common space."""
    return [to_form(terms) for terms in to_terms([Operator(op) for op in ops], cutoff)[0]]


def exact_expect(ops, H, beta, keep=None):
    """Return Tr(op exp(-beta H)) / Z for each Qobj, over the basis states in the mask ``keep``."""
    kept = np.arange(H.shape[0]) if keep is None else np.flatnonzero(keep)
    block = np.ix_(kept, kept)
    energies, vectors = np.linalg.eigh(H.full()[block])
    populations = np.exp(-beta * (energies - energies.min()))
    rho = (vectors * populations) @ vectors.conj().T / populations.sum()
    return [complex(np.einsum("ij,ji->", op.full()[block], rho)) for op in ops]


def assert_agrees(value, exact, max_stderr, sigmas=4.0):
    """Assert that a sampled value is right, with an error bar small enough to show it."""
    assert value.stderr <= max_stderr, f"stderr {value.stderr:.3g} is above {max_stderr:.3g}"
    deviation = abs(complex(value) - exact)
    assert deviation <= sigmas * value.stderr + 1e-9 * (1 + abs(exact)), (
        f"{complex(value):.6g} ± {value.stderr:.2g} is {deviation:.2g} from the exact {exact:.6g}"
    )


def random_model(seed):
    """Return a model of mixed species with complex, sparse terms on one to four sites."""
    lazy, dense, beta, settings = random_operators(seed)
    return Model(lazy[0], lazy[1], beta, exact_expect(dense[1], dense[0], beta), settings)


def random_operators(seed, uncut_levels=UNCUT_LEVELS):
    """Return (H, ops) for the package, (H, ops) as matrices, beta, and the settings."""
    rng = np.random.default_rng([seed, 0])
    fermions, bosons, cutoff, spins = _random_species(rng)
    dense = Dense(fermions, bosons, cutoff or uncut_levels, spins)
    built = [
        _Builder(sites, np.random.default_rng([seed, 1]), fermions, bosons, cutoff, spins).model()
        for sites in (Lazy(), dense)
    ]
    return (
        *built,
        _coldest_beta(built[1][0], rng.uniform(2, 3)),
        {"cutoff": cutoff} if cutoff else {},
    )


def _coldest_beta(H, beta):
    """Lower beta until the average sign is workable; a sign well below 1 tests the phases."""
    matrix = H.full()
    unsigned = np.where(np.eye(len(matrix)), matrix.real, -np.abs(matrix))
    true, sampled = np.linalg.eigvalsh(matrix), np.linalg.eigvalsh(unsigned)
    while beta > 0.7 and np.exp(-beta * true).sum() < MIN_SIGN * np.exp(-beta * sampled).sum():
        beta *= 0.85
    return round(float(beta), 2)


def _random_species(rng):
    while True:
        fermions, bosons = int(rng.choice([0, 0, 2, 3, 4])), int(rng.choice([0, 0, 1, 1, 2]))
        cutoff = int(rng.integers(2, 6)) if bosons > 1 or (bosons and rng.random() < 0.3) else None
        spins = [int(d) for d in rng.choice([2, 2, 3, 3, 4, 5, 6], rng.integers(5))]
        states = 2**fermions * (cutoff or UNCUT_LEVELS) ** bosons * math.prod(spins)
        if fermions + bosons + len(spins) >= 2 and states <= MAX_STATES:
            return fermions, bosons, cutoff, spins


class _Builder:
    """Draws the same random numbers whichever site builder it is given."""

    def __init__(self, sites, rng, fermions, bosons, cutoff, spins):
        self.sites, self.rng, self.spins = sites, rng, spins
        counts = {"c": fermions, "b": bosons, "s": len(spins)}
        self.places = [(kind, i) for kind, count in counts.items() for i in range(count)]
        # Without repulsion, only linear couplings are sure to leave an uncut mode confined.
        self.repulsion = float(rng.choice([0, 0.25]))
        self.linear = not self.repulsion and not cutoff

    def model(self):
        H = sum(self.onsite(*place) for place in self.places)
        H = H + self.rng.uniform(-0.6, 0.6) * self.term(2, diagonal=True, in_h=True)
        terms = [
            self.term(self.rng.integers(1, 5), in_h=True) for _ in range(self.rng.integers(3, 7))
        ]
        for term in terms:
            H = H + plus_hc(self.rng.uniform(0.4, 1) * self.phase() * term)
        ops = [
            H,
            self.term(self.rng.integers(1, 3), diagonal=True),
            terms[0],
            plus_hc(terms[1]),
            terms[1] * terms[2].dag(),
            self.term(self.rng.integers(1, 4)),
            plus_hc(self.term(self.rng.integers(1, 3))) + 0.5 * self.term(1, diagonal=True) + 0.25,
        ]
        return H, ops

    def phase(self):
        angles = [0, math.pi, self.rng.uniform(0, 2 * math.pi), self.rng.uniform(0, 2 * math.pi)]
        return complex(np.exp(1j * self.rng.choice(angles)))

    def onsite(self, kind, i):
        if kind != "b":
            return self.rng.uniform(0.1, 0.8) * self.rng.choice([-1, 1]) * self.diagonal(kind, i)
        b = self.sites.b(i)
        return self.rng.uniform(1.4, 2) * b.dag() * b + self.repulsion * b.dag() * b.dag() * b * b

    def term(self, size, diagonal=False, in_h=False):
        """Return a product on distinct sites, in random order; its first factor sets its kind."""
        chosen = self.rng.permutation(len(self.places))[:size]
        factors = []
        for k, (kind, i) in enumerate(self.places[c] for c in chosen):
            if kind == "b" and in_h and self.linear:
                b = self.sites.b(i)
                factors.append(0.3 * plus_hc(b) if diagonal else 0.6 * b)
            elif diagonal or (k and self.rng.random() < 0.3):
                factors.append(self.diagonal(kind, i))
            else:
                factors.append(self.shifting(kind, i))
        return product(factors)

    def diagonal(self, kind, i):
        if kind == "s":
            return self.sites.s(i, qt.Qobj(np.diag(self.rng.uniform(-1, 1, self.spins[i]))))
        lower = getattr(self.sites, kind)(i)
        return (0.5 if kind == "b" else 1) * lower.dag() * lower

    def shifting(self, kind, i):
        if kind == "s":
            return self.sites.s(i, self.matrix(self.spins[i]))
        lower = getattr(self.sites, kind)(i)
        options = [lower, lower.dag(), plus_hc(lower)]
        if kind == "b":
            options = [0.6 * option for option in options] + [0.25 * lower * lower]
        return options[self.rng.integers(len(options))]

    def matrix(self, dim):
        spin = (dim - 1) / 2
        if self.rng.random() < 0.5:
            return qt.jmat(spin, str(self.rng.choice(list("xy+-")))) / spin**0.75 / 1.5
        entries = self.rng.uniform(0.4, 1, (dim, dim)) * np.exp(7j * self.rng.random((dim, dim)))
        kept = self.rng.random((dim, dim)) < 1 / dim
        kept[tuple(self.rng.permutation(dim)[:2])] = True
        return qt.Qobj(entries * kept)
