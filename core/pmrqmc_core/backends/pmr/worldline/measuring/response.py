"""Imaginary-time responses that a closed configuration holds.

An operator v(τ) is its diagonal part, plus −a/d at each kink where that is measured. Let X(τ) be
its integral from 0. Then ∫⟨a(τ) b⟩dτ is X_a(β)·X_b(β)/β without the terms that use one kink twice,
and ∫₀^(β/2) τ⟨v(τ) v⟩dτ is half the product of the integrals over two halves of the period.
"""

from functools import cached_property

import numpy as np

from pmrqmc_core.compiled.jit import Complexes, Longs, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.problem.measurements import Response

from ..assembly import Assembly, When
from ..component import Estimator, Move
from ..state.chain import Chain, record
from ..state.grid import CORRELATION, FIRST_RESPONSE, KINDS, SUSCEPTIBILITY, lags
from ..state.kinks import PERIOD, TICK, Kinks, random_time, wrapped
from .observables import Meter

_CUTS = 8
"""How many evenly spaced times serve as τ = 0. More cost time, and are ever more alike."""


class Timeline(Struct):
    meter: Meter
    kind: int
    with_kinks: bool
    """Kinks measure all off-diagonal parts of a and b; if not, they measure none."""
    lags: Longs
    integral: Complexes
    """X_a and X_b just before each kink."""


class ClosedResponse(Estimator):
    name = "response"

    def take(self, parts: list[int]) -> list[int]:
        return [op for op in parts if op < self.plan.first_tail] if self._by_kinks else parts

    def applies(self, moves: list[Move]) -> bool:
        return isinstance(self.plan.problem.measurement, Response)

    def install(self, assembly: Assembly) -> None:
        meter, response = assembly.find(Meter), self.plan.problem.measurement
        assert isinstance(response, Response)
        timeline = Timeline(
            meter=meter,
            kind=KINDS[response.kind],
            with_kinks=self._by_kinks,
            lags=np.array(lags(self.plan, self.beta), np.int64),
            integral=np.empty_like(meter.jump),
        )
        assembly.add(When.MEASURE, _measure, timeline)

    @cached_property
    def _by_kinks(self) -> bool:
        """Whether an integral is wanted, and kinks measure all off-diagonal parts of a and b."""
        problem = self.plan.problem
        if not isinstance(problem.measurement, Response) or problem.measurement.taus:
            return False
        parts = sum(len(x.permutations) for x in problem.operands)
        return sum(probe.counted(self.beta) for probe in self.plan.probes) == parts


@inline
def _kinks_before(kinks: Kinks, time: int) -> int:
    low, high = 0, kinks.count
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if kinks.time[middle] < time else (low, middle)
    return low


@inline
def _integral(chain: Chain, meter: Meter, timeline: Timeline, time: int) -> complex:
    k = _kinks_before(chain.kinks, time)
    ahead = (chain.kinks.time[k] - time) * TICK * chain.run.beta
    return complex(timeline.integral[2 * k] - meter.level[2 * k] * ahead)


@kernel
def _accumulate(chain: Chain, meter: Meter, timeline: Timeline) -> complex:
    """Fill in the integrals, and return Σ over the kinks of the product of their two jumps."""
    kinks, twice = chain.kinks, 0j
    for value in range(2):
        total, previous = 0j, 0
        for k in range(kinks.count + 1):
            total += meter.level[2 * k + value] * (
                (kinks.time[k] - previous) * TICK * chain.run.beta
            )
            timeline.integral[2 * k + value], previous = total, kinks.time[k]
            if timeline.with_kinks and k < kinks.count:
                total += meter.jump[2 * k + value]
                twice += value * meter.jump[2 * k] * meter.jump[2 * k + 1]
    return twice


@Routine
def _measure(chain: Chain, timeline: Timeline) -> None:
    """Follows the observables' routine, which leaves the levels and jumps."""
    meter, phase = timeline.meter, chain.reading.phase
    kinks, q = chain.kinks, chain.kinks.count
    kinks.time[q] = PERIOD
    meter.level[2 * q], meter.level[2 * q + 1] = meter.now[0], meter.now[1]
    twice = _accumulate(chain, meter, timeline)
    whole = timeline.integral[2 * q]
    chain.run.work += 10 * q + 15 * _CUTS * (len(timeline.lags) + 2)
    if timeline.kind == SUSCEPTIBILITY:
        if chain.run.beta:
            product = whole * timeline.integral[2 * q + 1] - twice
            record(chain, FIRST_RESPONSE, phase * product * (1 / chain.run.beta))
        return
    origin = random_time(chain.run.rng)
    for cut in range(_CUTS):
        if timeline.kind == CORRELATION:
            time = wrapped(origin + cut * (PERIOD // _CUTS))
            b = meter.level[2 * _kinks_before(kinks, time) + 1] * (phase * (1 / _CUTS))
            for k in range(len(timeline.lags)):
                a = meter.level[2 * _kinks_before(kinks, wrapped(time + timeline.lags[k]))]
                record(chain, FIRST_RESPONSE + k, a * b)
        else:
            time = wrapped(origin + cut * (PERIOD // _CUTS)) // 2
            half = _integral(chain, meter, timeline, time + PERIOD // 2)
            half -= _integral(chain, meter, timeline, time)
            record(chain, FIRST_RESPONSE, phase * half * (whole - half) * (0.5 / _CUTS))
