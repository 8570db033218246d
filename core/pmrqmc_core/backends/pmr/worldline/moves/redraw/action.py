"""Integrate D₀ over each piece of a line, for each state of its site.

A state's *rise*, D₀ less its value in the state 0, is a step function of τ. Each step, at a leg of
another line, is filed under the piece that it falls in, and one running sum then gives all
integrals. So a line costs as much as its pieces and the legs around it, and not their product.
"""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import term_value
from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct, inline, kernel

from ...state.chain import Chain
from ...state.kinks import PERIOD, TICK
from ...state.sorting import sort_by_time
from .couplings import SiteTerms
from .pieces import Pieces

_CELLS = 4
"""Cells of the time index per piece. More take longer to fill; fewer lengthen each search."""


class StepFunction(Struct):
    """Scratch space for one line."""

    cell_bits: int = 0
    cell: Ints
    """The piece in which each of some equal cells of 2^``cell_bits`` ticks begins."""
    height: Reals
    area: Reals
    """For each piece: the sum of its steps, and their integral up to its end."""
    entry: Ints
    """For each group, its present place in ``SiteTerms.rises``."""
    count: int = 0
    time: Longs
    near: Ints
    at: Ints
    """The legs of the neighbours, with their positions on the lines."""
    order: Ints
    bucket: Ints


def empty_steps(couplings: SiteTerms, pieces: int, legs: int) -> StepFunction:
    return StepFunction(
        cell=np.empty(2 * _CELLS * pieces, np.int32),
        height=np.empty(pieces),
        area=np.empty(pieces),
        entry=np.empty(np.diff(couplings.group_start).max(), np.int32),
        time=np.empty(legs, np.int64),
        near=np.empty(legs, np.int32),
        at=np.empty(legs, np.int32),
        order=np.empty(legs, np.int32),
        bucket=np.empty(legs + 2, np.int32),
    )


@kernel
def _index_pieces(pieces: Pieces, steps: StepFunction) -> None:
    bits = 60
    while PERIOD >> bits < _CELLS * pieces.count:
        bits -= 1
    steps.cell_bits, cells = bits, PERIOD >> bits
    for cell in range(cells):
        steps.cell[cell] = 0
    for piece in range(1, pieces.count):
        cell = (pieces.begin[piece] >> bits) + 1
        if cell < cells:
            steps.cell[cell] = piece
    latest = 0
    for cell in range(cells):
        latest = steps.cell[cell] = max(latest, steps.cell[cell])


@inline
def _file_step(pieces: Pieces, steps: StepFunction, time: int, height: float) -> None:
    piece = steps.cell[time >> steps.cell_bits]
    piece += pieces.begin[piece + 1] <= time
    while pieces.begin[piece + 1] <= time:
        piece += 1
    steps.height[piece] += height
    steps.area[piece] += height * (pieces.begin[piece + 1] - time)


@kernel
def _file_pairs(
    chain: Chain, terms: SiteTerms, pieces: Pieces, steps: StepFunction, state: int
) -> float:
    """File the steps of the pairs, and return their rise at τ = 0."""
    lines, stride, total, legs = chain.lines, pieces.dim - 1, 0.0, 0
    first, end = terms.pair_start[pieces.site], terms.pair_start[pieces.site + 1]
    for pair in range(first, end):
        other, offset = terms.pair_site[pair], terms.pair_offset[pair] + state - 1
        rise = terms.rises[offset + stride * lines.state[lines.first[other]]]
        total += rise
        for at in range(lines.first[other] + 1, lines.last[other]):
            before, rise = rise, terms.rises[offset + stride * lines.state[at]]
            _file_step(pieces, steps, lines.time[at], rise - before)
            legs += 1
    chain.run.work += 5 * (end - first) + 4 * legs
    return total


@kernel
def _sort_legs(chain: Chain, terms: SiteTerms, steps: StepFunction, site: int) -> None:
    """List the neighbours' legs, and put them in time order."""
    lines, count = chain.lines, 0
    first, end = terms.near_start[site], terms.near_start[site + 1]
    for near in range(first, end):
        for at in range(lines.first[terms.near_site[near]] + 1, lines.last[terms.near_site[near]]):
            steps.time[count], steps.near[count], steps.at[count] = lines.time[at], near, at
            count += 1
    steps.count = count
    sort_by_time(steps.time, count, steps.order, steps.bucket)
    chain.run.work += 5 * (end - first) + 15 * count


@inline
def _move_groups(terms: SiteTerms, steps: StepFunction, near: int, change: int) -> float:
    """Change the state of a neighbour, and return the step in the rise of its groups."""
    height = 0.0
    for link in range(terms.link_start[near], terms.link_start[near + 1]):
        group = terms.link_group[link]
        old = steps.entry[group]
        new = steps.entry[group] = old + change * terms.link_stride[link]
        height += terms.rises[new] - terms.rises[old]
    return height


@kernel
def _file_groups(
    chain: Chain, terms: SiteTerms, pieces: Pieces, steps: StepFunction, state: int
) -> float:
    """File the steps of the groups, and return their rise at τ = 0."""
    lines, site, total, links = chain.lines, pieces.site, 0.0, 0
    first = terms.group_start[site]
    for group in range(terms.group_start[site + 1] - first):
        steps.entry[group] = terms.group_offset[first + group] + state - 1
        total += terms.rises[steps.entry[group]]
    for near in range(terms.near_start[site], terms.near_start[site + 1]):
        total += _move_groups(terms, steps, near, lines.state[lines.first[terms.near_site[near]]])
        links += terms.link_start[near + 1] - terms.link_start[near]
    for place in range(steps.count):
        k = steps.order[place]
        near, at = steps.near[k], steps.at[k]
        height = _move_groups(terms, steps, near, lines.state[at] - lines.state[at - 1])
        _file_step(pieces, steps, steps.time[k], height)
        links += terms.link_start[near + 1] - terms.link_start[near]
    chain.run.work += 5 * steps.count + 3 * links // 2
    return total


@kernel
def _product_rise(chain: Chain, term: int, site: int, state: int) -> float:
    """Return the rise of one term, with the other sites as in ``chain.z``."""
    chain.z[site] = 0
    ground = term_value(chain.tables.energy, term, chain.z).real
    chain.z[site] = state
    chain.run.work += 15
    return term_value(chain.tables.energy, term, chain.z).real - ground


@kernel
def _file_products(
    chain: Chain, terms: SiteTerms, pieces: Pieces, steps: StepFunction, state: int
) -> float:
    """File the steps of the products, and return their rise at τ = 0."""
    lines, site, total = chain.lines, pieces.site, 0.0
    for near in range(terms.near_start[site], terms.near_start[site + 1]):
        chain.z[terms.near_site[near]] = lines.state[lines.first[terms.near_site[near]]]
    for k in range(terms.product_start[site], terms.product_start[site + 1]):
        total += _product_rise(chain, terms.product[k], site, state)
    for place in range(steps.count):
        k = steps.order[place]
        near, height = steps.near[k], 0.0
        for side in range(2):
            chain.z[terms.near_site[near]] = lines.state[steps.at[k] - 1 + side]
            for reader in range(terms.reader_start[near], terms.reader_start[near + 1]):
                height += (2 * side - 1) * _product_rise(chain, terms.reader[reader], site, state)
        _file_step(pieces, steps, steps.time[k], height)
    return total


@kernel
def find_actions(chain: Chain, terms: SiteTerms, pieces: Pieces, steps: StepFunction) -> None:
    site, dim, tick = pieces.site, pieces.dim, chain.run.beta * TICK
    _index_pieces(pieces, steps)
    _sort_legs(chain, terms, steps, site)
    for state in range(1, dim):
        for piece in range(pieces.count):
            steps.height[piece] = steps.area[piece] = pieces.action[dim * piece] = 0.0
        rise = _file_pairs(chain, terms, pieces, steps, state)
        rise += _file_groups(chain, terms, pieces, steps, state)
        if terms.product_start[site] < terms.product_start[site + 1]:
            rise += _file_products(chain, terms, pieces, steps, state)
        for piece in range(pieces.count):
            length = pieces.begin[piece + 1] - pieces.begin[piece]
            pieces.action[dim * piece + state] = tick * (rise * length + steps.area[piece])
            rise += steps.height[piece]
    chain.run.work += 5 * dim * (pieces.count + 4)
