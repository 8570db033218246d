"""The read-only tables of a plan, built when first needed and shared by all of its chains."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary, proxy

from pmrqmc_core.backends.pmr.modes.memory import Memory
from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.deadline import check_deadline

from .memory.filters import BathTables, build_bath_tables
from .memory.tables import ChannelTables, LinkTables, build_channel_tables, build_links
from .state.dense_pairs import DensePairs, find_dense_pairs
from .state.families import Families, build_families
from .state.legs import Legs, build_legs, site_scales

_FEW_LINKS = 2
"""Per channel. A stretch takes a pass along a line for each, and the worm's cost stays the same."""
_Table = TypeVar("_Table")
_models: WeakKeyDictionary[Plan, "Model"] = WeakKeyDictionary()
lock = threading.RLock()
"""Held while tables are built, so that threads do not all build the same."""


def model_of(plan: Plan) -> "Model":
    with lock:
        if plan not in _models:
            _models[plan] = Model(proxy(plan))
        return _models[plan]


class Model:
    """Holds the tables that several moves use, and keeps those that a move builds for itself."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._tables: dict[Hashable, Any] = {}

    def table(self, key: Hashable, build: Callable[[], _Table]) -> _Table:
        """Return ``build()``, which may depend on nothing but the plan and the key."""
        if key not in self._tables:
            check_deadline("building the tables of the moves")
            self._tables[key] = build()
        return cast(_Table, self._tables[key])

    @property
    def families(self) -> Families:
        return self.table("families", lambda: build_families(self.plan.hamiltonian.permutations))

    @property
    def dense_pairs(self) -> DensePairs | None:
        return self.table("dense pairs", lambda: find_dense_pairs(self.plan.hamiltonian))

    @property
    def scales(self) -> Reals:
        return self.table("scales", lambda: site_scales(self.plan))

    @property
    def memory(self) -> Memory:
        return self.plan.problem.memory or Memory((), ())

    @property
    def remembers(self) -> bool:
        """Whether integrated modes have left a gain in the weight."""
        return bool(self.memory.baths)

    @property
    def remembers_simply(self) -> bool:
        """Whether there is a memory, with so few links that a stretch is cheap."""
        return self.remembers and len(self.links.other) <= _FEW_LINKS * len(self.memory.channels)

    @property
    def memory_channels(self) -> ChannelTables:
        sites = len(self.plan.hamiltonian.dims)
        return self.table("memory channels", lambda: build_channel_tables(self.memory, sites))

    @property
    def links(self) -> LinkTables:
        return self.table("links", lambda: build_links(self.memory))

    @property
    def baths(self) -> BathTables:
        return self.table("baths", lambda: build_bath_tables(self.memory, self.memory_channels))

    def legs(self, track_phase: bool) -> Legs:
        key = ("legs", track_phase)
        return self.table(key, lambda: build_legs(self.plan, self.scales, track_phase))
