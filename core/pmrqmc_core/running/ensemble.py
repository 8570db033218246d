"""The chains of one job, and the stage that they are working through.

Nothing here is changed in place, so an interrupt at any moment leaves a state fit to be saved.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.running.bins import Bins
from pmrqmc_core.running.sampler import Order, Sampler
from pmrqmc_core.statistics.series import Series

_FIRST_SWEEPS = 2


class Stage(NamedTuple):
    """Every chain runs until its bins hold ``sweeps``, in steps of at most ``step`` sweeps."""

    tune: bool
    sweeps: int
    step: int


class Outcome(NamedTuple):
    """What some consecutive steps gave: for each, its means and its sweeps per bin."""

    state: Any
    pieces: list[tuple[Reals, int]]
    work: int


class BinnedChain(NamedTuple):
    state: Any
    bins: Bins
    work: int = 0
    """Spent on the sweeps in ``bins``."""

    def orders(self, stage: Stage, most_work: float) -> Iterator[Order]:
        """Yield the steps that are left in the stage; they depend on the sweep count alone."""
        done, size = self.bins.sweeps, self.bins.size
        while done < stage.sweeps:
            if done % size or stage.step < size:
                order = Order(1, min(stage.step, size - done % size), stage.tune)
            else:
                order = Order(min(stage.step, stage.sweeps - done) // size, size, stage.tune)
            yield order._replace(most_work=most_work)
            done += order.bins * order.sweeps


class Ensemble(NamedTuple):
    chains: tuple[BinnedChain, ...]
    stage: Stage
    spare: Series | None = None
    """The last whole stage of warm-up, for a run that ends before it has anything better."""
    warmup_sweeps: int = 0
    """Per chain."""
    warmup_work: int = 0
    sweep_variance: float = 0.0
    """Of the energy in single sweeps, noted before the bins were first merged."""
    hurried: bool = False
    """This call's clock cut the warm-up short."""

    @classmethod
    def start(cls, sampler: Sampler[Any], seeds: Sequence[np.random.SeedSequence]) -> "Ensemble":
        bins = Bins.empty(1, sampler.columns)
        chains = tuple(BinnedChain(sampler.start(seed, k), bins) for k, seed in enumerate(seeds))
        sweeps = sampler.batch or _FIRST_SWEEPS
        return cls(chains, Stage(not sampler.batch, sweeps, sweeps))

    @property
    def work(self) -> int:
        return self.warmup_work + sum(chain.work for chain in self.chains)

    @property
    def states(self) -> list[Any]:
        return [chain.state for chain in self.chains]

    @property
    def rate(self) -> float:
        """The work of one sweep."""
        sweeps = sum(chain.bins.sweeps for chain in self.chains)
        return max(sum(chain.work for chain in self.chains) / max(sweeps, 1), 1.0)

    def waiting(self) -> list[int]:
        """Return the chains that have not finished the stage."""
        return [k for k, chain in enumerate(self.chains) if chain.bins.sweeps < self.stage.sweeps]

    def after(self, k: int, outcome: Outcome) -> "Ensemble":
        bins = self.chains[k].bins
        for means, sweeps in outcome.pieces:
            bins = bins.added(means, sweeps)
        chain = BinnedChain(outcome.state, bins, self.chains[k].work + outcome.work)
        return self._replace(chains=(*self.chains[:k], chain, *self.chains[k + 1 :]))

    def series(self, columns: int | None = None) -> Series:
        """Return the full bins, or their first few columns."""
        bins = [chain.bins for chain in self.chains]
        rows = np.concatenate([chunk[:, :columns] for each in bins for chunk in each.chunks])
        return Series(rows, np.array([b.full for b in bins if b.full], np.int64), bins[0].size)

    def has_bins(self) -> bool:
        return self.spare is not None or any(chain.bins.full for chain in self.chains)

    def measured(self) -> bool:
        """Whether every chain has a few bins from after the warm-up."""
        return not self.stage.tune and all(chain.bins.full >= 2 for chain in self.chains)

    def best_series(self) -> Series:
        return self.spare if self.spare is not None and not self.measured() else self.series()
