"""A Markov chain of auxiliary fields: its moves, and the care of its precision."""

import contextlib
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.backends.determinant.lattice.engine import Engine
from pmrqmc_core.backends.determinant.lattice.products import (
    Stack,
    fill_stack,
    green_matrices,
    log_determinant,
    unit_stack,
)
from pmrqmc_core.backends.determinant.lattice.sweep import Swept, sweep
from pmrqmc_core.backends.determinant.lattice.updates import ACTIVITY, CHANGES, PHASE
from pmrqmc_core.backends.determinant.lattice.vertices import LONGEST_EXPONENT, Fields, Numbers
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.compiled.rng import Generator, generator_words, numpy_generator

Arrays = dict[str, NDArray[Any]]
Carried = tuple[Stack, Stack, Numbers]
"""The two stacks of a sweep, and the Green matrices at time 0."""
NEVER = 1 << 60
"""The spacing of samples in a pass that takes none."""
PASS_OVERHEAD = 80_000
"""Nanoseconds that a pass spends in Python."""
_PRECISE, _SLOPPY, _REPEATED, _LOST = 3e-8, 1e-6, 1e-4, 1e-3
"""Errors of the carried Green matrix. Windows adapt to keep the usual one between the first two. A
sweep over the third is repeated with shorter ones, and counts as lost if it stays over the last."""
_GROWTH_PER_WINDOW = 6.0
"""The mean Σ|λ| of one interaction's vertices in a window that is not checked.
With more, its product could lose all digits."""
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
        self._positive = bool(engine.flavours.gauged.proof)
        self._carried: Carried | None = None
        if not configuration:
            self._keep(Fields(np.zeros(0), np.zeros(0, np.int64), self._vertices.strength[:0]), 1)

    def log_weight(self, beta: float) -> float:
        """Return ln |weight| of the configuration, with its times stretched to this β."""
        return self._log_weight(self._fields, beta).real

    def adopt(self, configuration: Arrays) -> None:
        """Go on from another configuration, whose phase may be that of another temperature."""
        self.configuration, self._carried = dict(configuration), None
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

    def _safe_edges(self, fields: Fields, beta: float) -> Reals:
        """Return windows for a product whose precision nothing checks.

        The tuned ones suit the usual configuration, and one with many vertices needs more.
        """
        own = self._is_vertex(fields)
        growth = np.bincount(fields.kinds[own], np.abs(fields.values[own].real)).max(initial=0)
        windows = max(self._windows(beta), math.ceil(growth / _GROWTH_PER_WINDOW))
        return np.arange(windows + 1) / windows

    def _stack(self, fields: Fields, edges: Reals, beta: float) -> Stack:
        stack, engine = unit_stack(self._vertices, len(edges)), self._engine
        fill_stack(self._vertices, fields, edges, beta, stack)
        self.work += len(fields.times) * engine.point_work() / 3
        self.work += 9 * len(edges) * engine.product_work() + 50_000
        return stack

    def _start(self, fields: Fields, windows: int) -> Carried:
        right = self._stack(fields.reversed(), np.arange(windows + 1) / windows, self._beta)
        greens = green_matrices(right.entry(0), right.entry(-1))[2]
        return right, unit_stack(self._vertices, windows + 1), greens

    def _sweep(
        self, fields: Fields, wanted: Numbers, spacing: int, carried: Carried, phase: complex
    ) -> tuple[Swept, list[complex]]:
        engine, order = self._engine, np.count_nonzero(self._is_vertex(fields))
        totals = np.array([phase, 0, order, 0], np.complex128)
        done = sweep(
            self._vertices, fields, wanted, self._beta, spacing, carried, totals, self._rng
        )
        self.work += len(done.forces) * engine.point_work()
        self.work += 20 * len(carried[0].u) * engine.product_work() + PASS_OVERHEAD
        return done, totals.tolist()

    def _pass(self, spacing: int) -> tuple[Swept, complex]:
        """A pass that meets a weight of exactly 0 has no Green matrix, and counts as lost."""
        for _ in range(_MOST_SINGULAR):
            with contextlib.suppress(np.linalg.LinAlgError):
                return self._redraw(spacing)
            self._carried = None
            self._count("precision", 1, False)
        raise ValueError(
            "the Green matrices are singular, past the limit of what rounding allows. Lower beta "
            'or the strongest coupling, or use method="lanczos" or "worldline".'
        )

    def _redraw(self, spacing: int) -> tuple[Swept, complex]:
        """Redraw all vertices. If precision is lost, repeat that with the same random numbers.

        Also return the sum over the points of the phase times the chance of a vertex.
        """
        fields, windows, rng = self._fields, self._windows(self._beta), self._rng
        words, phase = generator_words(rng), complex(self.configuration["phase"])
        for attempt in range(4):
            if not self._carried or len(self._carried[0].u) != (windows << attempt) + 1:
                self._carried = self._start(fields, windows << attempt)
            rng.a, rng.b, rng.c, rng.d = words
            done, totals = self._sweep(fields, fields.values[:0], spacing, self._carried, phase)
            right, left, greens = self._carried
            self._carried = left, right, greens
            if not attempt:
                factor = 1.05 if not done.error < _SLOPPY else 0.99 if done.error < _PRECISE else 1
                self.tuning["windows"] = np.maximum(factor * self.tuning["windows"], 0.5)
            if done.error < _REPEATED:
                break
        self._keep(done.fields, totals[PHASE])
        self._count("heat bath", len(done.forces), totals[CHANGES].real)
        self._count("precision", 1, done.error < _LOST)
        if self._positive:
            done.seen[:, 0] = 1
        return done, totals[ACTIVITY]

    def _log_weight(self, fields: Fields, beta: float, whole: Stack | None = None) -> complex:
        """Each vertex has a factor β, as its time is kept in units of that."""
        flavours, decoupling = self._engine.flavours, self._engine.decoupling
        if whole is None:
            whole = self._stack(fields, self._safe_edges(fields, beta), beta).entry(-1)
        log = log_determinant(whole) * (2 if flavours.twins else flavours.share)
        own = self._is_vertex(fields)
        centres = 0.0 if flavours.nambu else (1 + decoupling.sigma[fields.kinds[own]]) / 2
        log += own.sum() * math.log(beta) - np.sum(centres * fields.values[own].real)
        return complex(log - beta * decoupling.constant)

    def _phase(self, fields: Fields) -> complex:
        """With pairing, the weight is a root of a determinant, so vertices enter one by one."""
        if not self._engine.flavours.nambu or not len(fields.times):
            return complex(np.exp(1j * self._log_weight(fields, self._beta).imag))
        idle = fields._replace(values=0 * fields.values)
        carried = self._start(idle, 2 * self._windows(self._beta))
        return self._sweep(idle, fields.values, NEVER, carried, 1)[1][PHASE].conjugate()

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
