"""Refuse boson Hamiltonians that have no thermal state, or none that can be sampled.

Each refusal rests on a ray of coherent states (see `coherent`), so no valid model is refused. What
these trials miss runs into the samplers' limit on the occupation.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from pmrqmc_core.backends.pmr.analysis.bosons.coherent import (
    ZERO,
    ModeTerm,
    Ray,
    lowest_states,
    mode_terms,
    trend,
)
from pmrqmc_core.backends.pmr.analysis.bosons.quadratic import is_dominant, soft_ray
from pmrqmc_core.form.form import Form
from pmrqmc_core.form.sectors.sector import Sector, open_direction
from pmrqmc_core.form.terms import BOSON

_PHASES = [cmath.exp(2j * math.pi * k / 24) for k in range(24)]
"""The phases of α tried for a mode. More take longer; fewer miss narrow instabilities."""
_MAX_TRIALS = 10_000
"""Rays tried before the search thins out. More take longer; fewer miss unbounded models."""
_MARGIN = 1e-6
"""The error allowed to `open_direction`. Less refuses valid models; more misses unstable ones."""
_MEND = "or pass cutoff=, or fix the number of bosons with sector=."


def check_confined(h: Form, sector: Sector | None) -> None:
    """Raise ValueError if Tr exp(−βH) diverges, or the same sum over |amplitudes| does.

    Sites that the sector depends on are held in states of the sector.
    """
    if sector and (shares := open_direction(sector)):
        _check_within(h, sector, shares)
    held = sector.sites if sector else []
    free = sorted({site for site, dim in enumerate(h.dims) if dim == BOSON}.difference(held))
    if not free:
        return
    top = np.maximum(np.array(h.dims) - 1, 0)
    rng = np.random.default_rng(0)
    for trial, fill in enumerate((0 * top, top, rng.integers(top + 1))):
        member = sector.members[trial * (len(sector.members) - 1) // 2].tolist() if sector else []
        terms, filled = mode_terms(h, dict(zip(held, member, strict=True)), fill.tolist())
        _Checker(h, terms).check(free)
        if not filled and (not sector or len(sector.members) == 1):
            return


def _check_within(h: Form, sector: Sector, shares: dict[int, float]) -> None:
    """Try modes that fill together inside the sector, as they can at a fixed difference."""
    member = zip(sector.sites, sector.members[0].tolist(), strict=True)
    pinned = {site: level for site, level in member if site not in shares}
    terms = mode_terms(h, pinned, [0] * len(h.dims))[0]
    ray = {mode: math.sqrt(share) + 0j for mode, share in shares.items()}
    turned = list(ray)[: _MAX_TRIALS // (len(terms) + 1)]
    for own in (ray, *(ray | {mode: ray[mode] * phase} for mode in turned for phase in _PHASES)):
        powers = lowest_states(terms, own)[1]
        if not powers or powers[0][0] < -_MARGIN * powers[0][1]:
            raise ValueError(
                "H is unbounded below, or does not confine its bosons: the sector lets some modes "
                "fill together, and the energy does not rise as they do. Add a repulsion, or pass "
                "cutoff=, or fix the total number of bosons too."
            )


class _Checker:
    """The trials for one state of the pinned sites."""

    def __init__(self, h: Form, terms: list[ModeTerm]) -> None:
        self._bosons = [site for site, dim in enumerate(h.dims) if dim == BOSON]
        self._terms = terms
        self._on: defaultdict[tuple[int, ...], list[ModeTerm]] = defaultdict(list)
        for term in terms:
            self._on[tuple([ladder.site for ladder in term.ladders])].append(term)
        self._passed: set[object] = set()
        self._trials = 0

    def check(self, modes: Sequence[int]) -> None:
        for mode in modes:
            self._check_one_mode(mode)
        tops = {mode: max(term.degree for term in self._on[mode,]) for mode in modes}
        self._check_quadratic({mode for mode in modes if tops[mode] == 2})
        self._check_interactions(tops)

    def _check_one_mode(self, mode: int) -> None:
        terms = self._on[mode,]
        if not self._is_new(terms):
            return
        keeps_number = all(term.ladders[0].raised == term.ladders[0].lowered for term in terms)
        phases = _PHASES[:1] if keeps_number else _PHASES
        if self._trials > _MAX_TRIALS:
            phases = phases[:7:6]
        self._trials += len(phases)
        trends = {trend(terms, {mode: phase}) for phase in phases}
        name = "the boson mode"
        if len(self._bosons) > 1:
            name = f"boson mode {self._bosons.index(mode)} (counting those in use from 0)"
        if "falls" in trends:
            raise ValueError(
                f"H is unbounded below: its energy falls without limit as {name} fills. Lower the "
                f"chemical potential or the squeezing, or add a repulsion, {_MEND}"
            )
        if "flat" in trends:
            raise ValueError(
                f"H does not confine {name}: its energy does not grow with the occupation, so "
                f"there is no thermal state. Add a term such as b.dag() * b to H, {_MEND}"
            )

    def _check_quadratic(self, modes: set[int]) -> None:
        inside = [t for on, own in self._on.items() if modes.issuperset(on) for t in own]
        terms = [term for term in inside if term.degree == 2]
        if is_dominant(terms):
            return
        ray = soft_ray(terms, positive=False)
        if (found := trend(inside, ray) if ray else "rises") == "falls":
            raise ValueError(
                "H is unbounded below: a normal mode of its bosons has a negative energy. Lower "
                f"the chemical potential, hopping or squeezing, or add a repulsion, {_MEND}"
            )
        if found == "flat":
            raise ValueError(
                "H does not confine its bosons: a normal mode has zero energy, so there is no "
                f"thermal state. Lower the chemical potential, or add a repulsion, {_MEND}"
            )
        if len(terms) < len(inside):
            return
        # Leaving out a permutation of several terms can only raise the lowest energy.
        unsigned = {id(t.matrix): t.matrix for t in terms}
        unsigned = {key: -np.abs(matrix) + 0j for key, matrix in unsigned.items()}
        terms = [
            term if term.diagonal else term._replace(matrix=unsigned[id(term.matrix)])
            for term in terms
            if term.diagonal or term.alone
        ]
        if (ray := soft_ray(terms, positive=True)) and trend(terms, ray) != "rises":
            raise ValueError(
                "H cannot be sampled with uncut bosons: the samplers weigh a walk by the moduli of "
                "its amplitudes, and the sign-free counterpart of H, with every off-diagonal "
                "element made negative, is unbounded below. That is a sign problem. Write H in "
                f"its normal modes, {_MEND}"
            )

    def _check_interactions(self, tops: dict[int, int]) -> None:
        """Try rays on which the leading terms of several modes are of one size."""
        suspects = [
            on
            for on, own in self._on.items()
            if len(on) > 1 and any(term.degree > 2 and not _repels(term) for term in own)
        ]
        if not suspects:
            return
        power = math.lcm(*tops.values())
        speeds = {mode: power // top for mode, top in tops.items()}
        sizes = {
            mode: sum(t.norm for t in self._on[mode,] if t.degree == top) ** (-1 / top) + 0j
            for mode, top in tops.items()
        }
        for terms, ray in self._rays(suspects, sizes):
            for own in (None, speeds):
                value, scale = lowest_states(terms, ray, own)[1][0]
                if value < -ZERO * scale:
                    raise ValueError(
                        "H is unbounded below: an interaction between boson modes outgrows their "
                        f"own energies as they fill. Weaken it, or add a repulsion, {_MEND}"
                    )

    def _rays(
        self, groups: Sequence[tuple[int, ...]], sizes: dict[int, complex]
    ) -> Iterator[tuple[list[ModeTerm], Ray]]:
        yield self._terms, sizes
        starting = defaultdict(list)
        for on in self._on:
            starting[on[0]].append(on)
        work = 0
        for group in groups:
            subsets = [on for mode in group for on in starting[mode] if set(on).issubset(group)]
            terms = [term for on in subsets for term in self._on[on]]
            work += sum(len(starting[mode]) for mode in group) // 100
            ray = {mode: sizes[mode] for mode in group}
            if self._is_new(terms):
                yield terms, ray
                turned = {s for t in terms for s, raised, lowered in t.ladders if raised != lowered}
                for mode in sorted(turned):
                    yield from ((terms, ray | {mode: ray[mode] * p}) for p in _PHASES[3::3])
                work += len(terms) * (1 + 7 * len(turned))
            if work > 5 * _MAX_TRIALS:
                return

    def _is_new(self, terms: Sequence[ModeTerm]) -> bool:
        """Whether these terms are not a translated copy of some that were tried before."""
        modes: dict[int, int] = {}
        clusters = {-1: -1}
        key = tuple(
            (
                tuple([(modes.setdefault(s, len(modes)), r, k) for s, r, k in term.ladders]),
                clusters.setdefault(term.cluster, len(clusters)),
                id(term.matrix),
            )
            for term in terms
        )
        new = key not in self._passed
        self._passed.add(key)
        return new


def _repels(term: ModeTerm) -> bool:
    return term.diagonal and bool(term.matrix.real.min() >= 0)
