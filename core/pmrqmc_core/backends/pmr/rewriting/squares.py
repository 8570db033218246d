"""The square of a diagonal operator, which gives its variance in another basis."""

import itertools
import math

import numpy as np

from pmrqmc_core.form.form import Block, Form, Ladder, Term, tabulate

_MOST_PRODUCTS = 2048
"""Of a square. A larger one would need so many sources that a second run is cheaper."""
_MOST_ENTRIES = 1 << 16
"""Of a table in a square, which bounds its memory."""


def squared_deviation(a: Form, centre: complex) -> Form | None:
    """Return |a − centre|² for a diagonal a, with terms unmerged, or None if that is too large."""
    if len(a.diagonal) ** 2 > _MOST_PRODUCTS:
        return None
    rest = a.constant - centre
    terms = [*a.diagonal, *([Term((Block((), np.array(rest, np.complex128)),))] if rest else [])]
    products: list[Term] = []
    for left, right in itertools.product(map(_conjugate, terms), terms):
        blocks = _joined(left.blocks + right.blocks, a.dims)
        if blocks is None:
            return None
        for weight, ladders in _normal_ordered(left.ladders, right.ladders):
            first = Block(blocks[0].sites, np.asarray(weight * blocks[0].table))
            products.append(Term((first, *blocks[1:]), ladders))
    return Form(a.dims, 0j, tuple(products), ())


def _conjugate(term: Term) -> Term:
    blocks = tuple(Block(sites, np.asarray(table.conj())) for sites, table in term.blocks)
    return Term(blocks, term.ladders)


def _joined(blocks: tuple[Block, ...], dims: tuple[int, ...]) -> list[Block] | None:
    """Multiply out the blocks that share sites, and the plain numbers, which have none."""
    apart: list[Block] = []
    for block in blocks:
        own = set(block.sites)
        meets = [bool(own.intersection(x.sites)) or not (own or x.sites) for x in apart]
        meeting = [block, *(other for other, met in zip(apart, meets, strict=True) if met)]
        sites = sorted({site for each in meeting for site in each.sites})
        if math.prod(dims[site] for site in sites) > _MOST_ENTRIES:
            return None
        apart = [other for other, met in zip(apart, meets, strict=True) if not met]
        apart.append(Block(tuple(sites), tabulate([Term(tuple(meeting))], sites, dims)))
    return apart


def _normal_ordered(
    left: tuple[Ladder, ...], right: tuple[Ladder, ...]
) -> list[tuple[int, tuple[Ladder, ...]]]:
    """With [m] = b†^m b^m, a product [m][n] is Σⱼ j! C(m, j) C(n, j) [m + n − j]."""
    first, second = ({site: power for site, power, _ in side} for side in (left, right))
    found: list[tuple[int, tuple[Ladder, ...]]] = [(1, ())]
    for site in sorted(first.keys() | second.keys()):
        m, n = first.get(site, 0), second.get(site, 0)
        found = [
            (weight * math.perm(m, j) * math.comb(n, j), (*own, Ladder(site, m + n - j, m + n - j)))
            for weight, own in found
            for j in range(min(m, n) + 1)
        ]
    return found
