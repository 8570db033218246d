"""A region of the user's sites in the sampled basis, and the entries of its reduced state."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.compiled.jit import Complexes
from pmrqmc_core.form.form import Block, Form, Permutation, Term

_SPARE_WIDTH = 3.0
"""Added to √levels + |α|, for the levels of a displaced mode, so that its tail fits too."""


class Cover(NamedTuple):
    """The sampled sites that hold a region."""

    sites: list[int]
    groups: list[tuple[int, ...]]
    """The user's sites that each of them consists of."""


def cover_of(region: Sequence[int], groups: list[tuple[int, ...]]) -> Cover:
    """``groups`` has the user's sites in each sampled one."""
    wanted = set(region)
    sites = [k for k, group in enumerate(groups) if not wanted.isdisjoint(group)]
    return Cover(sites, [groups[k] for k in sites])


def entries(dims: tuple[int, ...], sites: Sequence[int], fermions: int) -> list[Form]:
    """Return |b⟩⟨a| for each a ≤ b, in the order of ``np.triu_indices``. Its average is ρ[a, b].

    The first sites of the model are ``fermions``. Each one that is shifted has a string over those
    before it that are outside the region.
    """
    shape, outside = [dims[site] for site in sites], ~sum(1 << site for site in sites)
    units = np.eye(math.prod(shape), dtype=np.complex128).reshape(-1, *shape)
    terms = [(Term((Block(tuple(sites), unit),)),) for unit in units]
    states, forms = list(np.ndindex(*shape)), []
    for a, b in itertools.combinations_with_replacement(range(len(states)), 2):
        moves = zip(sites, states[a], states[b], strict=True)
        shifts, string = tuple((s, (y - x) % dims[s]) for s, x, y in moves if x != y), 0
        for site, _ in shifts:
            string ^= ((1 << site) - 1) * (site < fermions)
        part = Permutation(shifts, terms[a], string & outside)
        forms.append(Form(dims, 0j, (), (part,)) if shifts else Form(dims, 0j, terms[a], ()))
    return forms


def way_back(
    cover: Cover, region: Sequence[int], basis: Basis, given: Sequence[int], sampled: Sequence[int]
) -> Complexes:
    """Return K with ρ = Σₜ Kₜ ρ′ Kₜ†, from the cover's state ρ′ to the region's in the given basis.

    Its axes are the states t of the cover's other sites, each site of the region, and the cover's
    states. ``given`` and ``sampled`` are the dimensions of all sites.
    """
    matrix, shape = np.ones((1, 1), np.complex128), list[int]()
    for site, group in zip(*cover, strict=True):
        own = basis.unitaries.get(group, np.eye(sampled[site]))
        if alpha := basis.displacements.get(group[0]):
            own = _displacement(alpha, sampled[site])
        matrix = np.kron(matrix, own).astype(np.complex128)
        shape += [given[s] or len(own) for s in group]
    members = [site for group in cover.groups for site in group]
    order = sorted(range(len(members)), key=lambda k: (members[k] in region, members[k]))
    turned = matrix.reshape(*shape, -1).transpose(*order, len(order))
    return turned.reshape(-1, *turned.shape[-1 - len(region) :])


def _displacement(alpha: complex, levels: int) -> Complexes:
    """Return the states exp(α b† − α* b)|n⟩ as columns."""
    reached = math.ceil((math.sqrt(levels) + abs(alpha) + _SPARE_WIDTH) ** 2)
    lower = np.diag(np.sqrt(np.arange(1, 2 * reached)), 1)
    whole = linalg.expm(alpha * lower.T - np.conj(alpha) * lower)
    return np.array(whole[:reached, :levels], np.complex128)


def splits_region(basis: Basis, region: Sequence[int], fermions: int, whole: bool) -> bool:
    """Whether a basis is of no use for a region, which may have to stay ``whole``.

    The strings of the region's fermions need all fermions as they were given.
    """
    inside = set(region)
    if min(region, default=fermions) < fermions > min(basis.groups, default=fermions):
        return True
    return whole and any(0 < len(inside.intersection(g)) < len(g) for g in basis.unitaries)
