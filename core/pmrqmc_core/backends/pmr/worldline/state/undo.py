"""Take back a run of open walks, one of which would not close.

That adds no bias. A routine repeats one reversible move a fixed number of times, so each path
through it has a reverse of the same weight, whose walks stay open for just as long. Refusing both
keeps detailed balance. Only what the walk itself was measuring is cut short.
"""

from pmrqmc_core.compiled.jit import kernel

from .chain import Chain
from .lines import Lines


@kernel
def _copy_lines(source: Lines, target: Lines) -> None:
    target.used = source.used
    for site in range(len(source.first)):
        first, last = source.first[site], source.last[site]
        target.first[site], target.last[site] = first, last
        target.limit[site] = source.limit[site]
        for at in range(first, last + 1):
            target.time[at], target.state[at] = source.time[at], source.state[at]
            target.leg[at] = source.leg[at]


@kernel
def keep_lines(chain: Chain) -> None:
    _copy_lines(chain.lines, chain.kept)
    chain.kept_phase = chain.phase


@kernel
def undo_if_abandoned(chain: Chain, measuring: bool) -> bool:
    """Go back to what `keep_lines` kept, and return whether that was needed."""
    if not chain.abandoned:
        return False
    _copy_lines(chain.kept, chain.lines)
    chain.phase, chain.abandoned = chain.kept_phase, False
    chain.run.dropped += 1
    chain.run.unmeasured += measuring
    return True
