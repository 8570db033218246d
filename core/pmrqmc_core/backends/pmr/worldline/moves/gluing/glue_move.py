"""Draw which sites of two copies are glued, by heat bath, and measure the ratios of the Z(m).

Any sites of the region may be glued, as in the method of D'Emidio (arXiv:1904.05918). So one sweep
measures all of them, and the cost grows only as a power of their number.
"""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import ragged
from pmrqmc_core.compiled.jit import Ints, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.compiled.rng import below, uniform
from pmrqmc_core.form.terms import string_sites
from pmrqmc_core.statistics.columns import FIRST_VALUE, PER_VALUE

from ...assembly import Assembly, When
from ...component import Coverage, Move
from ...state.chain import Chain, warmup_gain
from ...state.glue import weigh_glue
from ...state.kinks import apply_op, copy_state, kinks_phase
from .weights import Matches, fit_weights, no_matches

VISITS, LOOSE, GLUED = range(PER_VALUE)
"""The columns of value m: how often m sites are glued, and how many matched sites are then loose
and glued. One more value has the first of these times the sign, for each end."""


class Gluer(Struct):
    region: Ints
    crossing_start: Ints
    crossing: Ints
    """See `Replicas`."""
    signed: bool
    seen: Matches


class Gluing(Move):
    name = "gluing"
    on_lines = False
    updates_diagonal = follows_glue = True

    def choose_amount(self, covered: Coverage) -> float:
        return float(self.plan.problem.replicas is not None)

    def install(self, assembly: Assembly) -> None:
        replicas = self.plan.problem.replicas
        assert replicas
        start, crossing = self.model.table(
            "crossings", lambda: ragged(map(string_sites, replicas.crossings))
        )
        own = Gluer(
            region=np.array(replicas.region),
            crossing_start=start,
            crossing=crossing,
            signed=replicas.signed,
            seen=assembly.tuning(self.name, Matches, lambda: no_matches(len(replicas.region))),
        )
        assembly.add(When.START, _set_weights, own)
        assembly.add(When.ON_KINKS, _draw_glue, own)
        assembly.add(When.MEASURE, _measure, own)


@Routine
def _set_weights(chain: Chain, own: Gluer) -> None:
    fit_weights(chain.glue, own.seen, chain.pace.sweeps, own.signed, chain.run.tuning)


@kernel
def _sort_sites(chain: Chain, own: Gluer) -> None:
    """Count the forced and the matched sites, and weigh each k. The tops stay in ``chain.z``."""
    glue, kinks, twin = chain.glue, chain.kinks, len(chain.z) // 2
    copy_state(kinks, chain.z)
    for k in range(kinks.count):
        apply_op(chain.tables, kinks.op[k], chain.z)
    glue.forced = glue.matched = 0
    for k in range(len(own.region)):
        site = own.region[k]
        glue.forced += kinks.z[site] != chain.z[site]
        glue.matched += kinks.z[site] == kinks.z[site + twin]
    weigh_glue(glue, glue.forced, glue.matched)
    chain.run.work += 4 * kinks.count + 40 * len(own.region)


@Routine
def _draw_glue(chain: Chain, own: Gluer) -> None:
    """Draw k by its share, and then which k of the matched sites are glued."""
    glue, z, twin, rng = chain.glue, chain.kinks.z, len(chain.z) // 2, chain.run.rng
    _sort_sites(chain, own)
    wanted, pick = 0, uniform(rng) - glue.chance[0]
    while pick > 0 and wanted < glue.matched:
        wanted += 1
        pick -= glue.chance[wanted]
    glue.count, left = glue.forced + wanted, glue.matched
    for k in range(len(own.region)):
        site = own.region[k]
        glued = z[site] != chain.z[site]
        if z[site] == z[site + twin]:
            glued = below(rng, left) < wanted
            left, wanted = left - 1, wanted - glued
        glue.following[site] = site + twin * glued
        glue.following[site + twin] = site + twin * (not glued)


@inline
def _sign(chain: Chain, own: Gluer) -> float:
    """Return the walks' sign, with that of reordering the states at the glued ends."""
    z, twin, parity = chain.kinks.z, len(chain.z) // 2, 0
    for k in range(len(own.region)):
        if z[own.region[k]] != chain.z[own.region[k]]:
            for at in range(own.crossing_start[k], own.crossing_start[k + 1]):
                parity ^= z[own.crossing[at]] ^ z[own.crossing[at] + twin]
    chain.run.work += 20 * chain.kinks.count
    return (1 - 2 * parity) * kinks_phase(chain.tables, chain.kinks, chain.z).real


@inline
def _learn(chain: Chain, own: Gluer) -> None:
    glue, seen, gain = chain.glue, own.seen, warmup_gain(chain)
    for m in range(len(seen.visits)):
        k = m - glue.forced
        chance = glue.chance[k] if 0 <= k <= glue.matched else 0.0
        seen.visits[m] += gain * (chance - seen.visits[m])
        seen.loose[m] += gain * (chance * (glue.matched - k) - seen.loose[m])
        seen.glued[m] += gain * (chance * k - seen.glued[m])
    fit_weights(glue, seen, chain.pace.sweeps, own.signed, True)


@Routine
def _measure(chain: Chain, own: Gluer) -> None:
    """Record every k with its share, in place of the one that was drawn."""
    glue, run, sites = chain.glue, chain.run, len(own.region)
    _sort_sites(chain, own)
    if run.tuning:
        _learn(chain, own)
    if run.columns == FIRST_VALUE:  # a hotter rung
        return
    for k in range(glue.matched + 1):
        column = run.row + FIRST_VALUE + PER_VALUE * (glue.forced + k)
        run.bins[column + VISITS] += glue.chance[k]
        run.bins[column + LOOSE] += glue.chance[k] * (glue.matched - k)
        run.bins[column + GLUED] += glue.chance[k] * k
    none, whole = glue.forced == 0, glue.forced + glue.matched == sites
    sign = _sign(chain, own) if own.signed and (none or whole) else 1.0
    column = run.row + FIRST_VALUE + PER_VALUE * (sites + 1)
    run.bins[column] += sign * none * glue.chance[0]
    run.bins[column + 1] += sign * whole * glue.chance[glue.matched]
