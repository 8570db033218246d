"""The rules that end a warm-up, and that size its stages."""

from typing import NamedTuple

from pmrqmc_core.running.budget import SECOND, Budget
from pmrqmc_core.running.stopping import Goal
from pmrqmc_core.statistics.series import Series
from pmrqmc_core.statistics.warmup import has_settled

_LEAST_WORK, _LEAST_SWEEPS = SECOND // 50, 250
"""Per chain, before agreement is believed. With less, the moves would be badly tuned."""
_BRIEF_WORK, _BRIEF_SWEEPS = SECOND // 5, 60
"""These will do for a brief run, whose sweeps would otherwise take long."""
_BUDGET_OVER_WARMUP = 8
"""Chains that do not settle get one part in so many of the budget; the rest is left to measure."""
_LEAST_TIME = 0.01
"""The share of a timeout that is spent on tuning anyway, as a long run repays a little more."""
_MOST_TIME, _MOST_TIME_IF_SLOW = 0.15, 0.25
"""The share of a timeout that ends a warm-up, with and without the least sweeps."""
_LATEST, _NOTICEABLE = 0.55, 0.08
"""The share by which a warm-up should be over, and that from which its pace can foretell that."""
_TINY_SHARE, _RATE_SWEEPS = 1 / 16, 8
"""A stage under this share of the least work, and of so many sweeps, may be outgrown faster."""
_GROWTH, _TINY_GROWTH = 2, 4
"""Each stage over the last. With more, a warm-up would run on far past its need."""


class Progress(NamedTuple):
    sweeps: int
    """Per chain."""
    work: int
    """For all chains."""
    time_used: float
    patience: float
    ready: bool
    """These two are the sampler's, from its `Review`."""


def is_warm(series: Series, so_far: Progress, chains: int, goal: Goal, budget: Budget) -> bool:
    """Whether the chains have settled, or have had all the work that a warm-up may take.

    ``series`` is the last stage.
    """
    by_clock = goal.tolerance is None and goal.timeout is not None
    had_least = so_far.sweeps >= _LEAST_SWEEPS and so_far.work >= _LEAST_WORK * chains
    if goal.brief and so_far.sweeps >= _BRIEF_SWEEPS and so_far.work >= _BRIEF_WORK * chains:
        had_least = True
    had_least = had_least and so_far.ready
    if by_clock:
        return had_least and so_far.time_used >= _LEAST_TIME and has_settled(series)
    most = (budget.limit if goal.tolerance is None else budget.patience) / _BUDGET_OVER_WARMUP
    most *= so_far.patience
    return (had_least and has_settled(series)) or so_far.work >= most


def must_hurry(so_far: Progress, next_work: float) -> bool:
    """Whether measuring must start, settled or not, in place of a stage of ``next_work``."""
    if (
        so_far.time_used > _NOTICEABLE
        and so_far.time_used * (1 + next_work / so_far.work) > _LATEST
    ):
        return True
    slow = so_far.sweeps < _LEAST_SWEEPS or not so_far.ready
    return so_far.time_used > (_MOST_TIME_IF_SLOW if slow else _MOST_TIME)


def next_warmup_sweeps(last: int, rate: float, so_far: Progress) -> int:
    """Return the sweeps of the stage after one of ``last``. ``rate`` is a sweep's work."""
    tiny = last * rate < _TINY_SHARE * _LEAST_WORK and last >= _RATE_SWEEPS
    return last * (_TINY_GROWTH if tiny and so_far.patience == 1 else _GROWTH)
