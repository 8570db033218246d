"""A grid of models, solved point by point on threads or an executor."""

import hashlib
import itertools
import math
import pickle
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Unpack

import cloudpickle
import numpy as np

from pmrqmc_core.deadline import abandoned_when
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.running.remote import worker_count
from pmrqmc_plugin._arguments.settings import (
    GivenSettings,
    Keywords,
    is_sequence,
    read_betas,
    read_real,
    read_settings,
)
from pmrqmc_plugin._messages.warnings import collected, warn
from pmrqmc_plugin._results.record import plain_key
from pmrqmc_plugin._results.tables import RESERVED, Row, dataset, row_of
from pmrqmc_plugin._solvers.averages import thermal_solve
from pmrqmc_plugin._studies.ledger import Ledger, digest_of

_OF_THE_SCAN = ("timeout", "num_cpus", "executor", "checkpoint", "progress_bar")
_CHAINS = 4
"""Of each point by default, so that its numbers do not depend on the machine."""
_SHORT_SECONDS = 1.0
"""A point with less time gets fewer chains, which could not all warm up in it."""
_SHARES_WITH_TOLERANCE = 3
"""A point that pursues a tolerance may take so many even shares of the time that is left."""
_POLL_SECONDS, _GRACE = 0.1, 3.0
"""The longest wait for a point, and how long after the timeout the last ones are waited for."""
_NO_TIME = "the scan's timeout ran out before this point."


class _Point(NamedTuple):
    H: Any
    e_ops: Mapping[Any, Any]
    beta: Any
    derive: Mapping[str, Callable[..., Any]]
    settings: dict[str, Any]


def thermal_scan(
    model: Callable[..., Any],
    grid: Mapping[str, Any],
    beta: Any,
    derive: Mapping[str, Callable[..., Any]] | None = None,
    **settings: Unpack[Keywords],
) -> Any:
    """Run `thermal_solve` at each point of a grid, and return an `xarray.Dataset`.

    Parameters
    ----------
    model
        ``model(**point)`` returns ``(H, e_ops)`` with ``e_ops`` a dict, or ``(H, e_ops, settings)``
        with that point's own ``sector`` or the like. It is called in this thread, in order.
    grid
        A dict from each of its arguments to a sequence of values.
    beta
        A number, a sequence (one more dimension, ``"beta"``), or a function of the point.
    derive
        A dict from names to functions, as `ThermalResult.derive` takes them.
    settings
        As for `thermal_expect`. ``target_tol`` holds for each point, and ``timeout`` for the whole
        scan. Each point has a seed of its own, which follows from ``seeds`` and its coordinates.
        A ``checkpoint`` keeps the finished points, also for a longer grid.

    Returns
    -------
    A Dataset of ``energy``, ``specific_heat``, ``sign``, each key and each derived name, each with
    a ``<name>_stderr``. Where a point warned or failed, ``converged`` is False and ``message`` says
    why. A point that failed has NaN.

    Examples
    --------
    >>> import numpy as np, qutip, pmrqmc_plugin as pmr
    >>> def model(h):
    ...     return -h * qutip.sigmaz() - qutip.sigmax(), {"Z": qutip.sigmaz()}
    >>> table = pmr.thermal_scan(model, {"h": [0.5, 1.0]}, 1, target_tol=0.01, seeds=1)
    >>> row = table.sel(h=1.0)
    >>> bool(abs(row["Z"] - np.tanh(2**0.5) / 2**0.5) < 4 * row["Z_stderr"])
    True
    """
    axes, is_axis = _read_grid(grid), not callable(beta) and is_sequence(beta)
    derive = {} if derive is None else derive
    if not callable(model):
        raise TypeError(f"model must be a function of the point, not {type(model).__name__}.")
    if not isinstance(derive, Mapping) or not all(map(callable, derive.values())):
        raise TypeError("derive must be a dict from names to functions of a dict of means.")
    if "beta" in axes and not callable(beta):
        raise ValueError('"beta" is in the grid, so beta must be a function of the point.')
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    betas = read_betas(
        [read_real(beta(**x), "beta(**point)") for x in points] if callable(beta) else beta
    )
    scan = _Scan(model, derive, read_settings(settings), settings)
    rows = scan.run(points, betas.tolist() if callable(beta) else [betas] * len(points))
    marked = [(point, row) for point, row in zip(points, rows, strict=True) if row.message]
    if scan.failure and not any(row.variables for row in rows):
        raise scan.failure
    if marked:
        warn(
            f"{len(marked):,} of {len(rows):,} points warned or failed: see the table's "
            f"'message'. The first is {marked[0][0]}: {marked[0][1].message}"
        )
    return dataset(rows, axes, betas, is_axis)


def _read_grid(grid: Any) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
        raise TypeError('grid must be a dict from the arguments of model to values, as {"h": [1]}.')
    axes = {}
    for name, values in grid.items():
        if not is_sequence(values):
            raise TypeError(f"grid[{name!r}] must be a sequence, not {type(values).__name__}.")
        axes[name] = list(map(plain_key, values))
        if len(set(map(_coordinate, axes[name]))) != max(len(axes[name]), 1):
            raise ValueError(f"grid[{name!r}] is empty or repeats a value. Give distinct values.")
        if name != "beta" and name in (*RESERVED, "energy", "specific_heat", "sign"):
            raise ValueError(f"the name {name!r} is taken in a table. Rename that axis of grid.")
    return axes


def _coordinate(value: Any) -> str:
    """Equal numbers get equal seeds, whatever their type."""
    return (
        repr(float(value)) if isinstance(value, int | float) and abs(value) < 2**53 else repr(value)
    )


def _solve_point(given: _Point | bytes) -> Row:
    point: _Point = pickle.loads(given) if isinstance(given, bytes) else given
    with collected() as warnings:
        result = thermal_solve(point.H, point.beta, point.e_ops, **point.settings)
        derived = {name: result.derive(f) for name, f in point.derive.items()}
    return row_of(result._record, derived, warnings)


class _Scan:
    def __init__(
        self, model: Callable[..., Any], derive: Any, settings: GivenSettings, keywords: Keywords
    ) -> None:
        self._model, self._derive, self._settings, self._clock = model, derive, settings, Clock()
        self._shared = {name: x for name, x in keywords.items() if name not in _OF_THE_SCAN}
        self._shared |= {"chains": settings.chains or _CHAINS, "sector": settings.sector}
        self._ledger = Ledger(settings.checkpoint, settings.seeds)
        self._workers = worker_count(settings.executor) if settings.executor else settings.num_cpus
        self._running: dict[Future[Row], tuple[int, str]] = {}
        self._rows: dict[int, Row] = {}
        self._is_over = False
        self.failure: Exception | None = None

    def run(self, points: list[dict[str, Any]], betas: list[Any]) -> list[Row]:
        """Only as many models exist at a time as there are workers."""
        assert self._settings.display
        threads, waiting = ThreadPoolExecutor(self._workers), self._prepared(points, betas)
        try:
            with self._settings.display(lambda: len(self._rows) / len(points)) as redraw:
                ready = next(waiting, None)
                while (ready or self._running) and self._time_left() > -_GRACE:
                    if ready and len(self._running) < self._workers and self._time_left() > 0:
                        self._submit(*ready, len(points), threads)
                        ready = next(waiting, None)
                    elif not self._running:
                        break
                    else:
                        self._collect()
                        redraw()
        finally:
            self._is_over = True
            for future in self._running:
                future.cancel()
            threads.shutdown(wait=False)
            self._ledger.save()
        return [self._rows.get(k, Row({}, _NO_TIME)) for k in range(len(points))]

    def _time_left(self) -> float:
        return (self._settings.goal.timeout or math.inf) - self._clock.elapsed()

    def _prepared(
        self, points: list[dict[str, Any]], betas: list[Any]
    ) -> Iterator[tuple[int, str, _Point]]:
        """Yield the points that the checkpoint lacks."""
        for k, (coordinates, beta) in enumerate(zip(points, betas, strict=True)):
            try:
                point = self._point(coordinates, beta)
                digest = digest_of(*point) if self._ledger.path else ""
            except Exception as error:
                self._fail(k, error)
                continue
            if stored := self._ledger.find(digest):
                self._rows[k] = stored
            else:
                yield k, digest, point

    def _point(self, coordinates: dict[str, Any], beta: Any) -> _Point:
        match self._model(**coordinates):
            case (H, Mapping() as e_ops):
                own: Mapping[str, Any] = {}
            case (H, Mapping() as e_ops, Mapping() as own):
                if shared := own.keys() & set(_OF_THE_SCAN):
                    raise ValueError(f"{min(shared)} holds for a whole scan. Pass it to the call.")
            case _:
                raise TypeError("model must return (H, e_ops) or (H, e_ops, settings), with dicts.")
        if taken := coordinates.keys() & {*e_ops, *self._derive}:
            raise ValueError(f"{min(taken)!r} names an axis of grid and a value. Rename one.")
        place = repr(sorted((name, _coordinate(x)) for name, x in coordinates.items()))
        words = np.frombuffer(hashlib.sha256(place.encode()).digest()[:16], "<u4").tolist()
        root = self._ledger.seeds
        seeds = np.random.SeedSequence(root.entropy, spawn_key=(*root.spawn_key, *words))
        return _Point(H, e_ops, beta, self._derive, self._shared | {"seeds": seeds} | dict(own))

    def _submit(self, k: int, digest: str, point: _Point, count: int, threads: Any) -> None:
        executor, (tolerance, timeout, _) = self._settings.executor, self._settings.goal
        cpus = 1 if executor else max(self._workers // count, 1)
        more: dict[str, Any] = {"num_cpus": cpus, "progress_bar": False}
        if timeout:
            # Those that are running are half done, on average.
            left = count - len(self._rows) - len(self._running) / 2
            shares = self._workers * (_SHARES_WITH_TOLERANCE if tolerance else 1)
            more["timeout"] = max(self._time_left() * min(shares / left, 1), 1e-3)
            if more["timeout"] < _SHORT_SECONDS and not (tolerance or self._settings.chains):
                more["chains"] = min(
                    point.settings["chains"], 1 + (more["timeout"] > _SHORT_SECONDS / 2)
                )
        point = point._replace(settings=point.settings | more)
        if executor:
            future = executor.submit(_solve_point, cloudpickle.dumps(point))
        else:
            future = threads.submit(self._solve_here, point)
        self._running[future] = k, digest

    def _solve_here(self, point: _Point) -> Row:
        with abandoned_when(lambda: self._is_over):
            return _solve_point(point)

    def _collect(self) -> None:
        for future in wait(self._running, _POLL_SECONDS, FIRST_COMPLETED).done:
            k, digest = self._running.pop(future)
            try:
                self._rows[k] = future.result()
                self._ledger.add(digest, self._rows[k])
            except Exception as error:
                self._fail(k, error)
        self._ledger.save(if_due=True)

    def _fail(self, k: int, error: Exception) -> None:
        self.failure = self.failure or error
        self._rows[k] = Row({}, f"{type(error).__name__}: {error}")
