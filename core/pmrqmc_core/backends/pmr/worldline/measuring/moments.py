"""The parts of observables that act on integrated modes: phase × Σ monomials, at a few times.

The times cut the period into equal segments. One pass finds what each segment adds to u and v, and
a sum around the period then gives both at every cut.
"""

import math

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import (
    Functions,
    build_functions,
    function_value,
    ragged,
)
from pmrqmc_core.compiled.jit import Complexes, Ints, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine

from ..assembly import Assembly, When
from ..component import Estimator, Move
from ..memory.filters import AHEAD, BACK, PER_MODE, Filters, empty_filters, rewind, run_filters
from ..state.chain import Chain, record, sweep_size
from ..state.kinks import PERIOD, apply_op, copy_state

_MOST_CUTS = 16
"""More times cost memory for each mode, and are ever more alike."""
_EFFORT = 8.0
"""Modes and factors that are read per site and kink. More would cost more than the moves do."""


class Polynomials(Struct):
    mode_start: Ints
    mode: Ints
    back: Complexes
    ahead: Complexes
    """For each mean, its modes and their coefficients."""
    value: Ints
    coefficient: Complexes
    terms: Functions
    factor_start: Ints
    factor: Ints
    """For each monomial: its value, its coefficient, its term if it has one, and its means."""


class Samples(Struct):
    polynomials: Polynomials
    filters: Filters
    back: Reals
    ahead: Reals
    """u and v, at ``mode · _MOST_CUTS + cut``."""
    means: Complexes


class ModeMoments(Estimator):
    name = "moments"

    def applies(self, moves: list[Move]) -> bool:
        return bool(self.model.memory.moments.monomials)

    def install(self, assembly: Assembly) -> None:
        levels, baths = assembly.state.levels, self.model.baths
        polynomials = self.model.table(("moments", self.beta, levels), lambda: self._build(levels))
        samples = Samples(
            polynomials=polynomials,
            filters=empty_filters(baths),
            back=np.zeros(_MOST_CUTS * len(baths.frequency)),
            ahead=np.zeros(_MOST_CUTS * len(baths.frequency)),
            means=np.zeros(len(polynomials.mode_start) - 1, np.complex128),
        )
        assembly.add(When.MEASURE, _measure, samples)

    def _build(self, levels: int) -> Polynomials:
        moments = self.model.memory.moments
        means, monomials = moments.means, moments.at(self.beta)
        factor_start, factor = ragged(m.means for m in monomials)
        terms = [() if m.term is None else (m.term,) for m in monomials]
        return Polynomials(
            mode_start=np.cumsum([0, *(len(mean.modes) for mean in means)]),
            mode=np.concatenate([[], *(mean.modes for mean in means)]),
            back=np.concatenate([[], *(mean.back for mean in means)]),
            ahead=np.concatenate([[], *(mean.ahead for mean in means)]),
            value=np.array([m.value for m in monomials]),
            coefficient=np.array([m.coefficient for m in monomials]),
            terms=build_functions(terms, len(self.plan.hamiltonian.dims), levels),
            factor_start=factor_start,
            factor=factor,
        )


@inline
def _cut_time(cut: int, cuts: int) -> int:
    return PERIOD if cut == cuts else cut * (PERIOD // cuts)


@kernel
def _sum_around(values: Reals, first: int, step: int, cuts: int, w: float) -> None:
    """Add to each of ``cuts`` values all those before it, faded, going round without end."""
    fading, carried = math.exp(-w / cuts), 0.0
    for k in range(cuts):
        carried = fading * carried + values[first + step * k]
    carried /= -math.expm1(-w)
    for k in range(cuts):
        carried = fading * carried + values[first + step * k]
        values[first + step * k] = carried


@kernel
def _filter_at_cuts(chain: Chain, samples: Samples, cuts: int) -> None:
    filters, frequency = samples.filters, samples.filters.baths.frequency
    rewind(chain, filters, chain.run.beta)
    for cut in range(cuts):
        run_filters(chain, filters, _cut_time(cut, cuts), _cut_time(cut + 1, cuts))
        for mode in range(len(frequency)):
            row, at = mode * _MOST_CUTS, mode * PER_MODE
            samples.back[row + (cut + 1) % cuts] = filters.modes[at + BACK] / frequency[mode]
            samples.ahead[row + cut] = filters.modes[at + AHEAD] / frequency[mode]
    for mode in range(len(frequency)):
        row, w = mode * _MOST_CUTS, filters.beta * frequency[mode]
        _sum_around(samples.back, row, 1, cuts, w)
        _sum_around(samples.ahead, row + cuts - 1, -1, cuts, w)


@kernel
def _record_cut(chain: Chain, samples: Samples, cut: int, weight: complex) -> None:
    own = samples.polynomials
    for mean in range(len(samples.means)):
        total = 0j
        for k in range(own.mode_start[mean], own.mode_start[mean + 1]):
            at = own.mode[k] * _MOST_CUTS + cut
            total += own.back[k] * samples.back[at] + own.ahead[k] * samples.ahead[at]
        samples.means[mean] = total
    for monomial in range(len(own.value)):
        product = weight * own.coefficient[monomial]
        if own.terms.term_start[monomial] < own.terms.term_start[monomial + 1]:
            product *= function_value(own.terms, monomial, chain.z)
        for k in range(own.factor_start[monomial], own.factor_start[monomial + 1]):
            product *= samples.means[own.factor[k]]
        record(chain, own.value[monomial], product)


@Routine
def _measure(chain: Chain, samples: Samples) -> None:
    own, kinks = samples.polynomials, chain.kinks
    size = len(own.mode) + len(own.value) + len(own.factor) + len(samples.filters.baths.frequency)
    cuts = min(1 + int(_EFFORT * sweep_size(chain) / size), _MOST_CUTS)
    _filter_at_cuts(chain, samples, cuts)
    copy_state(kinks, chain.z)
    k = 0
    for cut in range(cuts):
        while k < kinks.count and kinks.time[k] < _cut_time(cut, cuts):
            apply_op(chain.tables, kinks.op[k], chain.z)
            k += 1
        _record_cut(chain, samples, cut, chain.reading.phase * (1 / cuts))
    chain.run.work += 4 * cuts * size + 3 * kinks.count
