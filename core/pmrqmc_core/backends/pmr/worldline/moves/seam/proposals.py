"""Which kink a seam inserts or removes next, and how likely it was to choose that one.

A choice is a permutation to take off the gap. Most choices start from a *listed* site, one of the
gap or the source. A removal may also take the nearest kink on that site, whatever it is. That keeps
the seam moving when a site has hundreds of permutations, as under long products of high spins.
"""

from pmrqmc_core.backends.pmr.sampling.lookup import find
from pmrqmc_core.compiled.jit import inline, kernel
from pmrqmc_core.compiled.rng import below, uniform

from ...state.chain import Chain
from ...state.families import fit_member, fitted_count
from ...state.kinks import PERIOD, wrapped
from ...state.legs import DEFECT
from ...state.lines import Lines, leg_count, locate
from .gap import Seam

_ANY, _CLOSING, _HOMING = 0.05, 0.35, 0.3
"""How often to propose any permutation, the one that closes the gap, or the one that takes it back
to where a source left it. The other proposals start from a listed site.
Shortcuts make excursions cheap, and the rest make them go somewhere new."""
_BY_LINE = 0.7
"""The share of those removals that take the nearest kink on the site. Those always find a kink, but
are less likely to shorten the gap."""
_FITTED = 0.8
"""The share of the other proposals from a site whose shifts are then fitted to the gap. Fitted ones
close more sites; the rest keep every member within reach."""
_FARTHEST = 32
"""A move looks past at most this many legs for a kink of a given kind: more would cost time on a
crowded line, for removals that are seldom accepted."""


@inline
def _shortcuts(seam: Seam) -> tuple[int, int]:
    homing = find(seam.closers, seam.home_key) if seam.source_size else -1
    return find(seam.closers, seam.key), homing


@inline
def _next_leg(lines: Lines, site: int, at: int, above: bool) -> int:
    at += 1 if above else -1
    if at == lines.last[site] or at == lines.first[site]:
        return int(lines.first[site] + 1 if above else lines.last[site] - 1)
    return at


@inline
def _ticks(lines: Lines, seam: Seam, at: int, above: bool) -> int:
    return wrapped(lines.time[at] - seam.time if above else seam.time - lines.time[at])


@kernel
def nearest_kink(chain: Chain, seam: Seam, op: int, above: bool) -> tuple[int, bool]:
    """Return the ticks to the nearest kink of an op or to the end of the search, and which."""
    lines, wanted = chain.lines, chain.legs.start[op]
    site = chain.legs.site[wanted]
    at, passed = locate(lines, site, seam.time) + (not above), 0
    for _ in range(leg_count(lines, site)):
        at = _next_leg(lines, site, at, above)
        passed += lines.leg[at] != DEFECT
        if lines.leg[at] == wanted or passed == _FARTHEST:
            return _ticks(lines, seam, at, above), lines.leg[at] == wanted
    return PERIOD, False


@kernel
def _nearest_shift(chain: Chain, seam: Seam, site: int, above: bool) -> tuple[int, int]:
    """Return the ticks to the nearest kink that shifts a site, and its op or −1."""
    lines = chain.lines
    at = locate(lines, site, seam.time) + (not above)
    for _ in range(leg_count(lines, site)):
        at = _next_leg(lines, site, at, above)
        if lines.leg[at] != DEFECT and chain.legs.shift[lines.leg[at]]:
            return _ticks(lines, seam, at, above), chain.legs.op[lines.leg[at]]
    return PERIOD, -1


@inline
def _by_line(chain: Chain, seam: Seam, site: int, above: bool) -> int:
    op = _nearest_shift(chain, seam, site, above)[1]
    return int(chain.tables.inverse[op]) if 0 <= op < chain.tables.permutations else -1


@inline
def draw_op(chain: Chain, seam: Seam, above: bool, insert: bool) -> int:
    """Return the permutation to take off the gap, or −1."""
    tables, rng = chain.tables, chain.run.rng
    u, sites = uniform(rng), seam.distance + seam.source_size
    by_line = not insert and uniform(rng) < _BY_LINE
    if not sites and by_line:
        return _by_line(chain, seam, below(rng, len(chain.z)), above)
    if not sites or u < _ANY:
        return below(rng, tables.permutations)
    closing, homing = _shortcuts(seam)
    if closing >= 0 and u < _ANY + _CLOSING:
        return closing
    if homing >= 0 and u >= 1 - _HOMING:
        return homing
    k = below(rng, sites) - seam.source_size
    site = seam.open_sites[k] if k >= 0 else tables.shift_site[seam.source_start - 1 - k]
    if by_line:
        return _by_line(chain, seam, site, above)
    movers = tables.mover_start[site + 1] - tables.mover_start[site]
    if not movers:
        return -1
    op = int(tables.mover[tables.mover_start[site] + below(rng, movers)])
    return fit_member(chain, seam.families, op, seam.gap) if uniform(rng) < _FITTED else op


@kernel
def op_probability(chain: Chain, seam: Seam, op: int, above: bool, removed_at: int) -> float:
    """Return the chance that `draw_op` gives this op: to insert, or to remove a kink so far off."""
    tables, sites = chain.tables, seam.distance + seam.source_size
    by_line = _BY_LINE if removed_at else 0.0
    touching = nearest = 0.0
    for k in range(tables.shift_start[op], tables.shift_start[op + 1]):
        site = tables.shift_site[k]
        listed = int(seam.gap[site] != 0) + int(seam.home[site] != 0) + int(not sites)
        touching += listed / (tables.mover_start[site + 1] - tables.mover_start[site])
        if listed and removed_at:
            nearest += listed * (_nearest_shift(chain, seam, site, above)[0] >= removed_at)
    if not sites:
        return (1 - by_line) / tables.permutations + by_line * nearest / len(chain.z)
    closing, homing = _shortcuts(seam)
    touching *= 1 - _FITTED + _FITTED * fitted_count(chain, seam.families, op, seam.gap)
    rest = 1 - _ANY - _CLOSING * (closing >= 0) - _HOMING * (homing >= 0)
    direct = _ANY / tables.permutations + _CLOSING * (closing == op) + _HOMING * (homing == op)
    return direct + rest * ((1 - by_line) * touching + by_line * nearest) / sites
