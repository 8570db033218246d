"""Metropolis moves that change one or two kinks of a closed configuration.

R is the ratio of weights, and 1/p the inverse density of the proposed distance.
"""

from pmrqmc_core.backends.pmr.sampling.tables import modulus, shifted
from pmrqmc_core.compiled.jit import Struct, inline, kernel
from pmrqmc_core.compiled.rng import below, uniform

from ...state.chain import Chain, Counter, accept, distance_measure, draw_distance, learn_distance
from ...state.families import Families, acting_share, draw_member, other_sibling, sibling_with
from ...state.kinks import random_time, wrapped
from ...state.lines import leg_count, locate
from ...state.stretch import (
    apply_stretch,
    clear_proposal,
    insert_kink,
    kink_amplitude,
    propose,
    propose_op,
    remove_kink,
    stretch_ratio,
)

_INSERT, _DELETE, _SHIFT = 0.3, 0.4, 0.1
"""The shares of three moves; the rest change a segment. Deletions are cheap, as most find no pair.
Few time shifts are needed, as a deletion and an insertion also move kinks."""
_ODDS = _DELETE / _INSERT


class Updates(Struct):
    amount: float
    """Per site and kink."""
    families: Families
    insertions: Counter
    deletions: Counter
    shifts: Counter
    segments: Counter


@inline
def _movers(chain: Chain, site: int) -> int:
    return int(chain.tables.mover_start[site + 1] - chain.tables.mover_start[site])


@inline
def _following(chain: Chain, site: int, at: int) -> int:
    """Return the next leg on a line that has one, going round in time."""
    return at + 1 if at + 1 < chain.lines.last[site] else int(chain.lines.first[site] + 1)


@kernel
def insert_pair(chain: Chain, own: Updates, site: int) -> None:
    """Insert one of a site's m permutations and its inverse, with none of its n legs between.

    With V = _ODDS · β · (1/p) · m / (n + 2), go on with the chance c = min(1, V · strength), so
    that a weak pair costs little. Then draw from the share f of its family that can act. Accept
    with R · V · f / c.
    """
    run, tables, lines = chain.run, chain.tables, chain.lines
    movers, count = _movers(chain, site), leg_count(lines, site)
    if not movers:
        return
    op = tables.mover[tables.mover_start[site] + below(run.rng, movers)]
    length = draw_distance(chain, op)
    volume = run.beta * distance_measure(chain, op, length) * movers / (count + 2) * _ODDS
    chance = min(volume * own.families.strength[op], 1.0)
    if uniform(run.rng) >= chance:
        return
    own.insertions.tried += 1
    start = random_time(run.rng)
    if count:
        ahead = lines.time[_following(chain, site, locate(lines, site, start))]
        if wrapped(ahead - start) <= length:
            return
    op, share = draw_member(chain, own.families, op, start)
    end, inverse = wrapped(start + length), tables.inverse[op]
    if inverse < 0 or share == 0:
        return
    ratio = modulus(kink_amplitude(chain, op, start, False))
    if ratio == 0:
        return
    propose_op(chain, op, 1)
    ratio *= modulus(kink_amplitude(chain, inverse, end, True))
    if ratio == 0:
        return
    ratio *= volume * share / chance
    if accept(chain, own.insertions, ratio * stretch_ratio(chain, start, length)[0]):
        insert_kink(chain, op, start)
        insert_kink(chain, inverse, end)
        apply_stretch(chain, start, length)
        learn_distance(chain, op, length)


@kernel
def delete_pair(chain: Chain, own: Updates, site: int) -> None:
    """Delete a random leg's kink and the next, if they are a pair: the reverse of `insert_pair`."""
    run, lines, legs = chain.run, chain.lines, chain.legs
    count = leg_count(lines, site)
    if count < 2:
        return
    own.deletions.tried += 1
    at = lines.first[site] + 1 + below(run.rng, count)
    after = _following(chain, site, at)
    op, inverse = legs.op[lines.leg[at]], legs.op[lines.leg[after]]
    if not legs.shift[lines.leg[at]] or inverse != chain.tables.inverse[op]:
        return
    start, end = lines.time[at], lines.time[after]
    length = wrapped(end - start)
    volume = run.beta * distance_measure(chain, op, length) * _movers(chain, site) / count * _ODDS
    ratio = volume * acting_share(chain, own.families, op, start)
    ratio /= min(volume * own.families.strength[op], 1.0)
    ratio *= modulus(kink_amplitude(chain, op, start, False))
    ratio *= modulus(kink_amplitude(chain, inverse, end, False))
    propose_op(chain, op, -1)
    if accept(chain, own.deletions, stretch_ratio(chain, start, length)[0] / ratio):
        apply_stretch(chain, start, length)
        remove_kink(chain, op, start)
        remove_kink(chain, inverse, end)


@inline
def _replace_kink(chain: Chain, op: int, time: int) -> None:
    """Make the kink at ``time`` one of ``op``, which is of the same family."""
    for leg in range(chain.legs.start[op], chain.legs.stored[op]):
        chain.lines.leg[locate(chain.lines, chain.legs.site[leg], time)] = leg


@kernel
def change_segment(chain: Chain, own: Updates, site: int) -> None:
    """Change a site's state between two kinks that shift it, by making each a sibling of itself.

    Accept with R. Pairs become cycles in this way, such as S⁺S⁻S⁺S⁻ from S⁺S⁺S⁻S⁻ on one site.
    """
    run, lines, legs = chain.run, chain.lines, chain.legs
    count = leg_count(lines, site)
    if count < 2:
        return
    at = lines.first[site] + 1 + below(run.rng, count)
    leg = lines.leg[at]
    if not legs.shift[leg]:
        return
    lower, k = legs.op[leg], leg - legs.start[legs.op[leg]]
    new_lower = other_sibling(chain, own.families, lower, k)
    if new_lower == lower:
        return
    own.segments.tried += 1
    after = _following(chain, site, at)
    while not legs.shift[lines.leg[after]]:
        after = _following(chain, site, after)
    dim, top = chain.tables.dims[site], lines.leg[after]
    change = legs.shift[legs.start[new_lower] + k] - legs.shift[leg]
    upper, rest = legs.op[top], shifted(legs.shift[top], -change, dim)
    new_upper = sibling_with(chain, own.families, upper, top - legs.start[upper], rest)
    if new_upper < 0:
        return
    start, end = lines.time[at], lines.time[after]
    ratio = modulus(kink_amplitude(chain, new_lower, start, False))
    if ratio == 0:
        return
    clear_proposal(chain)
    propose(chain, site, change)
    ratio *= modulus(kink_amplitude(chain, new_upper, end, True))
    ratio /= modulus(kink_amplitude(chain, lower, start, False))
    ratio /= modulus(kink_amplitude(chain, upper, end, False))
    length = wrapped(end - start)
    if accept(chain, own.segments, ratio * stretch_ratio(chain, start, length)[0]):
        apply_stretch(chain, start, length)
        _replace_kink(chain, new_lower, start)
        _replace_kink(chain, new_upper, end)


@kernel
def shift_kink(chain: Chain, own: Updates, site: int) -> None:
    """Move a random leg's kink in time, past any others. Accept with R."""
    run, lines = chain.run, chain.lines
    count = leg_count(lines, site)
    if not count:
        return
    own.shifts.tried += 1
    at = lines.first[site] + 1 + below(run.rng, count)
    op, old = chain.legs.op[lines.leg[at]], lines.time[at]
    length, later = draw_distance(chain, op), uniform(run.rng) < 0.5
    new = wrapped(old + length if later else old - length)
    start = old if later else new
    propose_op(chain, op, -1 if later else 1)
    ratio = modulus(kink_amplitude(chain, op, new, later))
    if ratio == 0:
        return
    ratio /= modulus(kink_amplitude(chain, op, old, False))
    if accept(chain, own.shifts, ratio * stretch_ratio(chain, start, length)[0]):
        insert_kink(chain, op, new)
        apply_stretch(chain, start, length)
        remove_kink(chain, op, old)


@kernel
def kink_update(chain: Chain, own: Updates) -> None:
    site, u = below(chain.run.rng, len(chain.z)), uniform(chain.run.rng)
    chain.run.work += 20
    if u < _INSERT:
        insert_pair(chain, own, site)
    elif u < _INSERT + _DELETE:
        delete_pair(chain, own, site)
    elif u < _INSERT + _DELETE + _SHIFT:
        shift_kink(chain, own, site)
    else:
        change_segment(chain, own, site)
