"""All that a `ThermalResult` holds, and its layout in a file."""

import ast
import json
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pmrqmc_core.backends.protocol import GIVEN
from pmrqmc_core.compiled.jit import Complexes, Longs, Reals
from pmrqmc_core.driver import Solution
from pmrqmc_core.running.runner import Finished
from pmrqmc_core.running.session import seed_record
from pmrqmc_core.running.stopping import BUDGET_SPENT, GAVE_UP, TIMED_OUT, TOLERANCE_MET
from pmrqmc_core.statistics.columns import MONITOR
from pmrqmc_core.statistics.jackknife import Flags
from pmrqmc_core.statistics.known import MEAN_ENERGY, SPECIFIC_HEAT, Known
from pmrqmc_core.statistics.series import Series
from pmrqmc_core.storage.archive import Tree, in_order

_UNCORRELATED = 0.5


class Record(NamedTuple):
    beta: Reals
    """Of no dimensions for a single beta."""
    keys: list[Hashable]
    real: Flags
    diagonal: Flags
    """As the user wrote each observable."""
    squares: Longs
    """The value whose columns give each one's second moment: itself, a hidden one, or −1."""
    value: Complexes
    """A row for each beta: the sign, the energy, the specific heat, and then the observables."""
    stderr: Reals
    known: list[Known]
    series: list[Series]
    stats: dict[str, Any]


def make_record(
    betas: Reals, keys: list[Hashable], real: Flags, diagonal: Flags, solution: Solution
) -> Record:
    """The caller fills in the run time and the warnings."""
    runs, reports = solution.runs, [run.report for run in solution.runs]
    ends = {run.end for run in runs}
    stats: dict[str, Any] = {
        "method": ", ".join(sorted({run.sampler.name for run in runs})),
        "basis": solution.prepared.basis,
        "end_condition": min(ends, key=(TIMED_OUT, GAVE_UP, BUDGET_SPENT, TOLERANCE_MET).index),
        "run time": 0.0,
        "chains": len(runs[0].ensemble.chains),
        "seeds": solution.seeds,
        "warnings": [],
    }
    if solution.reached:
        stats["beta reached"] = solution.reached
    stats |= _stacked([_diagnostics(run) for run in runs], betas.shape)
    return Record(
        beta=betas,
        keys=keys,
        real=real,
        diagonal=diagonal,
        squares=_squares(solution, len(keys))[: len(keys)],
        value=np.array([report.estimates.value for report in reports]),
        stderr=np.array([report.estimates.stderr for report in reports]),
        known=[run.sampler.known for run in runs],
        series=[report.series for report in reports],
        stats=_unwrapped(stats),
    )


def without_specific_heat(record: Record) -> Record:
    """A system that shares its energy with baths has none of its own."""
    value, stderr = record.value.copy(), record.stderr.copy()
    value[:, SPECIFIC_HEAT] = stderr[:, SPECIFIC_HEAT] = np.nan
    known = [each._replace(heat_offset=np.nan) for each in record.known]
    return record._replace(value=value, stderr=stderr, known=known)


def _squares(solution: Solution, count: int) -> Longs:
    """A hidden observable is of no use if a part of it was never measured."""
    squares = solution.prepared.squares
    if squares is None:
        return np.full(count, -1)
    for sampler, ensemble, _, _ in solution.runs if squares.max(initial=0) >= count else ():
        missed = [k for k in sampler.incomplete(ensemble.states) if not sampler.known.exact[k]]
        squares = np.where(np.isin(squares, missed), -1, squares)
    return squares


def _stacked(each: list[Tree], shape: tuple[int, ...]) -> Tree:
    """Join the diagnostics of all temperatures, with NaN where one lacks an entry."""
    stacked: Tree = {}
    for name, first in {name: x for tree in each for name, x in tree.items()}.items():
        if isinstance(first, dict):
            stacked[name] = _stacked([tree.get(name, {}) for tree in each], shape)
        else:
            stacked[name] = np.reshape([tree.get(name, np.nan) for tree in each], shape)
    return stacked


def _diagnostics(run: Finished) -> Tree:
    """Return the worst over the energy and the observables, and the length of the run."""
    sampler, ensemble, _, report = run
    series, watched = report.series, report.watched
    independent = min(float(report.estimates.independent[watched].min()), len(series.rows))
    tau = series.sweeps / independent / 2
    if independent > _UNCORRELATED * len(series.rows) and ensemble.sweep_variance:
        # The bins are too long to show it, but the energy's error in single sweeps is known.
        error = report.estimates.stderr[MEAN_ENERGY]
        tau = min(tau, float(error**2 * series.sweeps / ensemble.sweep_variance / 2))
    return {
        "autocorrelation time": tau,
        "R-hat": float(report.estimates.r_hat[watched].max()),
        sampler.monitor: float(series.rows[:, MONITOR].mean()),
        "independent bins": independent,
        "sweeps": series.sweeps,
        "warm-up sweeps": ensemble.warmup_sweeps * len(ensemble.chains),
    } | sampler.diagnostics(ensemble.states)


def _unwrapped(tree: Tree) -> Tree:
    """Turn each array of no dimensions into a Python number."""

    def plain(x: Any) -> Any:
        if isinstance(x, dict):
            return _unwrapped(x)
        return x.item() if isinstance(x, np.ndarray) and not x.ndim else x

    return {name: plain(x) for name, x in tree.items()}


def record_to_tree(record: Record) -> Tree:
    temperatures = {
        str(k): {"known": known._asdict(), "bins": series._asdict()}
        for k, (known, series) in enumerate(zip(record.known, record.series, strict=True))
    }
    stats = record.stats | {"seeds": seed_record(record.stats["seeds"])}
    return {
        "beta": record.beta,
        "keys": json.dumps([_literal(key) for key in record.keys]),
        "real": record.real,
        "diagonal": record.diagonal,
        "squares": record.squares,
        "value": record.value,
        "stderr": record.stderr,
        "stats": json.dumps(stats, default=lambda array: {"array": np.asarray(array).tolist()}),
        "temperatures": temperatures,
    }


def record_from_tree(tree: Tree) -> Record:
    temperatures = in_order(tree["temperatures"])
    stats = json.loads(
        tree["stats"], object_hook=lambda x: np.array(x["array"])[()] if "array" in x else x
    )
    stats.setdefault("basis", GIVEN)
    return Record(
        beta=tree["beta"],
        keys=[ast.literal_eval(key) for key in json.loads(tree["keys"])],
        real=tree["real"],
        diagonal=tree["diagonal"],
        squares=tree.get("squares", np.arange(len(tree["diagonal"]))),
        value=tree["value"],
        stderr=tree["stderr"],
        known=[Known(**_unwrapped(each["known"])) for each in temperatures],
        series=[Series.from_tree(each["bins"]) for each in temperatures],
        stats=stats | {"seeds": np.random.SeedSequence(**stats["seeds"])},
    )


def plain_key(key: object) -> object:
    """Return an equal key without NumPy's types."""
    if isinstance(key, tuple):
        return tuple(map(plain_key, key))
    return key.item() if isinstance(key, np.generic) else key


def _literal(key: Hashable) -> str:
    text = repr(plain_key(key))
    try:
        ast.literal_eval(text)
    except (ValueError, SyntaxError):
        raise TypeError(
            f"the key {key!r} of e_ops cannot be saved. Use strings, numbers or tuples of them."
        ) from None
    return text
