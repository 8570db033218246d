"""Thermal traces at all β at once: summed over small subspaces and low states, sampled elsewhere.

For a random vector r that is orthogonal to the low states, and φ = e^(−βH/2) r, the mean of
⟨φ|A|φ⟩ is the rest of Tr A e^(−βH) (Jaklič and Prelovšek, Phys. Rev. B 49, 5065).
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pmrqmc_core.backends.lanczos import two_times
from pmrqmc_core.backends.lanczos.kernels import Vectors
from pmrqmc_core.backends.lanczos.lowest import LowStateSearch
from pmrqmc_core.backends.lanczos.readers import Reader, Traces
from pmrqmc_core.backends.lanczos.recursion import decays, expansion
from pmrqmc_core.backends.lanczos.restriction import Restriction
from pmrqmc_core.backends.lanczos.vectors import Team, in_lanes, signs
from pmrqmc_core.backends.protocol import UnableError
from pmrqmc_core.compiled.jit import Longs, Reals

TOLERANCE = 1e-8
"""The relative error of each vector that is summed or sampled."""
_QUADRATURE_TOLERANCE = 1e-4
"""The same where only ⟨r|f(H)|r⟩ is needed, whose error is about its square."""
_NEGLIGIBLE = 1e-13
"""A Boltzmann weight, beside the ground state's, that is left out of a trace."""
_LARGEST_EXPONENT = 600
"""Of a correlation that grows with τ. A larger one would overflow."""
BETAS_AT_ONCE = 8
"""More need more vectors in memory, and fewer need more runs of the recursion."""


class Thermal:
    """``betas`` are finite and distinct."""

    def __init__(self, parts: list[Restriction], reader: Reader, betas: Reals, lanes: int) -> None:
        self.reader, self.betas, self.lanes, self._parts = reader, betas, lanes, parts
        lift, timed = max(-min(part.bottom for part in parts), 0), reader.two_times
        self._halves = [
            timed.halves(beta, parts[0].h.bound, lift) if timed else [] for beta in betas
        ]
        if timed and lift * max(timed.taus or betas) > _LARGEST_EXPONENT:
            raise UnableError(
                "the operators lead from the sector to states so much lower that the value is past "
                "the limit of a float. Shift the sectors by a chemical potential in H."
            )
        # States outside the sector begin a trace only if some τ is past β/2.
        is_late = any(x.exchanged and x.weights.size for each in self._halves for x in each)
        parts, lift = [part for part in parts if part.inside or is_late], lift * is_late
        # Between two operators at different times, a state's weight falls only half as fast.
        self._slowest = betas / (2 if timed and timed.taus != (0,) else 1)
        self._negligible = _NEGLIGIBLE * np.exp(-self._slowest * lift)
        self._whole = [part for part in parts if self._is_summed_whole(part)]
        self._counted: dict[Restriction, Longs] = {}
        """The other subspaces, with the positions of the β at which they matter."""
        for part in parts:
            weights = part.dimension * np.exp(-self._slowest * part.bottom)
            if part not in self._whole and (weights > self._negligible).any():
                self._counted[part] = np.flatnonzero(weights > self._negligible)
        self._sampled = self._counted

    def _is_summed_whole(self, part: Restriction) -> bool:
        halves = (half for each in self._halves for half in each)
        targets = (target for half in halves for target, _ in half.steps(part, self._parts))
        return part.energies is not None and all(x.energies is not None for x in targets)

    def find_low_states(self, work: float, room: float, team: Team) -> None:
        search = LowStateSearch(list(self._counted), self._slowest, self._negligible, team)
        search.run(self.lanes, work, room)
        each = {x: np.flatnonzero(rest > self._negligible) for x, rest in search.rest.items()}
        self._sampled = {part: which for part, which in each.items() if len(which)}

    def is_sampled(self, k: int) -> bool:
        return any(k in which for which in self._sampled.values())

    def is_truncated(self, k: int) -> bool:
        """Whether the values at one β rest on a recursion."""
        return any(k in which for which in self._counted.values())

    def summed(self, team: Team) -> Traces:
        """Return all that is not sampled, by β."""
        total = self._zeros()
        for part in self._whole:
            total = total.plus(self._from_levels(part, team))
        for part, which in self._counted.items():
            for _, low in in_lanes(part.low, part.h.kind, self.lanes):
                found = self._from_vectors(part, low, which, TOLERANCE, team)
                total = total.plus(Traces._make(x.sum(axis=1) for x in found))
        return total

    def sample(self, rngs: Sequence[np.random.Generator], team: Team) -> Traces:
        """Return the rest, by β and by lane, from one random vector for each generator."""
        total = self._zeros(len(rngs))
        tolerance = TOLERANCE if self.reader.needs_vectors else _QUADRATURE_TOLERANCE
        for part, which in self._sampled.items():
            start = part.confined(signs(rngs, part.size, part.h.kind), part.low)
            total = total.plus(self._from_vectors(part, start, which, tolerance, team))
        return total

    def _zeros(self, *lanes: int) -> Traces:
        reader, shape = self.reader, (len(self.betas), *lanes)
        timed = np.zeros(shape + (reader.two_times.shape if reader.two_times else (0,)), complex)
        return Traces(np.zeros((*shape, 3)), np.zeros((*shape, reader.width), reader.kind), timed)

    def _from_levels(self, part: Restriction, team: Team) -> Traces:
        assert part.energies is not None
        found, energies = self._zeros(), part.energies
        matter = decays(self._slowest)(energies) > 1e-4 * self._negligible[:, np.newaxis]
        if not (kept := int(matter.any(axis=0).sum())):
            return found
        if part.inside:
            weights = decays(self.betas)(energies[:kept])
            found.moments[:] = weights @ np.vander(energies[:kept], 3, increasing=True)
            found.static[:] = self.reader.static(part, part.eigenvectors[:, :kept], weights, team)
        for halves in zip(*self._halves, strict=True):
            if any(half.weights.size for half in halves):
                by_beta = dict(zip(self.betas.tolist(), halves, strict=True))
                found.timed[:] += two_times.from_levels(by_beta, part, kept, self._parts, team)
        return found

    def _from_vectors(
        self, part: Restriction, start: Vectors, which: Longs, tolerance: float, team: Team
    ) -> Traces:
        found, betas, units = self._zeros(start.shape[1]), self.betas, np.eye(start.shape[1])
        early = [betas[k] / 2 - half.taus for k in which for half in self._halves[k]]
        expanded = expansion(
            part, start, np.concatenate([betas[which] / 2, *early]), tolerance, team
        )
        for k in which if part.inside else ():
            weighted = partial(_weighted_powers, betas[k])
            found.moments[k] = expanded.moments(weighted).T
        groups = np.split(which, range(BETAS_AT_ONCE, len(which), BETAS_AT_ONCE))
        for group in groups if self.reader.needs_vectors else ():
            for k, ket in zip(group, expanded.applied(decays(betas[group] / 2)), strict=True):
                if part.inside:
                    found.static[k] = self.reader.static(part, ket, units, team)
                for half in self._halves[k]:
                    if any(half.steps(part, self._parts)):
                        ends = expanded.applied(decays(betas[k] / 2 - half.taus)), ket
                        evolve = partial(evolved, half.taus, team)
                        found.timed[k] += two_times.from_vectors(
                            half, part, self._parts, ends, evolve, team
                        )
        return found


def _weighted_powers(beta: float, energies: Reals) -> Reals:
    return np.vander(energies, 3, increasing=True).T * np.exp(-beta * energies)


def evolved(taus: Reals, team: Team, within: Restriction, start: Vectors) -> list[Vectors]:
    if not taus.any():
        return [start] * len(taus)
    return expansion(within, start, taus, TOLERANCE, team).applied(decays(taus))
