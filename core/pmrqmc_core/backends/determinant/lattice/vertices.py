"""The vertices of a model in the eigenbasis of h, and a configuration of them.

A vertex is a product of commuting *legs* 1 + (e^(λa) − 1) u u†, each for an orbital u of one
flavour. Between vertices the propagator is diagonal. So each leg changes a Green matrix by a matrix
of rank one (Iazzi and Troyer, arXiv:1411.0683).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.backends.determinant.decoupling import Decoupling
from pmrqmc_core.backends.determinant.flavours import Flavours
from pmrqmc_core.compiled.jit import Longs, Reals, kernel, vectorised

Numbers = NDArray[Any]
"""Real or complex, as the whole model is."""
MOST_LEGS = 4
_PROJECTOR = 1e6
"""The log of a scale past that of any propagator. It tells the trial state's filled orbitals from
its empty ones."""
_UNEVEN = 0.02
"""The trial state is that of hops which vary by this share. That picks one from an open shell, and
keeps any symmetry between particles and holes, and so the total spin of 0."""
LONGEST_EXPONENT = 16.0
"""The most that a window may be long, in units of the largest level of h."""


class Vertices(NamedTuple):
    """The legs of a vertex are those of its two orbitals, and with pairing then their adjoints."""

    levels: Reals
    """By flavour. Of twins, only the first is kept."""
    first_leg: Longs
    flavour: Longs
    power: Reals
    orbital: Numbers
    """For each leg: its flavour, a, and u."""
    sigma: Reals
    strength: Numbers
    rate: Reals
    idle_rate: Reals
    """For each kind of vertex: σ, λ, γ, and the rate of the idle points where one may appear."""
    positive: bool
    """Every weight is proved to be so."""
    trial: Numbers
    trial_logs: Reals
    """Both ends of time have the factor U e^D U†, with these U and D. For a trace it is 1."""

    def with_kicks(self, kicks: list[list[tuple[int, float, Numbers]]]) -> "Vertices":
        """Add kinds of points that are never redrawn. Each leg is a flavour, a, and u."""
        flavour, power, orbital = zip(*(leg for kick in kicks for leg in kick), strict=True)
        ends = self.first_leg[-1] + np.cumsum(list(map(len, kicks)))
        return self._replace(
            first_leg=np.append(self.first_leg, ends),
            flavour=np.append(self.flavour, flavour),
            power=np.append(self.power, power),
            orbital=np.vstack([self.orbital, orbital]),
        )


class Fields(NamedTuple):
    """The vertices of a configuration, in the order of time."""

    times: Reals
    """In units of β."""
    kinds: Longs
    values: Numbers
    """λs, or 0 at an idle point."""


@kernel
def reverse(fields: Fields) -> Fields:
    """Return the configuration with the adjoint propagator and the conjugate weight."""
    return Fields(1 - fields.times[::-1], fields.kinds[::-1].copy(), np.conj(fields.values[::-1]))


def make_vertices(decoupling: Decoupling, idle_rate: Reals) -> Vertices:
    flavours, hops, sigma = decoupling.flavours, decoupling.hops[:, None], decoupling.sigma
    (levels, vectors), (a, b) = flavours.bands, decoupling.pairs.T
    one, two = (vectors[flavours.flavour[x], flavours.row[x]].conj() for x in (a, b))
    legs = [
        (flavours.flavour[a], np.ones(len(a)), np.where(hops, (one + two) / math.sqrt(2), one)),
        (flavours.flavour[b], sigma, np.where(hops, (one - two) / math.sqrt(2), two)),
    ]
    if flavours.twins:
        levels, legs = levels[:1], legs[:1]
    if flavours.nambu:
        adjoints = (vectors[0, x + flavours.size // 2].conj() for x in (a, b))
        legs += [(own, -power, u) for (own, power, _), u in zip(legs, adjoints, strict=True)]
    flavour, power, orbital = (np.stack(each, axis=1) for each in zip(*legs, strict=True))
    dtype = np.result_type(vectors, decoupling.strength)
    trial, trial_logs = _trial_state(flavours)
    return Vertices(
        levels=levels,
        first_leg=len(legs) * np.arange(len(a) + 1, dtype=np.int64),
        flavour=flavour.ravel(),
        power=power.ravel(),
        orbital=orbital.reshape(-1, flavours.size).astype(dtype),
        sigma=sigma,
        strength=decoupling.strength.astype(dtype),
        rate=decoupling.rate,
        idle_rate=idle_rate,
        positive=bool(flavours.gauged.proof),
        trial=np.ascontiguousarray(trial, dtype),
        trial_logs=trial_logs,
    )


def _trial_state(flavours: Flavours) -> tuple[Numbers, Reals]:
    size, filling = flavours.size, flavours.gauged.filling
    if not filling:
        return np.eye(size), np.zeros(size)
    noise = np.random.default_rng(0).uniform(-_UNEVEN, _UNEVEN, (size, size))
    orbitals = np.linalg.eigh(flavours.h[0] * (1 + (noise + noise.T) / 2))[1]
    logs = np.where(np.arange(size) < filling, _PROJECTOR, -_PROJECTOR)
    return flavours.bands[1][0].conj().T @ orbitals, logs


@vectorised
def dressed_leg(levels: Reals, orbital: Numbers, tau: float, right: Numbers, left: Numbers) -> None:
    """Write a leg at the time τ of a window as 1 + δ x y, with x = e^(τε) u and y = u† e^(−τε).

    The exponential is the 64th power of a Taylor series, which unlike ``exp`` runs in vectors.
    """
    for k in range(len(levels)):
        x = tau * levels[k] * (1 / 64)
        high = 1 / 5040 + x * (1 / 40320 + x * (1 / 362880 + x * (1 / 3628800 + x / 39916800)))
        high = 1 / 24 + x * (1 / 120 + x * (1 / 720 + x * high))
        e = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * high)))
        for _ in range(6):
            e *= e
        right[k], left[k] = orbital[k] * e, orbital[k].conjugate() * (1 / e)
