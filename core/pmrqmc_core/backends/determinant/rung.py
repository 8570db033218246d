"""A working copy of a state, whose sweeps turn the walkers' readings into a bin's columns."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from pmrqmc_core.backends.determinant.lattice.chain import Arrays
from pmrqmc_core.backends.determinant.lattice.engine import Engine
from pmrqmc_core.backends.determinant.lattice.walker import Reading, Walker, Wanted
from pmrqmc_core.backends.determinant.phonons.hybrid import PhononWalker
from pmrqmc_core.backends.determinant.phonons.kicks import PhononEngine
from pmrqmc_core.backends.determinant.samples import Times
from pmrqmc_core.backends.determinant.translation import Translated
from pmrqmc_core.backends.determinant.variates import Regression
from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.compiled.rng import generator_words, numpy_generator
from pmrqmc_core.running.blas import one_blas_thread
from pmrqmc_core.statistics.columns import (
    ENERGY,
    ENERGY_SQUARED,
    FIRST_VALUE,
    MONITOR,
    NORM,
    PER_VALUE,
    SIGN,
)
from pmrqmc_core.tempering.interpreted import Interpreted
from pmrqmc_core.tempering.run import Run

_LEAST_TIMES, _MOST_TIMES = 4, 32
"""In an integral over τ. They are shifted at random, so fewer would add only noise."""
_SHORT_SWEEP, _FIRST_SWEEP, _LONGEST_SWEEP, _DOUBLING = 300_000, 1_000_000, 8_000_000, 64
"""The least nanoseconds of compiled code in a sweep, which threads can run side by side. A warm-up
and a short run need many sweeps. So measuring starts at the second, which doubles every so many."""
_TIMES_PER_SWEEP = 5
"""A sweep that measures so many times is twice as long."""
SWEEPS = "sweeps"
Combine = Callable[[list[Reals], list[Reading]], tuple[Reals, Arrays]]
"""Makes one row of those of all walkers, and returns sums that the state is to keep."""


class Chains(NamedTuple):
    """A state, with one entry in each tuple for each of its independent walkers."""

    configurations: tuple[Arrays, ...]
    tunings: tuple[Arrays, ...]
    generator: Longs
    counts: Arrays
    """Sums over the sweeps since the warm-up."""


class DeterminantRung(Interpreted):
    def __init__(
        self,
        engines: Sequence[Engine],
        asked: Translated,
        combine: Combine,
        state: Chains,
        run: Run,
    ) -> None:
        super().__init__(run, asked.flavours.model.modes)
        self._asked, self._combine, self._counts = asked, combine, dict(state.counts)
        self._walkers = [
            PhononWalker(x, *own, run.beta, run.rng)
            if isinstance(x, PhononEngine)
            else Walker(x, *own, run.beta, run.rng)
            for x, own in zip(
                engines, zip(state.configurations, state.tunings, strict=True), strict=True
            )
        ]
        self._fits = [Regression(x.get("moments", np.zeros((0, 0)))) for x in state.tunings]
        self._random, self._scale = numpy_generator(run.rng), engines[0].energy_scale
        self._spectators = asked.spectators.energy(run.beta), asked.spectators.variance(run.beta)

    def sweep(self) -> None:
        run, reader, rows, readings = self.run, self._asked.reader, [], []
        times = reader.times(run.beta, self._quadrature)
        doublings = min(self._counts.get(SWEEPS, 0) / _DOUBLING, 10)
        least = float(min(_FIRST_SWEEP * 2**doublings, _LONGEST_SWEEP))
        if run.tuning or run.tempered or self._asked.brief:
            least = _SHORT_SWEEP
        else:  # Each time adds calls in Python.
            least *= 1 + len(times.taus) / _TIMES_PER_SWEEP
        least /= len(self._walkers)
        with one_blas_thread():
            for walker, fit in zip(self._walkers, self._fits, strict=True):
                centre = fit.centre - self._spectators[0]
                wanted = Wanted(
                    times.taus, reader.work, least, centre, self._asked.heat, run.tuning
                )
                readings.append(reading := walker.sweep(wanted))
                rows.append(row := self._row(reading, times, fit.centre))
                if run.tuning:
                    fit.learn(reading.variates, row)
                else:
                    row -= fit.correction(reading.variates)
            row, sums = self._combine(rows, readings)
        run.bins[run.row :][: min(run.columns, len(row))] += row[: run.columns]
        run.order, run.energy = readings[0].order, self._fits[0].centre
        self._add(sums | {SWEEPS: np.ones(())})
        self._collect_work()

    def weigh(self, other: Self) -> None:
        with one_blas_thread():
            logs = (
                (x.log_weight(other.run.beta), x.log_weight(self.run.beta)) for x in self._walkers
            )
            self.run.log_ratio = sum(there - here for there, here in logs)
        self._collect_work()

    def exchange(self, other: Self) -> None:
        with one_blas_thread():
            for one, two in zip(self._walkers, other._walkers, strict=True):
                own = one.configuration
                one.adopt(two.configuration)
                two.adopt(own)

    def result(self) -> Chains:
        for walker in self._walkers:
            self._add(walker.counts)
        each = zip(self._walkers, self._fits, strict=True)
        tunings = tuple(walker.tuning | {"moments": fit.moments} for walker, fit in each)
        configurations = tuple(walker.configuration for walker in self._walkers)
        return Chains(configurations, tunings, generator_words(self.run.rng), self._counts)

    def _add(self, sums: Arrays) -> None:
        for name, value in () if self.run.tuning else sums.items():
            self._counts[name] = self._counts.get(name, 0) + value

    def _collect_work(self) -> None:
        for walker in self._walkers:
            self.run.work, walker.work = self.run.work + int(walker.work), 0

    def _quadrature(self, end: float) -> Times:
        count = math.ceil(np.clip(end * self._scale, _LEAST_TIMES, _MOST_TIMES))
        taus = (np.arange(count) + self._random.random()) * end / count
        return Times(taus, np.full(count, end / count))

    def _row(self, reading: Reading, times: Times, centre: float) -> Reals:
        """H² is measured about a centre, so that little has to cancel."""
        asked, samples, beta = self._asked, reading.samples, self.run.beta
        row = np.zeros(FIRST_VALUE + PER_VALUE * len(asked.powers))
        sign, energy = samples.weights.sum().real, reading.energy.real
        row[SIGN], row[NORM], row[MONITOR] = sign, reading.norm, reading.order
        if asked.energy:
            row[ENERGY] = (asked.energy.read(samples, times, beta) + sign * asked.energy.offsets)[
                0
            ].real
        else:
            row[ENERGY] = energy + centre * sign
            spread = reading.energy_squared.real + sign * self._spectators[1]
            row[ENERGY_SQUARED] = spread + centre * (2 * energy + centre * sign)
        values = (
            asked.reader.read(samples, times, beta) + asked.powers @ row[[ENERGY, ENERGY_SQUARED]]
        )
        columns = row[FIRST_VALUE:].reshape(-1, PER_VALUE)
        columns[:, 0], columns[:, 1] = values.real, values.imag
        columns[asked.reader.squared, 2] = asked.reader.squares(samples)
        return row
