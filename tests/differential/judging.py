"""Run one case, and compare it with dense matrices."""

import re
import traceback
import warnings
from typing import NamedTuple

import numpy as np
import pytest

import pmrqmc_plugin as pmr
from differential.drawing import draw_case
from differential.quantities import QUANTITIES
from pmrqmc_core.backends.lanczos import lowest, needs
from pmrqmc_core.backends.pmr.worldline.moves.directed import far_tables
from pmrqmc_core.cooling import series
from pmrqmc_core.running import budget, warmup_rules

MOST_SIGMAS = 5
_SHORT_RUN = {"target_tol": 1e100, "num_cpus": 1}
"""A run ends as soon as it trusts its error bars, which is when they are the most at risk."""
_HASTE = [
    (budget, "SECOND", budget.SECOND // 4),
    (budget, "_FIRST_WORK", budget._FIRST_WORK // 4),
    (budget, "_PATIENCE", 1),
    (series, "_SECONDS", 0.1),
    (warmup_rules, "_LEAST_WORK", warmup_rules._LEAST_WORK // 4),
]
"""A quarter of the usual work, and little patience with doubts. A timeout would not be seeded."""
_AS_IF_LARGE = [
    (needs, "LARGEST_DENSE", 4),
    (lowest, "MOST_LOW_STATES", 1),
    (far_tables, "WEAK", 0.6),
    (far_tables, "FEWEST_FAR", 1),
]
"""In every second case, so that small subspaces get recursions and random vectors, and the worm has
far channels."""
_REFUSALS = re.compile(
    "unbounded below|give no snapshots|past the limit of|cannot be integrated out|half a period"
    r"|with boson modes|any function of b \+ b†|no last level"
    "|so it has no gap|must commute with each Q"
)
"""The documented limits that depend on the numbers that were drawn."""


class Verdict(NamedTuple):
    outcome: str
    """One of right, warned, refused, unjudged, wrong and crashed."""
    detail: str = ""
    sigmas: float = 0.0
    error: float = np.inf
    """The largest error bar, over the quantity's natural size."""


def judge(features, seed, **settings):
    case, quantity = draw_case(features, seed), QUANTITIES[features.quantity]
    with warnings.catch_warnings(record=True) as caught, pytest.MonkeyPatch.context() as patch:
        for change in _HASTE + _AS_IF_LARGE * (seed % 2 and features.quantity != "snapshots"):
            patch.setattr(*change)
        warnings.simplefilter("error")
        for category in (pmr.ConvergenceWarning, pmr.SignProblemWarning):
            warnings.simplefilter("always", category)
        try:
            found = quantity.ask(case, case.lazy, **case.settings | _SHORT_RUN | settings)
        except Exception as error:
            if isinstance(error, ValueError) and _REFUSALS.search(str(error)):
                return Verdict("refused", str(error))
            return Verdict("crashed", traceback.format_exc(limit=-3))
    if caught:
        return Verdict("warned", str(caught[0].message))
    exact = np.ravel(
        [quantity.exact(case, case.dense, case.thermal, b) for b in np.ravel(case.beta)]
    )
    if not np.isfinite(exact).all():
        return Verdict("unjudged", "the oracle overflows")
    value, stderr = np.ravel(getattr(found, "value", found)), np.ravel(found.stderr)
    scale, (value, stderr, exact) = quantity.scale(case), np.broadcast_arrays(value, stderr, exact)
    allowed = (
        stderr
        + (case.accuracy * scale + max(case.accuracy**2, 1e-13) * np.abs(exact)) / MOST_SIGMAS
    )
    sigmas = np.nan_to_num(np.abs(value - exact) / allowed, nan=np.inf)
    worst = sigmas.argmax()
    detail = f"entry {worst} is {value[worst]:.8g} ± {stderr[worst]:.2g}, not {exact[worst]:.8g}"
    outcome = "right" if sigmas[worst] <= MOST_SIGMAS else "wrong"
    return Verdict(outcome, detail, float(sigmas[worst]), float(stderr.max() / scale))
