"""Refuse, from estimates made before sampling, runs that would hang or exhaust memory.

A permutation with amplitude d and energy change Δ gives about β · min(|d|, 2d²/Δ, βd²) kinks, which
are the three limits of a two-level system. The estimates err on the low side where they can, since
the samplers check the length and the occupations again as they run.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.form.census import census_of
from pmrqmc_core.form.form import Form, Ladder, Term
from pmrqmc_core.form.sectors.sector import Sector
from pmrqmc_core.form.shifts.hermite import centred
from pmrqmc_core.form.states import table_key
from pmrqmc_core.limits import (
    MAX_KINKS,
    MAX_KINKS_PER_SITE,
    MAX_OCCUPATION,
    MAX_WALK_LENGTH,
    MAX_WALK_SPREAD,
)

_LOW_LEVELS = 12
"""Levels that set a term's typical size. More overrate cut bosons; fewer underrate large spins."""
_MIN_BARRIER = 10
"""The least βE of the highest occupation allowed. More refuses valid runs; less refuses late."""
_MIN_FILLING = 1e-4
"""Scales a term that is 0 in the sector's sample state. More would refuse dilute sectors."""
_OCCUPATIONS = np.unique(np.geomspace(1, MAX_OCCUPATION + 1, 65).round()) - 1
"""The grid on which ⟨n⟩ is summed: a finer one is more accurate, and slower for each mode."""
_Powers = tuple[tuple[float, int, int], ...]


def check_feasible(
    h: Form, beta: float, method: str, sector: Sector | None = None
) -> tuple[float, float]:
    """Return the length of a walk, and beta times the largest Δ, or raise ValueError at a limit."""
    held = dict(zip(sector.sites, sector.members[0].tolist(), strict=True)) if sector else {}
    per_site, total, spread = _Model(h, held, beta).kinks(beta)
    mend = "Lower beta, or check that it is in the inverse units of H"
    if total > MAX_KINKS:
        raise ValueError(
            f"at beta = {beta:g} a walk would hold about {total:.1e} operators, past the limit of "
            f"{MAX_KINKS:,} on its length, which is beta times the off-diagonal energy. {mend}."
        )
    if per_site > MAX_KINKS_PER_SITE:
        raise ValueError(
            f"at beta = {beta:g} a walk would hold about {per_site:.1e} operators on one site, "
            f"past the limit of {MAX_KINKS_PER_SITE:,} on its length per site. {mend}."
        )
    if method == "walk" and total > MAX_WALK_LENGTH:
        raise ValueError(
            f"at beta = {beta:g} a walk would hold about {total:.1e} operators, past the limit of "
            f'{MAX_WALK_LENGTH:,} for method="walk", whose moves slow down with the length. '
            'Use method="worldline", or lower beta.'
        )
    if method == "walk" and spread > MAX_WALK_SPREAD:
        raise ValueError(
            f"beta = {beta:g} times the energy change of one step is about {spread:.1e}, past the "
            f'limit of {MAX_WALK_SPREAD:,} for method="walk". Use "worldline", or lower beta.'
        )
    return total, spread


def fullest_mode(h: Form, beta: float) -> float:
    """Return the largest ⟨n⟩ of an uncut mode, were it classical and alone."""
    return max(_Model(h, {}, beta).occupations.values(), default=0.0)


class _Model:
    """Typical sizes of the terms of H."""

    def __init__(self, h: Form, held: Mapping[int, int], beta: float) -> None:
        self._h, self._held = h, held
        self.occupations = {s: float(held.get(s, 0)) for s, dim in enumerate(h.dims) if not dim}
        self._moments: dict[object, tuple[float, float, list[float]]] = {}
        if self.occupations:
            self._fill_bosons(beta)

    def _fill_bosons(self, beta: float) -> None:
        """Estimate each free mode's occupation, from the terms on that mode alone."""
        h, powers = self._h, defaultdict(list)
        for term in h.diagonal:
            if term.ladders and len(free := self._free(term)) == 1:
                size = term._replace(ladders=()).bound() if term.blocks[0].sites else None
                value = term.blocks[0].table.item().real if size is None else size
                held = [ladder for ladder in term.ladders if ladder.site in self._held]
                value *= math.prod(self._ladder(ladder) for ladder in held)
                powers[free[0].site].append((value, *free[0][1:]))
        for part in h.permutations:
            if len(part.terms) == len(ladders := part.terms[0].ladders) == 1:
                site, raised, lowered = ladders[0]
                if raised + lowered <= 2:
                    size = self._sizes(part.terms[0]._replace(ladders=()))[0]
                    powers[site].append((-size, raised, lowered))
        known: dict[_Powers, float] = {}
        for site in self.occupations.keys() - self._held.keys():
            if (own := tuple(powers[site])) not in known:
                known[own] = _mean_occupation(own, beta)
            self.occupations[site] = known[own]

    def kinks(self, beta: float) -> tuple[float, float, float]:
        """Return the most kinks on a site, the kinks in all, and beta times the largest Δ."""
        stiffness = self._stiffness()
        counts = [0.0] * len(self._h.dims)
        total = widest = 0.0
        for part in self._h.permutations:
            change = math.hypot(*[stiffness[site] for site, _ in part.shifts])
            mean, rms = max(map(self._sizes, part.terms))
            gap = change * max(abs(centred(shift, self._h.dims[s])) for s, shift in part.shifts)
            count = beta * min(mean, rms * (beta * rms), rms * (2 * rms / gap) if gap else mean)
            for site, _ in part.shifts:
                counts[site] += count
            total, widest = total + count, max(widest, change)
        return max(counts, default=0.0), total, beta * widest

    def _free(self, term: Term) -> list[Ladder]:
        return [ladder for ladder in term.ladders if ladder.site not in self._held]

    def _stiffness(self) -> list[float]:
        """Return how much D₀ changes, typically, when each site moves by one level."""
        census, stiffness = census_of(self._h), np.zeros(len(self._h.dims))
        with np.errstate(over="ignore"):
            np.hypot.at(stiffness, census.site, census.by_axis([*map(self._steps, census.kinds)]))
        return [float(each) for each in stiffness]

    def _steps(self, term: Term) -> list[float]:
        """Return the same for one term, for each of its sites."""
        size = self._sizes(term, typical=True)[1]
        slopes = [slope for _, table in term.blocks for slope in self._table(table)[2]]
        slopes += [power / (self.occupations[site] + 1) for site, power, _ in term.ladders]
        return [size * slope for slope in slopes]

    def _sizes(self, term: Term, typical: bool = False) -> tuple[float, float]:
        """Return the mean and rms modulus of a term: in the sector's state, unless ``typical``."""
        mean = rms = math.prod([self._ladder(ladder) for ladder in term.ladders])
        live = True
        for sites, table in term.blocks:
            moments = self._table(table)
            mean, rms = mean * moments[0], rms * moments[1]
            if self._held and not typical and all(site in self._held for site in sites):
                live = live and bool(table.item(*[self._held[site] for site in sites]))
        if self._held and not typical:
            live = live and all(self._held.get(site, k) >= k for site, _, k in term.ladders)
        return (mean, rms) if live else (mean * _MIN_FILLING, rms)

    def _ladder(self, ladder: Ladder) -> float:
        return float((self.occupations[ladder.site] + 1) ** ((ladder.raised + ladder.lowered) / 2))

    def _table(self, table: NDArray[np.complex128]) -> tuple[float, float, list[float]]:
        """Return the mean and rms modulus, and the rms step along each axis relative to that."""
        if (key := table_key(table)) not in self._moments:
            low = table[(slice(_LOW_LEVELS),) * table.ndim]
            largest = float(np.abs(low).max())
            low = low / (largest or 1)
            rms = float(np.linalg.norm(low)) / math.sqrt(low.size)
            steps = [np.diff(low, axis=axis) for axis in range(low.ndim)]
            slopes = [float(np.linalg.norm(s)) / math.sqrt(s.size) / (rms or 1) for s in steps]
            self._moments[key] = largest * float(np.abs(low).mean()), largest * rms, slopes
        return self._moments[key]


def _mean_occupation(powers: _Powers, beta: float) -> float:
    """Return ⟨n⟩ for the classical energy Σ c n^((r + k)/2), or refuse a mode that is too full."""
    energies = np.zeros(len(_OCCUPATIONS))
    for coefficient, raised, lowered in powers:
        energies += coefficient * _OCCUPATIONS ** ((raised + lowered) / 2)
    with np.errstate(over="ignore"):
        costs = beta * (energies - energies.min())
    if costs[-1] < _MIN_BARRIER:
        raise ValueError(
            f"at beta = {beta:g} the occupation of a boson mode would pass the limit of "
            f"{MAX_OCCUPATION:,}: it is too hot, or too strongly driven. Raise beta, or pass "
            "cutoff=, or fix the number of bosons with sector=."
        )
    weights = np.exp(-costs) * np.gradient(_OCCUPATIONS)
    return float(weights @ _OCCUPATIONS / weights.sum())
