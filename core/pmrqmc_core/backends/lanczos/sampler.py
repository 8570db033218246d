"""Random vectors as a sampler. Each is an independent sample of the traces at every β."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pmrqmc_core.backends.lanczos.readers import Traces
from pmrqmc_core.backends.lanczos.thermal import Thermal
from pmrqmc_core.backends.lanczos.vectors import Team
from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.running.blas import one_blas_thread
from pmrqmc_core.running.exact import UNSAMPLED
from pmrqmc_core.running.sampler import Order, Sampler, Step
from pmrqmc_core.statistics.columns import (
    ENERGY,
    ENERGY_SQUARED,
    FIRST_VALUE,
    NORM,
    PER_VALUE,
    SIGN,
)
from pmrqmc_core.statistics.jackknife import Flags, Formulas
from pmrqmc_core.statistics.known import Known
from pmrqmc_core.statistics.report import Report
from pmrqmc_core.storage.archive import Tree

NAME = "lanczos"
_FEWEST_TRUSTED = 16
"""With fewer samples, the error bar is itself so uncertain that 4 of them cover too little."""


class Stream(NamedTuple):
    """A sample's random numbers depend only on its chain's seed and on its position."""

    seed: Longs
    drawn: int = 0


class StreamSampler(Sampler[Stream]):
    """A sampler whose chains keep nothing but their place in a stream of random numbers."""

    name = NAME

    def start(self, seed: np.random.SeedSequence, chain: int) -> Stream:
        return Stream(seed.generate_state(4).astype(np.int64))

    def save(self, state: Stream) -> Tree:
        return state._asdict()

    def restore(self, tree: Tree) -> Stream:
        return Stream(tree["seed"], int(tree["drawn"]))


class _StoppedError(Exception):
    pass


class Source(NamedTuple):
    """What the samples at all β share."""

    thermal: Thermal
    summed: Traces
    lowest: float
    """The energy from which the moments count."""
    sites: int


class RandomVectors(StreamSampler):
    """Its bins hold the usual columns for one β after another.

    ``which`` has their positions in the source, or −1 for β = ∞, whose columns are constant.
    ``known`` and ``errors``, from rounding and truncation, are those of the first β.
    """

    monitor = "mean q"

    def __init__(self, source: Source, which: Sequence[int], known: Known, errors: Reals) -> None:
        self._source, self._which, self._errors = source, which, errors
        self.known, self.beta, self.sites = known, known.beta, source.sites
        self.batch = source.thermal.lanes

    @property
    def columns(self) -> int:
        return super().columns * len(self._which)

    def formulas(self, real: Flags) -> Formulas:
        return self._source.thermal.reader.formulas(self.known, real)

    def advance(
        self, state: Stream, order: Order, stop: Longs | None = None
    ) -> Step[Stream] | None:
        def check() -> None:
            if stop is not None and stop[0]:
                raise _StoppedError

        team, count = Team(check), order.bins * order.sweeps
        firsts = range(state.drawn, state.drawn + count, self.batch)
        try:
            with one_blas_thread():
                rows = np.concatenate([self._rows(state.seed, first, team) for first in firsts])
        except _StoppedError:
            return None
        bins = rows[:count].reshape(order.bins, order.sweeps, -1).mean(axis=1)
        return Step(state._replace(drawn=state.drawn + count), bins, int(team.work))

    def _rows(self, seed: Longs, first: int, team: Team) -> Reals:
        """Each row includes the summed part, so it is unbiased whichever low states were found."""
        thermal, summed, lowest, _ = self._source
        rngs = [np.random.default_rng([*seed, first + lane]) for lane in range(self.batch)]
        whole = summed.at(slice(None), np.newaxis)
        copies = [whole.plus(thermal.sample(rngs, team)) for _ in range(thermal.reader.copies)]
        rows = np.zeros((self.batch, len(self._which), super().columns))
        for row, k in zip(rows.swapaxes(0, 1), self._which, strict=True):
            row[:, [SIGN, NORM]] = 1
            if k >= 0:
                values = thermal.reader.values([x.at(k) for x in copies], thermal.betas[k], lowest)
                row[:, [SIGN, NORM, ENERGY, ENERGY_SQUARED]] = copies[0].moments[k][:, [0, 0, 1, 2]]
                row[:, FIRST_VALUE::PER_VALUE] = values.real
                row[:, FIRST_VALUE + 1 :: PER_VALUE] = values.imag
        return rows.reshape(self.batch, -1)

    def assess(self, report: Report, states: list[Stream]) -> Report:
        """Samples are independent, and all states enter each. What never varies is exact."""
        found, count = report.estimates, len(report.series.rows)
        plenty = np.full(len(found.value), np.inf)
        is_constant = (found.events == 0) & np.isfinite(found.stderr)
        found = found._replace(
            stderr=np.where(is_constant, 0, found.stderr),
            independent=plenty if count >= _FEWEST_TRUSTED else np.minimum(plenty, count),
            events=plenty.copy(),
            chance=np.ones(len(plenty)),
        )
        return report._replace(estimates=found).widened(np.append(0, self._errors)[: len(plenty)])

    def diagnostics(self, states: list[Stream]) -> dict[str, Any]:
        return dict(UNSAMPLED)
