"""Wall time without the time that Numba spends compiling."""

import threading
import time
from typing import Any

from numba.core import event


class _Compiling(event.Listener):  # type: ignore[misc]
    """Adds up the time during which any thread holds, or waits for, the compiler."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth, self._since, self._total = 0, 0.0, 0.0

    def on_start(self, _: Any) -> None:
        with self._lock:
            if not self._depth:
                self._since = time.monotonic()
            self._depth += 1

    def on_end(self, _: Any) -> None:
        with self._lock:
            if self._depth == 1:
                self._total += time.monotonic() - self._since
            self._depth = max(self._depth - 1, 0)

    def seconds(self) -> float:
        with self._lock:
            return self._total + (time.monotonic() - self._since if self._depth else 0.0)


_listener = _Compiling()
event.register("numba:compiler_lock", _listener)
compile_seconds = _listener.seconds


class Clock:
    """Starts when it is made."""

    def __init__(self) -> None:
        self._start, self._compiled, self._excused = time.monotonic(), compile_seconds(), 0.0

    def excuse(self, seconds: float) -> None:
        """Allow for a worker that compiled this long. Workers compile side by side."""
        self._excused = max(self._excused, seconds)

    def wall(self) -> float:
        return time.monotonic() - self._start

    def elapsed(self) -> float:
        return max(self.wall() - max(compile_seconds() - self._compiled, self._excused), 0.0)
