"""Change the lines beside a seam, once the proposal in hand says how its sites shift."""

from pmrqmc_core.compiled.jit import kernel

from ...state.chain import Chain
from ...state.kinks import wrapped
from ...state.legs import DEFECT
from ...state.lines import insert_leg, locate, remove_leg
from ...state.stretch import apply_stretch, insert_kink, remove_kink


@kernel
def open_cut(chain: Chain, time: int) -> None:
    """Give each moved line a leg at this time, unless it has one."""
    lines = chain.lines
    for k in range(chain.moved_count):
        at = locate(lines, chain.moved[k], time)
        if lines.time[at] != time:
            insert_leg(lines, chain.moved[k], at, time, DEFECT)


@kernel
def close_cut(chain: Chain, time: int) -> None:
    """Remove those of these legs that change nothing."""
    lines = chain.lines
    for k in range(chain.moved_count):
        at = locate(lines, chain.moved[k], time)
        if lines.state[at] == lines.state[at - 1]:
            remove_leg(lines, chain.moved[k], at)


@kernel
def commit_kink(chain: Chain, seam_time: int, op: int, time: int, above: bool, new: bool) -> None:
    """Insert a ``new`` kink, or remove one."""
    open_cut(chain, seam_time)
    if new:
        insert_kink(chain, op, time)
    start = seam_time if above else time
    apply_stretch(chain, start, wrapped(time + seam_time - 2 * start))
    if not new:
        remove_kink(chain, op, time)
    close_cut(chain, seam_time)


@kernel
def commit_shift(chain: Chain, old: int, ticks: int) -> None:
    """Move a seam up by so many ticks."""
    new = wrapped(old + ticks)
    open_cut(chain, new)
    apply_stretch(chain, old if ticks > 0 else new, abs(ticks))
    close_cut(chain, old)
