"""Find a periodic grid on which the sum over positions is a discrete Fourier transform."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Complexes, Longs, Reals
from pmrqmc_core.limits import MAX_PHASES
from pmrqmc_core.problem.measurements import Waves

_ROUNDING = 1e-10
"""How far a phase may be off the grid, in turns. More biases results; less forgoes the FFT."""
_IN_PHASE = 1e-12
"""Turns within which all positions have one phase. More would take small wavevectors for 0."""
_INDEPENDENT = 1e-6
"""The least relative offset that makes a new axis. Less counts rounding; more flattens layers."""
_FINEST = 64
"""Grid steps per shortest distance. Fewer rule out complex unit cells; more add empty cells."""
_MOST_CELLS = 1 << 22
"""The most cells of a grid, each of which takes memory in every chain. Larger ones get no FFT."""


class Torus(NamedTuple):
    """The phase k·r is 2π Σ frequency · coordinate / length over the axes, plus one for each k."""

    lengths: tuple[int, ...]
    coordinates: Longs
    frequencies: Longs

    @property
    def cells(self) -> int:
        return math.prod(self.lengths)

    @property
    def cost(self) -> int:
        """The complex products of one transform."""
        return self.cells * sum(max(p * (p > 2), 1) for n in self.lengths for p in prime_factors(n))


def find_torus(waves: Waves) -> Torus | None:
    """Return None if positions and wavevectors fit no grid, or the plain sum is cheaper."""
    offsets = waves.positions - waves.positions[0]
    axes = _short_axes(offsets)
    if not len(axes):
        return None
    coordinates = np.linalg.lstsq(axes.T, offsets.T, rcond=None)[0].T
    steps = [_denominator(column, _FINEST) for column in coordinates.T]
    if not all(steps):
        return None
    turns = waves.wavevectors @ axes.T / (2 * np.pi * np.array(steps))
    lengths = [_denominator(column, _MOST_CELLS) for column in turns.T]
    if not 0 < math.prod(lengths) <= _MOST_CELLS:
        return None
    whole = np.rint(coordinates * steps).astype(np.int64)
    slack = np.abs(turns - np.rint(turns * lengths) / lengths).max(axis=0) @ np.ptp(whole, axis=0)
    off_grid = np.abs(whole / steps @ axes - offsets).max() * np.abs(waves.wavevectors).max()
    frequencies = np.rint(turns * lengths).astype(np.int64)
    torus = Torus(tuple(lengths), whole % lengths, frequencies % lengths)
    fits = slack + off_grid / (2 * np.pi) <= _FINEST * _ROUNDING
    return torus if fits and torus.cost < len(offsets) * len(turns) else None


def check_phases(waves: Waves, cause: str) -> None:
    """Raise ValueError if the table of `phases` would be too large."""
    sites, count = len(waves.positions), len(waves.wavevectors)
    if sites * count > MAX_PHASES:
        raise ValueError(
            f"{sites:,} positions times {count:,} wavevectors is past the limit of {MAX_PHASES:,} "
            f"for a sum with no FFT: {cause}. Split the wavevectors over several calls."
        )


def phases(waves: Waves) -> Complexes:
    """Return e^(−ik·r), with a row for each position."""
    return np.asarray(np.exp(-1j * (waves.positions - waves.positions[0]) @ waves.wavevectors.T))


def in_phase(waves: Waves) -> list[bool]:
    """Return which wavevectors give all positions the same phase."""
    offsets = waves.positions - waves.positions[0]
    turns = (offsets @ k / (2 * np.pi) for k in waves.wavevectors)
    return [np.abs(x - np.rint(x)).max() <= _IN_PHASE for x in turns]


def prime_factors(n: int) -> list[int]:
    factors, p = [], 2
    while p * p <= n:
        if n % p:
            p += 1
        else:
            factors.append(p)
            n //= p
    return [*factors, n] if n > 1 else factors


def _short_axes(offsets: Reals) -> Reals:
    """Return the shortest offsets that span them all."""
    sizes = np.linalg.norm(offsets, axis=1)
    chosen, rest = [], offsets.copy()
    for _ in range(offsets.shape[1]):
        left = np.linalg.norm(rest, axis=1)
        free = np.flatnonzero(left > _INDEPENDENT * sizes.max())
        if free.size:
            chosen.append(best := free[sizes[free].argmin()])
            rest -= np.outer(rest @ rest[best], rest[best]) / left[best] ** 2
    return np.asarray(offsets[np.array(chosen, np.int64)])


def _denominator(values: Reals, most: int) -> int:
    """Return the least whole number that makes all values whole, or 0 if it is past ``most``."""
    found = 1
    while (misses := np.abs(values * found - np.rint(values * found))).max() > _ROUNDING * found:
        worst = float(values[misses.argmax()] * found)
        factor = Fraction(worst).limit_denominator(most // found).denominator
        if factor == 1:
            return 0
        found *= factor
    return found
