"""The *memory*: the retarded interaction (influence functional) that harmonic modes leave behind.

A mode ω b†b + g A (b + b†), with A diagonal, multiplies the weight of a configuration by

    exp(g² ∫₀^β dτ A(τ) u(τ)),    u(τ) = ∫₀^∞ e^(−ωs) A(τ − s) ds,

with A periodic in τ. The exponent, minus the action, is the *gain*: β g²A²/ω for a constant A.
Given A(τ), the mode is Gaussian, with ⟨b(τ)⟩ = −g u(τ) and ⟨b†(τ)⟩ = −g v(τ), where v is u with
A(τ + s) in place of A(τ − s). The free mode's own partition function is not part of the weight.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Complexes, Ints, Reals
from pmrqmc_core.form.form import Term


class Channel(NamedTuple):
    """A function f(z) of one finite site's state, scaled and shifted to run from −1 to 1."""

    site: int
    values: Reals


class Bath(NamedTuple):
    """Modes that all couple to the same A = Σ weights · channels."""

    channels: Ints
    weights: Reals
    frequencies: Reals
    strengths: Reals
    """g² for each frequency."""
    external: bool = False
    """The bath is no part of H, so the energy leaves it out."""
    tilt: float = 0.0
    """For an external bath: D₀ holds tilt · A on its behalf, which the energy leaves out too."""


class Mean(NamedTuple):
    """Σ back · u(τ) + ahead · v(τ), over some modes. Modes are numbered bath after bath."""

    modes: Ints
    back: Complexes
    ahead: Complexes


class Monomial(NamedTuple):
    """A part of an observable: coefficient × term(z(τ)) × Π means(τ), all at one time τ."""

    value: int
    coefficient: complex
    term: Term | None
    means: tuple[int, ...]
    contractions: tuple[int, ...] = ()
    """Further factors, which depend on β alone: entries of `Moments.covariances`."""


class Moments(NamedTuple):
    """The parts of the observables that act on integrated modes, by Wick's theorem."""

    means: tuple[Mean, ...] = ()
    monomials: tuple[Monomial, ...] = ()
    covariances: tuple[tuple[complex, Reals, Complexes], ...] = ()
    """Each is a constant + Σ weights / (e^(βω) − 1), given as (constant, ω, weights)."""

    def at(self, beta: float) -> list[Monomial]:
        """Return the monomials with their contractions multiplied in."""
        factors = [c + complex(w @ occupations(omega, beta)) for c, omega, w in self.covariances]
        return [
            Monomial(value, coefficient * math.prod(factors[k] for k in pairs), term, means)
            for value, coefficient, term, means, pairs in self.monomials
        ]


@dataclass(frozen=True, eq=False)
class Memory:
    channels: tuple[Channel, ...]
    baths: tuple[Bath, ...]
    moments: Moments = field(default_factory=Moments)

    @property
    def is_even(self) -> bool:
        """Whether flipping all sites, z → d − 1 − z, keeps the gain."""
        return all(np.allclose(f[::-1], -f, 0, 1e-12) for _, f in self.channels)

    def binding(self) -> dict[int, float]:
        """Return, for each site, a bound on the energy by which the modes can hold it."""
        found: defaultdict[int, float] = defaultdict(float)
        for bath in self.baths:
            field = 2 * float(bath.strengths @ (1 / bath.frequencies)) * np.abs(bath.weights).sum()
            for channel, weight in zip(bath.channels.tolist(), bath.weights.tolist(), strict=True):
                found[self.channels[channel].site] += float(field * abs(weight))
        return found


def occupations(frequencies: Reals, beta: float) -> Reals:
    """Return 1/(e^(βω) − 1), with no overflow."""
    return -np.exp(-beta * frequencies) / np.expm1(-beta * frequencies)
