"""The terms of D₀ as each redrawn site sees them.

A table holds *rises*: a term's value with the site in the state s + 1, minus its value in the
state 0. The index s runs fastest.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import ragged
from pmrqmc_core.compiled.jit import Ints, Reals, Struct
from pmrqmc_core.form.census import census_of
from pmrqmc_core.form.form import Block, Form


class SiteTerms(Struct):
    rises: Reals
    pair_start: Ints
    pair_site: Ints
    pair_offset: Ints
    """For each site, its tables with one other site. Their legs can be taken in any order."""
    group_start: Ints
    group_offset: Ints
    """For each site, its tables with no other site or with several."""
    product_start: Ints
    product: Ints
    """For each site, the terms of ``Tables.energy`` that are products, or that read a boson."""
    near_start: Ints
    near_site: Ints
    """For each site, its *neighbours*: the other sites of its groups and products."""
    link_start: Ints
    link_group: Ints
    link_stride: Ints
    """For each neighbour, the groups that it is in, counted from the site's first."""
    reader_start: Ints
    reader: Ints
    """For each neighbour, the products that it is in."""


class _Pool:
    """Holds each distinct table of rises once."""

    def __init__(self) -> None:
        self.tables, self._size = [np.zeros(0)], 0
        self._known: dict[tuple[int, int], tuple[int, list[int]]] = {}

    def add(self, block: Block, axis: int) -> tuple[int, list[int]]:
        """Return the offset of the rises along an axis, and the strides of the other axes."""
        key = id(block.table), axis
        if key not in self._known:
            table = np.moveaxis(block.table.real, axis, -1)
            rises = table[..., 1:] - table[..., :1]
            strides = [int(np.prod(rises.shape[k:])) for k in range(1, rises.ndim)]
            self._known[key] = self._size, strides
            self.tables.append(rises.ravel())
            self._size += rises.size
        return self._known[key]


class _View:
    """The terms on one site, other than its pairs."""

    def __init__(self) -> None:
        self.groups, self.products = list[int](), list[int]()
        self.near: defaultdict[int, tuple[list[int], list[int], list[int]]]
        self.near = defaultdict(lambda: ([], [], []))
        """For each neighbour: its groups, its strides in them, and its products."""

    def add_table(self, others: Sequence[int], offset: int, strides: list[int]) -> None:
        for other, stride in zip(others, strides, strict=True):
            self.near[other][0].append(len(self.groups))
            self.near[other][1].append(stride)
        self.groups.append(offset)

    def add_product(self, others: Sequence[int], term: int) -> None:
        self.products.append(term)
        for other in others:
            self.near[other][2].append(term)


def build_couplings(form: Form, served: set[int]) -> SiteTerms:
    pool, views, census = _Pool(), [_View() for _ in form.dims], census_of(form)
    pairs, is_left = census.pairs(), np.ones(len(census), np.bool_)
    is_left[pairs.term] = False
    for index in np.flatnonzero(is_left).tolist():
        term = form.diagonal[index]
        sites, plain = term.sites, len(term.blocks) == 1 and not term.ladders
        for axis, site in enumerate(sites):
            others = sites[:axis] + sites[axis + 1 :]
            if site in served and plain:
                views[site].add_table(others, *pool.add(term.blocks[0], axis))
            elif site in served:
                views[site].add_product(others, index)
    offsets = np.zeros((len(census.kinds), 2), np.int32)
    for kind in np.unique(pairs.kind).tolist():
        offsets[kind] = [pool.add(census.kinds[kind].blocks[0], axis)[0] for axis in (0, 1)]
    own = np.where(np.isin(pairs.sites, list(served)), pairs.sites, len(views)).ravel()
    pair_start = np.append(0, np.bincount(own, minlength=len(views))[: len(views)].cumsum())
    order = np.argsort(own, kind="stable")[: pair_start[-1]]
    pair_site, pair_offset = pairs.sites[:, ::-1].ravel()[order], offsets[pairs.kind].ravel()[order]
    near = [lists for view in views for lists in view.near.values()]
    group_start, group_offset = ragged(view.groups for view in views)
    product_start, product = ragged(view.products for view in views)
    near_start, near_site = ragged(list(view.near) for view in views)
    link_start, link_group = ragged(groups for groups, _, _ in near)
    reader_start, reader = ragged(products for _, _, products in near)
    return SiteTerms(
        rises=np.concatenate(pool.tables),
        pair_start=pair_start,
        pair_site=pair_site,
        pair_offset=pair_offset,
        group_start=group_start,
        group_offset=group_offset,
        product_start=product_start,
        product=product,
        near_start=near_start,
        near_site=near_site,
        link_start=link_start,
        link_group=link_group,
        link_stride=ragged(strides for _, strides, _ in near)[1],
        reader_start=reader_start,
        reader=reader,
    )
