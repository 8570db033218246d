"""States of one site that H never connects, as the singlet and the triplet of a joined pair."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmrqmc_core.form.form import Form, Permutation, Term
from pmrqmc_core.form.states import movers_of


class Levels:
    def __init__(self, h: Form) -> None:
        self._h = h
        self._classes: dict[int, NDArray[np.int32]] = {}

    def allows(self, part: Permutation) -> bool:
        """Return False if each term takes some site to a state that H cannot bring it back from."""
        large = [(site, shift) for site, shift in part.shifts if self._h.dims[site] > 2]
        return any(all(self._returns(term, *each) for each in large) for term in part.terms)

    def _returns(self, term: Term, site: int, shift: int) -> bool:
        classes, states = self._class_of(site), _live_states(term, site)
        return bool(np.any(classes[states] == classes[(states + shift) % len(classes)]))

    @cached_property
    def _movers(self) -> list[list[int]]:
        return movers_of(self._h)

    def _class_of(self, site: int) -> NDArray[np.int32]:
        if site not in self._classes:
            dim, edges = self._h.dims[site], [np.zeros((2, 0), np.intp)]
            for part in (self._h.permutations[j] for j in self._movers[site]):
                shift = dict(part.shifts)[site]
                for states in (_live_states(term, site) for term in part.terms):
                    edges.append(np.array([states, (states + shift) % dim]))
            ends = np.concatenate(edges, axis=1)
            graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (dim, dim))
            self._classes[site] = connected_components(graph, directed=False)[1]
        return self._classes[site]


def _live_states(term: Term, site: int) -> NDArray[np.intp]:
    sites, table = next(block for block in term.blocks if site in block.sites)
    return np.unique(np.nonzero(table)[sites.index(site)])
