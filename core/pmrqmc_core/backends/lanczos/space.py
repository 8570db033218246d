"""The basis states, as pairs of a left and a right half, as in Lin's tables.

Only the halves are listed. Their states are grouped by conserved charges, so the part of a vector
with given total charges is a few dense matrices, each of one left group and one right group.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.backends.lanczos.charges import Charge
from pmrqmc_core.backends.protocol import UnableError
from pmrqmc_core.compiled.jit import Ints, Longs
from pmrqmc_core.form.form import Shifts
from pmrqmc_core.form.states import States

TOO_LARGE = (
    'the space is past the limit of method="lanczos", whose vectors would not fit in any memory. '
    "Take fewer sites, fix conserved quantities with sector=, or leave method out."
)
_MOST_LISTED, _MOST_STATES = 1 << 24, 1 << 19
"""Levels and states in the list of one half. The whole space is about the square of that."""
_MOST_GROUPS, _MOST_FIXED_GROUPS, _MOST_SUBSPACES = 256, 2048, 300
"""With more, the matrices would be so small that the loops over them took most of the time."""
_SMALL = 64
"""A subspace of so many states is not worth splitting."""
_PIECE = 1 << 17
"""States that one thread takes at a time. With fewer, handing them out would take too long."""


class Half:
    """``levels`` has a row for each state. Those of one group, with equal charges, are adjacent."""

    def __init__(self, sites: range, levels: Ints, charges: Sequence[Charge], sizes: Longs) -> None:
        self.sites, self._sizes = sites, sizes
        self.labels, group = np.unique(labels(charges, sites, levels), axis=0, return_inverse=True)
        order = np.argsort(group.ravel(), kind="stable")
        self.levels, self.group = levels[order], group.ravel()[order]
        self.first = np.searchsorted(self.group, np.arange(len(self.labels) + 1))

    def __len__(self) -> int:
        return len(self.levels)

    @cached_property
    def states(self) -> States:
        return dict(zip(self.sites, self.levels.T.astype(np.int64), strict=True))

    @cached_property
    def _lookup(self) -> tuple[NDArray[np.uint64], NDArray[np.uint64], Longs]:
        weights = key_weights(self._sizes[self.sites])
        keys = self.levels.astype(np.uint64) @ weights
        return weights, keys, np.argsort(keys)

    def moved(self, shifts: Shifts, dims: Sequence[int]) -> Longs:
        """Return where a permutation takes each state, or −1 if that is not listed."""
        weights, keys, order = self._lookup
        moved, possible = keys.copy(), np.ones(len(self), np.bool_)
        for site, shift in shifts:
            level = self.states[site]
            after = (level + shift) % dims[site] if dims[site] else level + shift
            possible &= (after >= 0) & (after < self._sizes[site])
            moved += (after - level).astype(np.uint64) * weights[site - self.sites.start]
        found = order[np.searchsorted(keys, moved, sorter=order).clip(max=len(self) - 1)]
        return np.where(possible & (keys[found] == moved), found, -1)


def key_weights(sizes: Longs) -> NDArray[np.uint64]:
    """Return w such that Σ w·level tells states apart: their index, or else a 64-bit hash."""
    if math.prod(sizes.tolist()) < 1 << 63:
        return np.asarray(np.prod(sizes) // np.cumprod(sizes), np.uint64)
    return np.random.default_rng(0).integers(1 << 64, size=len(sizes), dtype=np.uint64)


def labels(charges: Sequence[Charge], sites: Sequence[int], levels: Ints) -> Longs:
    """Return the charges of some sites, in a row for each state, after a column of zeros."""
    totals = np.zeros((len(levels), 1 + len(charges)), np.int64)
    for k, charge in enumerate(charges, 1):
        totals[:, k] = charge.table[np.array(sites, np.int64), levels].sum(axis=1)
    return _reduced(totals, charges)


def _reduced(totals: Longs, charges: Sequence[Charge]) -> Longs:
    for k, charge in enumerate(charges, 1):
        if charge.modulus:
            totals[..., k] %= charge.modulus
    return totals


class Subspace(NamedTuple):
    """The states with equal charges. A vector holds one matrix after another, row by row."""

    label: tuple[int, ...]
    size: int
    partner: Longs
    """The right group that goes with each left group, or −1."""
    start: Longs
    """Where each left group's matrix begins."""
    pieces: list[Longs]
    """The left states, in lists for one thread each."""


class Space:
    """``sizes`` has the levels of each site. ``found`` charges are taken as far as they help."""

    def __init__(self, sizes: list[int], fixed: list[Charge], found: Iterable[Charge]) -> None:
        self.sizes, self.charges = np.array(sizes, np.int64), fixed
        logs = np.append(0, np.cumsum(np.log(self.sizes)))
        cut = int(np.argmin(np.maximum(logs, logs[-1] - logs).round(9)))
        self.left, self.right = (
            Half(sites, _list_states(sites, sizes, fixed), fixed, self.sizes)
            for sites in (range(cut), range(cut, len(sizes)))
        )
        if max(len(self.left.labels), len(self.right.labels)) > _MOST_FIXED_GROUPS:
            raise UnableError(TOO_LARGE)
        self.counts = _counts(self.left, self.right, fixed)
        """The number of states for each label that the sector allows."""
        self._subspaces: dict[tuple[int, ...], Subspace] = {}
        further = iter(found)
        while max(self.counts.values()) > _SMALL and (charge := next(further, None)):
            self._split_by(charge)

    def _split_by(self, charge: Charge) -> None:
        charges = [*self.charges, charge]
        left, right = (
            Half(x.sites, x.levels, charges, self.sizes) for x in (self.left, self.right)
        )
        if max(len(left.labels), len(right.labels)) <= _MOST_GROUPS:
            counts = _counts(left, right, charges)
            if len(self.counts) < len(counts) <= _MOST_SUBSPACES:
                self.left, self.right, self.charges, self.counts = left, right, charges, counts

    def reduced(self, totals: Longs) -> Longs:
        return _reduced(totals, self.charges)

    def subspace(self, label: tuple[int, ...]) -> Subspace:
        if label not in self._subspaces:
            left, right = self.left, self.right
            groups = {tuple(row): k for k, row in enumerate(right.labels.tolist())}
            needed = self.reduced(np.array(label) - left.labels).tolist()
            partner = np.array([groups.get(tuple(row), -1) for row in needed])
            widths = np.where(partner >= 0, np.diff(right.first)[partner], 0)
            start = np.append(0, np.cumsum(widths * np.diff(left.first)))
            rows = np.flatnonzero(widths[left.group])
            piece = np.cumsum(widths[left.group[rows]]) // _PIECE
            pieces = np.split(rows, np.flatnonzero(np.diff(piece)) + 1)
            self._subspaces[label] = Subspace(label, int(start[-1]), partner, start, pieces)
        return self._subspaces[label]

    def halves_of(self, subspace: Subspace) -> tuple[Longs, Longs]:
        """Return the left and the right state of each entry of a vector."""
        rows = np.concatenate(subspace.pieces)
        partner = subspace.partner[self.left.group[rows]]
        widths = np.diff(self.right.first)[partner]
        shift = self.right.first[partner] - (np.cumsum(widths) - widths)
        return np.repeat(rows, widths), np.arange(subspace.size) + np.repeat(shift, widths)


def _counts(left: Half, right: Half, charges: Sequence[Charge]) -> dict[tuple[int, ...], int]:
    totals: Any = _reduced(left.labels[:, np.newaxis] + right.labels, charges)
    inside = np.ones(totals.shape[:2], np.bool_)
    for k, charge in enumerate(charges, 1):
        if charge.target is not None:
            inside &= totals[..., k] == charge.target
    found, which = np.unique(totals[inside], axis=0, return_inverse=True)
    counts = np.bincount(which.ravel(), np.outer(np.diff(left.first), np.diff(right.first))[inside])
    return dict(zip(map(tuple, found.tolist()), map(int, counts), strict=True))


def _list_states(sites: range, sizes: list[int], fixed: Sequence[Charge]) -> Ints:
    """List the states of some sites from which the other sites can still reach the sector."""
    tables = np.reshape([x.table for x in fixed], (len(fixed), len(sizes), max(sizes, default=1))).T
    least, most = tables.min(axis=0), tables.max(axis=0)
    low = [(x.target or 0) - x.slack for x in fixed] - most.sum(axis=0)
    high = [(x.target or 0) + x.slack for x in fixed] - least.sum(axis=0)
    totals, choices = np.zeros((1, len(fixed))), []
    for site in sites:
        low, high = low + most[site], high + least[site]
        if len(totals) * sizes[site] > _MOST_LISTED:
            raise UnableError(TOO_LARGE)
        grown = totals[:, np.newaxis] + tables[: sizes[site], site]
        choices.append(np.nonzero(((low <= grown) & (grown <= high)).all(axis=2)))
        totals = grown[choices[-1]]
        if len(totals) > min(_MOST_LISTED // len(sites), _MOST_STATES):
            raise UnableError(TOO_LARGE)
    levels, parent = np.empty((len(totals), len(sites)), np.int32), np.arange(len(totals))
    for k in reversed(range(len(sites))):
        levels[:, k], parent = choices[k][1][parent], choices[k][0][parent]
    return levels
