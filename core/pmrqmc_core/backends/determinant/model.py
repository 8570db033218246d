"""A Hamiltonian as a quadratic part and interactions between densities.

H = constant + Σ hₐᵦ cₐ†cᵦ + ½ Σ (Δₐᵦ cₐ†cᵦ† + h.c.) + Σ V (nₐ − ½)(nᵦ − ½)

Harmonic modes add ½ P·T P + ½ X·K X + Σ Xₘ Oₘ, where each Oₘ is a number plus hops or densities.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pmrqmc_core.backends.determinant.polynomials import (
    Polynomial,
    boson_mode,
    linear_weights,
    parts,
)
from pmrqmc_core.backends.protocol import UnableError
from pmrqmc_core.compiled.jit import Complexes, Longs, Reals

_MOST_CHARGE = 16
"""Of a mode, in units of the smallest step of a charge. A projection takes so many more angles."""


class Charges(NamedTuple):
    """A sector in which Σₐ units[k, a] · nₐ = targets[k], with integer units."""

    units: Reals
    targets: Reals


class Phonons(NamedTuple):
    mobility: Reals
    stiffness: Reals
    """T and K."""
    forces: Reals
    """The number in each Oₘ."""
    entries: Longs
    values: Complexes
    """Rows m, a and b, with the coefficient of cₐ†cᵦ in Oₘ."""


@dataclass(frozen=True)
class Model:
    constant: float
    hopping: Any
    pairing: Any
    """h and Δ, as sparse matrices."""
    pairs: Longs
    couplings: Reals
    """The two modes of each interaction, and its V."""
    charges: Charges
    potentials: Reals
    """For each charge, the chemical potential μ that h leaves out. In a sector it is a constant."""
    phonons: Phonons | None = None

    @property
    def modes(self) -> int:
        return int(self.hopping.shape[0])

    def shaken(self) -> Any:
        """Return h at displacements so irregular that it has only the symmetries of all of them."""
        if not self.phonons:
            return self.hopping
        (m, a, b), values = self.phonons.entries, self.phonons.values
        displacements = np.random.default_rng(0).uniform(0.1, 0.2, len(self.phonons.forces))
        return self.hopping + sparse.csr_array(
            (displacements[m] * values, (a, b)), self.hopping.shape
        )

    def components(self) -> Longs:
        """Label the sets of modes between which no fermion can hop."""
        links = abs(self.shaken()) + abs(self.pairing)
        return np.asarray(csgraph.connected_components(links, directed=False)[1], np.int64)


def make_model(
    h: Polynomial, modes: int, bosons: int = 0, sector: Sequence[tuple[Polynomial, float]] = ()
) -> Model:
    """Raise `UnableError` for any other kind of H or of sector."""
    constant, pairs, couplings = h.get((), 0j).real, [], []
    phonons = (
        _phonons({word: x for word, x in h.items() if parts(word)[0]}, bosons) if bosons else None
    )
    hops: list[tuple[int, int, complex]] = []
    created: list[tuple[int, int, complex]] = []
    for word, value in h.items():
        sites, kind = [x // 2 for x in word], [x % 2 for x in word]
        if word and word[0] < 0:
            continue
        if kind == [1, 0]:
            hops.append((sites[0], sites[1], value))
        elif kind == [0, 1]:
            hops.append((sites[1], sites[0], -value))
        elif kind == [1, 1]:
            created += [(sites[0], sites[1], value), (sites[1], sites[0], -value)]
        elif kind == [1, 0, 1, 0] and sites[::2] == sites[1::2]:
            pairs.append(sites[::2])
            couplings.append(value.real)
            hops += [(site, site, value / 2) for site in sites[::2]]
            constant -= value.real / 4
        elif kind not in ([], [0, 0]):
            raise UnableError(
                'method="determinant" needs an H whose terms are quadratic or products of two '
                f"densities, and one on the modes {sorted(set(sites))[:6]} is neither. Leave "
                "method out."
            )
    matrices = _matrix(hops, modes), _matrix(created, modes)
    interactions = np.array(pairs, np.int64).reshape(-1, 2), np.array(couplings)
    model = Model(constant, *matrices, *interactions, _charges(sector, modes), np.zeros(0), phonons)
    return _in_sector(model) if sector else model


def _phonons(terms: Polynomial, count: int) -> Phonons:
    (stiffness, mobility), forces = np.zeros((2, count, count)), np.zeros(count)
    entries, values = [], []
    for word, value in terms.items():
        own, rest = parts(word)
        modes, momenta, kind = (
            list(map(boson_mode, own)),
            [x % 2 for x in own],
            [x % 2 for x in rest],
        )
        if momenta == [0] and not rest:
            forces[modes[0]] += value.real
        elif momenta == [0] and kind in ([1, 0], [0, 1]):
            a, b = (x // 2 for x in (rest if kind[0] else rest[::-1]))
            entries.append((modes[0], a, b))
            values.append(value if kind[0] else -value)
        elif momenta in ([0, 0], [1, 1]) and not rest:
            np.add.at(mobility if momenta[0] else stiffness, (modes, modes[::-1]), value.real)
        else:
            raise UnableError(
                'method="determinant" takes only harmonic boson modes, whose b + b† couples to '
                "densities or hops. Leave method out."
            )
    if min(np.linalg.eigvalsh(x)[0] - 1e-12 * np.abs(x).max() for x in (stiffness, mobility)) <= 0:
        raise UnableError(
            "a boson mode has no positive frequency, so H is unbounded below and has no thermal "
            "state. Give each mode one."
        )
    rows = np.array(entries, np.int64).reshape(-1, 3).T
    return Phonons(mobility, stiffness, forces, rows, np.array(values, np.complex128))


def _matrix(entries: list[tuple[int, int, complex]], modes: int) -> Any:
    """Drop what cancels, as a chemical potential does at half filling."""
    rows, columns, values = (np.array(x) for x in zip(*entries, (0, 0, 0j), strict=True))
    sums, moduli = (
        sparse.csr_array((x, (rows, columns)), (modes, modes)) for x in (values, np.abs(values))
    )
    sums.data[np.abs(sums.data) <= 1e-14 * moduli.data] = 0
    sums.eliminate_zeros()
    return sums


def _charges(sector: Sequence[tuple[Polynomial, float]], modes: int) -> Charges:
    units, targets = np.zeros((len(sector), modes)), np.zeros(len(sector))
    for k, (charge, value) in enumerate(sector):
        weights = linear_weights(charge)
        if weights:
            least = min(map(abs, weights.values()))
            ratios = (Fraction(w / least).limit_denominator(_MOST_CHARGE) for w in weights.values())
            step = least / math.lcm(*(ratio.denominator for ratio in ratios))
            units[k, list(weights)] = np.array(list(weights.values())) / step
            targets[k] = (value - charge.get((), 0j).real) / step
        whole = np.append(units[k], targets[k])
        if not weights or np.abs(whole - np.rint(whole)).max() > 1e-9:
            raise UnableError(
                f'method="determinant" fixes only numbers of particles, and sector[{k}] is no sum '
                "of occupations with a value that it can have. Leave method out."
            )
    return Charges(np.rint(units), np.rint(targets))


def _in_sector(model: Model) -> Model:
    """Take the chemical potentials out of h, so that they cannot hide a symmetry."""
    (units, targets), hops = model.charges, model.shaken().tocoo()
    if model.pairing.nnz or np.any(units[:, hops.row] != units[:, hops.col]):
        raise UnableError(
            'method="determinant" needs a sector that H conserves, and an H with no pairing. '
            "Leave method out."
        )
    levels = model.hopping.diagonal().real
    potentials = -np.linalg.lstsq(units.T, levels)[0]
    shift = np.where(np.isclose(-potentials @ units, levels, 1e-14, 0), -levels, potentials @ units)
    hopping = model.hopping + sparse.diags_array(shift)
    constant = model.constant - potentials @ targets
    return replace(model, hopping=hopping.tocsr(), constant=constant, potentials=potentials)
