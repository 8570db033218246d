"""The checkpoint of a scan: its finished points, each under a digest of all that made it."""

import hashlib
import json
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pmrqmc_adapters import Arguments, as_operator, factored_of, from_sum, is_operator, to_terms
from pmrqmc_core.running.session import seed_record
from pmrqmc_core.storage.archive import read_archive, remove_leftovers, write_archive
from pmrqmc_plugin._results.tables import Row

_KIND = "scan"
_SHORTEST_GAP, _GAP_OVER_WRITING = 0.5, 20
"""Seconds between two saves, and their ratio to the time that one takes."""


class Ledger:
    """With no path it keeps nothing. Without ``seeds``, those in the file hold."""

    def __init__(self, path: Path | None, seeds: np.random.SeedSequence | None) -> None:
        self.path, self._due, self._changed = path, 0.0, True
        self._points: dict[str, Any] = {}
        self.seeds = seeds or np.random.SeedSequence()
        if path and path.exists():
            try:
                tree = read_archive(path, _KIND)
            except ValueError as error:
                raise ValueError(
                    f"checkpoint {error} It was left untouched: pass another path."
                ) from None
            self._points = json.loads(tree["points"])
            self.seeds = seeds or np.random.SeedSequence(**json.loads(tree["seeds"]))
        if path:
            remove_leftovers(path)
            try:
                self._write(path)
            except OSError as error:
                raise ValueError(
                    f"checkpoint {path} cannot be written: {error.strerror}. Choose a path in a "
                    "folder that exists and is writable."
                ) from error

    def find(self, digest: str) -> Row | None:
        if (stored := self._points.get(digest)) is None:
            return None
        variables = {
            name: (
                np.array(real) + 1j * np.array(imag) if imag is not None else np.array(real),
                np.array(errors),
            )
            for name, (real, imag, errors) in stored["variables"].items()
        }
        return Row(variables, "", stored["method"])

    def add(self, digest: str, row: Row) -> None:
        """A point that warned or failed is not kept, so that the next call tries it again."""
        if self.path and not row.message:
            variables = {
                name: (x.real.tolist(), x.imag.tolist() if np.iscomplexobj(x) else None, y.tolist())
                for name, (x, y) in row.variables.items()
            }
            self._points[digest], self._changed = (
                {"variables": variables, "method": row.method},
                True,
            )

    def save(self, if_due: bool = False) -> None:
        if self.path and self._changed and (not if_due or time.monotonic() >= self._due):
            try:
                self._write(self.path)
            except OSError as error:
                message = f"checkpoint {self.path} could not be updated: {error.strerror or error}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _write(self, path: Path) -> None:
        start, self._changed = time.monotonic(), False
        tree = {"points": json.dumps(self._points), "seeds": json.dumps(seed_record(self.seeds))}
        write_archive(path, _KIND, tree)
        self._due = time.monotonic() + max(
            _SHORTEST_GAP, _GAP_OVER_WRITING * (time.monotonic() - start)
        )


def digest_of(*given: Any) -> str:
    """Return a digest that is equal in every process. If it differs, a point is only run again."""
    return hashlib.sha256(repr(_content(given)).encode()).hexdigest()[:32]


def _content(x: Any, depth: int = 0) -> Any:
    if is_operator(x):
        arguments = Arguments()
        recipe = factored_of(as_operator(x, "an operator")).recipe(arguments)
        return _content(recipe, depth), to_terms(
            [as_operator(x, "an operator") * 0, *map(from_sum, arguments.sums)], None
        )
    if isinstance(x, np.random.SeedSequence):
        return seed_record(x)
    if isinstance(x, np.ndarray | np.generic):
        return x.tolist()
    if isinstance(x, Mapping):
        return [(key, _content(value, depth)) for key, value in x.items()]
    if isinstance(x, list | tuple):
        return [_content(each, depth) for each in x]
    if hasattr(x, "co_code"):
        return x.co_code, x.co_names, _content(x.co_consts, depth)
    if code := getattr(x, "__code__", None):
        return _content([code, x.__defaults__, _read_by(x) if depth < 2 else ()], depth + 1)
    return x


def _read_by(function: Any) -> list[Any]:
    """Return the variables outside a function that its value may depend on."""
    names = [name for name in function.__code__.co_names if name in function.__globals__]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return cells + [function.__globals__[name] for name in names]
