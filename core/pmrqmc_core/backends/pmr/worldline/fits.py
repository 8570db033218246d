"""Let all chains measure with one fit of the control variates, which then has less noise."""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.state import Arrays, State


def with_pooled_fits(states: list[State]) -> list[State]:
    """A multiple that some chain has left at 0, for want of events, stays 0 for that one."""
    tunings = [dict(state.tuning) for state in states]
    for owner, first in states[0].tuning.items():
        fits = [tuning.get(owner, {}) for tuning in tunings]
        if "multiple" in first and all(fits):
            for tuning, fit in zip(tunings, _pooled(fits), strict=True):
                tuning[owner] = fit
    return [state._replace(tuning=own) for state, own in zip(states, tunings, strict=True)]


def _pooled(fits: list[Arrays]) -> list[Arrays]:
    """A `Control` has its multiples, and a `Fit` the covariances from which they will follow."""
    if "work" in fits[0]:
        means = {
            name: np.mean([fit[name] for fit in fits], axis=0) for name in ("covariance", "work")
        }
        return [fit | means for fit in fits]
    multiples = np.array([fit["multiple"] for fit in fits])
    mean = multiples.sum(axis=0) / np.maximum(np.count_nonzero(multiples, axis=0), 1)
    return [fit | {"multiple": mean * (fit["multiple"] != 0)} for fit in fits]
