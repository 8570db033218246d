"""Count the basis states of a sector, one site at a time.

This is a transfer-matrix sum. A *row* of the tally counts the states of the sites so far that share
each charge's partial sum, the partial products of terms, and the states that later terms read.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pmrqmc_core.compiled.jit import Complexes
from pmrqmc_core.form.form import sites_of
from pmrqmc_core.form.sectors.sector import Sector, span
from pmrqmc_core.form.states import connected_sites

_MOST_ROWS, _MOST_WORK = 2_000_000, 100_000_000
"""Rows allowed at one site, and in all. More need memory and time; fewer refuse more sectors."""
_GRAIN = 1e-10
"""Columns this close, relative to their largest entry, are equal. Less only leaves more rows."""
_Key = tuple[str, int]


def log_state_count(dims: Sequence[int], sector: Sector | None) -> float:
    """Return the log of the number of basis states. No site may be an uncut mode."""
    held = set(sector.sites if sector else ())
    total = sum(math.log(dim) for site, dim in enumerate(dims) if site not in held)
    if not sector or sector.complete:
        return total + math.log(len(sector.members) if sector else 1)
    supports = [sites_of(charge.diagonal) for charge in sector.charges]
    for sites in connected_sites(filter(None, supports), len(dims)):
        own = [k for k, support in enumerate(supports) if support and support[0] in sites]
        total += _Tally(sector, own).count(sites, dims)
    return total


class _Tally:
    def __init__(self, sector: Sector, charges: list[int]) -> None:
        self._sector, self._logs = sector, np.zeros(1)
        self._columns: dict[_Key, Complexes] = {}
        self._terms = [(k, term) for k in charges for term in sector.charges[k].diagonal]
        self._due: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        """For each site, the blocks whose last site it is, by term and position."""
        self._read_until: defaultdict[int, int] = defaultdict(int)
        self._left = {k: np.zeros(2) for k in charges}
        """For each charge, the least and the most that its open terms can add."""
        for number, (k, term) in enumerate(self._terms):
            self._left[k] += span(term)
            for position, (sites, _) in enumerate(term.blocks):
                last = max(sites or term.sites)
                self._due[last].append((number, position))
                for site in sites:
                    self._read_until[site] = max(self._read_until[site], last)
        self._open = [len(term.blocks) for _, term in self._terms]

    def count(self, sites: list[int], dims: Sequence[int]) -> float:
        work = 0
        for site in sites:
            work += (rows := len(self._logs) * dims[site])
            if rows > _MOST_ROWS or work > _MOST_WORK:
                raise ValueError(
                    "the states of this sector are too hard to count, and an absolute free energy "
                    "or entropy needs their number. Give charges that act on separate sites, such "
                    "as the numbers of up and down particles, or give fewer."
                )
            self._branch(site, dims[site])
            for number, position in self._due[site]:
                self._apply(number, position)
            for kind, read in list(self._columns):
                if kind == "site" and self._read_until[read] <= site:
                    del self._columns[kind, read]
            self._merge()
        return float(np.logaddexp.reduce(self._logs))

    def _branch(self, site: int, dim: int) -> None:
        states = np.repeat(np.arange(dim, dtype=np.complex128), len(self._logs))
        self._columns = {key: np.tile(x, dim) for key, x in self._columns.items()}
        self._columns["site", site], self._logs = states, np.tile(self._logs, dim)

    def _apply(self, number: int, position: int) -> None:
        """Multiply a block in. A finished term joins its charge, and hopeless rows go."""
        (k, term), columns = self._terms[number], self._columns
        sites, table = term.blocks[position]
        value = table[tuple(columns["site", site].real.astype(np.int64) for site in sites)]
        value = value * columns.pop(("term", number), np.ones(len(self._logs)))
        self._open[number] -= 1
        if self._open[number]:
            columns["term", number] = value
            return
        total = columns["charge", k] = columns.get(("charge", k), 0) + value
        self._left[k] -= span(term)
        (least, most), slack = self._left[k], self._sector.tolerances[k]
        missing = self._sector.targets[k] - total.real
        kept = (missing >= least - slack) & (missing <= most + slack)
        self._columns = {key: x[kept] for key, x in columns.items()}
        self._logs = self._logs[kept]

    def _merge(self) -> None:
        parts = [part for x in self._columns.values() for part in (x.real, x.imag) if np.ptp(part)]
        keys = [np.rint(part / (_GRAIN * np.abs(part).max())) for part in parts]
        keys = keys or [np.zeros(len(self._logs))]
        order = np.lexsort(keys)
        changes = np.any([np.diff(key[order], prepend=np.inf) for key in keys], axis=0)
        starts = np.flatnonzero(changes)
        self._logs = np.logaddexp.reduceat(self._logs[order], starts)
        self._columns = {key: x[order[starts]] for key, x in self._columns.items()}
