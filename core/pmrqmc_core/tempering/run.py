"""The orders for one step at one temperature, and the working copy that carries them out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct
from pmrqmc_core.compiled.program import Call, Program, Routine, link
from pmrqmc_core.compiled.rng import Generator

RUNNING, STOPPED, NEEDS_LEVELS, NEEDS_ROOM = range(4)
"""With the last two, the step is taken again with larger tables or buffers."""


class Run(Struct):
    """The orders for one step, and its results. Kernels return once ``status`` leaves RUNNING."""

    rng: Generator
    beta: float
    sweeps: int
    """Sweeps per bin. Each ends in one measurement."""
    columns: int
    bins: Reals
    """One row of sums per bin; see `statistics/columns.py`."""
    tuning: bool
    stop: Longs
    """Another thread sets ``stop[0]`` to abandon the step."""
    visits: Longs = np.zeros(0, np.int64)
    """Counters for the sampler's own use."""
    readings: Reals = np.zeros(0)
    read: int = 0
    first_argument: int = 0
    arguments: int = 0
    """Room for the sampler to note some observables, how much is filled, and which they are."""
    tempered: bool = False
    """This is the coldest rung of a ladder."""
    status: int = RUNNING
    work: int = 0
    """Nanoseconds within a factor of three, but counted, so that it is the same in every repeat."""
    row: int = 0
    """Where the current bin starts."""
    held: bool = False
    """A new chain is settling, so the moves that could carry it far away should rest."""
    dropped: int = 0
    unmeasured: int = 0
    """How many updates were undone as they would not end, and how many may leave a bias."""
    order: int = 0
    energy: float = 0.0
    """After the latest sweep, the weight goes with β roughly as β^order e^(−β·energy)."""
    log_ratio: float = 0.0
    """What ``Rung.weigh`` found."""


class Rung(Struct):
    """A sampler's working copy, as the loop over sweeps sees it."""

    run: Run
    start: Program
    sweep: Program
    chain: int
    weigh: int
    exchange: int
    z: Ints


def make_rung(
    run: Run,
    chain: Struct,
    z: Ints,
    sweep: Sequence[Call],
    weigh: Routine[Any, Any],
    exchange: Routine[Any, Any],
    start: Sequence[Call] = (),
) -> Rung:
    """``chain`` is the sampler's own struct, and ``z`` the state of each site between sweeps.

    ``weigh(chain, other)`` sets ``run.log_ratio`` to the log of the factor on the chain's weight at
    the other's β, and ``exchange(chain, other)`` swaps their configurations.
    """
    return Rung(
        run=run,
        start=link(start),
        sweep=link(sweep),
        chain=chain._address,
        weigh=weigh.address(chain, chain),
        exchange=exchange.address(chain, chain),
        z=z,
    )
