"""Free fermions, whose every quantity is a formula in the eigenstates of h.

A sector is a Fourier sum over complex fugacities, P = ∫ dφ/2π e^(iφ(N − N₀)), each term of which is
again a Gaussian state.
"""

import itertools
import math

import numpy as np
from scipy import optimize, special

from pmrqmc_core.backends.determinant.flavours import Flavours, Matrices
from pmrqmc_core.backends.determinant.readers import PurityReader, Reader
from pmrqmc_core.backends.determinant.samples import NO_BOSONS, Displaced, Samples, Times
from pmrqmc_core.backends.protocol import UnableError
from pmrqmc_core.compiled.jit import Complexes, Reals
from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.limits import MAX_BYTES

_NODES, _PANEL_RATIO = 12, 3.0
"""Gauss's rule on panels that grow by this ratio integrates any e^(−ετ) to 10⁻¹² of the whole."""
_LEAST_CHANCE = 1e-6
"""Of the sector. A smaller one would be lost in the cancellation between the angles."""
_LARGEST_EXPONENT = 600.0
"""Keeps an exponential inside the range of a float."""


class FreeState:
    """The thermal state at one β. Its ``weights`` are those of the angles."""

    def __init__(self, flavours: Flavours, beta: float) -> None:
        self._flavours, self.beta = flavours, beta
        energies, charges = flavours.bands[0], flavours.charges
        targets = flavours.model.charges.targets
        fugacities = _log_fugacities(beta * energies, charges, targets)
        self._exponents = beta * energies - np.tensordot(fugacities, charges, 1)
        filled, empty = special.expit(-self._exponents), special.expit(self._exponents)
        angles = _angles(charges, filled * empty, flavours.h.nbytes)
        self._turns = (
            np.exp(1j * np.tensordot(angles, charges, 1)) if len(targets) else np.ones((1, 1, 1))
        )
        self._norms = empty + self._turns * filled
        weights = self._norms.prod(axis=(1, 2)) * np.exp(-1j * angles @ targets) / len(angles)
        if (chance := weights.sum().real) < _LEAST_CHANCE:
            raise UnableError("the sector is empty, or its charges exclude each other.")
        self.weights: Complexes = weights / chance
        self._filled, self._empty = self._turns * filled / self._norms, empty / self._norms
        unfilled = energies.size - flavours.model.modes / flavours.share
        logs = np.logaddexp(0, -self._exponents).sum() - unfilled * math.log(2)
        self.log_partition = float(
            flavours.share * logs
            - beta * flavours.constant
            - fugacities @ targets
            + math.log(chance)
        )
        self.rounding = (1e-13 * math.sqrt(flavours.size) + 1e-15 * beta * self.bandwidth) / chance
        """The relative error of a value."""

    @property
    def bandwidth(self) -> float:
        return float(np.abs(self._flavours.bands[0]).max())

    def energy_and_variance(self) -> tuple[float, float, float]:
        """Also return the rounding error of the variance, whose angles may cancel."""
        flavours, energies = self._flavours, self._flavours.bands[0]
        lowest = self._exponents < 0  # Counting from this state keeps huge levels from rounding.
        excited = flavours.share * (energies * np.where(lowest, -self._empty, self._filled)).sum(
            (1, 2)
        )
        spread = flavours.share * (energies**2 * self._filled * self._empty).sum(axis=(1, 2))
        mean = (self.weights @ excited).real
        squares = self.weights * ((excited - mean) ** 2 + spread)
        variance = max(float(squares.sum().real), 0)
        energy = flavours.constant + flavours.share * energies[lowest].sum() + mean
        return float(energy), variance, self.rounding * variance + 1e-15 * np.abs(squares).sum()

    def read(self, reader: Reader) -> tuple[Complexes, Reals]:
        """Return the values of a measurement without their offsets, and its squares."""
        times = reader.times(self.beta, self._quadrature)
        greens = self._in_site_basis(self._empty.astype(np.result_type(self._empty, times.taus)))

        def displaced(k: int) -> Displaced:
            check_deadline("summing over imaginary times")
            return (*self._propagators(times.taus[k]), greens, NO_BOSONS)

        samples = Samples(self.weights, greens, NO_BOSONS, displaced if len(times.taus) else None)
        if isinstance(reader, PurityReader):
            return np.array([-math.log(reader.overlap(samples, samples).real) + 0j]), np.zeros(0)
        return reader.read(samples, times, self.beta), reader.squares(samples)

    def _propagators(self, tau: float) -> tuple[Matrices, Matrices]:
        flavours = self._flavours
        levels = flavours.bands[0] - np.tensordot(flavours.model.potentials, flavours.charges, 1)
        log_empty, log_filled = (special.log_expit(sign * self._exponents) for sign in (1, -1))
        ahead = np.exp(np.minimum(log_empty - tau * levels, _LARGEST_EXPONENT)) / self._norms
        back = np.exp(np.minimum(log_filled + tau * levels, _LARGEST_EXPONENT)) / self._norms
        return self._in_site_basis(ahead), self._in_site_basis(-self._turns * back)

    def _in_site_basis(self, diagonals: Matrices) -> Matrices:
        vectors = self._flavours.bands[1]
        return np.asarray((vectors * diagonals[:, :, None, :]) @ vectors.conj().swapaxes(1, 2))

    def _quadrature(self, end: float) -> Times:
        """Use panels that shrink towards both ends, where correlations change fastest."""
        rate = 4 * (self.bandwidth + np.abs(self._flavours.model.potentials).sum())
        panels = math.ceil(math.log(max(end * rate / 4, 1), _PANEL_RATIO))
        edges = np.append(0, _PANEL_RATIO ** np.arange(-panels, 1.0)) * end / 2
        nodes, weights = special.roots_sh_legendre(_NODES)
        taus = (edges[:-1, None] + np.outer(np.diff(edges), nodes)).ravel()
        return Times(
            np.append(taus, end - taus), np.tile(np.outer(np.diff(edges), weights).ravel(), 2)
        )


def _log_fugacities(exponents: Reals, charges: Reals, targets: Reals) -> Reals:
    """Return the βμ that bring each mean charge near its target. Any would be exact."""
    found, reach = np.zeros(len(targets)), 2 * np.abs(exponents).max() + 40

    def excess(value: float, k: int) -> float:
        found[k] = value
        filled = special.expit(np.tensordot(found, charges, 1) - exponents)
        least, most = np.minimum(charges[k], 0).sum(), np.maximum(charges[k], 0).sum()
        return float(np.sum(charges[k] * filled) - np.clip(targets[k], least + 0.1, most - 0.1))

    for _, k in itertools.product(range(8 * len(targets) - 7), range(len(targets))):
        span = reach + np.abs(charges).max() * np.abs(found).sum()
        found[k] = optimize.brentq(excess, -span, span, (k,), xtol=1e-3, maxiter=500)
    return found


def _angles(charges: Reals, variances: Reals, size: int) -> Reals:
    """Return a grid so fine that the charges which it confuses with the targets never occur.

    It avoids φ = π, where a half-filled level has no weight and an infinite Green function.
    """
    axes = []
    for own in np.abs(charges):
        spread = math.sqrt(np.sum(own**2 * variances))
        count = int(min(own.sum() + 1, 8 * own.max() + 12 * spread))
        axes.append(2 * np.pi * (np.arange(count) + 0.29) / count)
    if 8 * size * math.prod(map(len, axes)) > MAX_BYTES and axes:
        raise UnableError(
            f"projecting so many modes on this sector would take more than {MAX_BYTES >> 30} GB. "
            "Fix fewer charges, or use a chemical potential."
        )
    return np.array(list(itertools.product(*axes))).reshape(math.prod(map(len, axes)), len(axes))
