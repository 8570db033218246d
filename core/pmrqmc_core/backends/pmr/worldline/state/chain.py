"""The working copy of one chain, which every move and estimator takes."""

from pmrqmc_core.backends.pmr.sampling.tables import Tables
from pmrqmc_core.compiled.jit import Ints, Longs, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.rng import uniform
from pmrqmc_core.statistics.columns import FIRST_VALUE, PER_VALUE
from pmrqmc_core.tempering.run import NEEDS_LEVELS, NEEDS_ROOM, RUNNING, STOPPED, Run

from .glue import Glue
from .hook import Hook
from .kinks import PERIOD, TICK, Kinks
from .legs import Legs
from .lines import Lines

_LONGEST_SPREAD = 4.0
"""In units of β. Past this the proposed distances are as good as uniform."""
_REACH_STEP = 0.002
"""A larger step finds the typical distance sooner, and leaves more noise in it."""
_REACH_RANGE = 1e-3, 1e3
"""Bounds on ``Pace.reach``, which only keep its tuning from running away."""


class Counter(Struct):
    """One kind of proposal, in this step."""

    tried: int = 0
    accepted: int = 0


class Pace(Struct):
    """What the warm-up learns about the configurations, for all moves to use."""

    sweeps: int = 0
    kinks: float = 0.0
    """The mean number of kinks, which sets how many moves make a sweep."""
    reach: float = 1.0
    """A typical distance between related kinks, in units of 1 / ``Legs.scale``."""


class Reading(Struct):
    """What is known about the closed configuration at the end of a sweep."""

    phase: complex = 1 + 0j
    diagonal: float = 0.0
    """The average of D₀ over τ."""
    retarded: float = 0.0
    curvature: float = 0.0
    """What the memory adds to the energy, and ∂²gain/∂β²."""
    energy: float = 0.0
    subtracted: float = 0.0
    """The sum of the control variates that have been subtracted from the energy so far."""


class Recall(Struct):
    """Calls that find the change in the log weight of the integrated modes, if there are any."""

    stretch: Hook
    start: int = 0
    length: int = 0
    """For ``stretch``: the interval over which the current proposal acts."""
    reweigh: Hook
    beta: float = 0.0
    """For ``reweigh``: the other temperature."""
    change: float = 0.0
    """The result of either call."""


class Chain(Struct):
    run: Run
    tables: Tables
    legs: Legs
    kinks: Kinks
    lines: Lines
    kept: Lines
    kept_phase: complex = 1 + 0j
    """The lines and the phase before the open walks in hand; see `undo.py`."""
    pace: Pace
    reading: Reading
    recall: Recall
    glue: Glue
    ceiling: Ints
    """A boson state this high needs larger tables."""
    moved: Ints
    moved_count: int = 0
    delta: Ints
    """The proposal in hand: the sites that it moves, and the shift of every site."""
    diagonal_change: float = 0.0
    """What that adds to ``Reading.diagonal``, once it has been weighed."""
    z: Ints
    trial: Ints
    cursor: Longs
    charge_change: Reals
    track_phase: bool
    """Open walks measure, and the phase can differ from 1. Only then is ``phase`` kept exact."""
    phase: complex = 1 + 0j
    effort: float = 1.0
    """The factor on the amount of the move in hand; see `worldline/sharing.py`."""
    abandoned: bool = False
    """An open walk would not close, so its routine is to be undone."""


@inline
def running(chain: Chain) -> bool:
    run = chain.run
    if run.stop[0]:
        run.status = STOPPED
    elif chain.lines.full:
        run.status = NEEDS_ROOM
    return run.status == RUNNING and not chain.abandoned


@inline
def warmup_gain(chain: Chain) -> float:
    """The weight of the latest sweep in a running mean that forgets the start."""
    return 3 / (chain.pace.sweeps + 3)


@inline
def sweep_size(chain: Chain) -> float:
    """Return the number of sites and kinks, in proportion to which most moves are made."""
    return len(chain.z) + chain.pace.kinks


@inline
def round_at_random(chain: Chain, amount: float) -> int:
    """Return a count with this mean, so that a rare move still happens."""
    return int(amount + uniform(chain.run.rng))


@inline
def holds(chain: Chain, site: int, state: int) -> bool:
    """Whether a state exists; one that outgrows the tables also ends the step."""
    if state >= chain.ceiling[site]:
        chain.run.status = NEEDS_LEVELS
        return False
    return state >= 0


@inline
def accept(chain: Chain, counter: Counter, ratio: float) -> bool:
    """Return True with probability min(1, ratio), and count it."""
    accepted = uniform(chain.run.rng) < ratio
    counter.accepted += accepted
    return accepted


@inline
def record(chain: Chain, value: int, estimate: complex) -> None:
    column = chain.run.row + FIRST_VALUE + PER_VALUE * value
    chain.run.bins[column] += estimate.real
    chain.run.bins[column + 1] += estimate.imag


@inline
def _spread(chain: Chain, op: int) -> float:
    return float(min(chain.pace.reach / (chain.legs.scale[op] * chain.run.beta), _LONGEST_SPREAD))


@inline
def draw_distance(chain: Chain, op: int) -> int:
    """Return ticks with density ∝ 1/(τ + ℓ)² on (0, β): mostly short, but covering every scale."""
    spread, u = _spread(chain, op), uniform(chain.run.rng)
    return min(max(int(spread * u / (1 + spread - u) * PERIOD), 2), PERIOD - 4)


@inline
def distance_measure(chain: Chain, op: int, ticks: int) -> float:
    """Return the inverse of that density, a time."""
    spread = _spread(chain, op)
    return chain.run.beta * (ticks * TICK + spread) ** 2 / (spread * (1 + spread))


@kernel
def learn_distance(chain: Chain, op: int, ticks: int) -> None:
    """Nudge ℓ towards the median of the accepted distances."""
    if chain.run.tuning:
        longer = ticks * TICK > _spread(chain, op)
        reach = chain.pace.reach * (1 + _REACH_STEP if longer else 1 - _REACH_STEP)
        if ticks * TICK * 4 > _spread(chain, op) or _spread(chain, op) < 1:
            chain.pace.reach = min(max(reach, _REACH_RANGE[0]), _REACH_RANGE[1])
