"""The Lanczos recursion, and functions of H from it.

It keeps two vectors, and runs a second time to add them up. They are not made orthogonal again: a
lost orthogonality gives copies of converged levels, which share their weight, and the error bounds
used here hold regardless, as Druskin and Knizhnerman showed.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from pmrqmc_core.backends.lanczos.kernels import Vectors
from pmrqmc_core.backends.lanczos.restriction import Restriction
from pmrqmc_core.backends.lanczos.vectors import Team, inner, zeros
from pmrqmc_core.backends.protocol import UnableError
from pmrqmc_core.compiled.jit import Reals

ROUNDING = 16 * float(np.finfo(np.float64).eps)
"""Of an energy, as a share of the bound on H."""
Functions = Callable[[Reals], Reals]
"""Given energies above the origin, it returns a row of values for each of some functions."""
_MOST_STEPS = 3000
"""The tridiagonal matrix of a longer recursion would take too long to diagonalise."""
_FEWEST_BETWEEN, _SHARE_BETWEEN = 3, 0.08
"""Steps between tests of convergence. With more it would overshoot; each test costs steps³."""
_NEGLIGIBLE = 1e-10
"""An error in a vector that is always allowed. The ground state's part has a norm near 1."""
_TEST_WORK = 100
"""Nanoseconds for each element of the tridiagonal matrix's eigenvectors."""


class Ritz(NamedTuple):
    """The eigenpairs of one lane's tridiagonal matrix."""

    energies: Reals
    """Above the origin."""
    vectors: Reals
    first: Reals
    """The overlap of each with the starting vector."""
    residuals: Reals
    """(H − E) takes each to the next Lanczos vector, times this."""


class Recursion:
    """``start`` has one or eight columns. All vectors are kept orthogonal to ``without``."""

    def __init__(
        self, within: Restriction, start: Vectors, team: Team, without: Vectors | None = None
    ) -> None:
        self._within, self._start, self._team, self._without = within, start, team, without
        self._norms = np.sqrt(team.overlap(start, start))
        self._alphas: list[Reals] = []
        self._betas: list[Reals] = []
        self.lanes: list[Ritz] = []

    def run_until(self, is_converged: Callable[[Ritz], bool]) -> "Recursion":
        due, slowest = 1, 0
        for steps, _ in enumerate(self._vectors()):
            if steps < due:
                continue
            found = {}
            for lane in np.roll(np.arange(len(self._norms)), -slowest).tolist():
                found[slowest := lane] = self._ritz(lane)
                if found[lane].residuals.any() and not is_converged(found[lane]):
                    break
            else:
                self.lanes = [found[lane] for lane in sorted(found)]
                return self
            if steps > _MOST_STEPS:
                break
            due = steps + max(_FEWEST_BETWEEN, int(_SHARE_BETWEEN * steps))
        raise UnableError(
            f"the Lanczos recursion has not converged, and is past the limit of {_MOST_STEPS:,} "
            "steps: the levels that matter are too close beside the largest terms of H. Lower "
            "beta, or replace a huge term by a constraint in sector=."
        )

    def moments(self, functions: Functions) -> Reals:
        """Return ⟨start|f(H)|start⟩ as [function, lane], by Gauss quadrature."""
        return np.column_stack([functions(x.energies) @ x.first**2 for x in self.lanes])

    def applied(self, functions: Functions) -> list[Vectors]:
        """Return f(H)|start⟩ for each function."""
        each = [x.vectors @ (functions(x.energies) * x.first).T for x in self.lanes]
        weights = np.zeros((max(map(len, each)), each[0].shape[1], len(each)))
        for lane, own in enumerate(each):
            weights[: len(own), :, lane] = own
        sums = [self._zeros() for _ in range(weights.shape[1])]
        for step, vector in zip(weights, self._vectors(), strict=False):
            for total, weight in zip(sums, step, strict=True):
                if weight.any():
                    self._team.mix(total, 1.0, vector, weight)
        return sums

    def _zeros(self) -> Vectors:
        return zeros(len(self._start), len(self._norms), self._start.dtype)

    def _vectors(self) -> Iterator[Vectors]:
        """Yield the Lanczos vectors, each of which lasts until the next is asked for."""
        within, team, subspace = self._within, self._team, self._within.subspace
        vector, other = self._zeros(), self._zeros()
        team.mix(vector, 0.0, self._start, _inverse(self._norms))
        for step in range(2 * _MOST_STEPS):
            yield vector
            within.h.add(other, vector, subspace, subspace, team)
            if is_new := step == len(self._alphas):
                self._alphas.append(team.overlap(vector, other))
            norms = np.sqrt(team.mix(other, 1.0, vector, -self._alphas[step]))
            if within.mask is not None or (self._without is not None and self._without.size):
                # This comes last, or else what rounding lets through would grow by α/β a step.
                within.confined(other, self._without)
                norms = np.sqrt(team.overlap(other, other))
            if is_new:
                self._betas.append(norms * (norms > ROUNDING * within.h.bound))
            team.mix(other, _inverse(self._betas[step]), other, 0.0)
            team.mix(vector, -self._betas[step], vector, 0.0)
            vector, other = other, vector

    def _ritz(self, lane: int) -> Ritz:
        """A lane ends where its vectors span an invariant subspace."""
        betas = np.array(self._betas)[:, lane]
        count = min(int(np.count_nonzero(betas)) + 1, len(betas)) if self._norms[lane] else 0
        diagonal = np.array(self._alphas)[:count, lane] - self._within.origin
        matrix = np.diag(diagonal) + np.diag(betas[:count], -1)[:-1, :-1]
        energies, vectors = np.linalg.eigh(matrix)
        self._team.work += _TEST_WORK * (count + 10) ** 2
        first, last = vectors[:1].ravel(), vectors[-1:].ravel()
        return Ritz(energies, vectors, self._norms[lane] * first, betas[count - 1] * last)


class Eigenbasis:
    """The same functions where H has been diagonalised."""

    def __init__(self, within: Restriction, start: Vectors, team: Team) -> None:
        assert within.energies is not None
        self._energies, self._states = within.energies, within.eigenvectors
        self._overlaps, self._team = (start.conj().T @ self._states).conj().T, team

    def moments(self, functions: Functions) -> Reals:
        return np.asarray(functions(self._energies) @ np.abs(self._overlaps) ** 2)

    def applied(self, functions: Functions) -> list[Vectors]:
        rows = functions(self._energies)
        self._team.work += len(rows) * self._overlaps.nbytes * len(self._states) / 100
        return [self._states @ (row[:, np.newaxis] * self._overlaps) for row in rows]


def decays(times: Reals | list[float]) -> Functions:
    """Return the functions e^(−tE)."""
    return lambda energies: np.exp(-np.outer(times, energies))


def expansion(
    within: Restriction, start: Vectors, times: Reals, tolerance: float, team: Team
) -> Recursion | Eigenbasis:
    """Run until e^(−tH)|start⟩ has this relative error, at each time t.

    That error is at most |Σₖ firstₖ·residualₖ·(e^(−tb) − e^(−tEₖ))/(Eₖ − b)|, if no level lies
    under b. An infinite time stands for the integral over all times, 1/H.
    """
    if within.energies is not None:
        return Eigenbasis(within, start, team)
    bottom, finite = within.bottom, np.unique(times[np.isfinite(times)])[:, np.newaxis]
    tolerances = np.maximum(tolerance, ROUNDING * within.h.bound * finite[:, 0])

    def is_converged(ritz: Ritz) -> bool:
        above, pulls = np.maximum(ritz.energies - bottom, 0), ritz.first * ritz.residuals
        if math.inf in times and abs(pulls @ _inverse(ritz.energies)) > _NEGLIGIBLE:
            return False
        errors = np.abs(finite * special.exprel(-finite * above) @ pulls)
        norms = np.linalg.norm(np.exp(-finite * above) * ritz.first, axis=1)
        allowed = _NEGLIGIBLE * np.exp(np.minimum(finite[:, 0] * bottom, 600))
        return bool(np.all(errors <= tolerances * norms + allowed))

    return Recursion(within, start, team).run_until(is_converged)


def energy_and_residual(within: Restriction, state: Vectors, team: Team) -> tuple[float, float]:
    """Return ⟨H⟩ above the origin and ‖(H − ⟨H⟩)ψ‖, for one normalised state ψ."""
    image = within.confined(within.h.times(state, within.subspace, within.subspace, team))
    energy = float(inner(state, image)[0].real)
    return energy - within.origin, math.sqrt(team.mix(image, 1.0, state, -energy)[0])


def _inverse(x: Reals) -> Reals:
    return np.divide(1, x, out=np.zeros_like(x), where=x > 0)
