"""The derivatives of H by a twist, which multiplies each matrix element by e^(iφΔ)."""

from collections.abc import Sequence

import numpy as np

from pmrqmc_core.form.form import Block, Form, Permutation, sites_of
from pmrqmc_core.form.states import all_states, evaluate, shifted_states
from pmrqmc_core.form.twisting import wrapping_permutations


def twisted(h: Form, position: Form, period: float, levels: Sequence[int]) -> tuple[Form, Form]:
    """Return K = −i dH/dφ and d²H/dφ². Both are 0 if no step crosses the boundary."""
    first, second = list[Permutation](), list[Permutation]()
    for part in h.permutations if wrapping_permutations(h, position, period) else ():
        moved = {site for site, _ in part.shifts}
        terms = [term for term in position.diagonal if not moved.isdisjoint(term.sites)]
        sites = sorted(moved.union(sites_of(terms)))
        shape = [levels[site] for site in sites]
        before, count = all_states(sites, shape), int(np.prod(shape))
        after = shifted_states(before, part.shifts, h.dims)
        steps = (evaluate(terms, after, count)[0] - evaluate(terms, before, count)[0]).real
        steps = (steps - period * np.rint(steps / period)).reshape(shape)
        for found, table in ((first, steps), (second, -(steps**2))):
            block = Block(tuple(sites), table.astype(np.complex128))
            scaled = tuple(term._replace(blocks=(*term.blocks, block)) for term in part.terms)
            found.append(part._replace(terms=scaled))
    return Form(h.dims, 0j, (), tuple(first)), Form(h.dims, 0j, (), tuple(second))
