"""Correlations in imaginary time, their integrals, and their matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Longs
from pmrqmc_core.problem.measurements import Response
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.running.sampler import Sampler
from pmrqmc_core.statistics.jackknife import Formulas, Means, Samples
from pmrqmc_core.statistics.known import Known


class KnownProduct(NamedTuple):
    """An entry of ⟨aᵢ(τ) bⱼ⟩ that needs no sampling at τ = 0, or else at τ = β."""

    entry: int
    at_beta: bool
    value: complex


@dataclass
class TwoPoint(Quantity):
    products: Sequence[KnownProduct] = ()

    def formulas(self, sampler: Sampler[Any]) -> Formulas:
        asked, known = self.measurement, sampler.known
        if isinstance(asked, Response):
            found = _response(known, asked, bool(self.real))
        else:
            found = super().formulas(sampler)
        times = len(asked.taus) or 1
        offset, exact = (
            found.offset.reshape(times, -1).copy(),
            found.exact.reshape(times, -1).copy(),
        )
        for entry, at_beta, value in self.products:
            when = np.equal(asked.taus, known.beta if at_beta else 0)
            offset[when, entry], exact[when, entry] = value, True
        return found._replace(offset=offset.ravel(), exact=exact.ravel())


def _response(known: Known, response: Response, real: bool) -> Formulas:
    """Restore the constants of a and b in a correlation, and subtract the means in an integral."""
    (a, b), (a_exact, b_exact), beta = known.offsets[:2], known.exact[:2], known.beta
    if response.kind == "correlation":
        span, offset = 1.0, a * b
        exact = known.exact[2:] & (a_exact or not b) & (b_exact or not a)
    else:
        span, offset = beta if response.kind == "susceptibility" else beta**2 / 8, 0
        exact = (known.exact[2:] & (a_exact or b_exact)) | (beta == 0)

    def formula(means: Means, which: Longs) -> list[Samples]:
        first, second = np.hsplit(known.centred(means, np.arange(2)), 2)
        measured = known.centred(means, which + 2)
        if response.kind == "correlation":
            return [measured, a * second, b * first]
        return [measured, -span * first * second]

    size, scale = response.size, span * float(known.scales[0] * known.scales[1])
    offsets = offset + known.offsets[2:]
    return Formulas(formula, offsets, np.full(size, real), exact, np.full(size, scale))
