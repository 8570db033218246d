"""Fix numbers of particles by reweighting.

The chain runs at chemical potentials that put its mean charges on their targets. Each sample then
gets the projector P = ∫ dφ/2π e^(iφ(N − N₀)). A fugacity z = e^(iφ) multiplies the weight by det D,
with D = G + z(1 − G), and turns G into G D⁻¹.
"""

import functools
import itertools

import numpy as np

from pmrqmc_core.backends.determinant.flavours import Flavours
from pmrqmc_core.backends.determinant.samples import Displaced, Samples
from pmrqmc_core.backends.determinant.wick import Greens
from pmrqmc_core.compiled.jit import Complexes, Longs, Reals

ANGLES = 3
"""For each charge. They are evenly spaced from a random start, which is unbiased for any number.
Those charges that are multiples of it away from the target then only add noise."""
_LARGEST_EXPONENT = 200
"""Of a potential over τ. It cancels within the sector, which it could not do as 0 or infinity."""
_LARGEST_STEP = 0.5
"""Of βμ in one sweep. In a gap the mean charge hardly responds, and Newton would overshoot."""


def projected(
    samples: Samples, flavours: Flavours, potentials: Reals, taus: Reals, offsets: Reals
) -> Samples:
    """Return some samples for each of the given ones, which follow each other.

    The fermions were sampled with the levels ε − potentials · charges, on top of the model's own
    potentials. ``offsets`` holds a number in [0, 1) for each sample and charge.
    """
    charges, targets = flavours.charges, flavours.model.charges.targets
    grid = _grid(len(targets))
    angles = (2 * np.pi / ANGLES * (offsets[:, None] + grid)).reshape(-1, len(targets))
    z = np.exp(1j * np.tensordot(angles, charges, 1))[..., np.newaxis]

    def over_divisor(greens: Greens) -> tuple[Greens, Greens, Complexes]:
        """Return G, D⁻¹ and det D. A flavour has the same D at many angles, and inverts it once."""
        own = z.reshape(len(greens), len(grid), *z.shape[1:])
        inverses, factors = [], np.ones((len(greens), len(grid)), np.complex128)
        for f, (first, places) in enumerate(_distinct(charges.tobytes(), charges.shape)):
            g = greens[:, np.newaxis, f]
            d = g + own[:, first, f] * (np.eye(flavours.size) - g)
            inverses.append(np.linalg.inv(d)[:, places])
            factors *= np.linalg.det(d)[:, places]
        inverse = np.stack(inverses, axis=2).reshape(-1, *greens.shape[1:])
        return np.repeat(greens, len(grid), axis=0), inverse, factors.ravel()

    greens, inverse, factors = over_divisor(samples.greens)
    factors *= np.exp(-1j * angles @ targets)
    shift = np.tensordot(potentials - flavours.model.potentials, charges, 1)[..., np.newaxis]

    def displaced(k: int) -> Displaced:
        assert samples.displaced
        *rest, later, bosons = samples.displaced(k)
        forward, backward, bosons = (np.repeat(x, len(grid), axis=0) for x in (*rest, bosons))
        later, own, _ = over_divisor(later)
        rise = np.exp(np.clip(taus[k] * shift, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        return (
            forward @ inverse / rise,
            rise * z * (inverse @ backward),
            later @ own,
            bosons,
        )

    weights = np.repeat(samples.weights, len(grid)) * factors / len(grid)
    bosons = np.repeat(samples.displacements, len(grid), axis=0)
    return Samples(weights, greens @ inverse, bosons, samples.displaced and displaced)


def _grid(charges: int) -> Longs:
    return np.array(list(itertools.product(range(ANGLES), repeat=charges)))


@functools.lru_cache(16)
def _distinct(charges: bytes, shape: tuple[int, ...]) -> list[tuple[Longs, Longs]]:
    """Return by flavour the angles that it can tell apart, and which of those each angle equals."""
    keys = np.einsum("gc,cfi->fgi", _grid(shape[0]), np.frombuffer(charges).reshape(shape))
    each = (np.unique(key, return_index=True, return_inverse=True, axis=0) for key in keys)
    return [(first, places.ravel()) for _, first, places in each]


def better_potentials(samples: Samples, flavours: Flavours, beta: float, gain: float) -> Reals:
    """Return a damped Newton step for the potentials, from samples that were not projected."""
    charges, targets = flavours.charges, flavours.model.charges.targets
    filled = 1 - np.einsum("sfii->fi", samples.greens).real / len(samples.greens)
    excess = np.tensordot(charges, filled, 2) - targets
    rows = charges.reshape(len(charges), -1)
    # The variance of a charge is that of a metal, at most, and is taken to be at least 1/2.
    variance = (
        rows
        @ rows.T
        * max(0.25 / (1 + beta * np.abs(flavours.bands[0]).max()), 0.5 / flavours.size)
    )
    step = -gain * np.linalg.lstsq(variance, excess)[0]
    return np.asarray(step * _LARGEST_STEP / max(np.abs(step).max(), _LARGEST_STEP) / beta)
