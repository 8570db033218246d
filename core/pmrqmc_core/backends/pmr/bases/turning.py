"""Candidate bases that rotate (*turn*) each site on its own, to an axis of its `frames.Frame`."""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.backends.pmr.bases.couplings import Place, Tensor, couplings_of, to_matrices
from pmrqmc_core.backends.pmr.bases.frames import (
    SAME,
    Frame,
    SiteFrames,
    commutator,
    generic_weights,
    operators_on,
    principal,
    unit,
)
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.form import Form

AXES = 3
"""Axes tried for the first site: the three of a spin. Each costs one change of basis of H."""
_DOMINANT = 2.0
"""A one-site term dominates at this many times the couplings. Less tries useless bases."""
_TILT = 1.0
"""β times the largest entry of a tilt. Less gives few kinks to count; more worsens the sign."""
Axes = dict[int, Reals]


def local_bases(frames: SiteFrames, pinned: set[int]) -> Iterator[Basis]:
    """Yield bases that each site chooses alone: that of its couplings, or of its own term."""

    def coupled(frame: Frame) -> Reals | None:
        if not len(frame.span):
            return frame.own
        return frame.mixture if frame.commutes and not is_diagonal(frame.mixture) else None

    def own(frame: Frame) -> Reals | None:
        return frame.own if _is_dominated(frame) else coupled(frame)

    def across(frame: Frame) -> Reals | None:
        return frame.across if frame.commutes else None

    rules: list[Callable[[Frame], Reals | None]] = [coupled, own, across]
    for rule in rules:
        chosen = {frame: rule(frame) for frame in set(frames.of.values())}
        axes = {site: chosen[frame] for site, frame in frames.of.items() if site not in pinned}
        kept = {s: x for s, x in axes.items() if x is not None and not is_diagonal(x)}
        yield basis_along(frames, kept)


def tilted_basis(frames: SiteFrames, observables: list[Form], beta: float) -> Basis:
    """Return the eigenbases of dominant terms, each first tilted a little by the observables.

    The tilt is left over as a weak off-diagonal term. Its kinks measure those observables, whose
    dozens of parts would otherwise each need open walks.
    """
    sites = [s for s, frame in frames.of.items() if frame.dim > 2 and _is_dominated(frame)]
    seen = [couplings_of(form).tensors for form in observables] if sites else []
    axes = {}
    for site in sites:
        own = [(t.real + t.imag) for each in seen if (t := each.get(Place((site,)))) is not None]
        if own:
            tilt = generic_weights(len(own)) @ np.array([x / np.abs(x).max() for x in own])
            axes[site] = frames.of[site].own + _TILT / beta * tilt
    return basis_along(frames, axes)


def _is_dominated(frame: Frame) -> bool:
    return bool(np.linalg.norm(frame.own) > _DOMINANT * np.linalg.norm(frame.coupled))


def is_diagonal(axis: Reals) -> bool:
    matrix = to_matrices(axis)
    off_diagonal = matrix - np.diag(matrix.diagonal())
    return bool(np.abs(off_diagonal).max() <= SAME / 1000 * np.abs(matrix).max())


def basis_along(frames: SiteFrames, axes: Axes) -> Basis:
    made: dict[tuple[int, int], Tensor | None] = {}
    unitaries: dict[tuple[int, ...], Tensor] = {}
    for site, axis in axes.items():
        frame = frames.of[site]
        if (key := (id(frame), id(axis))) not in made:
            made[key] = frame.eigenbasis(axis)
        if (unitary := made[key]) is not None:
            unitaries[site,] = unitary
    return Basis(unitaries)


def aligned_axes(frames: SiteFrames, choice: int) -> Axes:
    """Take one axis of the site that singles out the most, and carry it along the couplings.

    If a coupling is J z⊗z′ plus terms that are off-diagonal on both sites, contracting it with z
    gives z′ (compare Klassen and Terhal, arXiv:1806.05405). Links with J = 0 come last.
    The choice ``AXES`` stands for `_edge_of_fields`.
    """
    carrier, axes = _Carrier(frames), Axes()
    for root in sorted(frames.of, key=lambda site: -len(frames.of[site].axes)):
        if root in axes or not (own := frames.of[root].axes):
            continue
        edge = _edge_of_fields(frames, root) if choice == AXES else None
        queue = deque([(root, own[choice % AXES % len(own)] if edge is None else edge)])
        while queue:
            site, axis = queue.popleft()
            if site in axes:
                continue
            axes[site] = axis
            for place in frames.places[site]:
                for other in place.sites:
                    if other not in axes and other in frames.of:
                        carried, sure = carrier.carry(place, site, axis, other)
                        (queue.appendleft if sure else queue.append)((other, carried))
    return axes


def _edge_of_fields(frames: SiteFrames, root: int) -> Reals | None:
    """Where isotropic couplings leave the axis free, return one with all fields on one side of it.

    The fields are compared in the frame in which the couplings are ferromagnetic.
    """
    spaces = [space for space in frames.of[root].subspaces if len(space) > 1]
    if not spaces:
        return None
    carried, queue = {root: spaces[0]}, deque([root])
    while queue:
        site = queue.popleft()
        for place in frames.places[site]:
            other = sum(place.sites) - site
            if len(place.sites) == 2 and other not in carried and other in frames.of:
                tensor = frames.couplings.tensors[place].real
                image = -carried[site] @ (tensor if site < other else tensor.T)
                if size := np.linalg.norm(image[0]):
                    carried[other] = image / size
                    queue.append(other)
    fields = np.array([rows @ frames.of[site].own for site, rows in carried.items()])
    plane = principal(fields)
    if len(plane) != 2:
        return None
    x, y = map(unit, plane)
    sizes = np.linalg.norm(fields, axis=1)
    angles = np.sort(np.arctan2(fields @ y, fields @ x)[sizes > SAME * sizes.max()])
    edge = angles[np.argmax(np.diff(angles, append=angles[0] + 2 * np.pi))]
    return unit((np.cos(edge) * x + np.sin(edge) * y) @ spaces[0])


class _Carrier:
    """Keeps equal axes as one object, so that a lattice needs only a few contractions."""

    def __init__(self, frames: SiteFrames) -> None:
        self._frames = frames
        self._carried: dict[object, tuple[Reals, bool]] = {}
        self._equal: dict[bytes, Reals] = {}

    def carry(self, place: Place, site: int, axis: Reals, other: int) -> tuple[Reals, bool]:
        """Return the axis of ``other``, and whether the coupling leaves no doubt about it."""
        tensor, frame = self._frames.couplings.tensors[place], self._frames.of[other]
        here, there = place.sites.index(site), place.sites.index(other)
        if (key := (id(tensor), here, there, id(axis), id(frame))) not in self._carried:
            image = np.tensordot(axis, tensor, (0, here))
            if sure := bool(np.linalg.norm(image) > SAME * np.linalg.norm(tensor)):
                found = _strongest(operators_on(image, there - (there > here)), frame)
            else:
                side = self._frames.side(place, other)
                found, sure = _normal_to(side, frame), len(side) == 2
            self._carried[key] = self._interned(frame.snapped(found)), sure
        return self._carried[key]

    def _interned(self, axis: Reals) -> Reals:
        """The sign of an axis only reverses the order of the states, so it is fixed here."""
        axis = axis * np.sign(axis[np.argmax(np.abs(axis) > 0.5 * np.abs(axis).max())])
        return self._equal.setdefault((axis.round(13) + 0.0).tobytes(), axis)


def _strongest(rows: Reals, frame: Frame) -> Reals:
    sizes = np.linalg.norm(rows, axis=1)
    return frame.nearest_diagonal(rows[sizes > (1 - SAME) * sizes[0]] / sizes[0])


def _normal_to(side: Reals, frame: Frame) -> Reals:
    """Return an axis on which a coupling with this side is purely off-diagonal."""
    span = side / np.linalg.norm(side, axis=1, keepdims=True)
    options = [commutator(span[0], span[1])] if len(span) == 2 else []
    for option in (*options, *frame.axes):
        rest = option - span.T @ (span @ option)
        if np.linalg.norm(rest) > 1e-3:
            return unit(rest)
    return frame.axes[0]
