"""H within a subspace that it leaves invariant, and the list of those that a question needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmrqmc_core.backends.lanczos.kernels import Vectors
from pmrqmc_core.backends.lanczos.product import Product
from pmrqmc_core.backends.lanczos.space import Subspace
from pmrqmc_core.backends.lanczos.vectors import Team, project_out
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.statistics.jackknife import Flags


class Condition(NamedTuple):
    """A charge of the sector that labels no subspaces, such as a product of spins."""

    charge: Product
    target: float
    tolerance: float


@dataclass(eq=False)
class Restriction:
    """The set-up fills in the fields from ``origin`` on."""

    h: Product
    subspace: Subspace
    mask: Flags | None
    """Which states of the subspace belong to it, if not all do."""
    inside: bool
    """It lies in the sector. Other states serve only between the operators of a correlation."""
    origin: float = 0.0
    """The lowest energy in the sector, from which all others count."""
    bottom: float = 0.0
    """A lower bound on its energies."""
    energies: Reals | None = None
    """All of them, if it has been diagonalised."""
    eigenvectors: Vectors = field(default_factory=lambda: np.zeros((0, 0)))
    low: Vectors = field(default_factory=lambda: np.zeros((0, 0)))
    """Orthonormal states near the bottom, over which a trace is summed and not sampled."""

    @property
    def size(self) -> int:
        """The length of a vector."""
        return self.subspace.size

    @property
    def dimension(self) -> int:
        return self.size if self.mask is None else int(self.mask.sum())

    def confined(self, x: Vectors, without: Vectors | None = None) -> Vectors:
        """Project x, in place, onto its own states, and away from some orthonormal ones."""
        if self.mask is not None:
            x *= self.mask[:, np.newaxis]
        if without is not None:
            project_out(x, without)
        return x

    def diagonalise(self, team: Team) -> None:
        own = np.arange(self.size) if self.mask is None else np.flatnonzero(self.mask)
        units = np.zeros((self.size, len(own)))
        units[own, np.arange(len(own))] = 1
        matrix = self.h.times(units, self.subspace, self.subspace, team)[own]
        self.energies, vectors = linalg.eigh(matrix, driver="evd", check_finite=False)
        self.eigenvectors = np.zeros(units.shape, vectors.dtype)
        self.eigenvectors[own] = vectors


def restrictions(
    h: Product, conditions: Sequence[Condition], movers: Sequence[Product], team: Team
) -> list[Restriction]:
    """Cover the sector, and all that the ``movers`` lead to from there. The largest come first."""
    space, found = h.space, []
    reached = {
        x for label in space.counts for op in movers for x in op.reached(space.subspace(label))
    }
    for label in sorted(reached | space.counts.keys()):
        subspace, inside = space.subspace(label), np.array(label in space.counts)
        for charge, target, tolerance in conditions if inside else ():
            values = charge.times(np.ones((subspace.size, 1)), subspace, subspace, team)[:, 0]
            inside = inside & (np.abs(values.real - target) <= tolerance)
        for mask, is_inside in ((inside, True), (~inside & (label in reached), False)):
            if subspace.size and mask.any():
                found.append(Restriction(h, subspace, None if mask.all() else mask, is_inside))
    return sorted(found, key=lambda each: -each.size)
