"""A rung whose sweep is Python code, for samplers that spend their time in a few large calls."""

import ctypes
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from pmrqmc_core.compiled.program import Program
from pmrqmc_core.tempering.run import STOPPED, Run, Rung

# Numba's calling convention: a status, from places for a result and an exception, and arguments.
_Routine = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 2, *[ctypes.py_object] * 2)


class Interpreted(ABC):
    """A working copy. It must live for as long as its `rung` is used."""

    def __init__(self, run: Run, sites: int) -> None:
        self.run, self._sites = run, sites
        self.error: BaseException | None = None

    @abstractmethod
    def sweep(self) -> None:
        """Add one measurement to the current bin of ``run``, and count the work."""

    @abstractmethod
    def weigh(self, other: Self) -> None:
        """Set ``run.log_ratio``, as for `make_rung`."""

    @abstractmethod
    def exchange(self, other: Self) -> None: ...

    def check(self) -> None:
        """Raise what a routine has raised."""
        if self.error:
            raise self.error

    def rung(self) -> Rung:
        def program(*routines: Any) -> Program:
            own = np.full(len(routines), id(self), np.int64)
            return Program(code=np.array(routines, np.int64), shared=own, own=own)

        return Rung(
            run=self.run,
            start=program(),
            sweep=program(_address(_SWEEP)),
            chain=id(self),
            weigh=_address(_WEIGH),
            exchange=_address(_EXCHANGE),
            z=np.zeros(self._sites, np.int32),
        )


def _routine(call: Any) -> Any:
    """An exception cannot pass through compiled code. It stops the step, and is raised after it."""

    def guarded(_: int, __: int, first: Interpreted, second: Interpreted) -> int:
        try:
            call(first, second)
        except BaseException as error:
            first.error = error
            first.run.status = STOPPED
        return 0

    return _Routine(guarded)


def _address(routine: Any) -> int:
    return ctypes.cast(routine, ctypes.c_void_p).value or 0


_SWEEP = _routine(lambda own, _: own.sweep())
_WEIGH = _routine(lambda own, other: own.weigh(other))
_EXCHANGE = _routine(lambda own, other: own.exchange(other))
