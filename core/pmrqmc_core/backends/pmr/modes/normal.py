"""The normal modes of a block of coupled modes, by Colpa's method (Physica A 93, 327)."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmrqmc_core.backends.pmr.modes.harmonic import Pairs
from pmrqmc_core.compiled.jit import Complexes, Reals

_MOST_MODES = 3000
"""The most coupled modes that are diagonalised together, in a time that grows as their cube."""
_SOFTEST = 1e-7
"""The least ω over the greatest. A softer mode counts as unstable, since rounding sets its sign."""


class Normal(NamedTuple):
    """b_m = Σ_ν u[m, ν] β_ν + v[m, ν]* β†_ν makes the block constant + Σ ω β†β."""

    frequencies: Reals
    u: Complexes
    v: Complexes
    constant: float


def normal_modes(modes: list[int], pairs: Pairs) -> Normal | None:
    """Return None unless the block is stable, and small enough to diagonalise."""
    if len(modes) > _MOST_MODES:
        return None
    index = {mode: k for k, mode in enumerate(modes)}
    hopping, squeezing = np.zeros((2, len(modes), len(modes)), np.complex128)
    for a in modes:
        for (a_raised, (b, b_raised)), value in pairs[a].items():
            i, j = index[a], index[b]
            if a_raised != b_raised:
                hopping[(i, j) if a_raised else (j, i)] += value
            elif a_raised:
                squeezing[i, j] += value
                squeezing[j, i] += value
    if squeezing.any():
        found = _squeezed(hopping, squeezing)
    else:
        frequencies, u = np.linalg.eigh(_real_if_it_is(hopping))
        found = Normal(frequencies, u + 0j, np.zeros_like(hopping), 0.0)
    stable = found and found.frequencies.min() > _SOFTEST * np.abs(found.frequencies).max()
    return found if stable else None


def _squeezed(hopping: Complexes, squeezing: Complexes) -> Normal | None:
    size = len(hopping)
    whole = np.block([[hopping, squeezing], [squeezing.conj(), hopping.conj()]])
    try:
        upper = linalg.cholesky(_real_if_it_is(whole))
    except linalg.LinAlgError:
        return None
    values, vectors = np.linalg.eigh(upper * np.repeat([1, -1], size) @ upper.conj().T)
    frequencies = np.maximum(values[size:], 0)
    columns = linalg.solve_triangular(upper, vectors[:, size:] * np.sqrt(frequencies)) + 0j
    constant = float(frequencies.sum() - np.trace(hopping).real) / 2
    return Normal(frequencies, columns[:size], columns[size:], constant)


def _real_if_it_is(matrix: Complexes) -> Complexes | Reals:
    """Real vectors for equal frequencies keep each mode's couplings in phase."""
    return matrix if matrix.imag.any() else matrix.real
