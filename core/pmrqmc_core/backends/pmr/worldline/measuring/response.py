"""The integrals over imaginary time that a closed configuration holds.

An operator v(τ) is its diagonal part, plus −a/d at each kink where that is measured. Let X(τ) be
its integral from 0. Then ∫⟨a(τ) b⟩dτ is X_a(β)·X_b(β)/β without the terms that use one kink twice,
and ∫₀^(β/2) τ⟨v(τ) v⟩dτ is half the product of the integrals over two halves of the period.
"""

from functools import cached_property

import numpy as np

from pmrqmc_core.compiled.jit import Complexes, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.problem.measurements import Response

from ..assembly import Assembly, When
from ..component import Estimator, Move
from ..state.chain import Chain, record
from ..state.kinks import PERIOD, TICK, Kinks, random_time, wrapped
from .observables import Meter

_OUTPUT = 2
"""The integral follows the values of a and b."""
_CUTS = 8
"""How many evenly spaced times serve as τ = 0. More cost time, and are ever more alike."""


class Timeline(Struct):
    meter: Meter
    fidelity: bool
    with_kinks: bool
    """Kinks measure all off-diagonal parts of a and b; if not, they measure none."""
    integral: Complexes
    """X_a and X_b just before each kink."""


class ClosedResponse(Estimator):
    name = "response"

    def take(self, parts: list[int]) -> list[int]:
        return [op for op in parts if op < self.plan.first_tail] if self._by_kinks else parts

    def applies(self, moves: list[Move]) -> bool:
        asked = self.plan.problem.measurement
        return isinstance(asked, Response) and not asked.taus

    def install(self, assembly: Assembly) -> None:
        meter = assembly.find(Meter)
        timeline = Timeline(
            meter=meter,
            fidelity=self.plan.problem.measurement == Response("fidelity"),
            with_kinks=self._by_kinks,
            integral=np.empty_like(meter.jump),
        )
        assembly.add(When.MEASURE, _measure, timeline)

    @cached_property
    def _by_kinks(self) -> bool:
        """Whether an integral is wanted, and kinks measure all off-diagonal parts of a and b."""
        parts = sum(len(x.permutations) for x in self.plan.problem.operands)
        return (
            self.applies([])
            and sum(probe.counted(self.beta) for probe in self.plan.probes) == parts
        )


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
    chain.run.work += 10 * q + 30 * _CUTS
    if not timeline.fidelity:
        if chain.run.beta:
            product = whole * timeline.integral[2 * q + 1] - twice
            record(chain, _OUTPUT, phase * product * (1 / chain.run.beta))
        return
    origin = random_time(chain.run.rng)
    for cut in range(_CUTS):
        time = wrapped(origin + cut * (PERIOD // _CUTS)) // 2
        half = _integral(chain, meter, timeline, time + PERIOD // 2)
        half -= _integral(chain, meter, timeline, time)
        record(chain, _OUTPUT, phase * half * (whole - half) * (0.5 / _CUTS))
