"""Which particles can be carried from site to site, whatever the state.

A *free hop* moves one particle between two sites, and has an amplitude wherever both have room. The
sites that free hops join make a *species*, such as the modes of one spin. The *jumps* of a part are
the changes of its sites' states as whole numbers, so σˣ has two sets of them and σ⁺ has one.
"""

import itertools
from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.form.census import term_bounds, terms_key
from pmrqmc_core.form.form import Block, Form, Permutation, tabulate

Jumps = tuple[tuple[int, int], ...]
"""(site, change) pairs, sorted by site."""
_Links = dict[tuple[int, ...], float]
_MOST_SITES = 8
"""Of a part whose jumps are listed. Each may double their number."""
_BOSON_STATES, _ROWS = 4, 256
"""The levels on which a hop is tested, and the rows of distances that are found at once."""


class Transport:
    def __init__(self, form: Form) -> None:
        self._form, self._block_jumps = form, dict[object, list[tuple[int, ...]]]()
        self.raising = self._free_hops()
        """For two sites, the op that raises the first and lowers the second."""
        count, (one, two) = len(form.dims), np.array(list(self.raising), int).reshape(-1, 2).T
        hops = sparse.coo_array((np.ones(len(one)), (one, two)), (count, count))
        self.species: list[int] = csgraph.connected_components(hops, directed=False)[1].tolist()
        self._spare, self._unconserved = Counter(self.species), set[int]()
        widest = Counter[int]()
        for part in form.permutations if self.raising else ():
            for kind, size in Counter(self.species[site] for site in part.sites).items():
                widest[kind] = max(widest[kind], size)
            if (each := self.jumps(part)) is None:
                self._unconserved.update(self.species[site] for site, _ in part.shifts)
            self._unconserved.update(kind for x in each or () for kind in self.charges(x))
        self._spare -= widest

    def jumps(self, part: Permutation) -> list[Jumps] | None:
        """Return all sets that may have an amplitude, or None for a part on many sites."""
        if len(shifts := dict(part.shifts)) > _MOST_SITES:
            return None
        modes, found = [x for x in part.shifts if not self._form.dims[x[0]]], set[Jumps]()
        for term in part.terms:
            for each in itertools.product(*(self._on_block(x, shifts) for x in term.blocks)):
                found.add(tuple(sorted(itertools.chain(modes, *each))))
        return sorted(found)

    def charges(self, jumps: Jumps) -> dict[int, int]:
        """Return how many particles each species gains, if any."""
        total = Counter[int]()
        for site, jump in jumps:
            total[self.species[site]] += jump
        return {kind: x for kind, x in total.items() if x}

    def conserves(self, species: Iterable[int]) -> bool:
        return self._unconserved.isdisjoint(species)

    def can_carry(self, jumps: Jumps) -> bool:
        """Whether a head with these jumps can reach any other sites and any time.

        Jumps of opposite signs could block each other. And to pass a kink, all must step off it.
        """
        moved, charges = Counter[int](), self.charges(jumps)
        for site, jump in jumps:
            moved[self.species[site]] += abs(jump)
        return all(abs(charges.get(k, 0)) == x < self._spare[k] for k, x in moved.items())

    def distances(self) -> NDArray[np.int32]:
        """Return those between all sites, along free hops and the terms that join two species.

        A link has the length 1 if it is the strongest of its sort on a site, and is else longer.
        """
        form, bound, count = self._form, term_bounds(), len(self.species)
        hops: _Links = {x: bound(form.permutations[op].terms[0]) for x, op in self.raising.items()}
        joints: _Links = {}
        for term in (x for x in (*form.diagonal, *form.shifting_terms) if len(x.sites) <= 4):
            for pair in itertools.permutations(term.sites, 2):
                if self.species[pair[0]] != self.species[pair[1]]:
                    joints[pair] = joints.get(pair, 0) + bound(term)
        graph = sparse.csr_array((count, count))
        for links in filter(None, (hops, joints)):
            (one, two), sizes = np.transpose(list(links)), np.array(list(links.values())) + 1e-300
            np.maximum.at(most := np.zeros(count), one, sizes)
            lengths = np.sqrt(np.minimum(most[one], most[two]) / sizes).clip(1, count).round()
            graph += sparse.coo_array((lengths, (one, two)), graph.shape)
        found = np.zeros(graph.shape, np.int32)
        for rows in np.array_split(np.arange(count), 1 + count // _ROWS):
            check_deadline("finding the distances between the sites")
            found[rows] = np.minimum(csgraph.dijkstra(graph, indices=rows), count)
        return found

    def _on_block(self, block: Block, shifts: dict[int, int]) -> list[Jumps]:
        steps = tuple(shifts.get(site, 0) for site in block.sites)
        if (key := (id(block.table), steps)) not in self._block_jumps:
            states = np.argwhere(block.table)
            changes = (states + steps) % block.table.shape - states if steps else states
            self._block_jumps[key] = sorted(set(map(tuple, changes.tolist())))
        each = (zip(block.sites, x, strict=True) for x in self._block_jumps[key])
        return [tuple(x for x in own if x[1]) for own in each]

    def _free_hops(self) -> dict[tuple[int, int], int]:
        known, found = dict[object, list[int]](), dict[tuple[int, int], int]()
        for op, part in enumerate(self._form.permutations):
            if len(part.shifts) == len(sites := part.sites) == 2:
                key = terms_key(part.terms, *sites), part.shifts[0][1], part.shifts[1][1]
                if key not in known:
                    known[key] = [sign for sign in (1, -1) if self._is_free(part, sign)]
                found |= {(sites[sign < 0], sites[sign > 0]): op for sign in known[key]}
        return {pair: op for pair, op in found.items() if pair[::-1] in found}

    def _is_free(self, part: Permutation, sign: int) -> bool:
        """A sum of ladders could vanish at an occupation beyond the table."""
        dims, steps = self._form.dims, zip(part.shifts, (sign, -sign), strict=True)
        if any(shift != (step % dims[s] if dims[s] else step) for (s, shift), step in steps):
            return False
        table = tabulate(part.terms, part.sites, dims, _BOSON_STATES)
        is_plain = len(part.terms) == 1 or not any(term.ladders for term in part.terms)
        return is_plain and bool((table[:-1, 1:] if sign > 0 else table[1:, :-1]).all())
