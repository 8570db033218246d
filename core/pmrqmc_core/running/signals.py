"""Put off Ctrl-C and SIGTERM until a run can be saved, in this process alone."""

import os
import signal
import threading
from typing import Any

_NUMBERS = (signal.SIGINT, signal.SIGTERM)


class DeferredSignals:
    """Between `hold` and `release`, signals only gather in ``pending``."""

    def __init__(self) -> None:
        self.pending: list[int] = []
        self._handlers: dict[int, Any] = {}

    def hold(self) -> None:
        """Off the main thread this does nothing, as Python allows no handlers there."""
        if threading.current_thread() is not threading.main_thread():
            return
        _holding.append(self)
        for number in _NUMBERS:
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                self._handlers[number] = signal.signal(number, lambda n, _: self.pending.append(n))

    def release(self) -> None:
        """Restore the handlers, and let the pending signals take effect."""
        if self in _holding:
            _holding.remove(self)
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        while self.pending:
            signal.raise_signal(self.pending.pop())


_holding: list[DeferredSignals] = []
_forking = threading.local()


def _before_fork() -> None:
    """Block the signals, or one sent to the child before it has its handlers back would be lost."""
    if _holding:
        _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _NUMBERS)


def _unblock() -> None:
    if (mask := vars(_forking).pop("mask", None)) is not None:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _release_in_child() -> None:
    """A forked worker never reaches the call to `release`, so nothing could terminate it."""
    for deferred in _holding[::-1]:
        deferred.pending.clear()
        deferred.release()
    _unblock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_unblock, after_in_child=_release_in_child
    )
