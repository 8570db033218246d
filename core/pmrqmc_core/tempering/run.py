"""The orders for one step at one temperature, and the working copy that carries them out."""

from collections.abc import Callable
from typing import NamedTuple

from pmrqmc_core.backends.pmr.sampling.state import State
from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct
from pmrqmc_core.compiled.program import Program
from pmrqmc_core.compiled.rng import Generator

RUNNING, STOPPED, NEEDS_LEVELS, NEEDS_ROOM = range(4)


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
    visits: Longs
    """How often open walks measured each op that is not in H, or −1 if they need not."""
    status: int = RUNNING
    work: int = 0
    """Nanoseconds within a factor of three, but counted, so that it is the same in every repeat."""
    row: int = 0
    """Where the current bin starts."""
    held: bool = False
    """A new chain is growing its kinks, so the moves that could carry it far away should rest."""
    dropped: int = 0
    unmeasured: int = 0
    """How many open walks were undone as they would not close, and how many may leave a bias."""
    kinks: int = 0
    diagonal: float = 0.0
    """The number of kinks and the mean of D₀ after the latest sweep."""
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
    """Addresses: of the sampler's own struct, and of two routines that take two of those. One finds
    the log of the factor on the first's weight at the second's β; one swaps the configurations."""
    z: Ints
    """The state at τ = 0, between sweeps."""


class Replica(NamedTuple):
    rung: Rung
    result: Callable[[], State]
    """Returns the state after the step, with the counts of this step alone."""
