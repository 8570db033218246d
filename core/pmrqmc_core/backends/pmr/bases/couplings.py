"""An operator as one dense tensor for each set of sites, whichever way it was typed.

Each tensor is traceless on each of its sites, which makes the split unique. It has one axis of
length d² for each site, in *real coordinates*: those of a Hermitian matrix M are Re M + Im M.
Lattice models repeat a few tensors, and equal ones are kept as one object.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.form.form import Form, Ladder, Shifts, Term
from pmrqmc_core.form.terms import string_sites

Tensor = NDArray[np.complex128]
ROUNDING = 1e-14
"""A sum below this share of its parts is 0. More drops weak terms; less keeps rounding noise."""
_MOST_SITES, _MOST_STATES = 6, 1024
"""The largest tensor, whose memory grows as states². The sites of wider terms are not rotated."""


class Place(NamedTuple):
    """Where a tensor acts: on some finite sites, times ladder operators on uncut modes."""

    sites: tuple[int, ...]
    ladders: tuple[Ladder, ...] = ()


class Wide(NamedTuple):
    """A term of a form that is too large for a tensor."""

    shifts: Shifts
    term: Term
    string: int

    @property
    def sites(self) -> list[int]:
        return Term(self.term.blocks).sites + string_sites(self.string)


class SiteTensors(NamedTuple):
    dims: tuple[int, ...]
    tensors: dict[Place, Tensor]
    wide: list[Wide]


def couplings_of(form: Form) -> SiteTensors:
    splitter = _Splitter(form.dims)
    pieces: defaultdict[Place, list[Tensor]] = defaultdict(list)
    wide = []
    if form.constant:
        pieces[Place(())].append(np.array(form.constant))
    for shifts, terms, string in (((), form.diagonal, 0), *form.permutations):
        for term in terms:
            whole = Wide(shifts, term, string)
            if string.bit_count() > _MOST_SITES or not _fits(whole.sites, form.dims):
                wide.append(whole)
                continue
            for sites, tensor in splitter.split(whole):
                pieces[Place(sites, term.ladders)].append(tensor)
    sums = {place: splitter.total(own) for place, own in pieces.items()}
    tensors = {place: tensor for place, tensor in sums.items() if tensor is not None}
    return SiteTensors(form.dims, _without_specks(tensors), wide)


def _without_specks(tensors: dict[Place, Tensor]) -> dict[Place, Tensor]:
    """Drop what rounding leaves of a trace: a tensor that is tiny beside its sites' couplings."""
    sizes = {key: np.abs(t).max() for key, t in {id(t): t for t in tensors.values()}.items()}
    if min(sizes.values(), default=1) > ROUNDING * max(sizes.values(), default=0):
        return tensors
    largest: defaultdict[int, float] = defaultdict(float)
    for place, tensor in tensors.items():
        for site in place.sites if len(place.sites) > 1 else ():
            largest[site] = max(largest[site], sizes[id(tensor)])
    return {
        place: tensor
        for place, tensor in tensors.items()
        if sizes[id(tensor)] > ROUNDING * min((largest[site] for site in place.sites), default=0)
    }


def _fits(sites: list[int], dims: tuple[int, ...]) -> bool:
    return len(sites) <= _MOST_SITES and math.prod([dims[s] for s in sites]) <= _MOST_STATES


def to_coordinates(matrices: Tensor) -> Tensor:
    """Take the last two axes to one. The map is linear and unitary."""
    turned = matrices * (0.5 - 0.5j) + np.swapaxes(matrices, -1, -2) * (0.5 + 0.5j)
    return turned.reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)


def to_matrices(coordinates: NDArray[np.inexact]) -> Tensor:
    dim = math.isqrt(coordinates.shape[-1])
    square = coordinates.reshape(*coordinates.shape[:-1], dim, dim)
    return square * (0.5 + 0.5j) + np.swapaxes(square, -1, -2) * (0.5 - 0.5j)


class _Splitter:
    """Splits terms into traceless tensors, and remembers each that it has made."""

    def __init__(self, dims: tuple[int, ...]) -> None:
        self._dims = dims
        self._splits: dict[object, list[tuple[tuple[int, ...], Tensor]]] = {}
        self._totals: dict[tuple[int, ...], Tensor | None] = {}
        self._equal: dict[tuple[tuple[int, ...], bytes], Tensor] = {}

    def split(self, whole: Wide) -> Iterator[tuple[tuple[int, ...], Tensor]]:
        sites, shift = sorted(set(whole.sites)), dict(whole.shifts)
        axis = {site: k for k, site in enumerate(sites)}
        key = (
            tuple([(id(table), *[axis[s] for s in own]) for own, table in whole.term.blocks]),
            tuple([(self._dims[s], shift.get(s, 0), whole.string >> s & 1) for s in sites]),
        )
        if key not in self._splits:
            self._splits[key] = self._traceless(whole, sites)
        for axes, tensor in self._splits[key]:
            yield tuple([sites[k] for k in axes]), tensor

    def total(self, pieces: list[Tensor]) -> Tensor | None:
        """Add the pieces of one place. Return None if they cancel."""
        key = tuple(map(id, pieces))
        if key not in self._totals:
            total = np.array(pieces[0])
            for piece in pieces[1:]:
                total += piece
            largest = max(np.abs(piece).max() for piece in pieces)
            if np.abs(total).max() <= ROUNDING * largest:
                self._totals[key] = None
            else:
                self._totals[key] = self._equal.setdefault((total.shape, total.tobytes()), total)
        return self._totals[key]

    def _traceless(self, whole: Wide, sites: list[int]) -> list[tuple[tuple[int, ...], Tensor]]:
        shift = dict(whole.shifts)
        table = np.ones([self._dims[site] for site in sites], np.complex128)
        signs = [((site,), np.array([1, -1])) for site in string_sites(whole.string)]
        for own, block in (*whole.term.blocks, *signs):
            table = table * block.reshape([self._dims[s] if s in own else 1 for s in sites])
        resting = [k for k, site in enumerate(sites) if site not in shift]
        found = []
        for kept in itertools.product((True, False), repeat=len(resting)):
            part, axes = table, list(range(len(sites)))
            for k, keep in reversed(list(zip(resting, kept, strict=True))):
                part = part - part.mean(axis=k, keepdims=True) if keep else part.mean(axis=k)
                axes = axes if keep else axes[:k] + axes[k + 1 :]
            if np.abs(part).max() > ROUNDING * np.abs(table).max():
                found.append((tuple(axes), _embedded(part, [shift.get(sites[k], 0) for k in axes])))
        return found


def _embedded(table: Tensor, shifts: list[int]) -> Tensor:
    """Return the tensor of the operator that shifts each site, with these amplitudes."""
    table = np.asarray(table)
    for shift in shifts:
        dim = table.shape[0]
        levels = np.arange(dim)
        matrices = np.zeros((*table.shape[1:], dim, dim), np.complex128)
        matrices[..., (levels + shift) % dim, levels] = np.moveaxis(table, 0, -1)
        table = to_coordinates(matrices)
    return table
