"""Arithmetic on state vectors, in pieces for threads, which do not depend on their number."""

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from pmrqmc_core.backends.lanczos import kernels
from pmrqmc_core.backends.lanczos.kernels import Vectors
from pmrqmc_core.compiled.jit import Complexes, Reals

_PERIOD, _PIECE = 256, 1 << 19
"""Real numbers in a kernel's inner loop, and in one thread's piece. Both hold whole rows."""
_LINE = 64
"""Bytes in a cache line. A row that lay across two would take twice as long to read."""
_CALL_WORK, _NUMBER_WORK = 8000, 0.6
"""Nanoseconds for a call from Python, and for one real number in a pass over a vector."""
_Piece = TypeVar("_Piece")
_Result = TypeVar("_Result")


@dataclass
class Team:
    """The threads of one computation, and the work that they have done, in about nanoseconds."""

    check: Callable[[], None]
    """Raises an exception if the computation should end."""
    pool: Executor | None = None
    work: float = 0.0

    def map(self, f: Callable[[_Piece], _Result], pieces: Sequence[_Piece]) -> list[_Result]:
        self.check()
        self.work += _CALL_WORK
        return list(self.pool.map(f, pieces) if self.pool and len(pieces) > 1 else map(f, pieces))

    def mix(self, y: Vectors, keep: Any, x: Vectors, add: Any) -> Reals:
        """Set y = keep·y + add·x, with real coefficients for each lane, and return ‖y‖²."""
        keeps, adds = _repeated(keep, y), _repeated(add, y)
        return self._summed(lambda a, b: kernels.mix(a, keeps, b, adds), y, x)

    def overlap(self, x: Vectors, y: Vectors) -> Reals:
        """Return Re ⟨x|y⟩ for each lane."""
        return self._summed(lambda a, b: kernels.overlap(a, b, _PERIOD), x, y)

    def _summed(self, kernel: Callable[[Reals, Reals], Reals], x: Vectors, y: Vectors) -> Reals:
        a, b = (each.reshape(-1).view(np.float64) for each in (x, y))
        self.work += _NUMBER_WORK * len(a)
        starts = range(0, len(a), _PIECE)
        sums = np.array(self.map(lambda k: kernel(a[k : k + _PIECE], b[k : k + _PIECE]), starts))
        return np.asarray(sums.reshape(-1, x.shape[1], x.itemsize // 8).sum(axis=(0, 2)))


def _repeated(coefficients: Any, like: Vectors) -> Reals:
    repeated = np.empty(_PERIOD)
    repeated.reshape(-1, like.shape[1], like.itemsize // 8).swapaxes(1, 2)[:] = coefficients
    return repeated


def zeros(size: int, lanes: int, kind: DTypeLike) -> Vectors:
    """Return vectors that begin on a cache line."""
    count = size * lanes * np.dtype(kind).itemsize
    raw = np.zeros(count + _LINE, np.uint8)
    start = -raw.ctypes.data % _LINE
    return raw[start : start + count].view(kind).reshape(size, lanes)


def in_lanes(columns: Vectors, kind: DTypeLike, most: int) -> Iterable[tuple[slice, Vectors]]:
    """Yield copies of any number of vectors, one or eight at a time, with their positions."""
    size, count = columns.shape
    lanes = most if count > 2 else 1
    for start in range(0, count, lanes):
        copy, taken = zeros(size, lanes, kind), slice(start, min(start + lanes, count))
        copy[:, : taken.stop - start] = columns[:, taken]
        yield taken, copy


def inner(x: Vectors, y: Vectors) -> Complexes:
    """Return ⟨x|y⟩ for each column."""
    return np.asarray(np.einsum("ij,ij->j", x.conj(), y), np.complex128)


def project_out(x: Vectors, states: Vectors) -> None:
    """Remove from x all that lies in the span of some orthonormal states."""
    if states.size:
        overlaps = (x.conj().T @ states).conj().T
        for start in range(0, len(x), step := _PIECE // x.shape[1]):
            x[start : start + step] -= states[start : start + step] @ overlaps


def gaussian(rng: np.random.Generator, size: int, lanes: int, kind: DTypeLike) -> Vectors:
    """Return vectors r with E[r r†] = 1, which are orthogonal to no state."""
    found = zeros(size, lanes, kind)
    rng.standard_normal(out=found.view(np.float64))
    if np.iscomplexobj(found):
        found /= math.sqrt(2)
    return found


def signs(rngs: Sequence[np.random.Generator], size: int, kind: DTypeLike) -> Vectors:
    """Return such vectors with entries of modulus 1, whose traces have the least variance."""
    found = zeros(size, len(rngs), kind)
    units = np.array([1, -1, 1j, -1j] if np.iscomplexobj(found) else [1.0, -1.0])
    for lane, rng in enumerate(rngs):
        found[:, lane] = units[rng.integers(len(units), size=size, dtype=np.uint8)]
    return found
