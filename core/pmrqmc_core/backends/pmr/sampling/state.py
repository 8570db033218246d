"""What a chain is between two steps. Its arrays are never changed in place."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.compiled.jit import Longs

Arrays = dict[str, NDArray[Any]]


class Tallies(NamedTuple):
    """What has happened to a chain since the warm-up, or to several chains."""

    round_trips: int = 0
    dropped: int = 0
    unmeasured: int = 0
    """See `Run`."""
    cleared: int = 0
    """Chains whose ladder was dropped because every rung proved to mix quickly."""

    @classmethod
    def total(cls, each: Iterable["Tallies"]) -> "Tallies":
        return cls._make(map(sum, zip(*each, strict=True)))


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
    tallies: Tallies = Tallies()
    hotter: tuple["State", ...] = ()
    """The other rungs of a ladder. Only their configurations and tunings are used."""


def state_to_tree(state: State) -> dict[str, Any]:
    hotter = {str(k): state_to_tree(each) for k, each in enumerate(state.hotter)}
    return state._asdict() | {"tallies": np.array(state.tallies, np.int64), "hotter": hotter}


def state_from_tree(tree: dict[str, Any]) -> State:
    hotter = tree["hotter"]
    return State(**tree)._replace(
        levels=int(tree["levels"]),
        room=int(tree["room"]),
        tallies=Tallies(*tree["tallies"].tolist()),
        hotter=tuple(state_from_tree(hotter[str(k)]) for k in range(len(hotter))),
    )
