"""The bottom of the spectrum: the lowest energy, the ground states, and low states for a trace."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmrqmc_core.backends.lanczos.kernels import Vectors
from pmrqmc_core.backends.lanczos.recursion import (
    ROUNDING,
    Recursion,
    Ritz,
    decays,
    energy_and_residual,
    expansion,
)
from pmrqmc_core.backends.lanczos.restriction import Restriction
from pmrqmc_core.backends.lanczos.vectors import Team, gaussian
from pmrqmc_core.backends.protocol import UnableError
from pmrqmc_core.compiled.jit import Reals

DEGENERATE = 1e-11
"""Levels that differ by less than this share of the bound on H count as equal."""
LOCATED = 1e-6
"""A residual, as such a share, at which a Ritz value is taken for the lowest level. It is another
one only if the random start had about as little overlap with the lowest."""
_CONVERGED, _ATTEMPTS = 1e-13, 3
"""The residual of a ground state. If rounding has left more, the recursion starts again from it."""
_CLEARLY = 100
"""A level is no ground state if it lies so many residuals above the lowest."""
_LEAST_GAIN, _LEAST_SHARE = 0.15, 0.01
"""New low states must take this share of what is sampled in their subspace, and that must be this
share of the most in any subspace. With less, finding them would cost more than it saves."""
_INDEPENDENT = 1e-4
"""Of the largest singular value of the filtered vectors. Smaller ones are mostly their errors."""
MOST_LOW_STATES = 64
"""In one subspace. With more, projecting them out would take as long as a recursion."""


def survey(
    parts: Sequence[Restriction], largest_dense: int, residual: float, finite: bool, team: Team
) -> float:
    """Diagonalise the small subspaces, and set every bottom and the origin. Return its error.

    Unless a temperature is ``finite``, only the lowest level in the sector needs that ``residual``.
    """
    rng, bound, origin, error = np.random.default_rng(0), parts[0].h.bound, math.inf, 0.0

    def is_located(ritz: Ritz) -> bool:
        own = abs(ritz.residuals[0])
        is_higher = not finite and ritz.energies[0] - _CLEARLY * own > origin
        return bool(own <= (LOCATED * bound if is_higher else residual))

    for part in parts:
        if part.size <= largest_dense:
            part.diagonalise(team)
            assert part.energies is not None
            lowest, own = part.energies[0], 0.0
        else:
            start = part.confined(gaussian(rng, part.size, 1, part.h.kind))
            (ritz,) = Recursion(part, start, team).run_until(is_located).lanes
            lowest, own = ritz.energies[0], abs(ritz.residuals[0])
        part.bottom = lowest - own
        if part.inside and lowest < origin:
            origin, error = float(lowest), own
    for part in parts:
        part.origin, part.bottom = origin, part.bottom - origin
        if part.energies is not None:
            part.energies -= origin
    return error + ROUNDING * bound


class GroundStates(NamedTuple):
    states: dict[Restriction, Vectors]
    error: float
    """Of each vector: its residual over the gap."""
    gap: float

    @property
    def degeneracy(self) -> int:
        return sum(x.shape[1] for x in self.states.values())


def ground_states(parts: Sequence[Restriction], room: float, team: Team) -> GroundStates:
    """Find one state after another, each orthogonal to the last, until one lies higher.

    ``room`` is the memory for them, in bytes.
    """
    bound, inside = parts[0].h.bound, [part for part in parts if part.inside]
    rng, near = np.random.default_rng(1), 2 * LOCATED * bound
    found = {part: list[tuple[float, Vectors]]() for part in inside}
    higher, residual = [math.inf], ROUNDING * bound
    for part in inside:
        if part.energies is not None:
            found[part] = [
                (x, part.eigenvectors[:, [k]]) for k, x in enumerate(part.energies) if x <= near
            ]
            higher.extend(part.energies[part.energies > near][:1])
        elif part.bottom > near:
            higher.append(part.bottom)
        else:
            while len(found[part]) < part.dimension:
                known = np.hstack([np.zeros((part.size, 0)), *(x for _, x in found[part])])
                energy, state, own = _next_level(part, known, rng, team)
                if state is None:
                    higher.append(energy)
                    break
                found[part].append((energy, state))
                residual, room = max(residual, own), room - 2 * state.nbytes
                if room < 0 or len(found[part]) > MOST_LOW_STATES:
                    raise UnableError(
                        f"H has {len(found[part])} ground states or more, past the limit of what "
                        "the Lanczos recursion can hold. Use a large finite beta, or sector=."
                    )
    levels = [energy for own in found.values() for energy, _ in own]
    top = min(levels) + DEGENERATE * bound
    gap = min(higher + [x for x in levels if x > top]) - min(levels)
    states = {part: [state for x, state in own if x <= top] for part, own in found.items()}
    return GroundStates(
        {part: np.hstack(x) for part, x in states.items() if x}, residual / gap, gap
    )


def _next_level(
    part: Restriction, known: Vectors, rng: np.random.Generator, team: Team
) -> tuple[float, Vectors | None, float]:
    """Return the lowest energy beside some states, and if it is near 0, its state and residual."""
    bound, state = part.h.bound, gaussian(rng, part.size, 1, part.h.kind)

    def is_higher(ritz: Ritz) -> bool:
        return bool(ritz.energies[0] > _CLEARLY * abs(ritz.residuals[0]) + DEGENERATE * bound)

    def is_converged(ritz: Ritz) -> bool:
        return bool(abs(ritz.residuals[0]) <= (LOCATED if is_higher(ritz) else _CONVERGED) * bound)

    for _ in range(_ATTEMPTS):
        recursion = Recursion(part, part.confined(state, known), team, known)
        (ritz,) = recursion.run_until(is_converged).lanes
        if is_higher(ritz):
            return float(ritz.energies[0]), None, 0.0
        (state,) = recursion.applied(lambda x: 1.0 * (x <= x[0] + ROUNDING * bound)[np.newaxis])
        state /= np.linalg.norm(state)
        energy, residual = energy_and_residual(part, state, team)
        if residual <= 10 * _CONVERGED * bound:
            break
    return energy, state, residual


class LowStateSearch:
    """Move the weight of a trace from its sampled part into states that are summed.

    The trace is unbiased for any orthonormal states, so they need not be eigenstates, and a missed
    level only adds noise. They are random vectors after e^(−βH), which finds degenerate ones too
    (Morita and Tohyama, Phys. Rev. Research 2, 013205).
    """

    def __init__(
        self, parts: Sequence[Restriction], betas: Reals, negligible: Reals, team: Team
    ) -> None:
        self._betas, self._negligible, self._team = betas, negligible, team
        self._rng = np.random.default_rng(2)
        self.rest = {x: x.dimension * np.exp(-betas * x.bottom) for x in parts}
        """At each β, the weight that is left to sample, or a bound on it."""
        self._guess = {x: np.exp(-betas * x.bottom) for x in parts}

    def run(self, lanes: int, work: float, room: float) -> None:
        """Take the coldest β first, and the heaviest subspace, within this work and memory."""
        last, closed = self._team.work + work, set[Restriction]()
        for k in np.argsort(-self._betas).tolist():
            while open_ := [
                x for x in self.rest if x not in closed and self.rest[x][k] > self._negligible[k]
            ]:
                part = max(open_, key=lambda x: self._guess[x][k])
                noise = max((self.rest[x][k] for x in closed), default=0)
                if self._team.work > last or self._guess[part][k] < _LEAST_SHARE * noise:
                    return
                before = part.low.nbytes
                if not self._extend(part, k, lanes, room):
                    closed.add(part)
                room -= part.low.nbytes - before

    def _extend(self, part: Restriction, k: int, lanes: int, room: float) -> bool:
        """Measure what is left, and add states. Return whether to go on in this subspace."""
        beta, team = self._betas[k], self._team
        start = part.confined(gaussian(self._rng, part.size, lanes, part.h.kind), part.low)
        found = expansion(part, start, np.append(self._betas / 2, beta), 1e-9, team)
        self.rest[part] = self._guess[part] = found.moments(decays(self._betas)).mean(axis=1)
        if (rest := self.rest[part][k]) <= self._negligible[k]:
            return True
        most = lanes * math.exp(-beta * part.bottom)
        if most < _LEAST_GAIN * rest or start.nbytes > room or part.low.shape[1] >= MOST_LOW_STATES:
            return False
        filtered = part.confined(found.applied(decays([beta]))[0], part.low)
        states, sizes, _ = linalg.svd(filtered, full_matrices=False, lapack_driver="gesvd")
        states = part.confined(states[:, sizes > _INDEPENDENT * sizes[0]], part.low)
        states = states[:, np.linalg.norm(states, axis=0) > 0.9]  # Others were only rounding.
        if not states.size:
            return False
        states = part.confined(np.linalg.qr(states)[0])
        part.low = np.hstack([part.low.reshape(part.size, -1), states])
        images = part.h.times(states, part.subspace, part.subspace, team)
        energies = np.linalg.eigvalsh(states.conj().T @ images) - part.origin
        return bool(np.exp(-beta * energies).sum() >= _LEAST_GAIN * rest)
