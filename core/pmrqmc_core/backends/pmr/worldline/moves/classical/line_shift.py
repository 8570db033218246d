"""The classical move: it shifts whole lines, and reflects them under terms on many sites.

A *long ladder* is a boson mode, or a site with more than `_SMALL_SITE` states.
"""

import math
from functools import cached_property

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import term_axes
from pmrqmc_core.compiled.jit import Ints, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.compiled.rng import below, uniform

from ...assembly import Assembly, When
from ...component import GENERAL, Coverage, Move
from ...state.chain import Chain, Counter, accept, round_at_random, running, warmup_gain
from ...state.kinks import PERIOD
from ...state.lines import leg_count
from ...state.stretch import apply_stretch, clear_proposal, keeps_charges, propose, stretch_ratio
from .checks import find_checks
from .reflection import empty_reflector, reflect_lines

_STRIDES = 4.0, 4096.0
"""Bounds on the tuned longest shift. Long shifts cross a hot mode sooner, but more are refused."""
_SMALL_SITE = 4
"""Up to this many states, any other is proposed; nearness would not raise the acceptance."""
_ANY_STATE = 0.25
"""On a larger site, the share of proposals to any state. They cross barriers, but most fail."""
_ONE_MORE, _ONE_MORE_IN_SECTOR = 0.15, 0.6
"""The chance to add a site. Many sites seldom move together, but a sector needs two or more."""
_LONGER, _SHORTER = 1.1, 0.99
"""The stride's change on an acceptance and on a refusal, which balance at one in ten."""
_PER_SITE, _SELDOM = 0.5, 0.05
"""Shifts per site in a sweep, and the same where other moves already reach every state. More take
time from the kinks; fewer leave a chain longer in one classical state."""
_MOST_STEPS = 8
"""The most shifts by ±1 of one long ladder in a sweep. Its level and its kinks hold each other in
place, so fewer slow both down; more take time from the other moves."""


class StepRates(Struct):
    accepted: Reals
    """For each site, the accepted share of its shifts by ±1."""


class Stepper(Struct):
    sites: Ints
    """The long ladders that no sector depends on."""
    tuning: StepRates
    steps: Counter


class Stride(Struct):
    stride: float = _STRIDES[0]
    """Shifts on a long ladder are spread evenly in the logarithm, up to this."""


class Shifter(Struct):
    per_site: float
    tuning: Stride
    shifts: Counter


class ClassicalMove(Move):
    name = "classical"
    follows_glue = True
    updates_diagonal = True
    account = GENERAL

    def choose_amount(self, covered: Coverage) -> float:
        form = self.plan.hamiltonian
        if covered.everything or not form.dims:
            return 0.0
        if covered.states:
            return max(0.0 if covered.tails else _SELDOM, 1 / len(form.dims))
        return _PER_SITE if form.permutations else 1.0

    @cached_property
    def _long_ladders(self) -> Ints:
        dims, sector = np.array(self.plan.hamiltonian.dims), self.plan.sector
        sites = np.flatnonzero((dims == 0) | (dims > _SMALL_SITE))
        return np.setdiff1d(sites, sector.sites if sector else []).astype(np.int32)

    def install(self, assembly: Assembly) -> None:
        tuning, counter = assembly.tuning(self.name, Stride), assembly.counter(self.name)
        own = Shifter(per_site=self.amount, tuning=tuning, shifts=counter)
        assembly.add(When.ON_LINES, _shift_lines, own)
        if len(sites := self._long_ladders) and self.amount == _PER_SITE:
            steps = assembly.tuning(
                "steps", StepRates, lambda: StepRates(accepted=np.zeros(len(sites)))
            )
            stepper = Stepper(sites=sites, tuning=steps, steps=counter)
            assembly.add(When.ON_LINES, _step_lines, stepper)
        if checks := self.model.table("checks", lambda: find_checks(self.plan)):
            reflector = empty_reflector(checks, assembly.sites, assembly.counter("reflection"))
            assembly.add(When.ON_KINKS, reflect_lines, reflector)


@inline
def _random_shift(chain: Chain, own: Shifter, site: int) -> int:
    """Any other state of a small site; on a long ladder, mostly a near one."""
    rng, dim = chain.run.rng, chain.tables.dims[site]
    if dim and (dim <= _SMALL_SITE or uniform(rng) < _ANY_STATE):
        return 1 + below(rng, dim - 1)
    size = int(min(own.tuning.stride, dim or math.inf) ** uniform(rng))
    return size if uniform(rng) < 0.5 else -size


@inline
def _next_site(chain: Chain, site: int) -> int:
    """A site that shares a term of D₀ with ``site``, or any site."""
    rng, energy = chain.run.rng, chain.tables.energy
    terms = energy.touch_start[site + 1] - energy.touch_start[site]
    if not terms or uniform(rng) < 0.5:
        return below(rng, len(chain.z))
    first, last = term_axes(energy, energy.touch[energy.touch_start[site] + below(rng, terms)])
    return int(energy.site[first + below(rng, last - first)])


@inline
def _try_whole_lines(chain: Chain, counter: Counter) -> bool:
    """Apply the proposal at all times, with the ratio of the weights."""
    accepted = accept(chain, counter, stretch_ratio(chain, 0, PERIOD)[0])
    if accepted:
        apply_stretch(chain, 0, PERIOD)
        chain.reading.diagonal += chain.diagonal_change
    return accepted


@kernel
def _shift_some(chain: Chain, own: Shifter, site: int) -> None:
    """Shift the whole lines of some sites, within the sector. Accept with the weights' ratio.

    Any number of sites can move at once, so no conserved quantity of H traps the chain.
    """
    own.shifts.tried += 1
    sector = len(chain.charge_change) > 0
    more = _ONE_MORE_IN_SECTOR if sector else _ONE_MORE
    clear_proposal(chain)
    while True:
        if chain.tables.dims[site] != 1 and not chain.delta[site]:
            propose(chain, site, _random_shift(chain, own, site))
        if uniform(chain.run.rng) >= more:
            break
        site = _next_site(chain, site)
    if sector and not keeps_charges(chain, 0):
        return
    accepted = _try_whole_lines(chain, own.shifts)
    if chain.run.tuning and not 0 < chain.tables.dims[site] <= _SMALL_SITE:
        _learn_stride(chain, own, site, accepted)


@inline
def _learn_stride(chain: Chain, own: Shifter, site: int, accepted: bool) -> None:
    """Aim to accept one in ten of the shifts that come near the longest."""
    size, dim, stride = abs(chain.delta[site]), chain.tables.dims[site], own.tuning.stride
    if stride / 2 <= (min(size, dim - size) if dim else size) <= stride:
        stride *= _LONGER if accepted else _SHORTER
        own.tuning.stride = min(max(stride, _STRIDES[0]), _STRIDES[1])


@Routine
def _shift_lines(chain: Chain, own: Shifter) -> None:
    if chain.run.held:
        return
    for _ in range(round_at_random(chain, chain.effort * own.per_site * len(chain.z))):
        if running(chain):
            _shift_some(chain, own, below(chain.run.rng, len(chain.z)))


@kernel
def _step(chain: Chain, own: Stepper, site: int) -> bool:
    clear_proposal(chain)
    propose(chain, site, 1 if uniform(chain.run.rng) < 0.5 else -1)
    own.steps.tried += 1
    return _try_whole_lines(chain, own.steps)


@Routine
def _step_lines(chain: Chain, own: Stepper) -> None:
    """Shift each long ladder by single steps, as often as they succeed. They keep its legs."""
    if chain.run.held:
        return
    for k in range(len(own.sites)):
        site, rates = own.sites[k], own.tuning.accepted
        steps = round_at_random(chain, rates[k] * min(leg_count(chain.lines, site), _MOST_STEPS))
        for _ in range(steps):
            if running(chain):
                _step(chain, own, site)
        if chain.run.tuning and running(chain):
            rates[k] += warmup_gain(chain) * (_step(chain, own, site) - rates[k])
