"""Candidate bases that join *twins*: sites that couple to all others only through their sum.

The rungs of a fully frustrated ladder are twins. In the basis of their total spin, the frustration
is diagonal (Honecker et al., arXiv:1511.01501).
"""

import functools
import itertools
import math
from collections import defaultdict
from typing import Any

import numpy as np

from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.backends.pmr.bases.couplings import Place, Tensor, to_matrices
from pmrqmc_core.backends.pmr.bases.frames import (
    SAME,
    SiteFrames,
    generic_weights,
    joint_eigenbasis,
)
from pmrqmc_core.backends.pmr.bases.turning import Axes, basis_along
from pmrqmc_core.compiled.jit import Reals

_MOST_SITES, _MOST_STATES = 4, 32
"""The largest joined site. Tables grow as states⁴; a lower limit cures fewer sign problems."""


def joined_basis(frames: SiteFrames, axes: Axes) -> Basis:
    """Join all twins, with their total along ``axes``, and turn the other sites along those."""
    groups = _twins(frames)
    if not groups:
        return Basis()
    joined = {site for group in groups for site in group}
    others = {site: axis for site, axis in axes.items() if site not in joined}
    unitaries = dict(basis_along(frames, others).unitaries)
    made: dict[object, Tensor] = {}
    for group in groups:
        frame, axis, inner = frames.of[group[0]], axes[group[0]], _inner_terms(frames, group)
        key = (id(frame), id(axis), len(group), *((k, id(t)) for k, t in inner))
        if key not in made:
            made[key] = _total_basis(frame.span, axis, len(group), inner)
        unitaries[group] = made[key]
    return Basis(unitaries)


def _twins(frames: SiteFrames) -> list[tuple[int, ...]]:
    """Twins have the same neighbours, with or without each other. Some site must stay outside."""
    alike: defaultdict[object, list[int]] = defaultdict(list)
    for site, frame in frames.of.items():
        near = frozenset(other for place in frames.places[site] for other in place.sites)
        alike[frame.dim, True, near].append(site)
        alike[frame.dim, False, near - {site}].append(site)
    groups, taken = [], set[int]()
    for sites in alike.values():
        for group in _equally_coupled(frames, sites) if 1 < len(sites) <= 2 * _MOST_SITES else ():
            states = frames.of[group[0]].dim ** len(group)
            small = len(group) <= _MOST_SITES and states <= _MOST_STATES
            if small and not taken.intersection(group) and _outer_terms(frames, group[0], group):
                groups.append(group)
                taken.update(group)
    return groups


def _equally_coupled(frames: SiteFrames, sites: list[int]) -> list[tuple[int, ...]]:
    whole = tuple(sites)
    if all(_are_twins(frames, sites[0], site, whole) for site in sites[1:]):
        return [whole]
    groups: list[list[int]] = []
    for site in sites:
        for group in groups:
            if _are_twins(frames, group[0], site, (group[0], site)):
                group.append(site)
                break
        else:
            groups.append([site])
    return [tuple(group) for group in groups if len(group) > 1]


def _are_twins(frames: SiteFrames, one: int, other: int, group: tuple[int, ...]) -> bool:
    a, b = (_outer_terms(frames, site, group) for site in (one, other))
    return a.keys() == b.keys() and all(
        np.abs(a[key] - b[key]).max() <= SAME * np.abs(a[key]).max() for key in a
    )


def _outer_terms(frames: SiteFrames, site: int, group: tuple[int, ...]) -> dict[Place, Tensor]:
    """Return a site's couplings to the outside, by the rest of their place, with its axis first."""
    return {
        place._replace(sites=tuple(s for s in place.sites if s != site)): np.moveaxis(
            frames.couplings.tensors[place], place.sites.index(site), 0
        )
        for place in frames.places[site]
        if place.ladders or not set(place.sites) <= set(group)
    }


def _inner_terms(
    frames: SiteFrames, group: tuple[int, ...]
) -> list[tuple[tuple[int, int], Tensor]]:
    tensors, pairs = frames.couplings.tensors, itertools.combinations(range(len(group)), 2)
    places = {(i, j): Place((group[i], group[j])) for i, j in pairs}
    return [(pair, tensors[place]) for pair, place in places.items() if place in tensors]


def _total_basis(
    span: Reals, axis: Reals, size: int, inner: list[tuple[tuple[int, int], Tensor]]
) -> Tensor:
    """Return multiplets of the total, the largest first, each from its highest state down."""
    dim = math.isqrt(len(axis))

    def on(k: int, coordinates: Reals) -> Tensor:
        factors: list[Any] = [np.eye(dim)] * size
        factors[k] = to_matrices(coordinates)
        return np.asarray(functools.reduce(np.kron, factors), np.complex128)

    def scalar(i: int, j: int) -> Tensor:
        return np.asarray(sum(on(i, x) @ on(j, x) for x in span))

    pairs = list(itertools.combinations(range(size), 2))
    casimir = np.asarray(sum(scalar(*pair) for pair in pairs))
    # The couplings inside the group tell equal multiplets apart, or else any other scalar does.
    inside = sum(np.trace(span @ tensor.real @ span.T) * scalar(*pair) for pair, tensor in inner)
    weights = generic_weights(len(pairs))
    other = sum(w * scalar(*pair) for w, pair in zip(weights, pairs, strict=True))
    total = np.asarray(sum(on(k, axis) for k in range(size)))
    return joint_eigenbasis([-casimir, inside + 0 * casimir, other + 0 * casimir, -total])
