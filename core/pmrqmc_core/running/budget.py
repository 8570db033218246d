"""How much work and memory the chains of one job get.

Work is counted, in about nanoseconds, and never timed.
"""

import math
from typing import NamedTuple

from pmrqmc_core.limits import MAX_BYTES
from pmrqmc_core.running.ensemble import Ensemble

SECOND = 10**9
STEP_WORK = SECOND // 10
"""The usual work of a step: less answers an interrupt sooner, and spends more on setting up."""
_MOST_STEP_WORK = SECOND // 4
"""A step ends after the sweep that passes this, however many were ordered."""
_FIRST_WORK = SECOND // 32
"""Per chain, in the shortest step and before an analysis. With less, overhead would dominate."""
_STEP_SWEEPS = 16
"""Slow sweeps that share one set-up, as far as a step has room for them."""

_UNIT_SITES, _UNIT_CHAINS = 10, 4
"""A model up to this size, on so many chains, gets a second by default."""
_MOST_USUAL_SECONDS, _MOST_SECONDS = 10, 120
"""The longest default call on a large model, if its run is healthy and if it is not."""
_PATIENCE = 8
"""Multiples of that limit spent on errors that cannot be trusted. Fewer give up on slow models."""
_ANALYSIS_WORK = 60
"""Counted for analysing one value in one bin: more makes analyses rarer, and stops later."""

WARMUP_BINS = 16
"""Per chain in a stage of warm-up: more test agreement more finely, but are more correlated."""
_MOST_BINS, _USUAL_BINS, _FEWEST_BINS = 8192, 1024, 256
"""Of all chains together. Fewer give noisy error bars, and more make each analysis slow."""
_SMALL_BYTES = 16 << 20
"""A run keeps more bins than usual as long as they fit in this."""


class Budget(NamedTuple):
    """Amounts of work, for all chains together."""

    usual: float
    """What a default call spends on a healthy run."""
    limit: float
    """The most that a default call spends."""
    patience: float
    """How long a tolerance is pursued while the error bars cannot be trusted."""
    analysis: int
    """What one analysis of the bins costs."""
    least: float
    """The least sampling that is worth an analysis."""


def make_budget(sites: int, chains: int, capacity: int, values: int) -> Budget:
    """``capacity`` is the number of bins that a chain may keep."""
    size, crowd = max(sites / _UNIT_SITES, 1), max(chains / _UNIT_CHAINS, 1)
    usual = min(math.sqrt(size), _MOST_USUAL_SECONDS) * crowd * SECOND
    limit = min(2 * size, _MOST_SECONDS) * crowd * SECOND
    analysis = _ANALYSIS_WORK * capacity * chains * values
    least = min(max(_FIRST_WORK * chains, analysis), usual)
    return Budget(usual, limit, _PATIENCE * limit, analysis, least)


def sweeps_per_step(work_so_far: float, rate: float) -> int:
    """Early steps are short, as a timeout discards one of them. ``rate`` is a sweep's work."""
    longest = max(STEP_WORK, min(_STEP_SWEEPS * rate, _MOST_STEP_WORK))
    return math.ceil(min(max(work_so_far / 2, _FIRST_WORK), longest) / rate)


def most_step_work(ensemble: Ensemble) -> float:
    """Until a stage has measured, the work of a sweep is a guess, so steps are kept short."""
    if ensemble.spare is None and not ensemble.stage.tune:
        return _MOST_STEP_WORK
    return min(max(ensemble.warmup_work / len(ensemble.chains) / 2, _FIRST_WORK), _MOST_STEP_WORK)


def bins_per_chain(columns: int, chains: int, temperatures: int) -> int:
    """Return how many bins a chain may keep: fewer when there are very many observables."""
    row = 8 * columns * temperatures
    # Merging and analysing the bins takes a second copy of them.
    room = MAX_BYTES // 2 // row
    fewest = max(_FEWEST_BINS, WARMUP_BINS * chains)
    if room < fewest:
        raise ValueError(
            f"the bins of {columns // 3 - 1:,} values at {temperatures:,} temperatures on "
            f"{chains:,} chains need {2 * row * fewest / 2**30:.1f} GB of memory, past the limit "
            f"of {MAX_BYTES >> 30} GB. Split the observables or beta over several calls, or use "
            "fewer chains."
        )
    total = min(max(_SMALL_BYTES // row, _USUAL_BINS), _MOST_BINS, room)
    return max(total, fewest) // chains
