"""The direction in which the quadratic part of a boson Hamiltonian is softest."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg

from pmrqmc_core.backends.pmr.analysis.bosons.coherent import Matrix, ModeTerm, Ray, lowest_states

_MAX_DENSE = 300
"""The largest matrix diagonalised densely, in cubic time. Past it ARPACK is used, and may fail."""
_SOFT = 1e-9
"""A relative frequency below this is 0. More refuses soft modes; less lets free ones pass."""
_ROUNDS = 4
"""Improvements of a ray from each start. More take longer; fewer miss instabilities."""
_WORK = 200_000
"""Terms evaluated in all rounds together. More are slow in large models; fewer cut the rounds."""


def is_dominant(terms: Sequence[ModeTerm]) -> bool:
    """Whether each mode's own frequency exceeds its couplings, whatever their phases."""
    margins: defaultdict[int, float] = defaultdict(float)
    lowest: dict[int, float] = {}
    for term in terms:
        if term.diagonal:
            if id(term.matrix) not in lowest:
                lowest[id(term.matrix)] = float(term.matrix.real.diagonal().min())
            margins[term.ladders[0].site] += lowest[id(term.matrix)] - _SOFT * term.norm
        else:
            for ladder in term.ladders:
                margins[ladder.site] -= term.norm / len(term.ladders)
    return all(margin > 0 for margin in margins.values())


def soft_ray(terms: Sequence[ModeTerm], positive: bool) -> Ray | None:
    """Return a ray on which terms of degree 2 give about 0 or less; with α ≥ 0 if ``positive``.

    The ray and the state of the finite sites are improved in turn.
    """
    modes = sorted({ladder.site for term in terms for ladder in term.ladders})
    coupled = any(term.cluster >= 0 for term in terms)
    rng = np.random.default_rng(0)
    ray: Ray = dict.fromkeys(modes, 1 + 0j)
    for attempt in range(min(4 * _ROUNDS, 1 + _WORK // len(terms)) if coupled else 1):
        if attempt and not attempt % _ROUNDS:
            start = rng.normal(size=(len(modes), 2)) @ (1, 1j)
            start = np.abs(start) + 0j if positive else start
            ray = dict(zip(modes, start.tolist(), strict=True))
        states = lowest_states(terms, ray)[0] if coupled else {}
        value, vector = _softest(_real_form(terms, modes, states, positive))
        alphas = np.abs(vector[::2]) + 0j if positive else vector[::2] + 1j * vector[1::2]
        ray = dict(zip(modes, alphas.tolist(), strict=True))
        if value <= _SOFT:
            return ray
    return None


def _real_form(
    terms: Sequence[ModeTerm], modes: Sequence[int], states: dict[int, Matrix], positive: bool
) -> sparse.csc_matrix:
    """Return the symmetric matrix of the energy in (Re α₀, Im α₀, Re α₁, …)."""
    index = {mode: 2 * k for k, mode in enumerate(modes)}
    coefficients, factors = [], []
    for term in terms:
        state = states.get(term.cluster)
        coefficients.append(
            term.matrix.item(0) if state is None else np.vdot(state, term.matrix @ state)
        )
        for site, raised, lowered in term.ladders:
            factors += [index[site], -1] * raised + [index[site], 1] * lowered
    left, left_sign, right, right_sign = np.array(factors).reshape(-1, 4).T
    rows, columns, values = [], [], []
    for a, b in [(0, 0)] if positive else np.ndindex(2, 2):
        rows.append(left + a)
        columns.append(right + b)
        values.append((coefficients * (1j * left_sign) ** a * (1j * right_sign) ** b).real)
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    form = sparse.csc_matrix(entries, shape=(2 * len(modes),) * 2)
    unused = sparse.diags(np.tile([0.0, float(positive)], len(modes)))
    return sparse.csc_matrix((form + form.T) / 2 + unused)


def _softest(form: sparse.csc_matrix) -> tuple[float, NDArray[np.float64]]:
    """Return the lowest eigenvalue, relative to the diagonal, and its vector."""
    diagonal, size = form.diagonal(), form.shape[0]
    if diagonal.min() <= 0:
        return 0.0, np.eye(1, size, int(diagonal.argmin()))[0]
    scales = sparse.diags(diagonal**-0.5)
    form = sparse.csc_matrix(scales @ form @ scales)
    if size <= _MAX_DENSE:
        values, vectors = np.linalg.eigh(form.toarray())
    else:
        # Shift and invert just below Gershgorin's bound, which is sharp on a lattice.
        floor = 2 - abs(form).sum(axis=0).max() - 1e-3
        start = np.random.default_rng(0).uniform(0.5, 1, size)
        try:
            values, vectors = linalg.eigsh(form, 1, sigma=floor, v0=start, tol=1e-8, maxiter=30)
        except linalg.ArpackNoConvergence:
            return np.inf, start
    vector = np.where(np.abs(vectors[:, 0]) > 1e-10, vectors[:, 0], 0)
    return float(values[0]), scales @ vector
