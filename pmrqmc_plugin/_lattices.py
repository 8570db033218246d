"""The common lattices, as numbered sites with positions and bonds."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_plugin._arguments.settings import is_sequence, read_count

_HEIGHT, _ROOT_2, _ROOT_3 = math.sqrt(3) / 2, math.sqrt(2), math.sqrt(3)
_TRIANGULAR, _FACE_CENTRED = np.array([[1, 0], [0.5, _HEIGHT]]), _ROOT_2 * (1 - np.eye(3))
_CELLS: dict[str, tuple[Any, Any]] = {
    "chain": ([[1]], [[0]]),
    "ladder": ([[1, 0]], [[0, 0], [0, 1]]),
    "square": (np.eye(2), [[0, 0]]),
    "triangular": (_TRIANGULAR, [[0, 0]]),
    "honeycomb": (_ROOT_3 * _TRIANGULAR, [[0, 0], [_HEIGHT, 0.5]]),
    "kagome": (2 * _TRIANGULAR, [[0, 0], *_TRIANGULAR]),
    "cubic": (np.eye(3), [[0, 0, 0]]),
    "pyrochlore": (_FACE_CENTRED, [[0, 0, 0], *(_FACE_CENTRED / 2)]),
}
"""The primitive vectors, and the sites of one cell."""
_DIGITS = 9
"""Distances that agree to so many are the same."""


class Lattice:
    """What `lattice` returns. Sites count through each cell, then the last axis, and so on."""

    def __init__(self, kind: str, shape: tuple[int, ...], periodic: tuple[bool, ...]) -> None:
        self.kind, self.shape, self.periodic = kind, shape, periodic
        self._vectors, self._basis = (np.array(x, np.float64) for x in _CELLS[kind])
        cells = np.indices(shape).reshape(len(shape), -1).T
        self._cell = np.repeat(cells, len(self._basis), axis=0)
        self._place = np.tile(np.arange(len(self._basis)), len(cells))
        self.sites = range(len(self._place))
        self.positions: Reals = self._cell @ self._vectors + self._basis[self._place]
        self.wavevectors: Reals = 2 * np.pi * (cells / shape) @ np.linalg.pinv(self._vectors).T
        self.sublattice: Longs = self._place.copy()
        if kind == "triangular":
            self.sublattice = (self._cell[:, 0] - self._cell[:, 1]) % 3
        elif kind in ("chain", "ladder", "square", "cubic"):
            self.sublattice = (self._cell.sum(axis=1) + self._place) % 2

    def __repr__(self) -> str:
        return f"lattice({self.kind!r}, {self.shape}, periodic={self.periodic})"

    def bonds(self, order: int = 1) -> list[tuple[int, int]]:
        """Return each pair (i, j), i < j, of ``order``-th neighbours once.

        On a small periodic lattice, two sites count at the shortest of their distances only.
        """
        order = read_count(order, "order")
        places, reach = range(len(self._basis)), range(-order - 1, order + 2)
        steps = list(
            itertools.product(itertools.product(reach, repeat=len(self.shape)), places, places)
        )
        lengths = np.round(
            [
                np.linalg.norm(x @ self._vectors + self._basis[b] - self._basis[a])
                for x, a, b in steps
            ],
            _DIGITS,
        )
        wanted = np.unique(lengths)[order]
        nearer, found = set[tuple[int, int]](), set[tuple[int, int]]()
        for (step, a, b), length in zip(steps, lengths, strict=True):
            if length <= wanted:
                (found if length == wanted else nearer).update(self._pairs(step, a, b))
        return sorted(found - nearer)

    def _pairs(self, step: Sequence[int], start: int, end: int) -> list[tuple[int, int]]:
        sources = np.flatnonzero(self._place == start)
        cells = self._cell[sources] + step
        inside = (((cells >= 0) & (cells < self.shape)) | self.periodic).all(axis=1)
        targets = np.ravel_multi_index(tuple(cells.T), self.shape, "wrap") * len(self._basis) + end
        kept = inside & (sources < targets)
        return list(zip(sources[kept].tolist(), targets[kept].tolist(), strict=True))

    def to_networkx(self) -> Any:
        """Return a graph of the nearest neighbours, whose nodes have ``pos`` and ``sublattice``."""
        import networkx

        graph = networkx.Graph()
        for site in self.sites:
            position = tuple(self.positions[site].tolist())
            graph.add_node(site, pos=position, sublattice=int(self.sublattice[site]))
        graph.add_edges_from(self.bonds())
        return graph

    def plot(self, *, ax: Any = None) -> tuple[Any, Any]:
        """Draw the sites, and the bonds that cross no boundary. Return ``(fig, ax)``."""
        from matplotlib import pyplot

        points = np.pad(self.positions, [(0, 0), (0, max(2 - self.positions.shape[1], 0))])
        if ax is None:
            ax = pyplot.figure().add_subplot(projection="3d" if points.shape[1] == 3 else None)
        for i, j in self.bonds():
            if math.isclose(math.dist(points[i], points[j]), 1):
                ax.plot(*points[[i, j]].T, color="0.6", zorder=1)
        ax.scatter(*points.T, c=[f"C{k}" for k in self.sublattice], zorder=2)
        ax.set_aspect("equal")
        return ax.figure, ax


def lattice(kind: str, shape: Any, periodic: Any = True) -> Lattice:
    """Return a lattice of ``shape`` unit cells, whose nearest neighbours are one apart.

    Parameters
    ----------
    kind
        ``"chain"``, ``"ladder"`` (of two legs), ``"square"``, ``"triangular"``, ``"honeycomb"``,
        ``"kagome"``, ``"cubic"`` or ``"pyrochlore"``.
    shape, periodic
        One for all axes, or one for each.

    Returns
    -------
    An object with ``.sites`` (a range), ``.positions``, ``.sublattice`` (colours that differ along
    each bond, if the shape allows), ``.wavevectors`` (one for each cell), ``.bonds(order=1)``,
    ``.to_networkx()`` and ``.plot()``.

    Examples
    --------
    >>> import pmrqmc_plugin as pmr
    >>> kagome = pmr.lattice("kagome", 4)
    >>> len(kagome.sites), len(kagome.bonds()), pmr.lattice("chain", 3, periodic=False).bonds()
    (48, 96, [(0, 1), (1, 2)])
    """
    if not isinstance(kind, str) or kind not in _CELLS:
        error = ValueError if isinstance(kind, str) else TypeError
        raise error(f"kind must be one of {', '.join(map(repr, _CELLS))}, not {kind!r}.")
    axes = len(_CELLS[kind][0])
    sizes, flags = (tuple(x) if is_sequence(x) else (x,) * axes for x in (shape, periodic))
    for name, given in (("shape", sizes), ("periodic", flags)):
        if len(given) != axes:
            raise ValueError(
                f"the cells of a {kind} lattice lie along {axes} axes, and {name} has {len(given)} "
                "entries. Give one for each axis, or a single value."
            )
    if not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise TypeError(f"periodic must be True or False, or one for each axis, not {periodic!r}.")
    return Lattice(kind, tuple(read_count(x, "shape") for x in sizes), tuple(map(bool, flags)))
