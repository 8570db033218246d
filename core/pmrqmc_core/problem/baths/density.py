"""Integrate a spectral density J(ω) = π Σ g² δ(ω − ωₖ) over log ω, knowing nothing of its shape.

The result is a cloud of many frequencies, each with its share g²/ω of the reorganisation energy.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Legendre

from pmrqmc_core.compiled.jit import Reals

Density = Callable[[Reals], Reals]

_PANELS = 32
"""Panels per octave at the start. More take longer; fewer miss narrow peaks that have no tails."""
_TOLERANCE = 1e-10
"""A panel is halved while its error is over this share of the integral. Less takes longer."""
_MOST_HALVINGS, _MOST_PANELS = 32, 100_000
"""Limits on refinement. Lower ones refuse sharp peaks; higher ones meet rounding and use memory."""
_DOUBT = 1e-5
"""The relative error allowed in the integral. More biases the bath; less refuses rough tables."""
_NEGATIVE = 1e-3
"""The negative share of J that is dropped. More biases the bath; less refuses fits that dip."""
_OFFSET = 1 / 3
"""Keeps the edges of the panels off round frequencies, where J may have an integrable pole."""

# Lobatto's rule on 0 … 1. It has nodes on the edges, so no step in J can hide beside one.
_LEGENDRE = Legendre.basis(6)
_ROOTS = np.r_[-1, _LEGENDRE.deriv().roots(), 1]
_NODES, _WEIGHTS = (_ROOTS + 1) / 2, 1 / (42 * _LEGENDRE(_ROOTS) ** 2)
_HALVED_NODES, _HALVED_WEIGHTS = np.r_[_NODES, _NODES + 1] / 2, np.r_[_WEIGHTS, _WEIGHTS] / 2


def reorganisation(density: Density, lowest: float, highest: float) -> tuple[Reals, Reals]:
    """Return frequencies and their positive g²/ω. What lies outside the range is put at its ends.

    Raise ValueError, with words that follow "the spectral density", if J cannot be a bath's.
    """
    start, octaves = math.log2(lowest) - _OFFSET, math.ceil(math.log2(highest / lowest))
    left, width, shares, errors = _refined(density, start, octaves)
    frequencies = 2 ** (left[:, None] + width[:, None] * _HALVED_NODES)
    total = float(np.abs(shares).sum())
    if -shares[shares < 0].sum() > _NEGATIVE * total:
        at = frequencies[shares < _NEGATIVE * shares.min()].min()
        raise ValueError(f"is negative at ω = {at:.3g}. It must be ≥ 0 for all ω > 0.")
    octave = ((left + width / 2 - start) // 1).astype(np.intp)
    sums = np.bincount(octave, np.maximum(shares, 0).sum(axis=1)).astype(np.float64)
    ends = _beyond(sums[:3], total, "0"), _beyond(sums[:-4:-1], total, "∞")
    if errors.sum() > _DOUBT * total:
        at = 2 ** left[errors.argmax()]
        raise ValueError(f"has an integral that diverges, or is too rough, near ω = {at:.3g}.")
    frequencies, shares = np.r_[frequencies.flat, lowest, highest], np.r_[shares.flat, ends]
    kept = shares > np.finfo(float).eps * total
    return frequencies[kept], shares[kept]


def _refined(density: Density, start: float, octaves: int) -> list[Reals]:
    """Return the panels' left edges and widths in log₂ ω, their nodes' shares, and their errors."""
    left = start + np.arange(octaves * _PANELS) / _PANELS
    panels = _integrated(density, left, np.full(len(left), 1 / _PANELS))
    for _ in range(_MOST_HALVINGS):
        left, width, shares, errors = panels
        rough = errors > _TOLERANCE * np.abs(shares).sum()
        if not rough.any() or len(left) > _MOST_PANELS:
            break
        half = width[rough] / 2
        finer = _integrated(density, np.r_[left[rough], left[rough] + half], np.r_[half, half])
        panels = [np.r_[old[~rough], new] for old, new in zip(panels, finer, strict=True)]
    return panels


def _integrated(density: Density, left: Reals, width: Reals) -> list[Reals]:
    """Apply the rule to both halves of each panel. Its error is the change from the whole one."""
    frequencies = 2 ** (left[:, None] + width[:, None] * np.r_[_NODES, _HALVED_NODES])
    with np.errstate(all="ignore"):
        values = density(frequencies.ravel()).reshape(frequencies.shape)
    if not np.isfinite(values).all():
        raise ValueError(f"is not finite at ω = {frequencies[~np.isfinite(values)].min():.3g}.")
    whole, halves = np.hsplit(values * width[:, None] * (math.log(2) / math.pi), [len(_NODES)])
    shares = halves * _HALVED_WEIGHTS
    return [left, width, shares, np.abs(shares.sum(axis=1) - whole @ _WEIGHTS)]


def _beyond(sums: Reals, total: float, limit: str) -> float:
    """Continue the sums over the last three octaves, the outermost first, as a power law."""
    last, inner, innermost = sums.tolist()
    if last <= _DOUBT * total / 100:  # even a flat J adds little in a hundred octaves
        return 0.0
    if last < inner < innermost:
        rest, other = last * last / (inner - last), last * inner / (innermost - inner)
        if abs(rest - other) <= _DOUBT * total:
            return float(rest)
    raise ValueError(
        f"has an integral ∫ J(ω)/ω dω that diverges as ω → {limit}, so the bath would bind with "
        "infinite energy. J must fall to 0 there, at least as a power of ω."
    )
