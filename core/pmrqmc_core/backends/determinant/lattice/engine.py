"""The read-only tables of a model, and what its sweeps cost."""

import numpy as np

from pmrqmc_core.backends.determinant.decoupling import Decoupling
from pmrqmc_core.backends.determinant.flavours import Flavours
from pmrqmc_core.backends.determinant.lattice.vertices import Vertices, make_vertices
from pmrqmc_core.backends.protocol import UnableError
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.limits import MAX_BYTES

_IDLE = 1 / 4
"""The idle rate over |V|. With less, vertices come and go more seldom, and sweeps are quicker."""
_EXPONENT_PER_WINDOW = 8.0
"""A new chain's windows are this long, in units of the largest level or interaction."""
_MOST_WINDOWS = 10_000
"""With more, a single sweep would take longer than most runs."""


class Engine:
    fewest_points = 4
    """Idle ones in a sweep, however hot the model is, since samples are taken at points."""

    def __init__(self, flavours: Flavours, decoupling: Decoupling | None = None) -> None:
        model, self.flavours = flavours.model, flavours
        self.decoupling = decoupling or Decoupling(flavours, model.pairs, model.couplings)
        couplings, hopping = np.abs(self.decoupling.couplings), abs(model.hopping)
        hops = hopping.copy()
        hops.setdiag(0)
        self.energy_scale = max(float(np.median(couplings)), float(hops.max()))
        """The size of a typical term of H."""
        self.order_rate = float(self.decoupling.rate.sum() + couplings.sum() / 3)
        """Roughly how many vertices there are in a unit of time."""
        self.idle_rate: Reals = _IDLE * couplings
        reach = (hopping + abs(model.pairing)).sum(axis=1)
        crowding = np.bincount(self.decoupling.pairs.ravel(), np.repeat(couplings, 2))
        self.largest = float(reach.max() + crowding.max() / 2)
        """A bound on the rate at which any scale of the propagator grows."""
        self._complex = not flavours.is_real or np.iscomplexobj(self.decoupling.strength)
        self._blocks = 1 if flavours.twins else len(flavours.members)
        self._vertices: Vertices | None = None

    def vertices(self, beta: float, potentials: Reals) -> Vertices:
        self._vertices = own = self._vertices or self._make_vertices()
        levels = own.levels - np.tensordot(potentials, self.flavours.charges, 1)[: self._blocks]
        boost = max(self.fewest_points / (beta * self.idle_rate.sum()), 1)
        return own._replace(levels=levels, idle_rate=boost * own.idle_rate)

    def _make_vertices(self) -> Vertices:
        return make_vertices(self.decoupling, self.idle_rate)

    def first_windows(self, beta: float) -> float:
        return 1 + beta * self.largest / _EXPONENT_PER_WINDOW

    def product_work(self) -> float:
        """Return the nanoseconds of one product of two matrices, for all flavours."""
        size = self.flavours.size
        return self._blocks * (3 if self._complex else 1) * (200 + 10 * size**2 / 8 + size**3 / 24)

    def window_work(self) -> float:
        """Return those of a QR factorisation and of the Green matrices that it rebuilds."""
        return 20 * self.product_work() + 6000 * self._blocks

    def stack_work(self, points: float, windows: float) -> float:
        return points * self.point_work() / 3 + windows * self.window_work() / 2

    def point_work(self) -> float:
        legs = 4 if self.flavours.nambu else 1 if self.flavours.twins else 2
        size = self.flavours.size
        return legs * (3 if self._complex else 1) * (250 + 8 * size + size**2 / 4)

    def points(self, beta: float) -> float:
        """Return roughly how many a pass redraws."""
        return float(beta * self.order_rate + max(beta * self.idle_rate.sum(), self.fewest_points))

    def cost(self, beta: float) -> float:
        """Return the nanoseconds of a sweep. Raise `UnableError` if β is past a limit."""
        windows = self.first_windows(beta)
        memory = 16 * self.flavours.size**2 * len(self.flavours.members) * (12 * windows + 40)
        if windows > _MOST_WINDOWS or memory > MAX_BYTES:
            raise UnableError(
                f"at beta = {beta:g} the determinants would take {windows:,.0f} factors of "
                f"{self.flavours.size:,} rows, past the limit of {_MOST_WINDOWS:,} factors or "
                f"{MAX_BYTES >> 30} GB. Lower beta or the size, or leave method out."
            )
        return self.points(beta) * self.point_work() + windows * self.window_work()
