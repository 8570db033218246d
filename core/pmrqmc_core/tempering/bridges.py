"""Measure the ratios of the partition functions of a ladder's rungs.

For two rungs a and b, let r = W_b/W_a be the factor on a configuration's weight. Bennett's identity
(J. Comput. Phys. 22, 245) holds for any constant c, and is most precise near c = ln(Z_b/Z_a):

    Z_b/Z_a = e^c ⟨1/(1 + e^c/r)⟩_a / ⟨1/(1 + r/e^c)⟩_b.

Each rung has `PER_RUNG` columns in a bin, after the usual ones.
"""

import math
from typing import NamedTuple

from pmrqmc_core.compiled.jit import Reals, Struct, inline
from pmrqmc_core.compiled.program import Program, Routine, jump, link
from pmrqmc_core.statistics.columns import ENERGY, FIRST_VALUE, PER_VALUE, SIGN
from pmrqmc_core.tempering.ladder import Rungs, rung_at

RUNG_ENERGY, RUNG_SIGN = 0, 1
TO_HOTTER, FROM_HOTTER = PER_VALUE, PER_VALUE + 1
"""The two averages of the identity, for a rung and the next hotter one."""
PER_RUNG = 2 * PER_VALUE
_LARGEST_EXPONENT = 700.0
"""Keeps an exponential inside the range of a float."""


class Bridges(NamedTuple):
    betas: Reals
    """From the coldest rung to the hottest."""
    centres: Reals
    """The constant c for each pair. If there are none, ln r is recorded as it is."""
    swaps: bool = True

    def survey(self, ladder: Rungs) -> Program:
        return link([(_measure, ladder, _Centres(values=self.centres))])


class _Centres(Struct):
    values: Reals


@inline
def _share(exponent: float) -> float:
    return 1 / (1 + math.exp(min(-exponent, _LARGEST_EXPONENT)))


@Routine
def _measure(ladder: Rungs, centres: _Centres) -> None:
    bins, first = ladder.cold.run.bins, ladder.cold.run.row + FIRST_VALUE
    for k in range(len(ladder.rungs) - 1):
        a, b, at = rung_at(ladder, k), rung_at(ladder, k + 1), first + PER_RUNG * k
        jump(a.weigh, a.chain, b.chain)
        jump(b.weigh, b.chain, a.chain)
        there, back = a.run.log_ratio, b.run.log_ratio
        if len(centres.values):
            there, back = _share(there - centres.values[k]), _share(back + centres.values[k])
        bins[at + TO_HOTTER] += there
        bins[at + FROM_HOTTER] += back
        bins[at + PER_RUNG + RUNG_ENERGY] += b.run.bins[ENERGY]
        bins[at + PER_RUNG + RUNG_SIGN] += b.run.bins[SIGN]
        b.run.bins[ENERGY] = b.run.bins[SIGN] = 0.0
        b.run.work += 60
