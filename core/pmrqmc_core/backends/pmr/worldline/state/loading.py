"""The two routines that enclose all moves on the lines."""

from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.compiled.rng import uniform

from .chain import Chain, running
from .kinks import flip_all_sites, random_time, walk_phase
from .lines import Lines, load_lines, unload_lines


@Routine
def open_lines(chain: Chain, lines: Lines) -> None:
    """Lay the kinks out, after flipping all sites half the time if that keeps the weight."""
    rng = chain.run.rng
    if chain.tables.mirrored and uniform(rng) < 0.5:
        flip_all_sites(chain.tables, chain.kinks)
    chain.phase = walk_phase(chain.tables, chain.kinks, chain.z) if chain.track_phase else 1 + 0j
    # In a sector the worm is hindered at τ = 0, so that time changes, unless it is glued.
    origin = random_time(rng) if len(chain.charge_change) and not chain.glue.count else 0
    load_lines(lines, chain.legs, chain.tables, chain.kinks, origin, chain.z)
    running(chain)


@Routine
def close_lines(chain: Chain, lines: Lines) -> None:
    """Gather the kinks. Like `open_lines`, it ends the step if the buffers are too small."""
    if running(chain):
        unload_lines(lines, chain.legs, chain.kinks)
    running(chain)
    chain.run.work += 30 * len(chain.z) + 30 * chain.kinks.count
