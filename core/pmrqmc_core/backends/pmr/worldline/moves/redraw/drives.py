"""Which sites can be redrawn, and the kinks that each can make on its own.

A site's *drive* is the sum of the permutations of H that shift it and touch no other site.
"""

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.compiled.jit import Ints, Reals, Struct
from pmrqmc_core.form.form import Permutation, tabulate

MAX_STATES = 8
"""Larger sites are left to other moves, as the trace costs the cube of this at each cut."""


class Drives(Struct):
    site: Ints
    """The sites that are redrawn."""
    rate: Reals
    """For each site, the rate Ω of its idle cuts."""
    offset: Ints
    transfer: Reals
    """From ``offset[site]``, the d × d matrix 1 + |drive|/Ω, with a row for each state above."""
    op: Ints
    """At ``MAX_STATES * site + shift``, the op of the drive that makes this shift, or −1."""
    even: Ints
    """Whether the site has two states and its matrix is all ones."""


def served_sites(plan: Plan) -> list[int]:
    held = set(plan.sector.sites if plan.sector else ())
    dims = plan.hamiltonian.dims
    return [site for site, dim in enumerate(dims) if 1 < dim <= MAX_STATES and site not in held]


def driving_ops(plan: Plan) -> list[int]:
    """Return the permutations that belong to the drives of the served sites."""
    served = set(served_sites(plan))
    return [
        op
        for op, part in enumerate(plan.hamiltonian.permutations)
        if part.shifts[0][0] in served and not part.string and len(part.sites) == 1
    ]


def build_drives(plan: Plan) -> Drives:
    form, served = plan.hamiltonian, served_sites(plan)
    ops = np.full((len(form.dims), MAX_STATES), -1)
    moduli = {site: np.zeros((form.dims[site],) * 2) for site in served}
    for op in driving_ops(plan):
        site, shift = form.permutations[op].shifts[0]
        ops[site, shift] = op
        moduli[site] += _matrix(form.permutations[op], form.dims)
    rate, size, even = np.zeros((3, len(form.dims)))
    transfers = [np.zeros(0)]
    for site, matrix in moduli.items():
        rate[site], size[site] = matrix.sum(axis=0).max(), matrix.size
        transfers.append((np.eye(len(matrix)) + matrix / (rate[site] or 1)).ravel())
        even[site] = len(matrix) == 2 and (transfers[-1] == 1).all()
    return Drives(
        site=np.array(served),
        rate=rate,
        offset=(np.cumsum(size) - size).astype(np.int32),
        transfer=np.concatenate(transfers),
        op=ops,
        even=even.astype(np.int32),
    )


def _matrix(part: Permutation, dims: tuple[int, ...]) -> Reals:
    site, shift = part.shifts[0]
    return np.roll(np.diag(np.abs(tabulate(part.terms, [site], dims))), shift, axis=0)
