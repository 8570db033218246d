"""One chain as the kernels see it: a walk, the gap between its ends, and a proposed change.

A walk is z₀, z₁, … z_q, with an op between each two states. It is stored as a ring buffer that
can be read in either direction, so that both of its ends change in constant time.

Besides ops of H it may hold one *source*, which shifts a few sites with amplitude 1. Its two
directions are the ops M and M + 1, where M counts the permutations of H.
"""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import Tables, shifted
from pmrqmc_core.backends.pmr.walk.divided import NODES, Contour, new_contour
from pmrqmc_core.backends.pmr.walk.guide import Guide
from pmrqmc_core.backends.pmr.walk.tuning import MOVES, Tuning
from pmrqmc_core.compiled.jit import Complexes, Ints, Longs, Reals, Struct, inline
from pmrqmc_core.tempering.run import Run

BOOSTED = 3
"""This many kinks weigh ``Walker.coupling`` in place of β. ⟨H²⟩ needs two; more add variance."""


class Walk(Struct):
    ops: Ints
    factors: Complexes
    """−⟨z_(k+1)|op|z_k⟩."""
    energies: Reals
    ends: Ints
    """Both end states; z_q starts at index ``tip``."""
    tip: int = 0
    base: int = 0
    direction: int = 1
    q: int = 0
    phase: complex = 1 + 0j
    has_source: bool = False
    projected: bool = False
    """The walk is closed and carries the weight |Re w|."""


class Gap(Struct):
    """z₀ − z_q: the shift that would close the walk."""

    shift: Ints
    sites: Ints
    place: Ints
    """Where each open site stands in ``sites``."""
    distance: int = 0
    key: int = 0
    closer: int = -1
    """The op of H that closes the walk, if any."""
    index: int = 0
    """The place of ``key`` in ``Stages.key``, or −1."""
    log_weight: float = 0.0
    """log g."""


class Proposal(Struct):
    """Drop ``skip`` ops from the front and ``cut`` from the back, then append ``count`` ops."""

    ops: Ints
    factors: Complexes
    energies: Reals
    """Before the first new op, and after each."""
    z: Ints
    start: Ints
    """The new z₀, if ``moved``."""
    skip: int = 0
    cut: int = 0
    count: int = 0
    moved: bool = False
    bias: float = 1.0
    """What multiplies the ratio of the walks' weights in the acceptance."""
    net: int = -1
    """The op by which z_q moves relative to z₀, or −1. The gap holds it until the decision."""
    left_class: int = 0
    left_weight: float = 0.0
    """The class and the log g of the walk before ``net``."""
    odds: float = 0.0
    """The acceptance ratio, once it is known."""


class Walker(Struct):
    tables: Tables
    guide: Guide
    run: Run
    tuning: Tuning
    energy_origin: float = 0.0
    tried: Longs
    accepted: Longs
    """For each move, in this step."""
    walk: Walk
    gap: Gap
    proposal: Proposal
    contour: Contour
    trial: Contour
    leg_start: Ints
    leg_stop: Ints
    leg_site: Ints
    leg_shift: Ints
    """The shifts of the ops of H, and then of the source."""
    inputs: Reals
    values: Reals
    shares: Reals
    node_work: Reals
    picked: Ints
    drawn: Ints
    """A shift for each site; all 0 between moves."""
    observed: Complexes
    sums: Complexes
    """What open walks have measured in this sweep, for each value."""
    kept_z: Ints
    kept_ops: Ints
    """The walk as the sweep began."""
    loaded_beta: float = -1.0
    """The β for which ``walk`` was built, or −1 if it is only in the proposal."""
    room: int
    coupling: float
    """At least β: it keeps short walks common where they would be rare events."""
    real_weights: bool


def new_chain(
    tables: Tables, guide: Guide, run: Run, tuning: Tuning, room: int, coupling: float, real: bool
) -> Walker:
    """Return a chain with no walk yet, and buffers for ``room`` ops."""
    sites, ops, values = len(tables.dims), tables.permutations, len(tables.observed.term_start)
    ring = 2 << room.bit_length()
    spare = ring + 2 * len(guide.cycles.half_count) + 2
    legs = tables.shift_start[ops]
    source = [legs, legs + sites]

    def ints(size: int) -> Ints:
        return np.zeros(size, np.int32)

    return Walker(
        tables=tables,
        guide=guide,
        run=run,
        tuning=tuning,
        tried=np.zeros(len(MOVES), np.int64),
        accepted=np.zeros(len(MOVES), np.int64),
        walk=Walk(
            ops=ints(ring),
            factors=np.zeros(ring, np.complex128),
            energies=np.zeros(ring),
            ends=ints(2 * sites),
        ),
        gap=Gap(shift=ints(sites), sites=ints(sites), place=ints(sites)),
        proposal=Proposal(
            ops=ints(spare),
            factors=np.zeros(spare, np.complex128),
            energies=np.zeros(spare),
            z=ints(sites),
            start=ints(sites),
        ),
        contour=new_contour(),
        trial=new_contour(),
        leg_start=np.append(tables.shift_start[:ops], source),
        leg_stop=np.append(tables.shift_start[1 : ops + 1], source),
        leg_site=np.append(tables.shift_site[:legs], ints(2 * sites)),
        leg_shift=np.append(tables.shift[:legs], ints(2 * sites)),
        inputs=np.zeros(spare),
        values=np.zeros(spare),
        shares=np.zeros(spare),
        node_work=np.zeros(5 * NODES),
        picked=ints(spare),
        drawn=ints(sites),
        observed=np.zeros(values, np.complex128),
        sums=np.zeros(values, np.complex128),
        kept_z=ints(sites),
        kept_ops=ints(spare),
        room=room,
        coupling=coupling,
        real_weights=real,
    )


@inline
def state_slot(walk: Walk, k: int) -> int:
    return (walk.base + walk.direction * k) & (len(walk.ops) - 1)


@inline
def op_slot(walk: Walk, k: int) -> int:
    return (walk.base + walk.direction * k + (walk.direction >> 1)) & (len(walk.ops) - 1)


@inline
def energy_at(walk: Walk, k: int) -> float:
    return float(walk.energies[state_slot(walk, k)])


@inline
def factor_at(walk: Walk, k: int) -> complex:
    factor = walk.factors[op_slot(walk, k)]
    return complex(factor.real, walk.direction * factor.imag)


@inline
def oriented(chain: Walker, op: int) -> int:
    """Convert between an op as stored and as read."""
    return op if chain.walk.direction > 0 else chain.guide.inverse[op]


@inline
def op_at(chain: Walker, k: int) -> int:
    """Return the op that leads from z_k to z_(k+1)."""
    return oriented(chain, chain.walk.ops[op_slot(chain.walk, k)])


@inline
def is_closed(chain: Walker) -> bool:
    return chain.gap.distance == 0 and not chain.walk.has_source


@inline
def shift_state(chain: Walker, z: Ints, offset: int, op: int, sign: int) -> None:
    """Apply an op (sign 1) or undo it (sign −1) on the state that starts at ``z[offset]``."""
    for leg in range(chain.leg_start[op], chain.leg_stop[op]):
        site = chain.leg_site[leg]
        z[offset + site] = shifted(
            z[offset + site], sign * chain.leg_shift[leg], chain.tables.dims[site]
        )


@inline
def copy_end(chain: Walker, z: Ints, last: bool) -> None:
    """Copy z_q if ``last``, and otherwise z₀."""
    walk = chain.walk
    offset = walk.tip if last else len(z) - walk.tip
    for site in range(len(z)):
        z[site] = walk.ends[offset + site]


@inline
def propose(chain: Walker, cut: int, count: int, bias: float) -> bool:
    """Propose that the first ``count`` of ``proposal.ops`` replace the last ``cut`` ops."""
    proposal = chain.proposal
    proposal.cut, proposal.count, proposal.bias = cut, count, bias
    proposal.skip, proposal.moved, proposal.net = 0, False, -1
    return True
