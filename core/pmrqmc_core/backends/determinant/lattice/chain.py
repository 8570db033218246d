"""A Markov chain of auxiliary fields: its moves, and the care of its precision."""

import contextlib
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.backends.determinant.lattice.engine import Engine
from pmrqmc_core.backends.determinant.lattice.passes import Passes, passes
from pmrqmc_core.backends.determinant.lattice.products import Carried, Stack, whole_determinant
from pmrqmc_core.backends.determinant.lattice.sweep import NEVER
from pmrqmc_core.backends.determinant.lattice.updates import CHANGES, PHASE, POINTS
from pmrqmc_core.backends.determinant.lattice.vertices import LONGEST_EXPONENT, Fields, Numbers
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.compiled.rng import Generator, numpy_generator

Arrays = dict[str, NDArray[Any]]
CALL_WORK = 50_000
"""Nanoseconds that Python spends around a compiled call."""
_PRECISE, _SLOPPY, _LOST = 1e-7, 3e-6, 1e-3
"""Errors of the carried Green matrix. Windows adapt to keep the usual one between the first two. A
pass that stays over the last, even with shorter ones, counts as lost."""
_MOST_SINGULAR = 8
"""Passes in a row, each with new random numbers, before the configuration is given up."""


class FieldChain:
    """One chain within one step. It changes no array that it was given.

    ``tuning`` belongs to the temperature, and stays when configurations are exchanged. An empty
    configuration or tuning stands for that of a new chain.
    """

    def __init__(
        self, engine: Engine, configuration: Arrays, tuning: Arrays, beta: float, rng: Generator
    ) -> None:
        first = {
            "windows": np.array(engine.first_windows(beta)),
            "potentials": np.zeros(len(engine.flavours.charges)),
        }
        self.configuration, self.tuning = dict(configuration), first | tuning
        self.work = 0.0
        self.counts: dict[str, Reals] = {}
        """For each move, how often it was tried and accepted. "precision" counts the passes, and
        those that kept their precision."""
        self._engine, self._beta, self._rng = engine, beta, rng
        self._random = numpy_generator(rng)
        self._vertices = engine.vertices(beta, self.tuning["potentials"])
        self._positive, self._carried = self._vertices.positive, self._nothing_carried()
        if not configuration:
            self._keep(Fields(np.zeros(0), np.zeros(0, np.int64), self._vertices.strength[:0]), 1)

    def log_weight(self, beta: float) -> float:
        """Return ln |weight| of the configuration, with its times stretched to this β."""
        return self._log_weight(self._fields, beta).real

    def adopt(self, configuration: Arrays) -> None:
        """Go on from another configuration, whose phase may be that of another temperature."""
        self.configuration, self._carried = dict(configuration), self._nothing_carried()
        self._keep(self._fields, 1 if self._positive else self._phase(self._fields))

    @property
    def _fields(self) -> Fields:
        return Fields(*(self.configuration[name] for name in Fields._fields))

    def _keep(self, fields: Fields, phase: complex) -> None:
        own = fields._asdict() | {"phase": np.array(1 if self._positive else phase, np.complex128)}
        self.configuration = self.configuration | own

    def _count(self, move: str, tried: float, accepted: float) -> None:
        self.counts[move] = self.counts.get(move, np.zeros(2)) + np.array([tried, accepted])

    def _accepts(self, move: str, gain: float) -> bool:
        self._count(move, 1, accepted := -self._random.standard_exponential() < gain)
        return accepted

    def _is_vertex(self, fields: Fields) -> NDArray[np.bool_]:
        return fields.kinds < len(self._vertices.rate)

    def _windows(self, beta: float) -> int:
        least = beta * np.abs(self._vertices.levels).max() / LONGEST_EXPONENT
        own = (
            float(self.tuning["windows"])
            if beta == self._beta
            else self._engine.first_windows(beta)
        )
        return math.ceil(max(own, least, 1))

    def _nothing_carried(self) -> Carried:
        empty = np.zeros((0, 0, 0, 0), self._vertices.orbital.dtype)
        stack = Stack(empty, np.zeros((0, 0, 0)), empty)
        return stack, stack, empty.reshape(0, 0, 0)

    def _run(
        self, start: tuple[Fields, complex, Carried], wanted: Numbers, counts: tuple[int, int, int]
    ) -> tuple[Passes, Carried]:
        done, carried = passes(self._vertices, start, wanted, self._beta, counts, self._rng)
        self.work += done.totals[:, POINTS].real.sum() * self._engine.point_work()
        self.work += counts[0] * counts[1] * self._engine.window_work() + CALL_WORK
        return done, carried

    def _passes(self, count: int, spacing: int) -> Passes:
        """A pass that meets a singular matrix counts as lost, and the next has shorter windows."""
        for _ in range(_MOST_SINGULAR):
            with contextlib.suppress(np.linalg.LinAlgError):
                return self._redraw(count, spacing)
            self._carried = self._nothing_carried()
            self.tuning["windows"] = np.array(1.5 * self._windows(self._beta))
            self._count("precision", 1, False)
        raise ValueError(
            "the Green matrices are singular, past the limit of what rounding allows. Lower beta "
            'or the strongest coupling, or use method="lanczos" or "worldline".'
        )

    def _redraw(self, count: int, spacing: int) -> Passes:
        """Redraw all vertices so many times, and adapt the windows."""
        fields, counts = self._fields, (count, self._windows(self._beta), spacing)
        start = fields, complex(self.configuration["phase"]), self._carried
        done, self._carried = self._run(start, fields.values[:0], counts)
        first, last = done.errors.T
        sloppy, precise = np.count_nonzero(~(first < _SLOPPY)), np.count_nonzero(first < _PRECISE)
        factor = (1.05**sloppy * 0.99**precise) ** (1 / math.sqrt(count))
        self.tuning["windows"] = np.maximum(factor * self.tuning["windows"], 0.5)
        self._keep(done.last(), done.totals[-1, PHASE])
        self._count("redraw", *done.totals[:, [POINTS, CHANGES]].real.sum(axis=0))
        self._count("precision", count, int(np.count_nonzero(last < _LOST)))
        return done

    def _log_weight(self, fields: Fields, beta: float) -> complex:
        """Each vertex has a factor β, as its time is kept in units of that."""
        engine, windows = self._engine, self._windows(beta)
        flavours, decoupling = engine.flavours, engine.decoupling
        log = whole_determinant(self._vertices, fields, beta, windows)
        log *= 2 if flavours.twins else flavours.share
        self.work += engine.stack_work(len(fields.times), windows) + CALL_WORK
        own = self._is_vertex(fields)
        centres = 0.0 if flavours.nambu else (1 + decoupling.sigma[fields.kinds[own]]) / 2
        log += own.sum() * math.log(beta) - np.sum(centres * fields.values[own].real)
        return complex(log - beta * decoupling.constant)

    def _phase(self, fields: Fields) -> complex:
        """With pairing, the weight is a root of a determinant, so vertices enter one by one."""
        if not self._engine.flavours.nambu or not len(fields.times):
            return complex(np.exp(1j * self._log_weight(fields, self._beta).imag))
        idle = fields._replace(values=0 * fields.values), 1 + 0j, self._nothing_carried()
        done, _ = self._run(idle, fields.values, (1, 2 * self._windows(self._beta), NEVER))
        return complex(done.totals[0, PHASE].conjugate())

    def _flip_line(self) -> None:
        """Offer to reverse a real field at all times on one interaction, where it may stick.

        The move is its own inverse, so it is accepted with the ratio of the weights.
        """
        fields, beta = self._fields, self._beta
        if not len(sticky := self._engine.decoupling.sticky):
            return
        kind = sticky[self._random.integers(len(sticky))]
        other = fields._replace(values=np.where(fields.kinds == kind, -1, 1) * fields.values)
        gain = self._log_weight(other, beta) - self._log_weight(fields, beta)
        if self._accepts("line flip", gain.real):
            self.adopt(self.configuration | other._asdict())
