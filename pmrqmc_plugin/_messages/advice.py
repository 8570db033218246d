"""What to try after a warning. More time is advised only where it can help."""

import math

from pmrqmc_core.running.budget import SECOND
from pmrqmc_core.running.runner import Finished
from pmrqmc_core.running.stopping import GAVE_UP
from pmrqmc_core.statistics.doubts import DISAGREEMENT, LOST_SIGN, RARE, Doubt
from pmrqmc_core.statistics.known import AVERAGE_SIGN

LONGER = "Sample for longer, with timeout= or a tighter target_tol="
_SIGN_IN_SIGHT = 3.0
"""Error bars above 0 from which a longer run should settle a sign."""
_STUCK_R_HAT = 2.0
"""From here on, chains that have warmed up count as stuck and not as slow."""
_LONGEST_WAIT = 86400 * SECOND
"""The work per chain past which a run is not worth advising."""
_SHORTEST_WARMUP = 30
"""In sweeps. A chain that has had fewer is still in its opening."""


def is_cold(run: Finished) -> bool:
    """Whether the run ended before its chains had warmed up."""
    if run.sampler.batch:
        return False
    return not run.ensemble.measured() or run.ensemble.warmup_sweeps < _SHORTEST_WARMUP


def for_doubt(doubt: Doubt, run: Finished) -> str:
    """Return the first thing to try, as a sentence without its full stop."""
    if doubt is LOST_SIGN:
        mend = "Lower beta, shrink the model, or change the basis with Operator.transform"
        return mend if _sign_is_lost(run) else f"{mend}, or else raise timeout= tenfold"
    if doubt is DISAGREEMENT and _is_stuck(run):
        rungs = run.sampler.diagnostics(run.ensemble.states).get("rungs", 1)
        return "Pass tempering=True" if rungs == 1 else "Lower beta"
    if doubt.scarce and doubt is not RARE and run.end == GAVE_UP:
        return "More sampling did not change that. Try the other method"
    return LONGER


def for_tolerance(excess: float, run: Finished) -> str:
    """Return what to do about an error that is ``excess`` times its tolerance."""
    doubts = run.report.doubts()
    if (LOST_SIGN in doubts and _sign_is_lost(run)) or _is_stuck(run):
        return "More time is unlikely to help until the cause of the other warning is mended."
    work = run.ensemble.work / len(run.ensemble.chains)
    if math.isfinite(excess) and excess > math.sqrt(_LONGEST_WAIT / max(work, 1)):
        return "That would take more than a day, so loosen target_tol."
    if run.end == GAVE_UP:
        return "The run gave up, as its error bars could not be trusted. See the other warning."
    return "Raise timeout, or loosen target_tol."


def _sign_is_lost(run: Finished) -> bool:
    found = run.report.estimates
    clear = found.value[AVERAGE_SIGN].real >= _SIGN_IN_SIGHT * found.stderr[AVERAGE_SIGN]
    return not clear and not is_cold(run)


def _is_stuck(run: Finished) -> bool:
    apart = run.report.doubts().get(DISAGREEMENT)
    if apart is None or is_cold(run):
        return False
    return bool(run.report.estimates.r_hat[apart].max() >= _STUCK_R_HAT)
