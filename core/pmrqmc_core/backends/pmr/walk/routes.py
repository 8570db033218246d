"""Routes that lead an open walk to the shifts that observables need.

A worm left to itself seldom finds a far-away or many-site shift. So each wanted shift is joined
to the closed walks by a chain of *stages*, one operator of H apart. Each stage gets a weight of
its own, and the worm is steered along the links between them.
"""

import heapq
from collections.abc import Iterable

from pmrqmc_core.form.form import Form, Shifts

_EFFORT_PER_SHIFT = 50_000
"""Gaps that one search may visit. More need time and memory; fewer miss long routes."""
_EFFORT = 2_000_000
"""Ops that all searches may try. More are slow; fewer leave stages with a weight but no route."""


class Routes:
    """A tree of stages, rooted at the closed walks. A shift and its inverse are one stage."""

    def __init__(self, form: Form, usable: Iterable[int], wanted: Iterable[Shifts]) -> None:
        self.form = form
        self.stage: dict[Shifts, int] = {(): 0}
        self.links: dict[Shifts, list[int]] = {(): []}
        """For the gap z₀ − z_q of a walk, the ops whose insertion leads to a linked stage."""
        self.parent, self.distance, self.depth = [0], [0], [0]
        self._effort = _EFFORT
        self._movers: list[list[int]] = [[] for _ in form.dims]
        for op in usable:
            for site, _ in form.permutations[op].shifts:
                self._movers[site].append(op)
        for gap in sorted(wanted, key=lambda gap: (len(gap), gap[-1][0] - gap[0][0])):
            if gap not in self.stage:
                self._join(gap)

    def _join(self, gap: Shifts) -> None:
        route = self._search(gap)
        if not route:
            self._add(gap, 0)
        for outer, op, inner in route:
            if outer not in self.stage:
                self._add(outer, self.stage[inner])
                self._link(outer, op, inner)

    def _add(self, gap: Shifts, parent: int) -> None:
        for own in (gap, self.form.inverse(gap)):
            self.stage[own], self.links[own] = len(self.parent), []
        self.parent.append(parent)
        self.distance.append(len(gap))
        self.depth.append(self.depth[parent] + 1)

    def _link(self, outer: Shifts, op: int, inner: Shifts) -> None:
        inverse = self.form.inverse
        back = self.form.index[inverse(self.form.permutations[op].shifts)]
        for gap, own in ((outer, op), (inner, back), (inverse(outer), back), (inverse(inner), op)):
            if own not in self.links[gap]:
                self.links[gap].append(own)

    def _search(self, start: Shifts) -> list[tuple[Shifts, int, Shifts]]:
        """Return steps (gap, op, gap − op) from a known stage out to ``start``, or none.

        Best first, by the number of open sites. Ops commute, so it is enough to try those that
        shift one open site; one that has just moved keeps the search from spreading.
        """
        came_from: dict[Shifts, tuple[Shifts, int]] = {start: (start, -1)}
        queue = [(len(start), 0, start, start[0][0])]
        while queue and len(came_from) < _EFFORT_PER_SHIFT and self._effort > 0:
            _, steps, gap, site = heapq.heappop(queue)
            self._effort -= len(self._movers[site])
            for op in self._movers[site]:
                after, moved = self._subtract(gap, self.form.permutations[op].shifts)
                if after in came_from:
                    continue
                came_from[after] = gap, op
                if after in self.stage:
                    route = []
                    while after != start:
                        route.append((*came_from[after], after))
                        after = came_from[after][0]
                    return route
                heapq.heappush(queue, (len(after), steps + 1, after, (moved or after[0])[0]))
        return []

    def _subtract(self, gap: Shifts, shifts: Shifts) -> tuple[Shifts, list[int]]:
        """Return gap − shifts, and the sites of ``shifts`` that stay open."""
        left, dims = dict(gap), self.form.dims
        for site, shift in shifts:
            value = left.get(site, 0) - shift
            left[site] = value % dims[site] if dims[site] else value
        after = tuple(sorted(item for item in left.items() if item[1]))
        return after, [site for site, _ in shifts if left[site]]
