"""A *seam* is a cut through all worldlines at one time. The *gap* is the jump of the state."""

from pmrqmc_core.backends.pmr.sampling.lookup import Lookup
from pmrqmc_core.backends.pmr.sampling.tables import shift_hash, shifted
from pmrqmc_core.compiled.jit import Ints, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.rng import wrapping_sum

from ...state.chain import Chain, Counter
from ...state.families import Families
from ...state.kinks import PERIOD
from .penalty import STAY, Penalty, log_weight, note_visit, overstays

_FIRST_PATIENCE = 1 << 19
"""Steps allowed to an excursion, per warm-up sweep so far. Fewer cut healthy ones; more stall."""


class Seam(Struct):
    penalty: Penalty
    lowest: Reals
    """See `penalty.lowest_weights`."""
    closers: Lookup
    families: Families
    insertions: Counter
    removals: Counter
    gap: Ints
    """For each site, the state above the seam minus the state below."""
    home: Ints
    """The gap that a source starts with."""
    open_sites: Ints
    slot: Ints
    distance: int = 0
    from_home: int = 0
    """On how many sites the gap differs from 0, and from ``home``."""
    key: int = 0
    home_key: int = 0
    """The hashes of the gap, and of the gap minus ``home``."""
    noted_key: int = 0
    source_start: int = 0
    source_size: int = 0
    """Where ``Tables.shift_site`` lists the source's sites."""
    time: int = 0
    kind: int = 0
    stay: int = 0
    """The steps of this excursion."""
    parity: int = 0
    """A hash of the sets of sites on which this excursion has changed an odd number of kinks."""
    room_above: int = PERIOD
    """Ticks from the seam up to the source, which no move may cross."""
    room_below: int = PERIOD


@kernel
def change_gap(chain: Chain, seam: Seam, op: int, sign: int) -> None:
    """Add sign × the shifts of an op to the gap."""
    tables = chain.tables
    for k in range(tables.shift_start[op], tables.shift_start[op + 1]):
        site = tables.shift_site[k]
        old = seam.gap[site]
        new = shifted(old, sign * tables.shift[k], tables.dims[site])
        seam.gap[site] = new
        seam.key ^= shift_hash(site, old) ^ shift_hash(site, new)
        seam.from_home += int(old == seam.home[site]) - int(new == seam.home[site])
        seam.home_key ^= shift_hash(site, shifted(old, -seam.home[site], tables.dims[site]))
        seam.home_key ^= shift_hash(site, shifted(new, -seam.home[site], tables.dims[site]))
        if not old:
            seam.open_sites[seam.distance], seam.slot[site] = site, seam.distance
            seam.distance += 1
        elif not new:
            seam.distance -= 1
            last = seam.open_sites[seam.distance]
            seam.open_sites[seam.slot[site]], seam.slot[last] = last, seam.slot[site]


@inline
def note_kink(chain: Chain, seam: Seam, op: int) -> None:
    if chain.run.tuning:
        tables, key = chain.tables, 0
        for k in range(tables.shift_start[op], tables.shift_start[op + 1]):
            key = wrapping_sum(key, shift_hash(tables.shift_site[k], 1))
        seam.parity ^= key


@kernel
def set_home(chain: Chain, seam: Seam, source: int) -> None:
    """Take the present gap as that of a new source; or, for source −1, forget the last one."""
    tables = chain.tables
    if source >= 0:
        seam.source_start = tables.shift_start[source]
        seam.source_size = tables.shift_start[source + 1] - seam.source_start
    for k in range(seam.source_start, seam.source_start + seam.source_size):
        seam.home[tables.shift_site[k]] = seam.gap[tables.shift_site[k]]
    seam.home_key = seam.from_home = 0
    seam.source_size *= source >= 0


@kernel
def forget_gap(seam: Seam) -> None:
    for site in range(len(seam.gap)):
        seam.gap[site] = seam.home[site] = 0
    seam.distance = seam.from_home = seam.key = seam.home_key = seam.source_size = 0


@inline
def _detour(seam: Seam) -> int:
    """Return how far the gap is off the straight way from home to closed."""
    return seam.distance + seam.from_home - seam.source_size if seam.source_size else seam.distance


@inline
def seam_weight(seam: Seam) -> float:
    return log_weight(seam.penalty, seam.kind, seam.distance, _detour(seam))


@inline
def note_seam(chain: Chain, seam: Seam, place: int) -> None:
    if chain.run.tuning:
        moved, seam.noted_key = seam.key != seam.noted_key, seam.key
        note_visit(seam.penalty, seam.kind, seam.distance, _detour(seam), place, moved)
    seam.stay += 1
    if seam.stay % STAY == 0:
        # In a start that is far from equilibrium, an open walk may weigh more than any closed one.
        early = chain.run.tuning and seam.stay >= _FIRST_PATIENCE * (1 + chain.pace.sweeps)
        if overstays(seam.penalty, seam.kind, seam.stay, chain.run.tuning) or early:
            chain.abandoned = True
