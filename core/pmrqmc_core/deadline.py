"""End a call that cannot even start within its timeout.

Sampling ends at the timeout with what it has. Until the first bins there is nothing to show, so
each loop of the set-up whose length the model sets calls `check_deadline`.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_LEAST_GRACE, _GRACE, _PATIENCE = 1.0, 0.5, 2.5
"""A late start is still taken within this many seconds, or this share of the timeout. One within
the third number of seconds from the call is always taken, as a refusal would save little."""
_limit: ContextVar[tuple[Callable[[], float], float] | None] = ContextVar("limit", default=None)
_is_abandoned: ContextVar[Callable[[], bool]] = ContextVar("is_abandoned", default=bool)


@contextlib.contextmanager
def abandoned_when(condition: Callable[[], bool]) -> Iterator[None]:
    """Let another thread end the calls of this one, which Ctrl-C does not reach."""
    token = _is_abandoned.set(condition)
    try:
        yield
    finally:
        _is_abandoned.reset(token)


def check_still_wanted() -> None:
    if _is_abandoned.get()():
        raise TimeoutError("the call was abandoned.")


@contextlib.contextmanager
def deadline(elapsed: Callable[[], float], timeout: float | None) -> Iterator[None]:
    token = _limit.set((elapsed, timeout) if timeout else None)
    try:
        yield
    finally:
        _limit.reset(token)


def check_deadline(activity: str, mend: str = "or make the model or the operators smaller") -> None:
    """Raise TimeoutError once the grace has passed. ``activity`` follows "it was still"."""
    check_still_wanted()
    if limit := _limit.get():
        elapsed, timeout = limit
        if elapsed() > max(timeout + max(_LEAST_GRACE, _GRACE * timeout), _PATIENCE):
            raise TimeoutError(
                f"timeout={timeout:g} ran out before there was anything to show: the call was "
                f"still {activity}. Give it a longer timeout, {mend}."
            )
