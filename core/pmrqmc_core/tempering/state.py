"""A chain with its ladder of temperatures, between two steps."""

from typing import Any, NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.tempering.trial import Finding, Trial, judge

_TRIPS_PER_RUNG = 0.5
"""Per chain. All rungs begin as copies, and the warm-up should see most of them replaced."""


class TemperedState(NamedTuple):
    cold: Any
    hotter: tuple[Any, ...] = ()
    """The wrapped sampler's states: on the rung that is measured, and on the others."""
    swaps: dict[str, Any] = {}  # noqa: RUF012
    trial: dict[str, Any] = {}  # noqa: RUF012
    """The fields of a `Swaps` and of a `Trial`, while there is a ladder and it is on trial."""
    round_trips: int = 0
    """Since the warm-up."""
    cleared: bool = False
    """A ladder was dropped because every rung proved to mix quickly."""

    @property
    def betas(self) -> Reals:
        return np.asarray(self.swaps.get("betas", ()))

    @property
    def sweeps(self) -> int:
        """Of the whole ladder, since it was first built."""
        return int(self.swaps.get("sweeps", 0))


def finding(states: list[TemperedState]) -> Finding | None:
    """Return None unless the ladder is on trial."""
    if not states[0].trial:
        return None
    trials = [Trial.copied_from(state.trial) for state in states]
    return judge(trials, len(states[0].betas), states[0].sweeps)


def mean_trips(states: list[TemperedState]) -> float:
    return float(np.mean([state.swaps["trips"] for state in states]))


def has_trips(states: list[TemperedState]) -> bool:
    return mean_trips(states) >= _TRIPS_PER_RUNG * len(states[0].betas)
