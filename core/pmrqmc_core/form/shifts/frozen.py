"""Averages that vanish by a conservation law which holds only in one state of some frozen sites.

H never shifts a frozen site. An operator that projects on one of its states sees only that block of
H, in which some couplings may be off.
"""

from dataclasses import replace

import numpy as np

from pmrqmc_core.form.form import Block, Form, Permutation, Term
from pmrqmc_core.form.shifts.reach import Reach


def averages_to_zero(operator: Form, h: Form) -> bool:
    """Return True only if no walk of H closes any part of the operator."""
    if operator.constant or operator.diagonal:
        return False
    moved = {site for part in h.permutations for site, _ in part.shifts}
    reaches: dict[frozenset[tuple[int, int]], Reach] = {}
    for part in operator.permutations:
        pins = frozenset.intersection(*(_pins(term, moved) for term in part.terms))
        if pins not in reaches:
            reaches[pins] = Reach(_block(h, dict(pins)) if pins else h)
        if reaches[pins].allows(part):
            return False
    return True


def _pins(term: Term, moved: set[int]) -> frozenset[tuple[int, int]]:
    """Return each frozen site on which the term is nonzero in one state only, with that state."""
    return frozenset(
        (site, int(states[0]))
        for sites, table in term.blocks
        for site, states in zip(sites, np.nonzero(np.atleast_1d(table)), strict=False)
        if site not in moved and states.min() == states.max()
    )


def _block(h: Form, pins: dict[int, int]) -> Form:
    """Return H with its off-diagonal amplitudes kept only where the sites have those states."""

    def pinned(block: Block) -> Block:
        if pins.keys().isdisjoint(block.sites):
            return block
        index = tuple(pins.get(site, slice(None)) for site in block.sites)
        table = np.zeros_like(block.table)
        table[index] = block.table[index]
        return Block(block.sites, table)

    def part(given: Permutation) -> Permutation:
        terms = (Term(tuple(map(pinned, term.blocks)), term.ladders) for term in given.terms)
        return given._replace(terms=tuple(t for t in terms if all(b.table.any() for b in t.blocks)))

    return replace(h, permutations=tuple(p for p in map(part, h.permutations) if p.terms))
