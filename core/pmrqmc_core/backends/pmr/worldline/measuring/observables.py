"""Observables on a closed configuration, from one pass over its kinks.

A diagonal observable is averaged over τ. An off-diagonal part with amplitude a, whose permutation
has amplitude d in H, is −Σ (a/d)/β over the kinks of that permutation.
"""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.readings import READINGS_PER_SWEEP, take_reading
from pmrqmc_core.backends.pmr.sampling.tables import amplitude, ragged, term_value, touching
from pmrqmc_core.compiled.jit import Complexes, Ints, Reals, Struct, inline
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.statistics.columns import FIRST_VALUE, PER_VALUE

from ..assembly import Assembly, When
from ..component import Estimator, Move
from ..state.chain import Chain, record
from ..state.kinks import PERIOD, TICK, apply_op, copy_state


class Meter(Struct):
    guest_start: Ints
    guest: Ints
    """For each permutation of H, the ops that are measured at its kinks."""
    value: Ints
    """For each op, the value that it measures."""
    term_now: Complexes
    now: Complexes
    since: Reals
    mean: Complexes
    square: Reals
    """For each observable's diagonal part: its value, since when, and its two integrals."""
    jump: Complexes
    level: Complexes
    """If a response is wanted, for a and b at each kink: −a/d, and the diagonal part before it."""


class Observables(Estimator):
    name = "observables"

    def take(self, parts: list[int]) -> list[int]:
        probes = enumerate(self.plan.probes, len(self.plan.hamiltonian.permutations))
        self.parts = [op for op, probe in probes if probe.counted(self.beta)]
        return sorted(set(parts).difference(self.parts))

    def applies(self, moves: list[Move]) -> bool:
        wanted = any(self.plan.diagonals) or self.parts or self.plan.problem.operands
        return bool(self.plan.problem.averaged and wanted)

    def install(self, assembly: Assembly) -> None:
        guest_start, guest, value = self.model.table(("guests", self.beta), self._guests)
        count = len(self.plan.diagonals)
        timed = 2 * (assembly.state.room + 1) if self.plan.problem.operands else 0
        meter = Meter(
            guest_start=guest_start,
            guest=guest,
            value=value,
            term_now=np.zeros(len(assembly.tables.observed.owner), np.complex128),
            now=np.zeros(count, np.complex128),
            since=np.zeros(count),
            mean=np.zeros(count, np.complex128),
            square=np.zeros(count),
            jump=np.empty(timed, np.complex128),
            level=np.empty(timed, np.complex128),
        )
        assembly.add(When.MEASURE, _measure, meter)

    def _guests(self) -> tuple[Ints, Ints, Ints]:
        own = len(self.plan.hamiltonian.permutations)
        guests: list[list[int]] = [[] for _ in range(own)]
        for op in self.parts:
            guests[self.plan.probes[op - own].host].append(op)
        return *ragged(guests), self.plan.part_values()


@inline
def _integrate(meter: Meter, value: int, until: float) -> None:
    now, length = meter.now[value], until - meter.since[value]
    meter.mean[value] += now * length
    meter.square[value] += (now.real**2 + now.imag**2) * length
    meter.since[value] = until


@inline
def _update_term(chain: Chain, meter: Meter, term: int, fraction: float) -> None:
    observed = chain.tables.observed
    value, new = observed.owner[term], term_value(observed, term, chain.z)
    _integrate(meter, value, fraction)
    meter.now[value] += new - meter.term_now[term]
    meter.term_now[term] = new
    chain.run.work += 6


@inline
def _count_kink(chain: Chain, meter: Meter, k: int, phase: complex) -> None:
    tables, op, timed = chain.tables, chain.kinks.op[k], len(meter.jump) > 0
    if timed:
        for value in range(2):
            meter.jump[2 * k + value], meter.level[2 * k + value] = 0j, meter.now[value]
    if meter.guest_start[op] == meter.guest_start[op + 1]:
        return
    inverse = -1 / amplitude(tables, op, chain.z)
    for entry in range(meter.guest_start[op], meter.guest_start[op + 1]):
        guest = meter.guest[entry]
        ratio = amplitude(tables, guest, chain.z) * inverse
        record(chain, meter.value[guest], phase * ratio * (1 / chain.run.beta))
        chain.run.work += 20
        if timed:
            meter.jump[2 * k + meter.value[guest]] = ratio


@Routine
def _measure(chain: Chain, meter: Meter) -> None:
    phase = chain.reading.phase
    tables, kinks, observed = chain.tables, chain.kinks, chain.tables.observed
    copy_state(kinks, chain.z)
    for value in range(len(meter.now)):
        meter.now[value] = meter.mean[value] = 0j
        meter.since[value] = meter.square[value] = 0.0
    for term in range(len(observed.owner)):
        meter.term_now[term] = term_value(observed, term, chain.z)
        meter.now[observed.owner[term]] += meter.term_now[term]
    taken = 0 if chain.run.arguments else READINGS_PER_SWEEP
    for k in range(kinks.count + 1):
        while taken < READINGS_PER_SWEEP and (
            k == kinks.count or kinks.time[k] >= taken * (PERIOD // READINGS_PER_SWEEP)
        ):
            take_reading(chain.run, meter.now, phase.real / READINGS_PER_SWEEP)
            taken += 1
        if k == kinks.count:
            break
        op = kinks.op[k]
        _count_kink(chain, meter, k, phase)
        apply_op(tables, op, chain.z)
        for leg in range(tables.shift_start[op], tables.shift_start[op + 1]):
            first, end = touching(observed, tables.shift_site[leg])
            for entry in range(first, end):
                _update_term(chain, meter, observed.touch[entry], kinks.time[k] * TICK)
    for value in range(len(meter.now)):
        _integrate(meter, value, 1.0)
        record(chain, value, phase.real * meter.mean[value])
        column = chain.run.row + FIRST_VALUE + PER_VALUE * value + 2
        chain.run.bins[column] += phase.real * meter.square[value]
    chain.run.work += 5 * (len(observed.owner) + len(meter.now) + kinks.count)
