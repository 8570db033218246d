"""The slowest mode of a correlation matrix, from C(τ₁) v = λ C(τ₀) v.

Close lines change one correlation only in the second order of their distance, and a matrix of them
in the first (Lüscher and Wolff, Nucl. Phys. B 339, 222).
"""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Complexes

_SIGNAL, _APART, _REACHED = 6.0, 4.0, 3.5
"""In errors: the weight of a direction that is kept, the distance of two modes that are told apart,
and the amplitude of a mode in the first operator. With less, noise would pass for each."""


class Mode(NamedTuple):
    weights: Complexes
    """Of each operator in it."""
    gap: float
    spread: float
    """By how much that may lie above the lowest line in it."""
    skipped: bool
    """A slower mode was seen, but not in the first operator."""


def slowest_mode(matrices: Complexes, draws: Complexes, interval: float) -> Mode | None:
    """Return the slowest part of the first operator, or None if the noise hides all its parts.

    ``matrices`` are C(τ₀) and C(τ₁), ``draws`` are samples of their noise, and ``interval`` is
    τ₁ − τ₀.
    """
    (early, late), noise = _hermitian(matrices), _hermitian(draws)
    sizes, axes = np.linalg.eigh(early)
    own = np.sqrt(
        np.mean(np.abs(np.einsum("ik,dij,jk->dk", axes.conj(), noise[:, 0], axes)) ** 2, 0)
    )
    kept = sizes > _SIGNAL * own + 1e-12 * sizes.max()
    whitening = axes[:, kept] / np.sqrt(sizes[kept])
    ratios, turns = np.linalg.eigh(whitening.conj().T @ late @ whitening)
    ratios, modes = ratios[::-1], whitening @ turns[:, ::-1]
    amplitudes = modes.conj().T @ early[:, 0]
    shifts = modes.conj().T @ noise @ modes
    # Entry k, l is the error of ⟨k|C(τ₁) − λₖ C(τ₀)|l⟩.
    blur = np.sqrt(np.mean(np.abs(shifts[:, 1] - ratios[:, None] * shifts[:, 0]) ** 2, axis=0))
    distances = np.abs(ratios[:, None] - ratios)
    mixing = blur / np.maximum(distances, blur + 1e-12)
    limits = _APART * np.hypot(blur.diagonal()[:-1], blur.diagonal()[1:]) + 1e-9
    groups = np.split(np.arange(len(ratios)), 1 + np.flatnonzero(-np.diff(ratios) > limits))
    for k, group in enumerate(groups if len(ratios) else ()):
        first, others = group[0], np.setdiff1d(np.arange(len(ratios)), group)
        leak = np.linalg.norm(mixing[np.ix_(group, others)] * amplitudes[others])
        if np.linalg.norm(amplitudes[group]) > _REACHED * leak + 1e-6 * np.linalg.norm(amplitudes):
            # Noise can join a long row of modes. Those far from the slowest are still told from it.
            blurs = np.hypot(blur[first, first], blur[group, group])
            group = group[distances[first, group] <= _APART * blurs + 1e-9]
            others = np.setdiff1d(np.arange(len(ratios)), group)
            shares = np.abs(amplitudes[group]) ** 2 / np.sum(np.abs(amplitudes[group]) ** 2)
            spread = shares @ distances[first, group] + blur[first, first] * (len(group) > 1)
            spread += mixing[first, others] ** 2 @ distances[first, others]
            if ratios[first] > _SIGNAL * blur[first, first]:
                gap, spread = np.array([-np.log(ratios[first]), spread / ratios[first]]) / interval
                return Mode(modes[:, group] @ amplitudes[group], gap, spread, k > 0)
    return None


def _hermitian(matrices: Complexes) -> Complexes:
    return np.asarray((matrices + matrices.conj().swapaxes(-1, -2)) / 2)
