"""Run the head of one directed loop through a list of vertices.

A loop with a *tail* starts beside a leg and ends there. One with none starts and ends at vertices,
and only it can make kinks that change the number of particles.
"""

from pmrqmc_core.compiled.jit import inline, kernel
from pmrqmc_core.compiled.rng import below, bits, exponential, high_bits
from pmrqmc_core.tempering.run import Run

from ...state.kinks import PERIOD, TICK, wrapped
from .cells import MOST_SITES
from .loop_tables import EXIT_BITS, WALLED
from .scattering import END, LEGS, STEPS, UPPER, WAY_BITS, WAYS, change_of
from .vertex_list import HINDERED, VertexList, leg_state

_NO_TAIL = -1


@inline
def is_refused(run: Run, own: VertexList, site: int, state: int, step: int, ticks: int) -> bool:
    """Decide by Metropolis on a step of a line's state, for the energy that no cell holds.

    A step out of the site's states has an infinite rise, and is refused at β = 0 too.
    """
    rise = own.tables.rise[own.tables.rise_start[site] + STEPS * state + step]
    return bool(rise > 0 and not exponential(run.rng) >= rise * (ticks * TICK * run.beta))


@inline
def _turns_back(run: Run, own: VertexList, leg: int, other: int, step: int, jump: int) -> bool:
    """``jump`` is what a tail beside the ``other`` leg adds to the state of the link."""
    site = own.tables.site[MOST_SITES * own.cell[leg >> 3] + (leg & 3)]
    upper, lower = (leg >> 3, other >> 3) if leg & UPPER else (other >> 3, leg >> 3)
    if lower <= upper and own.tables.flags[site] & WALLED:
        return True
    ticks = wrapped(own.time[lower] - own.time[upper]) or PERIOD
    return is_refused(run, own, site, leg_state(own, other) - jump, step, ticks)


@inline
def _exit(run: Run, own: VertexList, k: int, way: int) -> int:
    tables, row = own.tables, WAYS * own.vertex[k] + way
    first, word = tables.row_start[row], bits(run.rng)
    at = first + (high_bits(word, 31) * (tables.row_start[row + 1] - first) >> 31)
    is_alias = word & ((1 << EXIT_BITS) - 1) >= tables.exit_threshold[at]
    return int(tables.exits[at] >> (32 * is_alias) & 0xFFFFFFFF)


@kernel
def _travel(run: Run, own: VertexList, leg: int, step: int, tail: int, gap: int, most: int) -> int:
    """Start along the link of a leg, and return how many vertices were met, or ``most``.

    ``gap`` is the step from the state on the link of the ``tail`` to that of its leg.
    """
    for visits in range(most):
        other = int(own.link[leg])
        if other >= HINDERED:
            other -= HINDERED
            if _turns_back(run, own, leg, other, step, change_of(gap) * (other == tail)):
                other, step = leg, step ^ 1
        if other == tail and step == gap:
            return visits
        found = _exit(run, own, other >> 3, STEPS * (other & 7) + step)
        way = found & ((1 << WAY_BITS) - 1)
        if way == END and tail != _NO_TAIL:
            way = STEPS * (other & 7) + (step ^ 1)
        else:
            own.vertex[other >> 3] = found >> WAY_BITS
        leg, step = (other & ~7) + (way >> 2), way & 3
        if way == END or (leg == tail and step == gap ^ 1):
            return visits + 1
    return most


@kernel
def run_loop(run: Run, own: VertexList, with_tail: bool, most: int) -> int:
    """Each path has a reverse that starts with the same chance, and has the same length."""
    k = below(run.rng, own.count)
    if not with_tail:
        found = _exit(run, own, k, END)
        own.vertex[k], way = found >> WAY_BITS, found & ((1 << WAY_BITS) - 1)
        return (
            0
            if way == END
            else _travel(run, own, LEGS * k + (way >> 2), way & 3, _NO_TAIL, 0, most)
        )
    tail = LEGS * k + below(run.rng, own.tables.size[own.cell[k]]) + UPPER * below(run.rng, 2)
    step = below(run.rng, own.tables.steps)
    if below(run.rng, 2):
        return _travel(run, own, tail, step, tail, step ^ 1, most)
    found = _exit(run, own, k, STEPS * (tail & 7) + step)
    way = found & ((1 << WAY_BITS) - 1)
    if way in (END, STEPS * (tail & 7) + (step ^ 1)):
        return 0
    own.vertex[k] = found >> WAY_BITS
    return _travel(run, own, LEGS * k + (way >> 2), way & 3, tail, step, most)
