"""The progress bar."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

_DELAY_SECONDS = 3.0


@contextlib.contextmanager
def progress_bar(wanted: bool | None, done: Callable[[], float]) -> Iterator[Callable[[], None]]:
    """Yield a function that redraws the bar. By default only a slow, watched run has one."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (watched if wanted is None else wanted):
        yield lambda: None
        return
    with warnings.catch_warnings(action="ignore"):  # that a notebook has no widgets
        from tqdm.auto import tqdm

    with tqdm(
        total=1.0,
        desc="sampling",
        bar_format="{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]",
        delay=0 if wanted else _DELAY_SECONDS,
        leave=bool(wanted),
        miniters=0,
        smoothing=0,
    ) as bar:

        def redraw() -> None:
            bar.update(min(done(), 0.999) - bar.n)

        yield redraw
        bar.update(1.0 - bar.n)
