"""Check the arguments that all solvers share."""

import difflib
import math
import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from pmrqmc_adapters import Operator, as_operator, is_operator
from pmrqmc_core.backends.registry import methods
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.running.remote import as_executor
from pmrqmc_core.running.resources import available_cpus
from pmrqmc_core.running.session import Settings
from pmrqmc_core.running.stopping import Goal
from pmrqmc_plugin._arguments.baths import GivenBath, read_baths
from pmrqmc_plugin._messages.progress import progress_bar

BASES, DEFAULT_BASIS = ("auto", "given"), "auto"
BRIEF: Any = object()
"""As ``target_tol`` of a run that only prepares another: it ends soon after its warm-up."""


class Keywords(TypedDict, total=False):
    target_tol: float | tuple[float, float] | None
    timeout: float | None
    seeds: int | np.random.SeedSequence | None
    method: str
    basis: str
    tempering: bool | None
    baths: Iterable[tuple[Any, Any]] | tuple[Any, Any] | None
    cutoff: int | None
    sector: Iterable[tuple[Any, float]] | None
    weights: str
    num_cpus: int | None
    chains: int | None
    executor: Any
    checkpoint: str | os.PathLike[str] | None
    progress_bar: bool | None


_OTHER_NAMES = {
    "tol": "target_tol",
    "atol": "target_tol",
    "rtol": "target_tol",
    "tolerance": "target_tol",
    "ntraj": "target_tol",
    "trunc": "cutoff",
    "threads": "num_cpus",
    "n_jobs": "num_cpus",
    "client": "executor",
    "rng": "seeds",
    "environment": "baths",
    "environments": "baths",
}


@dataclass(frozen=True)
class GivenSettings(Settings):
    """With those that describe the model."""

    baths: list[GivenBath]
    cutoff: int | None
    sector: list[tuple[Operator, float]]


def read_settings(given: Mapping[str, Any]) -> GivenSettings:
    names = list(Keywords.__annotations__)
    for name in given:
        if name not in names:
            close = _OTHER_NAMES.get(name) or "".join(difflib.get_close_matches(name, names, 1))
            hint = f" Did you mean {close!r}?" if close else ""
            raise TypeError(f"unknown setting {name!r}.{hint} The settings are {', '.join(names)}.")
    timeout, executor = given.get("timeout"), given.get("executor")
    weights = _choice(given.get("weights", "abs"), "weights", ("abs", "real"))
    is_brief = given.get("target_tol") is BRIEF
    tolerance = (math.inf, 0.0) if is_brief else _tolerance(given.get("target_tol"))
    return GivenSettings(
        goal=Goal(tolerance, None if timeout is None else _timeout(timeout), is_brief),
        seeds=_seeds(given.get("seeds")),
        method=read_method(given.get("method", "auto")),
        basis=read_basis(given.get("basis", DEFAULT_BASIS)),
        tempering=_switch(given.get("tempering"), "tempering"),
        baths=_baths(given.get("baths")),
        cutoff=_count(given.get("cutoff"), "cutoff"),
        sector=_sector(given.get("sector")),
        weights="abs" if weights == "abs" else "real",
        num_cpus=_count(given.get("num_cpus"), "num_cpus") or available_cpus(),
        chains=_count(given.get("chains"), "chains"),
        executor=None if executor is None else as_executor(executor),
        checkpoint=_checkpoint(given.get("checkpoint")),
        display=partial(progress_bar, _switch(given.get("progress_bar"), "progress_bar")),
    )


def read_method(method: Any) -> str:
    return _choice(method, "method", methods())


def read_basis(basis: Any) -> str:
    return _choice(basis, "basis", BASES)


def read_betas(beta: Any) -> Reals:
    """Return an array of no dimensions for one beta, and of one for a sequence."""
    betas = read_numbers(beta, "beta")
    if not betas.size:
        raise ValueError("beta is empty. Give an inverse temperature, or a sequence of them.")
    if (bad := betas[~(betas >= 0)]).size:
        raise ValueError(f"beta must be ≥ 0, or math.inf for the ground state, not {bad[0]}.")
    return betas


def read_numbers(given: Any, name: str) -> Reals:
    if isinstance(given, np.ndarray) and given.ndim > 1:
        raise ValueError(f"{name} must be a number or a flat sequence, not of shape {given.shape}.")
    if is_sequence(given):
        return np.array([read_real(x, f"{name}[{k}]") for k, x in enumerate(given)], np.float64)
    return np.array(read_real(given, name))


def is_sequence(x: Any) -> bool:
    if isinstance(x, np.ndarray):
        return x.ndim == 1
    unordered = (str, bytes, Mapping, set, frozenset)
    return isinstance(x, Iterable) and not isinstance(x, unordered) and not is_operator(x)


def read_real(x: Any, name: str) -> float:
    if isinstance(x, np.ndarray) and not x.ndim:
        x = x.item()
    symbolic = getattr(x, "is_number", False) and getattr(x, "is_extended_real", False)
    if isinstance(x, bool) or not (isinstance(x, numbers.Real) or symbolic):
        raise TypeError(f"{name} must be a real number, not {type(x).__name__}.")
    try:
        return float(x)
    except OverflowError:
        return math.inf


def read_count(x: Any, name: str) -> int:
    if isinstance(x, bool) or not isinstance(x, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {type(x).__name__}.")
    if int(x) < 1:
        raise ValueError(f"{name} must be at least 1, not {x}.")
    return int(x)


def _count(x: Any, name: str) -> int | None:
    if x is None:
        return None
    if isinstance(x, bool) or not isinstance(x, numbers.Integral):
        raise TypeError(f"{name} must be an integer or None, not {type(x).__name__}.")
    if int(x) < 1:
        raise ValueError(f"{name} must be at least 1, not {x}. Leave it out for the default.")
    return int(x)


def _choice(x: Any, name: str, choices: tuple[str, ...]) -> str:
    if isinstance(x, str) and x in choices:
        return x
    error = ValueError if isinstance(x, str) else TypeError
    raise error(f"{name} must be one of {', '.join(map(repr, choices))}, not {x!r}.")


def _tolerance(x: Any) -> tuple[float, float] | None:
    if x is None:
        return None
    given = read_numbers(x, "target_tol")
    if given.ndim and len(given) != 2:
        raise ValueError(f"target_tol must be atol or (atol, rtol), not {len(given)} numbers.")
    atol, rtol = given.tolist() if given.ndim else (float(given), 0.0)
    if not (atol >= 0 and rtol >= 0 and 0 < atol + rtol < math.inf):
        raise ValueError(
            f"target_tol must be positive and finite (of atol and rtol, one may be 0), not {x!r}."
        )
    return atol, rtol


def _timeout(x: Any) -> float:
    seconds = read_real(x, "timeout")
    if not 0 < seconds < math.inf:
        raise ValueError(f"timeout must be a positive, finite number of seconds or None, not {x}.")
    return seconds


def _seeds(x: Any) -> np.random.SeedSequence | None:
    if x is None or isinstance(x, np.random.SeedSequence):
        return x
    if isinstance(x, bool) or not isinstance(x, numbers.Integral):
        raise TypeError(
            f"seeds must be an int or a numpy.random.SeedSequence, not {type(x).__name__}. "
            "One is enough: each chain's own seed is derived from it."
        )
    if int(x) < 0:
        raise ValueError(f"seeds must be ≥ 0, not {x}.")
    return np.random.SeedSequence(int(x))


def _sector(x: Any) -> list[tuple[Operator, float]]:
    if x is None:
        return []
    pairs = list(x) if is_sequence(x) else [x]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise TypeError("sector must be a list of (operator, value) pairs, such as [(N, 4)].")
    sector = []
    for k, (charge, given) in enumerate(pairs):
        operator = as_operator(charge, f"the operator in sector[{k}]")
        value = read_real(given, f"the value in sector[{k}]")
        if not math.isfinite(value):
            raise ValueError(f"the value in sector[{k}] must be finite, not {value}.")
        sector.append((operator, value))
    return sector


def _baths(x: Any) -> list[GivenBath]:
    return [] if x is None else read_baths(list(x) if is_sequence(x) else [x])


def _checkpoint(x: Any) -> Path | None:
    if x is None:
        return None
    path = as_path(x, "checkpoint")
    if path.exists() and not path.is_file():
        raise ValueError(f"checkpoint must name a regular file, and {path} is not one.")
    return path


def as_path(x: Any, name: str) -> Path:
    if not isinstance(x, str | bytes | os.PathLike):
        raise TypeError(f"{name} must be a file path, not {type(x).__name__}.")
    return Path(os.fsdecode(x)).expanduser()


def _switch(x: Any, name: str) -> bool | None:
    if x is not None and not isinstance(x, bool | np.bool_):
        raise TypeError(f"{name} must be True, False or None, not {x!r}.")
    return None if x is None else bool(x)
