"""The lags at which open walks measure a response ⟨a(τ) b⟩, and what a visit to each one adds."""

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.planning.waves import phases
from pmrqmc_core.backends.pmr.sampling.tables import ragged
from pmrqmc_core.compiled.jit import Complexes, Ints, Longs, Struct, inline, kernel
from pmrqmc_core.compiled.rng import Generator, uniform
from pmrqmc_core.problem.measurements import TwoTimes

from .chain import Chain, record
from .kinks import PERIOD, TICK
from .legs import site_scales

CORRELATION, SUSCEPTIBILITY, FIDELITY = range(3)
KINDS = {"correlation": CORRELATION, "susceptibility": SUSCEPTIBILITY, "fidelity": FIDELITY}
GRAIN = 8
"""Lags are multiples of this many ticks, so that a head that steps off one lands on no other."""
_MAX_PLACES = 2000
"""More places make a seam's steps in time likelier to be accepted, and its walk longer."""
_PLACES_PER_KINK, _FEW_PLACES = 3, 16
"""The most for a grid that is walked at random, or so many in all."""


class Grid(Struct):
    kind: int
    lag: Longs
    """For each *place*, ticks from b up to a. They rise from just over 0 to just under β."""
    output_start: Ints
    output: Ints
    """For each place, the times of the response that it measures."""
    first: int
    """The response's first value."""
    rows: int
    columns: int
    """How many operators a and b there are."""
    owner: Ints
    """For each op that is a tail its row, and for a head its column."""
    phase: Complexes
    """For a structure factor that takes no FFT, e^(−ik·r) for each position and wavevector."""


def lags(plan: Plan, beta: float) -> list[int]:
    """Return the times of a correlation in ticks."""
    taus = plan.problem.measurement.taus
    grains = (int(tau / beta * (PERIOD // GRAIN)) if beta else 0 for tau in taus)
    return [min(max(count * GRAIN, GRAIN), PERIOD - GRAIN) for count in grains]


def grid_places(
    plan: Plan, beta: float, walked: bool = False, always: bool = False
) -> dict[int, list[int]]:
    """Return the outputs by lag. Places are at most a typical kink's distance apart, to step on.

    A grid that is ``walked`` at random takes the square of its length to cross. So it has no places
    for diagonal terms that are far larger than the off-diagonal ones. With no response it
    has only its two ends, unless it is ``always`` wanted.
    """
    places: dict[int, list[int]] = {GRAIN: [], PERIOD - GRAIN: []}
    if not (plan.tails or always):
        return places
    steps = int(min(max(beta * float(site_scales(plan).max(initial=0)), 4), _MAX_PLACES))
    if walked:
        kinks = beta * float(site_scales(plan, diagonal=False).max(initial=0))
        steps = min(steps, max(int(_PLACES_PER_KINK * kinks), _FEW_PLACES))
    even = [(k * (PERIOD // GRAIN // steps) + 2) * GRAIN for k in range(steps)]
    wanted = lags(plan, beta)
    near = {0, *(round(lag / PERIOD * steps) for lag in wanted)} if wanted else set()
    places |= {even[k]: [] if wanted else [0] for k in range(steps) if k not in near}
    for k, lag in enumerate(wanted):
        places.setdefault(lag, []).append(k)
    return dict(sorted(places.items()))


def build_grid(plan: Plan, places: dict[int, list[int]], with_phases: bool = True) -> Grid:
    asked = plan.problem.measurement
    asked = asked if isinstance(asked, TwoTimes) else TwoTimes()
    output_start, output = ragged(places.values())
    owner = np.zeros(len(plan.parts), np.int32)
    if plan.pairing:
        owner[plan.first_tail :] = plan.pairing.owners
    return Grid(
        kind=KINDS[asked.kind],
        lag=np.array(list(places)),
        output_start=output_start,
        output=output,
        first=len(plan.problem.averaged),
        rows=asked.rows,
        columns=asked.columns,
        owner=owner,
        phase=phases(asked.waves) if asked.waves and with_phases else np.zeros(0, np.complex128),
    )


@inline
def draw_jitter(grid: Grid, rng: Generator) -> int:
    """Return a shift for the inner places, which makes their sum an unbiased integral."""
    if grid.kind == CORRELATION:
        return 0
    return int(uniform(rng) * (PERIOD // GRAIN // (len(grid.lag) - 2) - 8)) * GRAIN


@inline
def lag_at(grid: Grid, place: int, jitter: int) -> int:
    return int(grid.lag[place] + jitter * (0 < place < len(grid.lag) - 1))


@inline
def has_output(grid: Grid, place: int) -> bool:
    return bool(grid.output_start[place] < grid.output_start[place + 1])


@inline
def response_weight(chain: Chain, grid: Grid, place: int, jitter: int) -> float:
    """Return the weight of a place in the response's integral over τ, or 1 if there is none."""
    if grid.kind == CORRELATION:
        return 1.0
    beta, fraction = chain.run.beta, lag_at(grid, place, jitter) * TICK
    weight = beta / (len(grid.lag) - 2)
    if grid.kind == FIDELITY and len(chain.charge_change):
        weight *= beta * fraction * (fraction < 0.5)
    elif grid.kind == FIDELITY:  # with no sector, τ and β − τ give the same
        weight *= beta * min(fraction, 1 - fraction) / 2
    return float(weight)


@kernel
def record_response(
    chain: Chain, grid: Grid, place: int, i: int, j: int, estimate: complex
) -> None:
    """Record a weighted estimate of ⟨aᵢ(τ) bⱼ⟩ at a place."""
    waves = len(grid.phase) // grid.columns
    for entry in range(grid.output_start[place], grid.output_start[place + 1]):
        tau = grid.output[entry]
        if not waves:
            record(chain, grid.first + (tau * grid.rows + i) * grid.columns + j, estimate)
        for k in range(waves):
            phase = grid.phase[i * waves + k].conjugate() * grid.phase[j * waves + k]
            record(chain, tau * waves + k, estimate * phase * (1 / grid.columns))
        chain.run.work += 2 * waves
