"""What a chain of either sampler is between two steps. Its arrays are never changed in place."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.compiled.jit import Longs, Reals

Arrays = dict[str, NDArray[Any]]


class Trail(NamedTuple):
    """The warm-up of a chain that started wound around the lattice, from when it was let go."""

    kinks: int = 0
    """How many it started with, or 0 for a plain start."""
    sums: Reals = np.zeros((0, 3))
    """For each stage: the sweeps, and their sums of the columns SIGN and ENERGY."""
    recalled: bool = False
    """It was still wound, and apart from the others, when the warm-up ended."""


class State(NamedTuple):
    """Any configuration of a model can go with any of its tunings, and with any generator."""

    configuration: Arrays
    """``z``, the state at τ = 0; ``ops``, in order; and for the worldline sampler, ``times``."""
    tuning: dict[str, Arrays]
    """What the warm-up adapts, by its owner. An owner that is missing starts from its defaults."""
    generator: Longs
    counts: dict[str, Longs]
    """How often each kind of proposal was tried, and accepted."""
    visits: Longs
    """How often open walks measured each op that is not in H, or −1 if they need not."""
    levels: int
    """How many states of a boson mode the tables must hold."""
    room: int
    """How many ops the buffers must hold."""
    dropped: Longs = np.zeros(2, np.int64)
    """The open walks that were undone since the warm-up, and those that may leave a bias."""
    trail: Trail = Trail()
