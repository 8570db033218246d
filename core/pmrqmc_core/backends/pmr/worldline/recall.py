"""Find the chains that are still as wound as they started, and take them back after the warm-up.

Such a chain would give its sector the weight of a whole chain, whatever the true one is. The sector
without a cycle weighs most, so the run measures there, and warns.
"""

from collections import Counter

import numpy as np

from pmrqmc_core.backends.pmr.sampling.starts import OPENING_SWEEPS
from pmrqmc_core.backends.pmr.sampling.state import State
from pmrqmc_core.form.form import Form
from pmrqmc_core.running.ensemble import Ensemble
from pmrqmc_core.statistics.series import Series
from pmrqmc_core.statistics.warmup import has_settled

from .lingering import Trail

_LEAST_KEPT = 0.5
"""Of a start's odd supports: less finds a cycle that has shortened, and takes others for it."""
_OVER_PLAIN = 4
"""Times those of a plain chain: less sees through more short cycles, and is fooled by more."""


def still_wound(form: Form, ensemble: Ensemble) -> dict[int, int]:
    """Map each such chain to the least wound of those that started plain."""
    trail, states = ensemble.trail, ensemble.states
    if not len(trail.chains):
        return {}
    odd = [_odd_supports(form, state) for state in states]
    plain = min((k for k in range(len(states)) if k not in trail.chains), key=odd.__getitem__)
    return {
        int(k): plain
        for k, kinks in zip(trail.chains, trail.kinks, strict=True)
        if odd[k] >= max(_LEAST_KEPT * kinks, _OVER_PLAIN * odd[plain])
    }


def as_if_recalled(series: Series, wound: dict[int, int]) -> Series:
    """Hide the wound chains from the test for a ladder, whose hot rungs are as slow to unwind."""
    chains = series.chains()
    return Series.join([chains[wound.get(k, k)] for k in range(len(chains))], series.size)


def close_stage(
    ensemble: Ensemble, series: Series, wound: dict[int, int], states: list[State], tune: bool
) -> tuple[list[State], Trail]:
    """Record a stage of warm-up. After the last, recall the wound chains unless all agree."""
    trail = ensemble.trail
    if ensemble.warmup_sweeps >= OPENING_SWEEPS:
        trail = trail.after(series)
    if tune or not wound or has_settled(series):
        return states, trail
    return _recalled(states, wound), trail._replace(recalled=True)


def _recalled(states: list[State], wound: dict[int, int]) -> list[State]:
    """Make each wound chain a copy of its plain one, with its own random numbers."""
    return [states[wound.get(k, k)]._replace(generator=s.generator) for k, s in enumerate(states)]


def _odd_supports(form: Form, state: State) -> int:
    """Count the sets of sites that are shifted an odd number of times, which only cycles change."""
    ops = np.flatnonzero(np.bincount(state.configuration["ops"]) % 2)
    supports = Counter(tuple(site for site, _ in form.permutations[op].shifts) for op in ops)
    return sum(count % 2 for count in supports.values())
