"""Signs (−1)^(Σ_{i<k} Q_ik zᵢ z_k) on two-level sites that cancel the strings of H.

Such a sign is what reordering fermion modes does to a basis state. It gives a permutation that
flips the sites F the extra string t = Σ_{i∈F} Qᵢ (mod 2). Far from the permutation t must be its
own string; on its own sites the bits of t are unknowns. They come from some symmetric Q with an
empty diagonal exactly if t·F = 0, t·F′ = t′·F, and t is linear in F.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.backends.pmr.analysis.sign.congruences import (
    ANGLE,
    HALF_TURN,
    Congruences,
    FrustratedError,
    angle_of,
)
from pmrqmc_core.form.form import Form, Permutation
from pmrqmc_core.form.shifts.hermite import Vector
from pmrqmc_core.form.states import forward_permutations, table_key
from pmrqmc_core.form.terms import string_sites

_WORK = 5_000_000
"""Work allowed for solving the equations. More is slow; less leaves curable sign problems."""
_STRIP = 1024
"""Rows of bits unpacked at once, a multiple of 8. More need memory; fewer need more NumPy calls."""
_Signs = list[tuple[tuple[int, ...], int]]
"""The axes on which two entries of a table differ, and the angle between the entries."""


class _Flip(NamedTuple):
    permutation: int
    sites: list[int]
    far: int
    """The string, less the sites in ``unknowns``."""
    unknowns: dict[int, int]


def fit_reordering(h: Form) -> dict[int, int] | None:
    """Return the rows of Q as bit masks, None if H needs no Q, or raise FrustratedError."""
    known: dict[object, _Signs] = {}
    parts = forward_permutations(h) if 2 in h.dims else []
    if not any(
        part.string or any(angle for _, angle in _spectator_signs(part, known)) for _, part in parts
    ):
        return None
    count = sum(len(term.sites) for _, part in parts for term in part.terms)
    system, basis = Congruences(dict.fromkeys(range(count), 2), _WORK), _FlipBasis()
    used = 0
    for j, part in parts:
        near = [site for site in part.sites if h.dims[site] == 2]
        flipped = [site for site, _ in part.shifts if h.dims[site] == 2]
        unknowns = {site: used + k for k, site in enumerate(near)}
        used += len(near)
        for sites, angle in _spectator_signs(part, known):
            angle += HALF_TURN * (part.string & _mask(sites)).bit_count()
            system.require({unknowns[site]: 1 for site in sites} | {ANGLE: angle}, j)
        for equation in basis.add(_Flip(j, flipped, part.string & ~_mask(near), unknowns)):
            system.require(equation, j)
    rows = basis.matrix({k for k, x in system.solve().items() if (x / HALF_TURN + 0.5) % 2 >= 1})
    if not _is_alternating(rows):
        raise FrustratedError(next((j for j, part in parts if part.string), 0))
    return rows


def _spectator_signs(part: Permutation, known: dict[object, _Signs]) -> _Signs:
    """Return how the phase of an amplitude depends on the two-level sites that it leaves alone."""
    shifted = dict(part.shifts)
    signs: _Signs = []
    for term in part.terms:
        for sites, table in term.blocks:
            idle = tuple([axis for axis, site in enumerate(sites) if site not in shifted])
            if not idle:
                continue
            if (key := (table_key(table), idle)) not in known:
                known[key] = _table_signs(table, idle)
            signs += [(tuple(sites[axis] for axis in axes), angle) for axes, angle in known[key]]
    return signs


def _table_signs(table: NDArray[np.complex128], idle: tuple[int, ...]) -> _Signs:
    firsts: dict[tuple[int, ...], tuple[int, ...]] = {}
    signs = set()
    for entry in map(tuple, np.argwhere(table).tolist()):
        first = firsts.setdefault(tuple(z for a, z in enumerate(entry) if a not in idle), entry)
        axes = tuple(a for a in idle if table.shape[a] == 2 and entry[a] != first[a])
        signs.add((axes, angle_of(complex(table[entry] / table[first]))))
    return sorted(signs - {((), 0)})


class _FlipBasis:
    """Flips that are independent modulo 2, in echelon form."""

    def __init__(self) -> None:
        self._flips: list[_Flip] = []
        self._near: defaultdict[int, list[int]] = defaultdict(list)
        # For each top site: a mask of sites, and the mask of the flips that add up to it.
        self._rows: dict[int, tuple[int, int]] = {}

    def add(self, flip: _Flip) -> Iterator[Vector]:
        """Take in a flip, and yield the equations that tie its string to the earlier ones."""
        sites, makers = _mask(flip.sites), 0
        while row := self._rows.get(sites.bit_length() - 1):
            sites, makers = sites ^ row[0], makers ^ row[1]
        if not sites:
            cycle = [flip, *(self._flips[k] for k in string_sites(makers))]
            yield from _cancelling(cycle)
            return
        yield _parity([(flip, flip.sites)])
        for k in sorted({k for site in flip.unknowns for k in self._near[site]}):
            yield _parity([(flip, self._flips[k].sites), (self._flips[k], flip.sites)])
        self._rows[sites.bit_length() - 1] = sites, makers | 1 << len(self._flips)
        for site in flip.unknowns:
            self._near[site].append(len(self._flips))
        self._flips.append(flip)

    def matrix(self, ones: set[int]) -> dict[int, int]:
        """Return a Q that gives each flip its string, and is 0 between sites that top no row."""
        strings = [
            flip.far | _mask([site for site, k in flip.unknowns.items() if k in ones])
            for flip in self._flips
        ]
        tops = _mask(list(self._rows))
        reduced: dict[int, tuple[int, int]] = {}
        rows: defaultdict[int, int] = defaultdict(int)
        for top, (sites, makers) in sorted(self._rows.items()):
            string = 0
            for k in string_sites(makers):
                string ^= strings[k]
            for lower in string_sites(sites & tops)[:-1]:
                sites, string = sites ^ reduced[lower][0], string ^ reduced[lower][1]
            reduced[top] = sites, string
            for free in string_sites(string & ~tops):
                rows[free] |= 1 << top
        for top, (sites, string) in reduced.items():
            for free in string_sites(sites & ~tops):
                string ^= rows[free]
            rows[top] = string
        return {site: row for site, row in rows.items() if row}


def _parity(products: Sequence[tuple[_Flip, Sequence[int]]]) -> Vector:
    """Return the equation Σ t·F = 0, over pairs of a flip's string t and some sites F."""
    equation = {ANGLE: 0}
    for flip, sites in products:
        equation[ANGLE] += HALF_TURN * (flip.far & _mask(sites)).bit_count()
        equation |= {flip.unknowns[site]: 1 for site in sites if site in flip.unknowns}
    return equation


def _cancelling(cycle: Sequence[_Flip]) -> Iterator[Vector]:
    """Yield the equations which say that the strings of some flips add up to nothing."""
    far = 0
    equations: defaultdict[int, Vector] = defaultdict(dict)
    for flip in cycle:
        far ^= flip.far
        for site, unknown in flip.unknowns.items():
            equations[site][unknown] = 1
    for site in string_sites(far):
        equations[site][ANGLE] = HALF_TURN
    yield from equations.values()


def _is_alternating(rows: dict[int, int]) -> bool:
    """Whether a matrix of bits is symmetric, with an empty diagonal."""
    size = max((max(site + 1, row.bit_length()) for site, row in rows.items()), default=0)
    packed = np.zeros((-(-size // 8) * 8, -(-size // 8)), np.uint8)
    for site, row in rows.items():
        packed[site] = np.frombuffer(row.to_bytes(packed.shape[1], "little"), np.uint8)
    for start in range(0, size, _STRIP):
        across = packed[start : start + _STRIP, start // 8 :]
        down = packed[start:, start // 8 : (start + _STRIP) // 8]
        across, down = (np.unpackbits(bits, axis=1, bitorder="little") for bits in (across, down))
        if across.diagonal().any() or not np.array_equal(across, down.T):
            return False
    return True


def _mask(sites: Sequence[int]) -> int:
    return sum([1 << site for site in sites])
