"""Tr[e^(−(β − τ)H) a e^(−τH) b] for lists of operators a and b, and its integrals over τ.

The trace is taken where the longer of the two decays acts, so that low states dominate it as they
do an average. For τ > β/2 that exchanges a with b, and τ with β − τ.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.lanczos.kernels import Vectors
from pmrqmc_core.backends.lanczos.product import Product
from pmrqmc_core.backends.lanczos.restriction import Restriction
from pmrqmc_core.backends.lanczos.vectors import Team, inner
from pmrqmc_core.compiled.jit import Complexes, Reals

_POINTS, _RATIO, _SPAN = 10, 3.0, 6.0
"""Gauss points on each interval of τ, the ratio of its ends, and the largest exponent that the
first one spans. They integrate any decay to 10⁻¹¹; fewer or wider intervals lose digits."""
_MOST_EVEN = 200
"""Intervals for an integrand that grows. Past that many, its exponential overflows anyway."""
Evolution = Callable[[Restriction, Vectors], list[Vectors]]


class Half(NamedTuple):
    """The values are weights · Tr[e^(−(β − τ)H) outer e^(−τH) inner], summed over ``taus``."""

    outer: Sequence[Product]
    inner: Sequence[Product]
    taus: Reals
    weights: Reals
    exchanged: bool

    def steps(
        self, source: Restriction, parts: Sequence[Restriction]
    ) -> Iterator[tuple[Restriction, list[int]]]:
        """Yield the subspaces between the operators, each with the inner ones that lead there."""
        if not self.weights.size or not (self.exchanged or source.inside):
            return
        reached = [op.reached(source.subspace) for op in self.inner]
        for target in parts:
            columns = [j for j, labels in enumerate(reached) if target.subspace.label in labels]
            if columns and (target.inside or not self.exchanged):
                yield target, columns

    def in_order(self, values: Complexes) -> Complexes:
        """Turn values [..., outer, inner] into [..., a, b]."""
        return values.swapaxes(-1, -2) if self.exchanged else values


class TwoTimes(NamedTuple):
    a: Sequence[Product]
    b: Sequence[Product]
    kind: str
    taus: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.taus) or 1, len(self.a), len(self.b)

    def halves(self, beta: float, bound: float, lift: float) -> list[Half]:
        """No energy is larger than ``bound``, or more than ``lift`` under the sector's lowest."""
        if self.kind == "correlation":
            taus, units = np.array(self.taus), np.eye(len(self.taus))
            late = taus > beta / 2
            early_part, late_part = (
                (taus[~late], units[:, ~late]),
                (beta - taus[late], units[:, late]),
            )
        else:
            taus, weights = integration_rule(beta / 2, bound, lift)
            early_part = late_part = taus, weights[np.newaxis]
            if self.kind == "fidelity":
                early_part, late_part = (
                    (taus, (taus * weights)[np.newaxis]),
                    (taus[:0], weights[:0]),
                )
        return [Half(self.a, self.b, *early_part, False), Half(self.b, self.a, *late_part, True)]


def integration_rule(end: float, bound: float, lift: float) -> tuple[Reals, Reals]:
    """Return times and weights on 0 … end, which crowd towards 0, where fast decays live."""
    count = math.ceil(math.log(max(2 * bound * end / _SPAN, 1), _RATIO))
    even = np.linspace(0, end, 2 + min(int(lift * end / _SPAN), _MOST_EVEN))
    edges = np.union1d(even, end / _RATIO ** np.arange(count + 1))[:, np.newaxis]
    points, weights = np.polynomial.legendre.leggauss(_POINTS)
    widths = np.diff(edges, axis=0) / 2
    return (edges[:-1] + widths * (1 + points)).ravel(), (widths * weights).ravel()


def from_vectors(
    half: Half,
    source: Restriction,
    parts: Sequence[Restriction],
    ends: tuple[Sequence[Vectors], Vectors],
    evolve: Evolution,
    team: Team,
) -> Complexes:
    """Return ⟨bra|outer f(H) inner|ket⟩ as [lane, value, a, b], with one bra for each f."""
    bras, ket = ends
    found = np.zeros((ket.shape[1], len(bras), len(half.outer), len(half.inner)), np.complex128)
    for target, columns in half.steps(source, parts):
        back = [source.subspace.label in op.reached(target.subspace) for op in half.outer]
        for j in columns if any(back) else ():
            size = half.inner[j].bound
            start = target.confined(
                half.inner[j].times(ket, target.subspace, source.subspace, team)
            )
            start = np.asarray(start, np.result_type(start, target.h.kind))
            start /= size
            for k, middle in enumerate(evolve(target, start)):
                for i in np.flatnonzero(back).tolist():
                    end = half.outer[i].times(middle, source.subspace, target.subspace, team)
                    found[:, k, i, j] += size * inner(bras[k], end)
    return half.in_order(np.einsum("vk,lkij->lvij", half.weights, found))


def from_levels(
    halves: dict[float, Half],
    source: Restriction,
    kept: int,
    parts: Sequence[Restriction],
    team: Team,
) -> Complexes:
    """Return the sum over the lowest ``kept`` levels of a source, as [β, value, a, b].

    ``halves`` has the same half at each β. All subspaces in between must have been diagonalised.
    """
    half = max(halves.values(), key=lambda each: each.weights.size)
    shape = max(len(x.weights) for x in halves.values()), len(half.outer), len(half.inner)
    found, states = np.zeros((len(halves), *shape), np.complex128), source.eigenvectors[:, :kept]
    for target, columns in half.steps(source, parts):
        assert source.energies is not None
        assert target.energies is not None
        there, here, others = target.subspace, source.subspace, target.eigenvectors
        rows = [i for i, op in enumerate(half.outer) if here.label in op.reached(there)]
        if not rows:
            continue
        outer = [states.conj().T @ half.outer[i].times(others, here, there, team) for i in rows]
        turned = [half.inner[j].times(states, there, here, team).T @ others.conj() for j in columns]
        outers, inners = (np.reshape(x, (len(x), -1)) for x in (outer, turned))
        for (beta, own), values in zip(halves.items(), found, strict=True):
            long = np.exp(-np.outer(source.energies[:kept], beta - own.taus))
            short = np.exp(-np.outer(own.taus, target.energies))
            for weights, value in zip(own.weights, values, strict=False):
                if (used := weights != 0).any():
                    factors = (long[:, used] * weights[used]) @ short[used]
                    value[np.ix_(rows, columns)] += outers * factors.ravel() @ inners.T
    return half.in_order(found)
