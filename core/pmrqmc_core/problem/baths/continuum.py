"""A few dozen modes that stand for a continuous bath.

A path with Fourier components Aₙ gains β Σₙ |Aₙ|² K(2πn/β), where K(ν) = Σ (g²/ω) ω²/(ω² + ν²). The
modes keep K(0), the reorganisation energy, and every K(2πn/β) to about 10⁻⁵ of that.
"""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.problem.baths.density import Density, reorganisation
from pmrqmc_core.problem.baths.quadrature import gauss_rule, octaves

_REACH = 2.0**50
"""J is read up to this factor above and below 1 and 1/β. Less misses far scales; more overflows."""
_EXTREME_BETA = 1e30
"""For that range, β is clipped to between this and its inverse, so that J does not overflow."""
_CLASSICAL = 0.25
"""Modes below this βω are merged into one, with an error of (βω/2π)⁴. Less leaves more modes."""
_FAR_SHARE, _INSTANT = 1e-4, 2.0**24
"""The fastest modes are merged into two: those with this share of K(0), and any above this βω.
Merging more loses accuracy, and merging fewer slows every sweep."""
_NODES = 3
"""Modes for each octave in between, for an error of 10⁻⁶. More slow every sweep."""


class Spectrum(NamedTuple):
    frequencies: Reals
    strengths: Reals
    """g² for each frequency."""


def discretised(density: Density, betas: Reals) -> Spectrum:
    """Return modes that serve at all of ``betas``. Errors are those of `reorganisation`."""
    positive = np.clip(betas[betas > 0] if betas.any() else [1.0], 1 / _EXTREME_BETA, _EXTREME_BETA)
    hot, cold = float(positive.min()), float(positive.max())
    omega, shares = reorganisation(density, 1 / (_REACH * max(cold, 1)), _REACH / min(hot, 1))
    order = np.argsort(omega, kind="stable")
    omega, shares = omega[order], shares[order]
    slow = omega * cold < _CLASSICAL
    above = np.cumsum(shares[::-1])[::-1]
    fast = ~slow & ((above < _FAR_SHARE * shares[~slow].sum()) | (omega * hot > _INSTANT))
    rest = np.flatnonzero(~slow & ~fast)
    rules = [
        *(gauss_rule(omega[rest[own]], shares[rest[own]], _NODES) for own in octaves(omega[rest])),
        gauss_rule(omega[fast], shares[fast], 2),
    ]
    if slow.any():  # K is a series in ω² for slow modes, so keep the mean of that.
        square = np.average(omega[slow] ** 2, weights=shares[slow])
        rules.insert(0, (np.sqrt([square]), shares[slow].sum(keepdims=True)))
    frequencies, energies = map(np.concatenate, zip(*rules, strict=True))
    return Spectrum(frequencies, energies * frequencies)
