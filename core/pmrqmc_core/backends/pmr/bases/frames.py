"""The quantisation axes that the terms of H single out on each site: that site's *frame*.

An *axis* is a Hermitian one-site operator, in real coordinates, whose eigenvectors could be the
site's basis. The operators through which a site couples to others span a space, which the strengths
of the couplings split into *subspaces*. The site's *own* (one-site) term splits those further.
"""

import itertools
import math
from collections import defaultdict
from functools import cached_property

import numpy as np

from pmrqmc_core.backends.pmr.bases.couplings import (
    Place,
    SiteTensors,
    Tensor,
    to_coordinates,
    to_matrices,
)
from pmrqmc_core.compiled.jit import Reals

SAME = 1e-9
"""Relative differences below this are 0. More invents symmetries; less loses them to rounding."""
_MOST_RANK = 24
"""Operators kept of a large coupling. More slow down the SVD; fewer may miss some of its axes."""
_SKEW = 0.3819660112501051
"""An irrational number. Sums weighted with it have no accidental degeneracy."""


def generic_weights(count: int) -> Reals:
    return 1 + np.arange(1, count + 1) * _SKEW % 1


def runs_of(values: Reals, scale: float) -> list[slice]:
    """Split sorted values into runs of equal ones."""
    edges = [0, *(1 + np.flatnonzero(np.abs(np.diff(values)) > SAME * scale)).tolist(), len(values)]
    return [slice(a, b) for a, b in itertools.pairwise(edges) if b > a]


def operators_on(tensor: Tensor, axis: int) -> Reals:
    """Return a tensor's Schmidt operators on one axis as rows, scaled by their singular values."""
    flat = np.moveaxis(tensor, axis, -1).reshape(-1, tensor.shape[axis])
    rows = np.concatenate([flat.real, flat.imag])
    if min(rows.shape) > 4 * _MOST_RANK:
        sketch = np.random.default_rng(0).standard_normal((_MOST_RANK, len(rows))) @ rows
        span = np.linalg.qr(sketch.T)[0]
        return np.asarray(principal(rows @ span) @ span.T)
    return principal(rows)


def principal(rows: Reals) -> Reals:
    _, sizes, vectors = np.linalg.svd(rows, full_matrices=False)
    kept: Reals = (sizes[:, np.newaxis] * vectors)[sizes > SAME * sizes.max(initial=0)]
    return kept


def unit(vector: Reals) -> Reals:
    return vector / np.linalg.norm(vector)


def commutator(a: Reals, b: Reals) -> Reals:
    """Return i[a, b]. Either may be a stack of operators."""
    x, y = to_matrices(a), to_matrices(b)
    return to_coordinates(1j * (x @ y - y @ x)).real


def _split(space: Reals, form: Reals, scale: float) -> list[Reals]:
    """Return the eigenspaces of a quadratic form on the rows of a space."""
    values, vectors = np.linalg.eigh(form)
    return [vectors.T[run] @ space for run in runs_of(values, scale)]


class Frame:
    """``coupled`` stacks the `operators_on` of the site's couplings; ``own`` is its own term."""

    def __init__(self, coupled: Reals, own: Reals) -> None:
        self.coupled, self.own = principal(coupled) if len(coupled) else coupled, own
        self.dim = math.isqrt(len(own))
        self._sizes = np.linalg.norm(self.coupled, axis=1)
        self.span: Reals = self.coupled / self._sizes[:, np.newaxis]

    @cached_property
    def commutes(self) -> bool:
        """Whether the site meets the others through commuting operators alone."""
        return bool(np.abs(commutator(self.span, self.mixture)).max(initial=0) < SAME)

    @cached_property
    def mixture(self) -> Reals:
        return generic_weights(len(self.span)) @ self.span

    @cached_property
    def subspaces(self) -> list[Reals]:
        """Orthonormal rows for each strength of coupling, strongest first."""
        return [self.span[run] for run in runs_of(self._sizes, self._sizes.max(initial=0))]

    @cached_property
    def across(self) -> Reals | None:
        """An axis at right angles to the couplings: normal to a plane, or along the own term."""
        normal = commutator(self.span[0], self.span[1]) if len(self.span) == 2 else self.own * 0
        for vector, scale in ((normal, 1.0), (self.own, np.linalg.norm(self.own))):
            rest = vector - self.span.T @ (self.span @ vector)
            if np.linalg.norm(rest) > SAME * scale:
                return unit(rest)
        return None

    @cached_property
    def axes(self) -> list[Reals]:
        """One axis for each subspace as the own term splits it, with the lone ones first."""
        spaces = []
        for space in self.subspaces:
            turning = commutator(space, self.own)
            for part in _split(space, turning @ turning.T, float(self.own @ self.own)):
                # Two axes of an anisotropy turn it equally if the third lies midway between them.
                x, own = to_matrices(part), to_matrices(self.own)
                quadratic = np.einsum("aij,bji->ab", x @ own, x).real
                finer = _split(part, quadratic, float(np.linalg.norm(self.own)))
                spaces += finer if len(finer) > 1 else [part]
        if self.across is not None:
            spaces.append(self.across[np.newaxis])
        return [self.nearest_diagonal(space) for space in sorted(spaces, key=lambda s: len(s) > 1)]

    def nearest_diagonal(self, space: Reals) -> Reals:
        """Of equally good axes, take the one that changes the given basis least."""
        ladder = np.diag(np.linspace(-1, 1, self.dim)).reshape(-1)
        along: Reals = space @ ladder / np.linalg.norm(ladder)
        return unit(along @ space) if np.linalg.norm(along) > 1e-3 else space[0]

    def snapped(self, axis: Reals) -> Reals:
        """Remove rounding error, which would grow from site to site along unequal couplings."""
        for space in self.subspaces:
            along = space @ axis
            if along @ along > 1 - SAME:
                return unit(along @ space)
        return axis

    def eigenbasis(self, axis: Reals) -> Tensor | None:
        """Return an axis's states from the highest down, or None if they are the given ones."""
        unitary = joint_eigenbasis([to_matrices(x) for x in (-axis, self.mixture, self.own)])
        moduli = np.abs(unitary)
        kept = max(np.trace(moduli), np.trace(moduli[::-1])) > self.dim - SAME
        return None if kept and np.count_nonzero(moduli > SAME / 1000) == self.dim else unitary


def joint_eigenbasis(matrices: list[Tensor]) -> Tensor:
    """Diagonalise the first matrix, then the next within each set of equal states, and so on."""
    unitary = np.eye(len(matrices[0]), dtype=np.complex128)
    runs = [slice(0, len(unitary))]
    for matrix in matrices:
        finer = []
        for run in runs:
            block = unitary[:, run].conj().T @ matrix @ unitary[:, run]
            values, vectors = np.linalg.eigh(block if block.imag.any() else block.real)
            own = runs_of(values, float(np.abs(matrix).max()))
            if len(own) > 1:
                unitary[:, run] = unitary[:, run] @ vectors
            finer += [slice(run.start + each.start, run.start + each.stop) for each in own]
        runs = finer
    return unitary


class SiteFrames:
    """The frame of every site that may turn. Sites with like terms share one."""

    def __init__(self, couplings: SiteTensors) -> None:
        self.couplings = couplings
        self.places: defaultdict[int, list[Place]] = defaultdict(list)
        """The couplings of each site to other sites or to modes."""
        for place in couplings.tensors:
            for site in place.sites if len(place.sites) > 1 or place.ladders else ():
                self.places[site].append(place)
        self._sides: dict[tuple[int, int], Reals] = {}
        pinned = {site for wide in couplings.wide for site in wide.sites}
        known: dict[object, Frame] = {}
        self.of: dict[int, Frame] = {}
        for site, dim in enumerate(couplings.dims):
            if site not in pinned and (self.places[site] or Place((site,)) in couplings.tensors):
                sides = {id(side): side for side in (self.side(p, site) for p in self.places[site])}
                own = couplings.tensors.get(Place((site,)))
                if (key := (dim, id(own), frozenset(sides))) not in known:
                    known[key] = _frame(dim, list(sides.values()), own)
                self.of[site] = known[key]

    def side(self, place: Place, site: int) -> Reals:
        tensor, axis = self.couplings.tensors[place], place.sites.index(site)
        if (id(tensor), axis) not in self._sides:
            self._sides[id(tensor), axis] = operators_on(tensor, axis)
        return self._sides[id(tensor), axis]


def _frame(dim: int, sides: list[Reals], own: Tensor | None) -> Frame:
    weighted = [w * side for w, side in zip(generic_weights(len(sides)), sides, strict=True)]
    coupled = np.concatenate([np.zeros((0, dim * dim)), *weighted])
    return Frame(coupled, np.zeros(dim * dim) if own is None else own.real)
