"""Whether flipping all sites, z → d − 1 − z, leaves the modulus of every weight unchanged."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.form.census import census_of
from pmrqmc_core.form.form import RESIDUE, Block, Form, Permutation, Term, sites_of, tabulate
from pmrqmc_core.form.sectors.sector import Sector
from pmrqmc_core.form.states import pattern
from pmrqmc_core.form.terms import BOSON

_SMALL_TABLE, _MAX_TABLE = 1 << 9, 1 << 16
"""Entries compared in full, for one term and for several. More are slow; fewer miss symmetries."""
_PLAINLY = 1e-6
"""A larger relative difference rules the symmetry out at once. It must lie far above rounding."""
_Table = NDArray[np.complex128]


def mirror_map(h: Form, sector: Sector | None) -> NDArray[np.int32] | None:
    """Return what each permutation becomes if the flip keeps D₀, all moduli and the sector."""
    if BOSON in h.dims or _ends_differ(h) or not _has_parity(h.diagonal, 1, 0, h.dims):
        return None
    for charge, target in zip(sector.charges, sector.targets, strict=True) if sector else ():
        if not any(_has_parity(charge.diagonal, sign, target, h.dims) for sign in (1, -1)):
            return None
    images = np.array([h.index.get(h.inverse(p.shifts), -1) for p in h.permutations], np.int32)
    alike: set[object] = set()
    for j, (part, image) in enumerate(zip(h.permutations, images.tolist(), strict=True)):
        if image < 0:
            return None
        if image < j:
            continue
        other = h.permutations[image]
        key = pattern(part.terms + other.terms, {}), len(part.terms)
        if key not in alike and not _moduli_mirror(part, other, h.dims):
            return None
        alike.add(key)
    return images


def _ends_differ(h: Form) -> bool:
    """Whether D₀ plainly differs between all sites in their first state, and all in their last."""
    census, difference, size = census_of(h), 0j, 0.0
    for term, count in zip(census.kinds, np.bincount(census.kind).tolist(), strict=True):
        first, last = (math.prod([b.table.item(k) for b in term.blocks]) for k in (0, -1))
        difference, size = difference + count * (last - first), size + count * term.bound()
    return abs(difference) > _PLAINLY * size


def _moduli_mirror(part: Permutation, image: Permutation, dims: Sequence[int]) -> bool:
    """Whether |image(flipped z)| = |part(z)| for every z."""
    sites = sites_of((*part.terms, *image.terms))
    single = len(part.terms) == len(image.terms) == 1
    if math.prod(dims[site] for site in sites) <= (_SMALL_TABLE if single else _MAX_TABLE):
        own, other = (np.abs(tabulate(p.terms, sites, dims)) for p in (part, image))
        return bool(np.all(np.abs(own - np.flip(other)) <= 10 * RESIDUE * own))
    if single:
        part, image = (p._replace(terms=(_moduli(p.terms[0]),)) for p in (part, image))
    return any(_cancels(_difference(image.terms, sign, part.terms), 0, dims) for sign in (1, -1))


def _moduli(term: Term) -> Term:
    return Term(tuple(Block(sites, np.abs(table) + 0j) for sites, table in term.blocks))


def _has_parity(terms: Sequence[Term], sign: int, centre: float, dims: Sequence[int]) -> bool:
    """Whether f(flipped z) − centre = sign · (f(z) − centre), with f the sum of the terms."""
    return _cancels(_difference(terms, sign, terms), (sign - 1) * centre, dims)


def _difference(flipped: Sequence[Term], sign: int, plain: Sequence[Term]) -> list[Term]:
    """Return the terms of flipped(d − 1 − z) − sign · plain(z), keeping shared tables shared."""
    made: dict[tuple[int, int], _Table] = {}

    def changed(block: Block, how: int) -> Block:
        key = (id(block.table), how)
        if key not in made:
            made[key] = how * block.table if how else np.flip(block.table)
        return Block(block.sites, made[key])

    if flipped is plain:
        tables = {id(t.blocks[0].table): t.blocks[0].table for t in plain if len(t.blocks) == 1}
        even = {key for key, t in tables.items() if np.array_equal(np.flip(t), sign * t)}
        flipped = plain = [t for t in plain if t.blocks[1:] or id(t.blocks[0].table) not in even]
    terms = [Term(tuple(changed(block, 0) for block in term.blocks)) for term in flipped]
    return terms + [Term((changed(t.blocks[0], -sign), *t.blocks[1:])) for t in plain]


def _cancels(terms: Sequence[Term], constant: float, dims: Sequence[int]) -> bool:
    """Whether constant + Σ terms is 0 everywhere. Long products must cancel among their equals."""
    long: defaultdict[object, list[complex]] = defaultdict(list)
    short = []
    for term in terms:
        if len(term.blocks) == 1:
            short.append(term.blocks[0])
            continue
        scales = [complex(table[table != 0][0]) for _, table in term.blocks]
        pairs = zip(term.blocks, scales, strict=True)
        key = tuple((b.sites, ((b.table / s).round(12) + 0j).tobytes()) for b, s in pairs)
        long[key].append(math.prod(scales))
    sums = [*long.values(), [constant, *_averages(short, dims)]]
    return all(abs(sum(values)) <= RESIDUE * sum(map(abs, values)) for values in sums)


def _averages(blocks: Sequence[Block], dims: Sequence[int]) -> list[complex]:
    """Average tables under random complex weights that sum to 1 on each site.

    A function that is not 0 everywhere has a nonzero average, with probability 1.
    """
    sizes = np.array(dims, np.int64)
    starts = np.cumsum(sizes) - sizes
    weights = np.exp(2j * np.pi * np.random.default_rng(0).random(sizes.sum()))
    if blocks:
        weights += np.repeat((1 - np.add.reduceat(weights, starts)) / sizes, sizes)
    copies = defaultdict(list)
    for block in blocks:
        copies[id(block.table)].append(block)
    averages: list[complex] = []
    for group in copies.values():
        value = group[0].table[None]
        for sites in np.array([block.sites for block in group], np.int64).T[::-1]:
            own = weights[starts[sites, None] + np.arange(value.shape[-1])]
            value = np.einsum("k...z,kz->k...", value, own)
        averages += np.broadcast_to(value, len(group)).tolist()
    return averages
