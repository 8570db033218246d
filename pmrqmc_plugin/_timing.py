"""Hold a solver to its ``timeout`` from its first line."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from pmrqmc_core.deadline import deadline
from pmrqmc_core.running.clock import Clock
from pmrqmc_plugin._arguments.settings import read_settings

_Arguments, _Result = ParamSpec("_Arguments"), TypeVar("_Result")


def timed(solver: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    @functools.wraps(solver)
    def within_timeout(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        timeout = read_settings({"timeout": keywords.get("timeout")}).timeout  # type: ignore
        with deadline(Clock().elapsed, timeout):
            return solver(*args, **keywords)

    return within_timeout
