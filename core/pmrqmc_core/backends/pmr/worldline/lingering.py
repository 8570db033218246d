"""What the chains that started wound say about visits that the run may have missed.

A start that stayed for T sweeps at an energy D below the mean shows that one more such visit would
move the mean of N sweeps by D·T/N. If that is small beside the error bar, then a bias of several
error bars takes many visits, and the run cannot have missed them all.

A chain that is still wound after the warm-up would give its sector the weight of a whole chain,
whatever the true one is. The sector without a cycle weighs most, so the chain is *recalled* to it,
and the run warns.
"""

from collections import Counter

import numpy as np

from pmrqmc_core.backends.pmr.sampling.state import State, Trail
from pmrqmc_core.form.form import Form
from pmrqmc_core.running.sampler import Warmup
from pmrqmc_core.statistics.columns import ENERGY, SIGN
from pmrqmc_core.statistics.doubts import Doubt, Standard
from pmrqmc_core.statistics.jackknife import Flags
from pmrqmc_core.statistics.known import MEAN_ENERGY
from pmrqmc_core.statistics.report import Report
from pmrqmc_core.statistics.series import Series
from pmrqmc_core.statistics.warmup import has_settled
from pmrqmc_core.tempering.temperable import OPENING_SWEEPS

WINDING = Doubt(
    "chains that started with a cycle around the lattice were slow to lose it, and differed from "
    "the others. The run is too short to tell how often such cycles form, so {names} may be off by "
    "more than the error bar. Take a basis in which the widest terms are diagonal, with "
    "Operator.transform, or sample for much longer with timeout=."
)
_SIGMAS = 4.0
"""How far below the mean a start must have stayed. With less, noise would pass for a visit."""
_LARGEST_VISIT = 0.5
"""In error bars: less allows for starts that left early by chance, and warns of more sound runs."""
_LEAST_KEPT = 0.5
"""Of a start's odd supports: less finds a cycle that has shortened, and takes others for it."""
_OVER_PLAIN = 4
"""Times those of a plain chain: less sees through more short cycles, and is fooled by more."""


def still_wound(h: Form, states: list[State]) -> dict[int, int]:
    """Map each such chain to the least wound of those that started plain."""
    if not any(state.trail.kinks for state in states):
        return {}
    odd = [_odd_supports(h, state) for state in states]
    plain = min((k for k, s in enumerate(states) if not s.trail.kinks), key=odd.__getitem__)
    return {
        k: plain
        for k, kinks in enumerate(state.trail.kinks for state in states)
        if kinks and odd[k] >= max(_LEAST_KEPT * kinks, _OVER_PLAIN * odd[plain])
    }


def after_stage(states: list[State], stage: Warmup, wound: dict[int, int]) -> list[State]:
    """Record a stage of warm-up, and recall the ``wound`` chains unless all agree."""
    series, after = stage.series, list(states)
    recalled = wound if wound and not has_settled(series) else {}
    for k, state in enumerate(states):
        if (trail := state.trail).kinks and stage.sweeps >= OPENING_SWEEPS:
            bins = series.chains()[k]
            sums = series.size * np.array([[len(bins), *bins[:, [SIGN, ENERGY]].sum(axis=0)]])
            trail = trail._replace(sums=np.concatenate([trail.sums, sums]))
        if k in recalled:
            state, trail = states[recalled[k]], trail._replace(recalled=True)
        after[k] = state._replace(generator=states[k].generator, trail=trail)
    return after


def with_winding_check(report: Report, states: list[State]) -> Report:
    trails = [state.trail for state in states if state.trail.kinks]
    visit = largest_visit(trails, report.series, report.estimates.stderr[MEAN_ENERGY])

    def check(report: Report, standard: Standard) -> dict[Doubt, Flags]:
        heeded = standard.heeds_lasting or visit < np.inf
        return {WINDING: report.watched & (heeded and visit > _LARGEST_VISIT)}

    return report.checked(check)


def largest_visit(trails: list[Trail], series: Series, stderr: float) -> float:
    """Return D·T/N for the start that lingered most, in units of the energy's ``stderr``."""
    if any(trail.recalled for trail in trails):
        return np.inf
    sign, energy = series.rows[:, [SIGN, ENERGY]].sum(axis=0) * series.size
    if not trails or not sign or not 0 < stderr < np.inf:
        return 0.0
    sweeps, signs, energies = np.transpose([trail.sums for trail in trails])
    below = (signs * energy / sign - energies) * np.sign(signs)
    shift = below.cumsum(axis=0) / abs(sign) / stderr
    noise = np.sqrt(sweeps.cumsum(axis=0) / series.sweeps)
    return float(shift[shift > _SIGMAS * noise].max(initial=0))


def _odd_supports(h: Form, state: State) -> int:
    """Count the sets of sites that are shifted an odd number of times, which only cycles change."""
    ops = np.flatnonzero(np.bincount(state.configuration["ops"]) % 2)
    supports = Counter(tuple(site for site, _ in h.permutations[op].shifts) for op in ops)
    return sum(count % 2 for count in supports.values())
