"""One trajectory of hybrid Monte Carlo (Cohen-Stead et al., arXiv:2203.01291).

The dynamics runs in the path's noise, where every free mode has the same period and is integrated
exactly. Only the fermions' force needs steps.
"""

import math
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.determinant.lattice.products import first_carried, log_determinant
from pmrqmc_core.backends.determinant.lattice.sweep import NEVER, sweep
from pmrqmc_core.backends.determinant.lattice.updates import PHASE, TOTALS
from pmrqmc_core.backends.determinant.lattice.vertices import Fields, Vertices
from pmrqmc_core.backends.determinant.phonons.oscillators import Oscillators, on_noise, path_of
from pmrqmc_core.compiled.jit import Longs, Reals, entry, kernel
from pmrqmc_core.compiled.rng import Generator


class Surroundings(NamedTuple):
    """All that stays fixed along a trajectory."""

    vertices: Vertices
    fields: Fields
    oscillators: Oscillators
    forces: Reals
    """The number in each Oₘ."""
    kick_modes: Longs
    beta: float
    windows: int
    copies: int
    """Of the determinant in the weight: 2 for twins."""


@entry
def kicked(fields: Fields, first_kick: int, kick_modes: Longs, path: Reals, beta: float) -> Fields:
    """Return the configuration with the kicks of a path."""
    values = fields.values.copy()
    for point, kind in enumerate(fields.kinds):
        if kind >= first_kick:
            at = int(fields.times[point] * len(path))
            values[point] = -beta / len(path) * path[at, kick_modes[kind - first_kick]]
    return Fields(fields.times, fields.kinds, values)


@kernel
def _felt(own: Surroundings, noise: Reals, rng: Generator) -> tuple[float, Reals]:
    """Return ln |weight| without the Gaussian, and its gradient with respect to the noise."""
    vertices, path, first = own.vertices, path_of(own.oscillators, noise), len(own.vertices.rate)
    fields, step = kicked(own.fields, first, own.kick_modes, path, own.beta), own.beta / len(path)
    carried = first_carried(vertices, fields, own.beta, own.windows)
    log, forces = own.copies * log_determinant(carried[0]).real, np.empty_like(path)
    for at in range(len(path)):
        for m in range(len(own.forces)):
            forces[at, m] = -step * own.forces[m]
            log += forces[at, m] * path[at, m]
    if len(own.kick_modes):
        totals = np.zeros(TOTALS, np.complex128)
        totals[PHASE] = 1
        done = sweep(vertices, fields, fields.values.copy(), own.beta, NEVER, carried, totals, rng)
        for point, kind in enumerate(fields.kinds):
            if kind >= first:
                at, m = int(fields.times[point] * len(path)), own.kick_modes[kind - first]
                forces[at, m] -= step * own.copies * done.forces[point]
    return log, on_noise(own.oscillators, forces)


@entry
def trajectory(
    own: Surroundings, noise: Reals, momentum: Reals, steps: int, angle: float, rng: Generator
) -> tuple[float, tuple[Reals, Reals], tuple[Reals, Reals]]:
    """Return the gain in ln weight, and the noise and the force at the start and at the end.

    Each step is half a push, an exact rotation and half a push, so it is reversible.
    """
    log, force = _felt(own, noise, rng)
    start, farthest = (noise, force), 4 * (_square(noise) + 25 * noise.size)
    gain = (_square(noise) + _square(momentum)) / 2 - log
    noise, momentum, cos, sin = noise.copy(), momentum.copy(), math.cos(angle), math.sin(angle)
    for _ in range(steps):
        for at, m in np.ndindex(noise.shape):
            x, p = noise[at, m], momentum[at, m] + angle / 2 * force[at, m]
            noise[at, m], momentum[at, m] = cos * x + sin * p, cos * p - sin * x
        if not _square(noise) + _square(momentum) < farthest:
            return -np.inf, start, start  # It has run away, and the next kicks would overflow.
        log, force = _felt(own, noise, rng)
        for at, m in np.ndindex(noise.shape):
            momentum[at, m] += angle / 2 * force[at, m]
    return gain + log - (_square(noise) + _square(momentum)) / 2, start, (noise, force)


@kernel
def _square(rows: Reals) -> float:
    return float(np.dot(rows.ravel(), rows.ravel()))
