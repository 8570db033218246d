"""Where the moves and estimators put one step of one chain together."""

from collections.abc import Callable
from enum import IntEnum, auto
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from pmrqmc_core.backends.pmr.sampling.state import State
from pmrqmc_core.compiled.jit import Struct
from pmrqmc_core.compiled.program import Call, Routine

from .state.chain import Chain, Counter

_Own = TypeVar("_Own", bound=Struct)


class When(IntEnum):
    """When a routine runs. Routines of one moment run in the order of the registry."""

    START = auto()
    """Once in a step, before its first sweep. All later moments come up in every sweep."""
    ON_KINKS = auto()
    """Moves on the list of kinks."""
    LOAD = auto()
    WITH_SOURCES = auto()
    WITH_PHASE = auto()
    """Moves on the lines that measure open walks, and so must keep ``Chain.phase`` exact."""
    ON_LINES = auto()
    """The other moves on the lines."""
    UNLOAD = auto()
    DIAGONAL = auto()
    """One routine sets ``Reading.diagonal``."""
    ENERGY = auto()
    MEASURE = auto()
    """The whole `Reading` is known."""
    CONTROL = auto()
    """The control variates are known too."""
    END = auto()


class Enclosure(NamedTuple):
    before: Call
    after: Call
    moments: tuple[When, ...]


class Assembly:
    """Hands out working copies of a state's parts, and takes them back after the step."""

    def __init__(self, state: State, chain: Chain) -> None:
        self.state, self.chain, self.tables = state, chain, chain.tables
        self.sites = len(chain.z)
        self.enclosing: Enclosure | None = None
        """What runs before and after each routine that is added next, at some moments."""
        self._calls: list[tuple[When, Call]] = []
        self._tunings: dict[str, Struct] = {"pace": chain.pace}
        self._counters: dict[str, Counter] = {}
        self._shared: dict[type, Struct] = {}

    def add(self, when: When, routine: Routine[Chain, _Own], own: _Own) -> None:
        """Have ``routine(chain, own)`` called."""
        calls: list[Call] = [(routine, self.chain, own)]
        if self.enclosing and when in self.enclosing.moments:
            calls = [self.enclosing.before, *calls, self.enclosing.after]
        self._calls += [(when, call) for call in calls]
        self._shared[type(own)] = own

    def tuning(self, owner: str, kind: type[_Own], first: Callable[[], _Own] | None = None) -> _Own:
        """Return what is stored under a name, or else ``first()``, or the struct's defaults."""
        stored = self.state.tuning.get(owner)
        self._tunings[owner] = own = kind.copied_from(stored) if stored else (first or kind)()
        return own

    def counter(self, name: str) -> Counter:
        """Return a counter whose share of acceptances users see under this name."""
        return self._counters.setdefault(name, Counter())

    def has(self, kind: type[Struct]) -> bool:
        return kind in self._shared

    def find(self, kind: type[_Own]) -> _Own:
        """Return the struct of a routine that was added before."""
        return cast(_Own, self._shared[kind])

    def calls(self, first: When, last: When) -> list[Call]:
        ordered = sorted(self._calls, key=lambda each: each[0])
        return [call for when, call in ordered if first <= when <= last]

    def result(self) -> State:
        """Return the state as the routines have left it."""
        kinks = self.chain.kinks
        configuration: dict[str, Any] = {
            "z": kinks.z,
            "ops": kinks.op[: kinks.count].copy(),
            "times": kinks.time[: kinks.count].copy(),
        }
        return self.state._replace(
            configuration=configuration,
            tuning={owner: own.arrays() for owner, own in self._tunings.items()},
            counts={name: np.array([c.tried, c.accepted]) for name, c in self._counters.items()},
            room=max(self.state.room, 3 * kinks.count // 2),
        )
