"""Decide whether every closed walk of H has a vanishing geometric phase, arg Π(−amplitude) = 0."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pmrqmc_core.backends.pmr.analysis.sign.congruences import FrustratedError
from pmrqmc_core.backends.pmr.analysis.sign.gauge import find_gauge
from pmrqmc_core.backends.pmr.analysis.sign.witness import MIN_PHASE, ClosedWalk, Searcher
from pmrqmc_core.form.form import Form
from pmrqmc_core.form.states import all_states, connected_sites, evaluate, shifted_states
from pmrqmc_core.form.terms import string_sites

_MAX_STATES, _MAX_EDGES = 1 << 17, 1 << 22
"""The most states, and states × permutations, searched in full. More are slow; fewer prove less."""
_MAX_BOSON_LEVELS = 64
"""Levels of a mode in that search. More multiply the states; fewer miss phases at high filling."""
_SHORTENING_WORK = 100_000
"""Work allowed for shortening a witness. More is slow; less leaves one that is hard to read."""
_ROUNDING = 1e-10
"""A proof ignores phases up to this. More hides true ones; less lets rounding spoil the proof."""


class SignVerdict(NamedTuple):
    sign_free: bool | None
    witness: ClosedWalk | None
    reason: str


def decide_sign(h: Form) -> SignVerdict:
    """Prove a Hermitian H sign-free, find a witness, or say that neither succeeded."""
    try:
        gauge = find_gauge(h)
    except FrustratedError as error:
        return _search(h, error.permutation)
    if gauge.phases is None:
        return SignVerdict(True, None, "no off-diagonal element is positive or complex")
    how = "a reordering of modes and one-site phases" if gauge.reordering else "one-site phases"
    return SignVerdict(True, None, f"{how} make every off-diagonal element negative")


def _search(h: Form, suspect: int) -> SignVerdict:
    searcher, proved, room = Searcher(h), True, 2 * _MAX_EDGES
    witness = None
    for sites, permutations in _clusters(h):
        levels = _levels([h.dims[site] for site in sites], len(permutations))
        room -= math.prod(levels) * len(permutations) + 2000 if levels else 0
        if not levels or room < 0:
            proved = False
            continue
        graph = _Graph(h, sites, levels, permutations)
        if witness := graph.witness(searcher):
            break
        proved &= graph.worst <= _ROUNDING and all(h.dims[site] for site in sites)
    if not witness and proved:
        reason = "a search of all basis states found no closed walk with a phase"
        return SignVerdict(True, None, reason)
    if witness := witness or searcher.search(suspect):
        reason = f"a closed walk of {len(witness.steps)} steps has a phase"
        return SignVerdict(False, witness, reason)
    return SignVerdict(None, None, "neither a gauge nor a closed walk with a phase was found")


def _clusters(h: Form) -> list[tuple[list[int], list[int]]]:
    """Return the sites and permutations of each part of H that no amplitude ties to the rest."""
    if sum(part.string.bit_count() for part in h.permutations) > _MAX_STATES:
        return [(list(range(len(h.dims))), list(range(len(h.permutations))))]
    supports = [part.sites + string_sites(part.string) for part in h.permutations]
    clusters = [(sites, list[int]()) for sites in connected_sites(supports, len(h.dims))]
    members = {site: permutations for sites, permutations in clusters for site in sites}
    for j, own in enumerate(supports):
        members[own[0]].append(j)
    return clusters


def _levels(dims: Sequence[int], permutations: int) -> list[int]:
    """Return how many levels of each site to search, or nothing if the states are too many."""
    for bosons in (_MAX_BOSON_LEVELS, 16, 8, 4):
        levels = [dim or bosons for dim in dims]
        if math.prod(levels) <= min(_MAX_STATES, _MAX_EDGES // permutations):
            return levels
    return []


class _Graph:
    """All states of a cluster, with the phases that a spanning forest gives them."""

    def __init__(
        self, h: Form, sites: list[int], levels: list[int], permutations: list[int]
    ) -> None:
        self._h, self._sites, self._levels, self._permutations = h, sites, levels, permutations
        self._count = math.prod(levels)
        self._states = all_states(sites, levels)
        columns = zip(*map(self._edges, permutations), strict=True)
        self._tails, self._heads, self._steps, self._phases = map(np.concatenate, columns)
        self._entering = self._forest()
        gauge, self._depths = self._potential()
        self._defects = np.abs(gauge[self._tails] * self._phases - gauge[self._heads])
        self.worst = float(self._defects.max(initial=0))

    def witness(self, searcher: Searcher) -> ClosedWalk | None:
        """Return a short walk through an edge that disagrees with the forest, if one does."""
        bad = np.flatnonzero(self._defects > 2 * MIN_PHASE)
        if not bad.size:
            return None
        edge = bad[np.argmin(self._depths[self._tails[bad]] + self._depths[self._heads[bad]])]
        root, there = self._path(self._tails[edge])
        there.append(int(self._steps[edge]))
        walks = [
            searcher.loop(self._state(root), there, self._path(self._heads[edge])[1]),
            searcher.explore(self._state(self._tails[edge]), self._permutations, _SHORTENING_WORK),
        ]
        return min(filter(None, walks), key=lambda walk: len(walk.steps), default=None)

    def _edges(
        self, j: int
    ) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp], NDArray[np.complex128]]:
        part = self._h.permutations[j]
        values = -evaluate(part.terms, self._states, self._count)[0]
        for site in string_sites(part.string):
            values *= 1 - 2 * self._states[site]
        moved = shifted_states(self._states, part.shifts, self._h.dims)
        heads = np.arange(self._count)
        for site, _ in part.shifts:
            axis = self._sites.index(site)
            values[moved[site] >= self._levels[axis]] = 0
            heads += (moved[site] - self._states[site]) * math.prod(self._levels[axis + 1 :])
        tails = np.flatnonzero(values)
        return tails, heads[tails], np.full(len(tails), j), values[tails] / np.abs(values[tails])

    def _forest(self) -> NDArray[np.intp]:
        """Return the edge by which a breadth-first search enters each state, or −1 at a root."""
        count = self._count
        graph = sparse.csr_matrix(
            (np.ones(len(self._tails)), (self._tails, self._heads)), shape=(count, count)
        )
        roots = np.unique(csgraph.connected_components(graph)[1], return_index=True)[1]
        parents = csgraph.dijkstra(graph, indices=roots, return_predecessors=True, min_only=True)[1]
        in_tree = np.flatnonzero(parents[self._heads] == self._tails)
        entering = np.full(count, -1)
        entering[self._heads[in_tree]] = in_tree
        return entering

    def _potential(self) -> tuple[NDArray[np.complex128], NDArray[np.intp]]:
        """Return the phase and the length of the path to each state, by repeated doubling."""
        above, phases = np.arange(self._count), np.ones(self._count, np.complex128)
        inner = self._entering >= 0
        above[inner] = self._tails[self._entering[inner]]
        phases[inner] = self._phases[self._entering[inner]]
        depths = inner.astype(np.intp)
        while not np.array_equal(above[above], above):
            phases, depths, above = phases * phases[above], depths + depths[above], above[above]
        return phases, depths

    def _path(self, state: int) -> tuple[int, list[int]]:
        steps = []
        while (edge := self._entering[state]) >= 0:
            steps.append(int(self._steps[edge]))
            state = self._tails[edge]
        return state, steps[::-1]

    def _state(self, index: int) -> dict[int, int]:
        return {site: int(levels[index]) for site, levels in self._states.items()}
