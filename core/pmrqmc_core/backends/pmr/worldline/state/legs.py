"""The legs of each op: one on every site that it shifts or that its amplitude reads."""

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.compiled.jit import Ints, Reals, Struct
from pmrqmc_core.form.census import census_of, term_bounds
from pmrqmc_core.form.terms import string_sites

READS, STRING = 1, 2
DEFECT = -1
"""Stands for the leg of a worm's end, which belongs to no op."""


class Legs(Struct):
    start: Ints
    """An op's shifted sites come first."""
    stored: Ints
    """The end of the legs that a kink of the op puts on the lines."""
    site: Ints
    shift: Ints
    op: Ints
    role: Ints
    """READS if the modulus depends on the site, plus STRING if the site is on the string."""
    scale: Reals
    """For each permutation of H, an energy whose inverse is a typical distance between kinks."""


def build_legs(plan: Plan, scales: Reals, track_phase: bool) -> Legs:
    """The strings of H get legs only if the moves must keep the phase up to date."""
    own = len(plan.hamiltonian.permutations)
    start, stored, rows = [0], [], list[tuple[int, int, int, int]]()
    for op, part in enumerate(plan.parts):
        string = set(string_sites(part.string)) if track_phase or op >= own else set()
        shifts = dict(part.shifts)
        read = [*shifts, *(site for site in part.sites if site not in shifts)]
        rows += [(s, shifts.get(s, 0), op, READS + STRING * (s in string)) for s in read]
        rows += [(s, 0, op, STRING) for s in sorted(string.difference(read))]
        stored.append(len(rows) if op < own else start[-1] + len(shifts))
        start.append(len(rows))
    site, shift, ops, role = np.array(rows, np.int32).reshape(-1, 4).T
    scale = [sum(scales[s] for s, _ in part.shifts) for part in plan.parts[:own]]
    return Legs(
        start=np.array(start),
        stored=np.array(stored),
        site=site,
        shift=shift,
        op=ops,
        role=role,
        scale=np.array(scale),
    )


def no_legs() -> Legs:
    """For a sweep that has no move on the lines."""
    return Legs(**{name: np.zeros(0) for name in Legs.__annotations__})  # type: ignore[arg-type]


def site_scales(plan: Plan, diagonal: bool = True) -> Reals:
    """Return the size of the terms of H on each site, per step of its ladder."""
    form = plan.hamiltonian
    scales, census = np.zeros(len(form.dims)), census_of(form)
    if diagonal:
        scales += census.summed([term.bound() for term in census.kinds], len(scales))
        scales /= np.maximum(form.dims, 2)
    bound = term_bounds()
    for term in form.shifting_terms:
        size = bound(term)
        for site in term.sites:
            scales[site] += size / max(form.dims[site], 2)
    if plan.problem.memory:
        for site, energy in plan.problem.memory.binding().items():
            scales[site] += energy / form.dims[site]
    return scales
