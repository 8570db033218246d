"""The reasons not to trust an estimate. Those here need only its bins; a sampler adds its own."""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.statistics.jackknife import Estimates, Flags


class Doubt(NamedTuple):
    text: str
    """The warning. It may use {names}, {mend}, {value}, {r_hat}, {independent} and {events}."""
    scarce: bool = False
    """More sampling may never lift it, as the value may really be constant or 0."""
    slow: bool = False
    """It comes from slow mixing."""


LOST_SIGN = Doubt(
    "the average sign, {value}, cannot safely be told from zero, so no value or error bar can be "
    "trusted. {mend}; sign_problem(H) shows the cause."
)
DISAGREEMENT = Doubt(
    "the chains disagree on {names} (split R-hat {r_hat:.3g}): they are still warming up, or stuck "
    "in different ordered states or sectors. {mend}, try the other method, or fix conserved "
    "quantities with sector=.",
    slow=True,
)
NO_BINS = Doubt("too few closed walks were seen to estimate {names}. {mend}.", slow=True)
FEW_BINS = Doubt(
    "too few independent bins (about {independent:.0f}) for a reliable error bar on {names}: the "
    "run is short beside its autocorrelation time. {mend}.",
    slow=True,
)
CONSTANT = Doubt(
    "{names} never varied, so the error bar is a guess. Either other states are too rare to "
    "matter, or the chains are frozen. {mend}, or compare a lower beta.",
    scarce=True,
)
RARE = Doubt(
    "a handful of rare events (about {events:.0f}) dominate {names}, so the error bar may be too "
    "small. {mend}.",
    scarce=True,
)


class Standard(NamedTuple):
    """The least that a trusted estimate has."""

    sign_sigmas: float
    independent: float
    events: float
    chance: float
    """Of the chains' disagreement, shared among all the values that are tested."""
    trips: float
    """Round trips in temperature for each chain, if it is tempered."""
    heeds_lasting: bool = True
    """Whether doubts count that sampling on cannot lift."""


TO_TRUST = Standard(sign_sigmas=5, independent=40, events=8, chance=2e-5, trips=1)
"""Below this a result carries a warning. A stricter one would warn of many sound runs."""
TO_STOP = Standard(sign_sigmas=10, independent=200, events=20, chance=1e-3, trips=10)
"""What a run aims for. It is stricter, so that a run seldom ends on a warning."""


def shortfalls(found: Estimates, standard: Standard) -> dict[Doubt, Flags]:
    """Return the estimates that fail each test."""
    disagree = found.chance < standard.chance / len(found.chance)
    empty, few = np.isinf(found.stderr), found.independent < standard.independent
    rest = ~disagree & ~empty & ~few
    return {
        DISAGREEMENT: disagree,
        NO_BINS: empty & ~disagree,
        FEW_BINS: few & ~empty & ~disagree,
        CONSTANT: rest & (found.events == 0),
        RARE: rest & (found.events > 0) & (found.events < standard.events),
    }
