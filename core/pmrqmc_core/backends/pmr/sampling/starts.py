"""Where the chains begin. Different kinds of start keep them from sharing a blind spot.

| Chain   | Starts from                                 | In its first sweeps it is |
|---------|---------------------------------------------|---------------------------|
| 0, 4, … | a random state                              | cooled from a high temperature |
| 1, 3    | every site in its first state, or its last  | held, while its kinks grow |
| 2, 5, … | a minimum of D₀, reached from a random state | held |

A state can lie lowest only once kinks have dressed it, as a level does that displaces a mode. A
chain that was free from the first would leave it before then, and might never come back.
"""

import math

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.sampling.state import State
from pmrqmc_core.backends.pmr.sampling.tables import Tables, term_value, touching
from pmrqmc_core.compiled.jit import Ints, Struct, entry, inline
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.tempering.run import Run
from pmrqmc_core.tempering.temperable import OPENING_SWEEPS

_LONG_LADDER = 8
"""A site with more states is taken for a cut mode, whose last state may lie absurdly high."""
_MOST_PASSES = 64
"""Over all sites, in a descent. It need not reach the minimum, and more would delay the start."""


class Opening(Struct):
    """The first sweeps of a chain, in which it is either cooled or held."""

    left: int = 0
    """How many of them are still to come."""
    cooling: float = 0.0
    """How much log β rises in each, or 0 for a chain that is held."""


class Opener(Struct):
    opening: Opening
    beta: float


@Routine
def open_sweep(run: Run, own: Opener) -> None:
    """Set the temperature of the next sweep, or hold the chain. Measuring ends an opening."""
    opening = own.opening
    opening.left = max(opening.left - 1, 0) if run.tuning else 0
    run.beta = own.beta * math.exp(-opening.cooling * opening.left)
    run.held = opening.left > 0 and opening.cooling == 0


def first_state(plan: Plan, rng: np.random.Generator, chain: int) -> Ints:
    """Return a state in the sector, with every uncut mode as empty as the sector allows."""
    dims = np.array(plan.hamiltonian.dims, np.int32)
    top = np.maximum(dims - 1, 0)
    z: Ints = {1: 0 * top, 3: top}.get(chain, rng.integers(0, top + 1)).astype(np.int32)
    if plan.sector:
        z[plan.sector.sites] = plan.sector.draw(rng)[plan.sector.sites]
    return z


def opened(plan: Plan, tables: Tables, z: Ints, chain: int, cooling: float) -> Opening:
    """Lower the energy of ``z`` in place. ``cooling`` is β over the melting β."""
    ordered = chain in (1, 3)
    cooled = not ordered and chain % 2 == 0 and chain != 2
    free = (tables.dims > (_LONG_LADDER if ordered or cooled else 0)).astype(np.int32)
    if plan.sector:
        free[plan.sector.sites] = 0
    _descend(tables, z, free)
    if not cooled:
        return Opening(left=OPENING_SWEEPS)
    return Opening(left=OPENING_SWEEPS * (cooling > 1), cooling=math.log(cooling) / OPENING_SWEEPS)


def is_held(state: State) -> bool:
    opening = state.tuning.get("opening")
    return bool(opening and opening["left"] and not opening["cooling"])


@inline
def _site_energy(tables: Tables, site: int, z: Ints) -> float:
    first, end = touching(tables.energy, site)
    total = 0.0
    for k in range(first, end):
        total += term_value(tables.energy, tables.energy.touch[k], z).real
    return total


@entry
def _descend(tables: Tables, z: Ints, free: Ints) -> None:
    """Move the free sites downhill in D₀, a level at a time, so that each stays in its own well."""
    for _ in range(_MOST_PASSES):
        moved = False
        for site in range(len(z)):
            for step in range(-1, 2 if free[site] else -1, 2):
                lowest = _site_energy(tables, site, z)
                while 0 <= z[site] + step < tables.dims[site]:
                    z[site] += step
                    energy = _site_energy(tables, site, z)
                    if energy >= lowest:
                        z[site] -= step
                        break
                    lowest, moved = energy, True
        if not moved:
            return
