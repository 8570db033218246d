"""All that running, statistics and checkpoints know of a back end.

A chain's *state* is plain data that only its sampler reads. A *step* is a pure function of that
state, so it can run on any thread or worker, be dropped half way, or be taken again, and still give
the same numbers. Work is counted, in about nanoseconds, and never timed.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.statistics.columns import FIRST_VALUE, PER_VALUE
from pmrqmc_core.statistics.jackknife import Flags, Formulas
from pmrqmc_core.statistics.known import Known
from pmrqmc_core.statistics.report import Report
from pmrqmc_core.statistics.series import Series
from pmrqmc_core.storage.archive import Tree

State = TypeVar("State")


class Order(NamedTuple):
    """One step: so many bins of so many sweeps each."""

    bins: int
    sweeps: int
    tune: bool = False
    """The moves may adapt, so the bins serve only to watch the warm-up."""
    most_work: float = math.inf
    """The step ends early, after the sweep that passes this."""


class Step(NamedTuple, Generic[State]):
    state: State
    bins: Reals
    """Means per sweep, shaped (bins, columns)."""
    work: int
    rest: tuple[Reals, int] | None = None
    """If the step ended early within a bin: that bin's means so far, and its sweeps."""


class Warmup(NamedTuple):
    """A stage of warm-up that all chains have finished."""

    series: Series
    sweeps: int
    """Of each chain, in all stages so far."""
    rate: float
    """The work of a sweep."""


class Review(NamedTuple, Generic[State]):
    """What a sampler makes of such a stage."""

    states: list[State]
    ready: bool = True
    """As far as the sampler can tell, measuring may begin."""
    patience: float = 1.0
    """The factor on the work that the warm-up may take."""
    sweeps: int | None = None
    """The length of the next stage, if the sampler has started something new."""


class Sampler(ABC, Generic[State]):
    """One model at one temperature. It holds nothing that changes, and it pickles."""

    name: str
    """The ``method`` that users see."""
    beta: float
    sites: int
    """The size of the model, which sets the work of a default call."""
    known: Known
    monitor = "monitor"
    """The name of the column MONITOR in ``stats``."""
    batch = 0
    """If its sweeps are independent, and so need no warm-up: how many it takes at once."""

    @property
    def columns(self) -> int:
        return FIRST_VALUE + PER_VALUE * len(self.known.offsets)

    @property
    def mixes_freely(self) -> bool:
        """Whether its moves are known to cross every barrier, at any β."""
        return False

    def formulas(self, real: Flags) -> Formulas:
        """Return the first values of the measurement, as functions of the columns."""
        return self.known.observables(real)

    @abstractmethod
    def start(self, seed: np.random.SeedSequence, chain: int) -> State: ...

    @abstractmethod
    def advance(self, state: State, order: Order, stop: Longs | None = None) -> Step[State] | None:
        """Take one step, or return None soon after another thread has set ``stop[0]``."""

    @abstractmethod
    def save(self, state: State) -> Tree: ...

    @abstractmethod
    def restore(self, tree: Tree) -> State: ...

    def review(self, states: list[State], stage: Warmup) -> Review[State]:
        return Review(states)

    def next_stage(self, states: list[State], stage: Warmup, measuring: bool) -> list[State]:
        """Return the reviewed chains as they go on, with more warm-up or else ``measuring``."""
        return states

    def relative_work(self, state: State) -> float:
        """Guess the work of a sweep, in any unit. It only needs to follow changes of the state."""
        return 1.0

    def with_bin_size(self, state: State, sweeps: int) -> State:
        """Return a chain that takes one snapshot in so many sweeps, if it takes snapshots."""
        return state

    def assess(self, report: Report, states: list[State]) -> Report:
        """Widen errors for what the bins cannot show, and add checks for the sampler's doubts."""
        return report

    def incomplete(self, states: list[State]) -> list[int]:
        """Return the values with a contribution that no chain has measured."""
        return []

    def diagnostics(self, states: list[State]) -> dict[str, Any]:
        """Return entries for ``stats``: numbers, or dicts of numbers."""
        return {}
