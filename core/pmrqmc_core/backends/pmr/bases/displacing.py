"""Candidate bases that displace uncut modes, so that a drive has one sign on every state.

Under b → b + α, the terms ω b†b + (f(z) b† + h.c.) get the drive f + ωα. That is exact only because
the mode has no cutoff.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.backends.pmr.bases.frames import SAME
from pmrqmc_core.form.form import Form, Ladder, Term
from pmrqmc_core.form.terms import BOSON


def displaced_bases(h: Form) -> Iterator[Basis]:
    """Yield the displacements that bring each drive's least value to 0, and then its greatest."""
    frequency: defaultdict[int, float] = defaultdict(float)
    for term in h.diagonal:
        if term.counts_bosons:
            frequency[term.sites[0]] += term.blocks[0].table.item().real
    ends = {}
    for part in h.permutations:
        (site, shift), *others = part.shifts
        if not others and shift == 1 and h.dims[site] == BOSON and frequency[site] > 0:
            drive = [term for term in part.terms if term.ladders == (Ladder(site, 1, 0),)]
            if drive and (found := _ends(drive, bool(part.string))):
                ends[site] = found
    for k in (0, 1) if ends else ():
        yield Basis({}, {site: -own[k] / frequency[site] for site, own in ends.items()})


def _ends(drive: list[Term], signed: bool) -> tuple[complex, complex] | None:
    """Return the two extremes of a drive whose values lie on a line through 0, on both sides."""
    if any(len(term.blocks) > 1 for term in drive):
        return None
    tables = [term.blocks[0].table.ravel() for term in drive]
    values = np.concatenate(tables)
    peak = values[np.abs(values).argmax()]
    if np.abs((values / peak).imag).max() > SAME:
        return None
    low, high = (sum(end((table / peak).real) for table in tables) for end in (np.min, np.max))
    if signed:
        low, high = -max(high, -low), max(high, -low)
    return (complex(low * peak), complex(high * peak)) if low < 0 < high else None
