"""How a Hamiltonian moves an operator: their bracket, and the ways the operator can spread."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pmrqmc_adapters.algebra import Item, Key, key_product, merged, odd_modes
from pmrqmc_adapters.factors import Matrix, from_bands
from pmrqmc_adapters.operator import Operator, factored_of, from_sum
from pmrqmc_adapters.sites import Dims, Site
from pmrqmc_adapters.sums import Sum

_SIGNED, _KINDS = 0.37, 0.61
"""Arbitrary weights, which tell apart couplings of opposite signs, and terms of different kinds."""
_ROUNDING = 1e-9


def fermion_parity(operator: Operator) -> int | None:
    """Return 1 if all terms are odd in the fermions, 0 if all are even, and None otherwise."""
    parities = {len(odd_modes(key)) % 2 for key, _ in _terms(operator).items()}
    return parities.pop() if len(parities) == 1 else None


def bracket(a: Operator, b: Operator, most: float) -> Operator | None:
    """Return AB − BA, or AB + BA for terms that are both odd, or None past ``most`` terms.

    Terms with no site in common cancel, so it takes a time in proportion to the sites.
    """
    left, right, touching = _terms(a).items(), _terms(b).items(), defaultdict[Site, set[int]](set)
    for k, (key, _) in enumerate(right):
        for site, _ in key:
            touching[site].add(k)
    items = list[Item]()
    for one, x in left:
        for k in sorted(set().union(*(touching[site] for site, _ in one))):
            two, y = right[k]
            sign = 1 if len(odd_modes(one)) * len(odd_modes(two)) % 2 else -1
            (forth, there), (back, here) = key_product(one, two), key_product(two, one)
            items += [(forth, x * y * there), (back, sign * x * y * here)]
        if len(items) > most:
            return None
    return from_sum(Sum(merged(items), _terms(a).dims() | _terms(b).dims()))


def spreading(operator: Operator, hamiltonian: Operator, most: int) -> list[Operator] | None:
    """Return operators that span the same terms with any weights that H's symmetries allow.

    They are the Krylov space of the operator's coefficients on the graph of H's couplings, and the
    first is a multiple of the operator, up to a constant. So a wave of one momentum stands alone.
    Return None if there are more than ``most``, or if a term on several sites could move elsewhere.
    """
    own, h = dict(merged(_traceless(x) for x in _terms(operator).items())), _terms(hamiltonian)
    own.pop((), None)
    dims = h.dims() | _terms(operator).dims()
    index = {site: k for k, site in enumerate(dims)}
    wide = {site for key in own if len(key) > 1 for site, _ in key}
    if not own or 0 < len(wide) < len(dims):
        return None
    keys = list(dict.fromkeys([*own, *_on_like_sites(list(own), h.items(), dims, index)]))
    places, couplings = _incidence(keys, index), _incidence([key for key, _ in h.items()], index)
    # A fermion's sign depends on the order of the modes, which no symmetry keeps.
    weights = np.array([abs(x) + _SIGNED * x.real * (not odd_modes(key)) for key, x in h.items()])
    weights /= weights.max(initial=0) or 1
    shapes = [tuple(factor for _, factor in key) for key in keys]
    numbers = {shape: k for k, shape in enumerate(dict.fromkeys(shapes))}
    kinds = _KINDS * np.array([numbers[shape] for shape in shapes])
    basis, vector = list[Any](), np.array([own.get(key, 0j) for key in keys])
    while len(basis) < most:
        basis.append(vector / np.linalg.norm(vector))
        vector = places @ (couplings.T @ (weights * (couplings @ (places.T @ basis[-1]))))
        vector += kinds * basis[-1]
        size = np.linalg.norm(vector)
        for known in 2 * basis:
            vector -= known * np.vdot(known, vector)
        if np.linalg.norm(vector) <= _ROUNDING * size:
            each = (zip(keys, x.tolist(), strict=True) for x in basis)
            sums = ([(key, x) for key, x in terms if abs(x) > _ROUNDING] for terms in each)
            return [from_sum(Sum(terms, dict(dims))) for terms in sums]
    return None


def _terms(operator: Operator) -> Sum:
    return factored_of(operator).expanded()


def _traceless(item: Item) -> Item:
    """Take the constant out of a diagonal term on one site, so that n and 1 − n are of one kind."""
    key, value = item
    if len(key) != 1 or not isinstance(matrix := key[0][1], Matrix) or matrix.shifts != (0,):
        return item
    scale, rest = from_bands((0,), matrix.values - matrix.values.mean())
    return ((key[0][0], rest),) if rest else (), scale * value


def _incidence(keys: list[Key], index: dict[Site, int]) -> Any:
    """Return a matrix with a row for each term, and a 1 for each of its sites."""
    columns, starts = [index[s] for key in keys for s, _ in key], np.cumsum([0, *map(len, keys)])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (len(keys), len(index)))


def _on_like_sites(keys: list[Key], h: list[Item], dims: Dims, index: dict[Site, int]) -> list[Key]:
    """Put each one-site term on all sites of its kind. A fermion goes only where hops take it."""
    hops = _incidence([key for key, _ in h if odd_modes(key)], index)
    reach = csgraph.connected_components(hops.T @ hops, directed=False)[1]

    def kind(key: Key, site: Site) -> tuple[object, ...]:
        return site[0], dims[site], reach[index[site]] if odd_modes(key) else None

    models = {(key[0][1], kind(key, key[0][0])): key for key in keys if len(key) == 1}
    return [
        ((site, factor),)
        for (factor, own), key in models.items()
        for site in dims
        if kind(key, site) == own
    ]
