"""Keep compiled code on disk, for as long as nothing that it could have read has changed.

Numba freezes constants and inlines functions from any module, but its own cache watches only the
file of the cached function. This one watches every file that the function's module imports from
the core, directly or not. A file that cannot be read or written costs a compilation, nothing more.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

_CORE = Path(__file__).parents[1]
_IMPORT = re.compile(
    rb"^ *(?:from|import) (pmrqmc_core|\.+)([\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE
)
_CHECKSUM_BYTES = 32


def keep_on_disk(dispatcher: Any) -> None:
    """Call this as the function is defined, so that the files are those that were imported."""
    with contextlib.suppress(RuntimeError, OSError):  # no writable folder, or no source
        dispatcher._cache = _Cache(dispatcher.py_func)


def source_digest(path: Path) -> str:
    """Hash a file and all that it imports from the core."""
    seen, waiting = {path}, [path]
    while waiting:
        fresh = _read(waiting.pop())[1] - seen
        seen |= fresh
        waiting += fresh
    return hashlib.sha256(b"".join(sorted(_read(each)[0] for each in seen))).hexdigest()


@functools.cache
def _read(path: Path) -> tuple[bytes, set[Path]]:
    """Return the hash of a file, and the files of the core that its import statements run."""
    text, imported = path.read_bytes(), set[Path]()
    for start, module, names in _IMPORT.findall(text):
        folder = path.parents[len(start) - 1] if start.startswith(b".") else _CORE
        for part in filter(None, module.decode().split(".")):
            folder /= part
            imported.update(_files_of(folder))
        if folder.is_dir():
            for name in re.findall(r"\w+", names.decode()):
                imported.update(_files_of(folder / name))
    return hashlib.sha256(text).digest(), imported


@functools.cache
def _files_of(module: Path) -> list[Path]:
    return [path for path in (module.with_suffix(".py"), module / "__init__.py") if path.is_file()]


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """Numba chooses the folder, and turns a compiled function into bytes and back."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        digest = source_digest(Path(function.__code__.co_filename))
        self._cache_file = _Files(Path(self.cache_path), function, digest)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling can raise anything
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


class _Files:
    """One file for each signature, processor and setting of Numba: a checksum, then the code.

    The checksum covers the sources too. So a stale file looks like a damaged one, and is replaced.
    """

    def __init__(self, folder: Path, function: Callable[..., Any], digest: str) -> None:
        self._folder = folder
        self._name = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"
        self._stamp = f"{digest} {numba.__version__}".encode()

    def load(self, key: Any) -> Any:
        contents = self._path(key).read_bytes()
        checksum, code = contents[:_CHECKSUM_BYTES], contents[_CHECKSUM_BYTES:]
        return pickle.loads(code) if checksum == self._checksum(code) else None

    def save(self, key: Any, compiled: Any) -> None:
        code, path = serialize.dumps(compiled), self._path(key)
        temporary = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
        try:
            temporary.write_bytes(self._checksum(code) + code)
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(self._stamp + code).digest()

    def _path(self, key: Any) -> Path:
        signature, processor, _ = key
        settings = (bool(numba.config.BOUNDSCHECK), int(numba.config.OPT), sys.version_info[:2])
        variant = hashlib.sha256(repr((signature, processor, settings)).encode()).hexdigest()
        return self._folder / f"{self._name}.{variant[:12]}.nbc"
