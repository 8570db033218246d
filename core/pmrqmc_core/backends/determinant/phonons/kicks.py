"""The coupling Σ Xₘ Oₘ as *kicks* e^(−Δτ Xₘ Oₘ) at evenly spaced times.

All else stays in continuous time. The error of an average is even in Δτ, so two chains with the
steps Δτ and Δτ/2 cancel its leading order, and their difference bounds the rest.
"""

import math
from fractions import Fraction

import numpy as np

from pmrqmc_core.backends.determinant.decoupling import Decoupling
from pmrqmc_core.backends.determinant.flavours import Flavours
from pmrqmc_core.backends.determinant.lattice.engine import Engine
from pmrqmc_core.backends.determinant.lattice.vertices import MOST_LEGS, Numbers, Vertices
from pmrqmc_core.backends.determinant.model import Phonons
from pmrqmc_core.backends.determinant.phonons.oscillators import Oscillators, normal_modes
from pmrqmc_core.backends.protocol import UnableError

_STEP, _PHONON_STEP = 1.5, 0.6
"""The longer Δτ, times the fermions' largest energy or the highest frequency. Longer ones leave
more of the fourth order, and shorter ones are slower."""
_SMALL, _MOST_KICKS = 6, 2_000_000
_PROBES = 0.15
"""β Σ|V| of the vertices that a model with no interaction gets. With more, fewer samples count, and
with less their tails are heavier."""
_PASSES = 12
"""What a sweep costs, in passes."""


class PhononEngine(Engine):
    """Serves one β. Without interactions it has *probes*: vertices that are no part of H.

    A sample counts only if there is none. They give it the finite variance that vertices give.
    """

    def __init__(self, flavours: Flavours, phonons: Phonons, beta: float, slices: int) -> None:
        self.probes = not len(flavours.model.pairs)
        super().__init__(flavours, _probes(flavours, beta) if self.probes else None)
        self.slices, self.fewest_points = slices, slices
        self.oscillators = Oscillators.of(phonons, beta)
        self.forces, self.shaking = phonons.forces, _shaking(phonons, beta)
        self.largest += self.shaking
        self.energy_scale = max(self.energy_scale, float(np.abs(phonons.values).max(initial=0)))
        self.energy_scale = self.energy_scale or float(phonons.stiffness.max())
        self._kicks = _kicks(flavours, phonons)
        self.kick_modes = np.array([mode for mode, _ in self._kicks], np.int64)
        m, a, b = phonons.entries
        traces = np.bincount(m, phonons.values.real * (a == b), len(self.forces))
        self.centres: Numbers = -np.linalg.solve(phonons.stiffness, self.forces + traces / 2)
        """The displacements at rest, if all levels are half filled."""

    def _make_vertices(self) -> Vertices:
        plain = super()._make_vertices()
        return plain.with_kicks([legs for _, legs in self._kicks]) if self._kicks else plain

    def pass_cost(self, beta: float) -> float:
        return super().cost(beta) + self.slices * len(self._kicks) * self.point_work()

    def cost(self, beta: float) -> float:
        return _PASSES * self.pass_cost(beta)


def phonon_engines(
    flavours: Flavours, phonons: Phonons, beta: float, taus: tuple[float, ...]
) -> list[Engine]:
    """Return those of Δτ/2 and of Δτ. Each of the ``taus`` is a whole number of steps."""
    hops, pairs = abs(flavours.model.hopping).sum(axis=1).max(), np.abs(flavours.model.couplings)
    fermions = hops + _shaking(phonons, beta) + pairs.max(initial=0) / 2
    least = max(beta * fermions / _STEP, beta * normal_modes(phonons)[0].max() / _PHONON_STEP, 2)
    least /= step_share(flavours)
    if 2 * least * len(phonons.forces) > _MOST_KICKS:
        raise UnableError(
            f"at beta = {beta:g} the boson modes would take {2 * least:,.0f} time steps each, past "
            f"the limit of {_MOST_KICKS:,} in all. Lower beta, or leave method out."
        )
    most = max(math.ceil(4 * least), 200)
    shares = [Fraction(tau / beta).limit_denominator(most) for tau in taus]
    unit = math.lcm(*(share.denominator for share in shares))
    if unit > most or not np.allclose(np.array(shares, float) * beta, taus, 0, 1e-9 * beta):
        raise UnableError(
            'with boson modes, method="determinant" needs times that are all multiples of beta/n, '
            f"for an n up to {most}, as np.linspace(0, beta, n + 1) gives them."
        )
    slices = unit * math.ceil(least / unit)
    return [PhononEngine(flavours, phonons, beta, count) for count in (2 * slices, slices)]


def step_share(flavours: Flavours) -> float:
    """Return what the size leaves of Δτ, so that a bias of N Δτ⁴ grows as an error does, as √N."""
    return float(min(_SMALL / flavours.model.modes, 1) ** (1 / 8))


def _shaking(phonons: Phonons, beta: float) -> float:
    """Return about the most that the displacements add to a fermion's energy."""
    (m, a, b), sizes, count = phonons.entries, np.abs(phonons.values), len(phonons.forces)
    traces = np.bincount(m, phonons.values.real * (a == b), count)
    pulls = np.abs(phonons.forces + traces / 2) + np.bincount(m, sizes, count) / 2
    shifts = np.abs(np.linalg.inv(phonons.stiffness)) @ pulls
    reach = shifts + np.sqrt(Oscillators.of(phonons, beta).variances)
    return float(np.bincount(a, sizes * reach[m]).max(initial=0))


def _probes(flavours: Flavours, beta: float) -> Decoupling:
    modes, twins = np.arange(flavours.model.modes), flavours.gauged.twins
    pairs = np.column_stack([modes[:-1], modes[1:]]) if twins is None else twins.T
    return Decoupling(flavours, pairs, np.full(len(pairs), -_PROBES / beta / len(pairs)))


def _kicks(
    flavours: Flavours, phonons: Phonons
) -> list[tuple[int, list[tuple[int, float, Numbers]]]]:
    """Return the mode and the legs of each kick. The legs are eigenvectors of an Oₘ."""
    (m, a, b), vectors, found = phonons.entries, flavours.bands[1], []
    values = phonons.values.real if flavours.is_real else phonons.values
    for mode in np.unique(m).tolist():
        legs = []
        for f in np.unique(flavours.flavour[a[m == mode]]).tolist():
            own = (m == mode) & (flavours.flavour[a] == f)
            rows, places = np.unique(flavours.row[[a[own], b[own]]], return_inverse=True)
            matrix = np.zeros((len(rows), len(rows)), values.dtype)
            np.add.at(matrix, tuple(places.reshape(2, -1)), values[own])
            powers, shapes = np.linalg.eigh(matrix)
            kept = np.abs(powers) > 1e-13 * np.abs(powers).max()
            orbitals = shapes.T[kept] @ vectors[f, rows].conj()
            legs += [
                (f, *x)
                for x in zip(powers[kept], orbitals, strict=True)
                if not (f and flavours.twins)
            ]
        found += [(mode, legs[k : k + MOST_LEGS]) for k in range(0, len(legs), MOST_LEGS)]
    return found
