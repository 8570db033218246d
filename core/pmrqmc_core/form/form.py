"""The PMR form H = constant + D₀ + Σⱼ PⱼDⱼ, each Dⱼ a function of the state that Pⱼ acts on."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.form.terms import BOSON, ladder_amplitudes

RESIDUE = 1e-13
"""A sum below this share of its parts' moduli is 0. More drops true terms; less keeps rounding."""
Shifts = tuple[tuple[int, int], ...]
"""(site, shift) pairs, sorted by site. A shift lies in 1 … d − 1, or is any integer on a boson."""


class Block(NamedTuple):
    """A read-only table with one axis for each of some finite sites, in rising order."""

    sites: tuple[int, ...]
    table: NDArray[np.complex128]


class Ladder(NamedTuple):
    """The amplitude of b†^raised b^lowered on a boson mode."""

    site: int
    raised: int
    lowered: int


class Term(NamedTuple):
    """A product of blocks and ladders on distinct sites. There is always at least one block."""

    blocks: tuple[Block, ...]
    ladders: tuple[Ladder, ...] = ()

    @property
    def sites(self) -> list[int]:
        sites = [site for block in self.blocks for site in block.sites]
        return sites + [ladder.site for ladder in self.ladders]

    @property
    def counts_bosons(self) -> bool:
        """Whether the term is a multiple of one mode's b†b."""
        return len(self.sites) == 1 and [x[1:] for x in self.ladders] == [(1, 1)]

    def bound(self, levels: int = 2) -> float:
        """Return the largest modulus, over the lowest ``levels`` live states of each boson."""
        bound = math.prod(float(np.abs(block.table).max()) for block in self.blocks)
        for _, raised, lowered in self.ladders:
            bound *= ladder_amplitudes(raised, lowered, lowered + levels)[-1]
        return bound


class Permutation(NamedTuple):
    """One off-diagonal part: ⟨z + shifts|H|z⟩ = (−1)^(Σ z over ``string``) · Σ terms(z).

    Every term covers all shifted sites. ``string`` is a bit mask of unshifted two-level sites.
    """

    shifts: Shifts
    terms: Sequence[Term]
    string: int = 0

    @property
    def sites(self) -> list[int]:
        """The sites that the modulus of the amplitude depends on, or that are shifted."""
        return sites_of(self.terms)


@dataclass(frozen=True, eq=False)
class Form:
    """An operator in PMR form. No two permutations have the same shifts, and none vanishes."""

    dims: tuple[int, ...]
    constant: complex
    diagonal: Sequence[Term]
    permutations: tuple[Permutation, ...]

    @cached_property
    def index(self) -> dict[Shifts, int]:
        """The position of each permutation, by its shifts."""
        return {p.shifts: j for j, p in enumerate(self.permutations)}

    @property
    def shifting_terms(self) -> list[Term]:
        return [term for part in self.permutations for term in part.terms]

    def inverse(self, shifts: Shifts) -> Shifts:
        dims = self.dims
        return tuple((s, -shift % dims[s] if dims[s] else -shift) for s, shift in shifts)


def sites_of(terms: Iterable[Term]) -> list[int]:
    return sorted({site for term in terms for site in term.sites})


def tabulate(
    terms: Iterable[Term], sites: Sequence[int], dims: Sequence[int], levels: int = 8
) -> NDArray[np.complex128]:
    """Return Σ terms with one axis for each of the sorted ``sites``; bosons get ``levels``."""
    shape = [levels if dims[site] == BOSON else dims[site] for site in sites]
    total, moduli = np.zeros(shape, np.complex128), np.zeros(shape)

    def spread(table: NDArray[np.inexact], own: Sequence[int]) -> NDArray[np.inexact]:
        return table.reshape([n if s in own else 1 for s, n in zip(sites, shape, strict=True)])

    for term in terms:
        parts = [spread(block.table, block.sites) for block in term.blocks]
        parts += [spread(ladder_amplitudes(r, k, levels), (site,)) for site, r, k in term.ladders]
        value = parts[0]
        for part in parts[1:]:
            value = value * part
        total += value
        moduli += np.abs(value)
    total[np.abs(total) <= RESIDUE * moduli] = 0
    return total
