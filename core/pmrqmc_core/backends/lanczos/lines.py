"""The lines of a spectrum: the energies that an operator adds to a state, and their weights."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pmrqmc_core.backends.lanczos.kernels import Vectors
from pmrqmc_core.backends.lanczos.lowest import DEGENERATE, LOCATED, GroundStates
from pmrqmc_core.backends.lanczos.product import Product
from pmrqmc_core.backends.lanczos.recursion import ROUNDING, Recursion, Ritz
from pmrqmc_core.backends.lanczos.restriction import Restriction
from pmrqmc_core.backends.lanczos.vectors import Team
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.problem.measurements import Spectrum
from pmrqmc_core.statistics.spectra import gaussian

ACCURACY = 1e-8
"""Of a smoothed spectrum from a recursion, beside the height that its whole weight would have."""
_FAINT = 1e-14
"""A line with less of an operator's weight counts as rounding. A ground state's error has less."""
_NEGLIGIBLE = 1e-16
"""A state with a smaller Boltzmann weight, beside the ground state's, is left out."""


class Lines:
    """``op`` and ``constant`` make up the operator."""

    def __init__(
        self, op: Product, constant: complex, parts: Sequence[Restriction], team: Team
    ) -> None:
        self._op, self._constant, self._parts, self._team = op, constant, parts, team
        self.weight = (op.bound + abs(constant)) ** 2
        """A bound on that of all lines together."""

    def _images(
        self, source: Restriction, states: Vectors
    ) -> Iterator[tuple[Restriction, Vectors]]:
        labels = self._op.reached(source.subspace) | {source.subspace.label}
        for target in self._parts:
            if target.subspace.label in labels:
                image = self._op.times(states, target.subspace, source.subspace, self._team)
                if target is source and self._constant:
                    image = (
                        image
                        + (self._constant if self._constant.imag else self._constant.real) * states
                    )
                yield (
                    target,
                    target.confined(np.asarray(image, np.result_type(image, target.h.kind))),
                )

    def thermal_spectrum(self, asked: Spectrum, beta: float) -> Reals:
        """Every subspace must have been diagonalised."""
        total, norm = np.zeros(asked.size), 0.0
        for source in (part for part in self._parts if part.inside):
            assert source.energies is not None
            weights = np.exp(-beta * source.energies)
            kept, norm = weights > _NEGLIGIBLE, norm + weights.sum()
            for target, image in (
                self._images(source, source.eigenvectors[:, kept]) if kept.any() else ()
            ):
                assert target.energies is not None
                strengths = np.abs(target.eigenvectors.conj().T @ image) ** 2 * weights[kept]
                lines = target.energies[:, np.newaxis] - source.energies[kept]
                strong = strengths > _NEGLIGIBLE * self.weight / strengths.size
                total += _smoothed(asked, lines[strong], strengths[strong])
        return total / norm

    def ground_spectrum(self, asked: Spectrum, ground: GroundStates) -> Reals:
        total, height = np.zeros(asked.size), self.weight / asked.width
        for target, image in self._from_ground_states(ground):
            if target.energies is not None:
                strengths = np.abs(target.eigenvectors.conj().T @ image[:, 0]) ** 2
                total += _smoothed(asked, target.energies, strengths)
                continue
            seen: list[Reals] = []

            def is_steady(ritz: Ritz, seen: list[Reals] = seen) -> bool:
                seen.append(_smoothed(asked, ritz.energies, ritz.first**2))
                resolves = len(ritz.energies) * asked.width > np.ptp(ritz.energies)
                is_exhausted = (
                    np.abs(ritz.first * ritz.residuals).max() ** 2
                    < _FAINT * height * asked.width**3
                )
                return bool(
                    len(seen) > 2
                    and (resolves or is_exhausted)
                    and np.ptp(seen[-3:], axis=0).max() < ACCURACY * height / 10
                )

            (ritz,) = Recursion(target, image, self._team).run_until(is_steady).lanes
            total += _smoothed(asked, ritz.energies, ritz.first**2)
        return total / ground.degeneracy

    def gap(self, ground: GroundStates) -> tuple[float, float]:
        """Return the lowest line that leads to no ground state, and its error."""
        bound, found = self._parts[0].h.bound, [(math.inf, 0.0)]
        faint = max(_FAINT, (10 * ground.error) ** 2) * self.weight
        for target, image in self._from_ground_states(ground):
            known = ground.states.get(target)
            if np.linalg.norm(target.confined(image, known)) ** 2 <= faint:
                continue
            if target.energies is not None:
                strong = np.abs(target.eigenvectors.conj().T @ image[:, 0]) ** 2 > faint
                found += [(x, 0.0) for x in target.energies[strong][:1]]
                continue

            def lowest(ritz: Ritz) -> tuple[float, float]:
                k = int(np.argmax(ritz.first**2 > faint))
                return ritz.energies[k], abs(ritz.residuals[k])

            recursion = Recursion(target, image, self._team, known)
            found.append(
                lowest(
                    recursion.run_until(lambda x: lowest(x)[1] < LOCATED * bound / 1000).lanes[0]
                )
            )
        gap, residual = min(found)
        if math.isinf(gap):
            raise ValueError(
                "op leads from the ground states to no other state, so it has no gap. It may be "
                "conserved, or annihilate them. Choose another operator."
            )
        return float(gap), float(residual + (ROUNDING + DEGENERATE) * bound)

    def _from_ground_states(self, ground: GroundStates) -> Iterator[tuple[Restriction, Vectors]]:
        for source, states in ground.states.items():
            for state in states.T:
                yield from self._images(source, np.ascontiguousarray(state[:, np.newaxis]))


def _smoothed(asked: Spectrum, lines: Reals, strengths: Reals) -> Reals:
    return np.array([gaussian(w - lines, asked.width) @ strengths for w in asked.frequencies])
