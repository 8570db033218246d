"""What the round trips of a ladder say about states that no chain has met.

Each round trip brings down a fresh configuration. A state that n of them have all missed weighs
about 1/n at most, and each error is widened by what that could change. Once a trial has found every
rung quick, a chain needs no ladder to draw afresh: it does so once in each autocorrelation time.
"""

from typing import Any

import numpy as np

from pmrqmc_core.statistics.doubts import TO_STOP, Doubt
from pmrqmc_core.statistics.known import MEAN_ENERGY, THERMODYNAMICS
from pmrqmc_core.statistics.report import Report
from pmrqmc_core.tempering.state import TemperedState
from pmrqmc_core.tempering.temperable import Temperable
from pmrqmc_core.tempering.trial import LONGEST_MEMORY

NO_TRIPS = Doubt(
    "the ladder of temperatures made less than one round trip for each chain, so the chains may be "
    "stuck, and {names} cannot be trusted. {mend}, or lower beta or the size: the time of a round "
    "trip grows with both.",
    slow=True,
)
_UNSEEN = 0.5
"""Over n, the weight that is allowed for. Two such errors then cover a weight of 1/n."""
_WITHIN_REACH = 4.0
"""In temperatures, how far such a state lies above the mean energy. Higher ones hardly count."""


def with_round_trips(report: Report, inner: Temperable[Any], states: list[TemperedState]) -> Report:
    ladders, fresh = bool(states[0].hotter), float(sum(state.round_trips for state in states))
    trips = fresh / len(states) if ladders else np.inf
    report = report.checked(lambda r, least: {NO_TRIPS: r.watched & (trips < least.trips)})
    if not fresh and states[0].cleared:
        fresh = report.series.sweeps / LONGEST_MEMORY
    if not fresh:
        return report
    energy = min(inner.known.energy_scale, _WITHIN_REACH / inner.beta)
    distances, covered = inner.unseen_state(report, energy, ladders)
    distances = np.concatenate([[0, energy, (inner.beta * energy) ** 2], distances])
    bounded = np.zeros_like(report.bounded)
    if trips >= TO_STOP.trips:
        bounded[MEAN_ENERGY], bounded[THERMODYNAMICS:] = True, covered
    allowance = np.where(report.estimates.stderr > 0, _UNSEEN * distances, 0.0) / fresh
    return report.widened(allowance)._replace(bounded=bounded)
