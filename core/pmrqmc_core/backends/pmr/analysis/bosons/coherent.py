"""The energy of H in coherent states of large amplitude.

In a coherent state α of the uncut modes, times any state of the finite sites, ⟨H⟩ is the polynomial
that has α in place of b in normal order. If it does not rise to +∞ along some ray of α, then
infinitely many nearly orthogonal states have bounded energy, and Tr exp(−βH) diverges at every β.
A *cluster* is a set of finite sites that these terms couple. A *pinned* site is held in one state.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.form.form import Form, Ladder, Permutation, Shifts, Term
from pmrqmc_core.form.states import (
    all_states,
    connected_sites,
    evaluate,
    pattern,
    shifted_states,
    string_blocks,
)

ZERO = 1e-12
"""A sum below this share of its parts is 0. More misses weak terms; less mistakes rounding."""
_MAX_CLUSTER = 128
"""The most states of a cluster that is diagonalised. More are slow; fewer miss instabilities."""
_TIE_BREAK = 1e-7
"""The weight of each lower power of t. Less drowns in rounding; more perturbs the lowest state."""

Matrix = NDArray[np.complex128]
Ray = Mapping[int, complex]
Trend = Literal["rises", "flat", "falls"]


class ModeTerm(NamedTuple):
    """Ladders, times a matrix on one cluster of finite sites. Cluster −1 has no sites."""

    ladders: tuple[Ladder, ...]
    degree: int
    cluster: int
    matrix: Matrix
    norm: float
    diagonal: bool
    alone: bool
    """It is the only term of its permutation."""


def mode_terms(
    h: Form, pinned: Mapping[int, int], fill: Sequence[int]
) -> tuple[list[ModeTerm], bool]:
    """Return the terms of degree ≥ 2 in the modes that are not pinned to a level.

    Lower degrees cannot confine. A cluster too large for a matrix is pinned to ``fill``, and the
    second result says whether that happened.
    """
    raw = []
    for part in (Permutation((), h.diagonal), *h.permutations):
        for term in part.terms:
            if sum([r + k for site, r, k in term.ladders if site not in pinned]) >= 2:
                blocks = term.blocks + string_blocks(part.string)
                free = [site for block in blocks for site in block.sites if site not in pinned]
                raw.append((part, Term(blocks, term.ladders), free))
    levels, clusters, cluster_of = dict(pinned), {-1: list[int]()}, dict[int, int]()
    for k, sites in enumerate(connected_sites([own for *_, own in raw if own], len(h.dims))):
        if math.prod(h.dims[site] for site in sites) > _MAX_CLUSTER:
            levels |= {site: fill[site] for site in sites}
        else:
            clusters[k] = sites
            cluster_of |= dict.fromkeys(sites, k)
    known: dict[object, tuple[Matrix, float]] = {}
    found = []
    for part, term, sites in raw:
        if levels and any(site in levels for site, _ in part.shifts):
            continue
        cluster = cluster_of.get(sites[0], -1) if sites else -1
        ladders = tuple([ladder for ladder in term.ladders if ladder.site not in levels])
        rest = Term(term.blocks, tuple([x for x in term.ladders if x.site in levels]))
        places = {site: k for k, site in enumerate(clusters[cluster])}
        shifts = tuple([(site, shift) for site, shift in part.shifts if site in places])
        key = (
            pattern([rest], places),
            tuple([(places[site], shift) for site, shift in shifts]),
            tuple([(h.dims[site], levels.get(site)) for site in places]),
        )
        if key not in known:
            known[key] = _matrix(rest, shifts, clusters[cluster], levels, h.dims)
        degree = sum([r + k for _, r, k in ladders])
        if known[key][1]:
            alone = len(part.terms) == 1
            found.append(ModeTerm(ladders, degree, cluster, *known[key], not part.shifts, alone))
    return found, len(levels) > len(pinned)


def _matrix(
    term: Term, shifts: Shifts, sites: list[int], pinned: Mapping[int, int], dims: Sequence[int]
) -> tuple[Matrix, float]:
    shape = [dims[site] for site in sites]
    size, states = math.prod(shape), all_states(sites, shape)
    states |= {site: np.full(size, pinned[site]) for site in term.sites if site in pinned}
    moved, rows = shifted_states(states, shifts, dims), np.zeros(size, np.int64)
    for site in sites:
        rows = rows * dims[site] + moved[site]
    matrix = np.zeros((size, size), np.complex128)
    matrix[rows, np.arange(size)] = evaluate([term], states, size)[0]
    return matrix, float(np.abs(matrix).max())


def lowest_states(
    terms: Iterable[ModeTerm], ray: Ray, speeds: Mapping[int, int] | None = None
) -> tuple[dict[int, Matrix], list[tuple[float, float]]]:
    """Follow αᵢ = t^speedᵢ · rayᵢ, with each cluster in its lowest state as t → ∞.

    Return those states, and the coefficient of each power of t, from the highest down, with the sum
    of the moduli of its parts.
    """
    sums: defaultdict[int, dict[int, Matrix]] = defaultdict(dict)
    scales: defaultdict[int, float] = defaultdict(float)
    for term in terms:
        factor, power = 1 + 0j, 0
        for site, raised, lowered in term.ladders:
            alpha = ray.get(site, 0j)
            factor *= alpha.conjugate() ** raised * alpha**lowered
            power += (raised + lowered) * (speeds.get(site, 1) if speeds else 1)
        if factor:
            own = sums[term.cluster]
            own[power] = own.get(power, 0) + factor * term.matrix
            scales[power] += abs(factor) * term.norm
    powers = sorted(scales, reverse=True)
    weights = {power: _TIE_BREAK**rank / scales[power] for rank, power in enumerate(powers)}
    states, values = {}, dict.fromkeys(powers, 0.0)
    for cluster, own in sums.items():
        state = np.ones(1, np.complex128)
        if cluster >= 0:
            total = np.sum([weights[power] * matrix for power, matrix in own.items()], axis=0)
            state = states[cluster] = np.linalg.eigh(total)[1][:, 0]
        for power, matrix in own.items():
            values[power] += float(np.vdot(state, matrix @ state).real)
    return states, [(values[power], scales[power]) for power in powers]


def trend(terms: Iterable[ModeTerm], ray: Ray) -> Trend:
    """Return how the lowest energy ends along a ray. In case of doubt it rises."""
    states, coefficients = lowest_states(terms, ray)
    for rank, (value, scale) in enumerate(coefficients):
        if abs(value) > ZERO * scale:
            # Breaking ties mixes the states a little, which shows in the lower powers.
            doubt = 100 * _TIE_BREAK * scale if rank and states else 0
            return "falls" if value < -doubt else "rises"
    return "flat"
