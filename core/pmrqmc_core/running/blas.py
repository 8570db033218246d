"""Keep BLAS to one thread while any chain runs, as each chain has a thread of its own."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_limits: list[Any] = []
"""One entry for each chain that is inside. The first holds the limit."""


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401 (its BLAS is the one that Numba calls)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()
