"""The second Rényi entropy, from the columns that the gluing move records."""

import numpy as np

from pmrqmc_core.compiled.jit import Longs
from pmrqmc_core.statistics.columns import FIRST_VALUE, GLUED, LOOSE, PER_VALUE, VISITS
from pmrqmc_core.statistics.jackknife import Means, Quantities, Samples


def renyi_entropy(sites: int) -> Quantities:
    """−ln Tr ρ² = −ln Z(n)/Z(0), where each end has its own mean sign."""

    def formula(means: Means, which: Longs) -> list[Samples]:
        first = FIRST_VALUE + PER_VALUE * np.arange(sites + 1)
        visits = means(first + VISITS)
        loose = means(first[:-1] + LOOSE) / visits[:, :-1]
        glued = means(first[1:] + GLUED) / visits[:, 1:]
        signs = np.log(np.abs(_signs(means, sites)))
        return [np.log(glued / loose).sum(axis=1, keepdims=True), signs[:, :1] - signs[:, 1:]]

    zero = np.zeros(1, np.complex128)
    return Quantities(formula, zero, np.ones(1, bool), np.zeros(1, bool), np.ones(1))


def end_signs(sites: int) -> Quantities:
    """The mean sign with no site glued, and with all."""
    return Quantities(
        lambda means, which: [_signs(means, sites)[:, which]],
        np.zeros(2, np.complex128),
        np.ones(2, bool),
        np.zeros(2, bool),
        np.full(2, 2.0),
    )


def _signs(means: Means, sites: int) -> Samples:
    whole = FIRST_VALUE + PER_VALUE * sites
    signs = means([whole + PER_VALUE, whole + PER_VALUE + 1])
    return np.asarray(signs / means([FIRST_VALUE + VISITS, whole + VISITS]))
