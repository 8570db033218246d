"""The diagonal energy as a sum of products of Z. A kink only reverses the signs of some of them."""

from collections import defaultdict

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import ragged
from pmrqmc_core.compiled.jit import Ints, Reals, Struct, kernel
from pmrqmc_core.form.form import Form
from pmrqmc_core.tempering.run import Run

from ...state.kinks import TICK, Kinks


class Parities(Struct):
    coefficient: Reals
    site_start: Ints
    site: Ints
    """The sites of each term."""
    reversed_start: Ints
    reversed: Ints
    """For each permutation, the terms of which it flips an odd number of sites."""


def build_parities(form: Form, diagonal: dict[tuple[int, ...], float]) -> Parities:
    terms = {sites: value for sites, value in diagonal.items() if value}
    touching: defaultdict[int, set[int]] = defaultdict(set)
    for term, sites in enumerate(terms):
        for site in sites:
            touching[site].add(term)
    rows = []
    for part in form.permutations:
        odd: set[int] = set()
        for site, _ in part.shifts:
            odd ^= touching[site]
        rows.append(sorted(odd))
    site_start, all_sites = ragged(list(sites) for sites in terms)
    reversed_start, all_reversed = ragged(rows)
    return Parities(
        coefficient=np.array(list(terms.values())),
        site_start=site_start,
        site=all_sites,
        reversed_start=reversed_start,
        reversed=all_reversed,
    )


@kernel
def mean_diagonal(parities: Parities, now: Reals, run: Run, kinks: Kinks) -> float:
    """Return the average of D₀ over τ. ``now`` is scratch space for the value of each term."""
    energy, work = 0.0, len(parities.site)
    for term in range(len(now)):
        odd = 0
        for k in range(parities.site_start[term], parities.site_start[term + 1]):
            odd ^= kinks.z[parities.site[k]]
        now[term] = parities.coefficient[term] * (1 - 2 * odd)
        energy += now[term]
    for k in range(kinks.count):
        op, before = kinks.op[k], 0.0
        first, end = parities.reversed_start[op], parities.reversed_start[op + 1]
        for entry in range(first, end):
            term = parities.reversed[entry]
            before += now[term]
            now[term] = -now[term]
        energy -= 2 * before * (1 - kinks.time[k] * TICK)
        work += end - first
    run.work += work
    return energy
