"""Search for a *witness* of a sign problem: a closed walk whose Π(−amplitude) is not positive."""

import cmath
import functools
import itertools
import math
import random
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pmrqmc_core.form.form import RESIDUE, Form
from pmrqmc_core.form.shifts.cycles import fundamental_cycles
from pmrqmc_core.form.shifts.reach import Reach
from pmrqmc_core.form.states import containing
from pmrqmc_core.form.terms import string_sites

MIN_PHASE = 1e-8
"""The least phase of a witness, in radians. Less would report rounding; more misses weak fluxes."""
_WORK = 600_000
"""Work allowed for the search. More is slow if there is no witness; less leaves more undecided."""
_PATCH_WORK = 4000
"""Work allowed for one patch. Less misses its longer walks; more leaves time for fewer patches."""
_PATCH_SIZE = 16
"""The most permutations in a patch. Fewer miss wide loops; more make its search shallow."""
_ATTEMPTS = 12
"""Random tries at each likely place. Fewer miss rare starting states; more reach fewer places."""
_State = dict[int, int]


class ClosedWalk(NamedTuple):
    """A closed walk from ``start``, in which permutation ``steps[k]`` has ``amplitudes[k]``."""

    start: tuple[int, ...]
    steps: tuple[int, ...]
    amplitudes: tuple[complex, ...]

    @property
    def phase(self) -> float:
        """arg Π(−amplitude), in (−π, π]."""
        phase = cmath.phase(math.prod(-value / abs(value) for value in self.amplitudes))
        return math.pi if phase < MIN_PHASE - math.pi else phase


class Searcher:
    """Looks for walks in a fixed order and with a fixed amount of work, so results repeat."""

    def __init__(self, h: Form) -> None:
        self._h, self._parts = h, h.permutations
        self._rng = random.Random(0)
        self._work = 0
        self._inverse = [h.index.get(h.inverse(part.shifts), -1) for part in self._parts]
        self._string_sites = functools.cache(string_sites)
        self._touching = containing((part.sites for part in self._parts), len(h.dims))

    def search(self, suspect: int) -> ClosedWalk | None:
        """Try the surroundings of one permutation first, and then the whole model."""
        for candidate in self._candidates(suspect):
            if candidate or self._work > _WORK:
                return candidate
        return None

    def _candidates(self, suspect: int) -> Iterator[ClosedWalk | None]:
        for _ in range(_ATTEMPTS):
            yield self._explore_near(suspect)
        suspects = {suspect, self._inverse[suspect]}
        cycles = fundamental_cycles(_unwrapped(self._h))
        # A loop around a periodic lattice is among the few longest.
        first = [cycle for cycle in cycles if suspects.intersection(cycle)][:50] + cycles[-10:]
        for cycle in [*first, *cycles[: _WORK // 400]]:
            for attempt in range(_ATTEMPTS if cycle in first else 2):
                yield self._close(cycle, chained=attempt % 2 == 0)
        for _ in range(2 * _ATTEMPTS * len(self._parts)):
            yield self._explore_near(self._rng.randrange(len(self._parts)))

    def checked(self, start: _State, steps: Sequence[int]) -> ClosedWalk | None:
        """Return the walk if it is closed, has nonzero weight, and has a phase."""
        z, amplitudes = defaultdict(int, start), []
        for j in steps:
            amplitudes.append(self._amplitude(j, z))
            if not amplitudes[-1]:
                return None
            self._shift(j, z)
        walk = ClosedWalk((), tuple(steps), tuple(amplitudes))
        if abs(walk.phase) <= MIN_PHASE or any(z[site] != start.get(site, 0) for site in z):
            return None
        return walk._replace(start=tuple(start.get(site, 0) for site in range(len(self._h.dims))))

    def explore(self, start: _State, patch: Iterable[int], work: int) -> ClosedWalk | None:
        """Search for two paths to one state with different phases, by permutations in ``patch``."""
        patch = sorted({k for j in patch for k in (j, self._inverse[j]) if k >= 0})
        sites, limit = list(start), self._work + work
        queue = [tuple(start.values())]
        paths: dict[tuple[int, ...], tuple[complex, tuple[int, ...]]] = {queue[0]: (1, ())}
        for state in queue:
            z, (phase, path) = dict(zip(sites, state, strict=True)), paths[state]
            for j in patch:
                if not (value := self._amplitude(j, z)):
                    continue
                moved, turned = dict(z), -phase * value / abs(value)
                self._shift(j, moved)
                if (arrival := tuple(moved.values())) not in paths:
                    paths[arrival] = (turned, (*path, j))
                    queue.append(arrival)
                elif abs(turned - paths[arrival][0]) > MIN_PHASE:
                    return self.loop(start, (*path, j), paths[arrival][1])
            if self._work > limit:
                break
        return None

    def loop(self, start: _State, there: Sequence[int], back: Sequence[int]) -> ClosedWalk | None:
        """Join two paths with the same ends into a closed walk, without their common beginning."""
        z, common = dict(start), 0
        while common < min(len(there), len(back)) and there[common] == back[common]:
            self._shift(there[common], z)
            common += 1
        return self.checked(z, [*there[common:], *(self._inverse[j] for j in back[common:][::-1])])

    def _explore_near(self, j: int) -> ClosedWalk | None:
        """Explore a random connected patch of permutations, from a state where several can act."""
        patch, near = [j], set(self._parts[j].sites)
        for _ in range(self._rng.randrange(2, _PATCH_SIZE)):
            own = self._parts[self._rng.choice([j, j, *patch])]
            site = self._rng.choice(own.sites + self._string_sites(own.string))
            if touching := self._touching[site]:
                # Of a few candidates take the one with the fewest new sites, as it closes loops.
                options = self._rng.choices(touching, k=self._rng.choice([1, 1, 4, 16]))
                patch.append(min(options, key=lambda k: len(set(self._parts[k].sites) - near)))
                near.update(self._parts[patch[-1]].sites)
        near.update(site for k in patch for site in self._parts[self._inverse[k]].sites)
        z: _State = {}
        for k in patch[: self._rng.randrange(1, len(patch) + 1)]:
            z |= self._enable(k, z) or {}
        z |= {site: self._random_level(site) for site in sorted(near) if site not in z}
        return self.explore(z, patch, _PATCH_WORK)

    def _close(self, cycle: Sequence[int], chained: bool) -> ClosedWalk | None:
        """Apply a cycle in some order, choosing each site's first level when it is first needed.

        If ``chained``, each step stays beside the last, as when one particle goes round a ring.
        """
        left = Counter(self._rng.sample(cycle, len(cycle)))
        start: _State = {}
        z: _State = {}
        steps: list[int] = []
        while left:
            last = self._parts[steps[-1]].sites if steps and chained else []
            beside = [k for site in last for k in self._touching[site] if k in left]
            self._rng.shuffle(beside)
            for j in (k for group in (beside, left) for k in group):
                if (chosen := self._enable(j, z)) is not None:
                    break
            else:
                return None
            start |= chosen
            z |= chosen
            steps.append(j)
            self._shift(j, z)
            left[j] -= 1
            if not left[j]:
                del left[j]
        return self.checked(start, steps)

    def _enable(self, j: int, z: _State) -> _State | None:
        """Return levels, for the sites that have none yet, at which a permutation can act."""
        part, chosen = self._parts[j], _State()
        term = self._rng.choice(part.terms)
        for sites, table in term.blocks:
            self._work += 2
            if free := [site for site in sites if site not in z]:
                entries = np.argwhere(table[tuple(z.get(site, slice(None)) for site in sites)])
                if not len(entries):
                    return None
                entry = entries[self._rng.randrange(len(entries))]
                chosen.update(zip(free, entry.tolist(), strict=True))
        for site, _, lowered in term.ladders:
            if site not in z:
                chosen[site] = lowered + self._rng.choice([0, 0, 1, 2, 8])
        rest = [site for site in part.sites if site not in z and site not in chosen]
        chosen |= {site: self._random_level(site) for site in rest}
        local = {site: z[site] for site in part.sites if site in z} | chosen
        return chosen if self._amplitude(j, local) else None

    def _random_level(self, site: int) -> int:
        return self._rng.randrange(self._h.dims[site] or self._rng.choice([3, 3, 30]))

    def _amplitude(self, j: int, z: _State) -> complex:
        """Return ⟨z + shifts|H|z⟩. A site of the string that ``z`` leaves out is empty."""
        part, total, moduli = self._parts[j], 0j, 0.0
        for blocks, ladders in part.terms:
            value = 1 + 0j
            for sites, table in blocks:
                self._work += 1
                value *= table.item(*[z[site] for site in sites])
                if not value:
                    break
            for site, raised, lowered in ladders:
                kept = max(z[site] - lowered, 0)
                value *= math.sqrt(math.perm(z[site], lowered) * math.perm(kept + raised, raised))
            total, moduli = total + value, moduli + abs(value)
        if abs(total) <= RESIDUE * moduli:
            return 0
        string = self._string_sites(part.string)
        self._work += len(string) // 16
        return -total if sum([z.get(site, 0) for site in string]) % 2 else total

    def _shift(self, j: int, z: _State) -> None:
        dims = self._h.dims
        for site, shift in self._parts[j].shifts:
            z[site] = (z[site] + shift) % dims[site] if dims[site] else z[site] + shift


def _unwrapped(h: Form) -> Form:
    """Count shifts as true changes wherever those are unique, so that cycles can be walked.

    Three raisings of a spin 1 are a cycle of permutations, but no state survives them.
    """
    reach, changes = Reach(h), []
    for part in h.permutations:
        own = defaultdict(set)
        for options in (each for term in part.terms for each in reach.changes(term, part)):
            for site, change in itertools.chain(*options):
                own[site].add(change)
        changes.append(own)
    wrapped = {site for own in changes for site, values in own.items() if len(values) > 1}
    parts = [
        part._replace(
            shifts=tuple((s, shift if s in wrapped else min(own[s])) for s, shift in part.shifts)
        )
        for part, own in zip(h.permutations, changes, strict=True)
    ]
    dims = tuple(dim if site in wrapped else 0 for site, dim in enumerate(h.dims))
    return Form(dims, 0, (), tuple(parts))
