"""Many passes in one compiled call, each repeated with shorter windows if it loses precision."""

from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.determinant.lattice.products import Carried, first_carried, safe_windows
from pmrqmc_core.backends.determinant.lattice.sweep import sweep
from pmrqmc_core.backends.determinant.lattice.updates import ORDER, PHASE, TOTALS
from pmrqmc_core.backends.determinant.lattice.vertices import Fields, Numbers, Vertices
from pmrqmc_core.compiled.jit import Complexes, Longs, Reals, entry
from pmrqmc_core.compiled.rng import Generator

_REPEATED, _ATTEMPTS = 1e-4, 4
"""A pass whose carried Green matrix is further off is repeated, with the same random numbers."""
_DARING = 3
"""How much longer a window may be where its precision is checked."""


class Passes(NamedTuple):
    """Each list and array has an entry for each pass."""

    greens: list[Numbers]
    seen: list[Complexes]
    """As in `Swept`."""
    times: list[Reals]
    kinds: list[Longs]
    values: list[Numbers]
    """The configuration after it."""
    totals: Complexes
    errors: Reals
    """Of its first attempt and of its last."""

    def last(self) -> Fields:
        return Fields(self.times[-1], self.kinds[-1], self.values[-1])


@entry
def passes(
    vertices: Vertices,
    start: tuple[Fields, complex, Carried],
    wanted: Numbers,
    beta: float,
    counts: tuple[int, int, int],
    rng: Generator,
) -> tuple[Passes, Carried]:
    """``counts`` has the passes, their windows, and the spacing of their samples.

    ``start`` has a configuration, its phase, and what the last pass left, which may be empty.
    """
    (fields, phase, carried), (count, windows, spacing) = start, counts
    greens, seen = [carried[0].u][:0], [np.zeros((0, 3), np.complex128)][:0]
    times, kinds, values = [fields.times][:0], [fields.kinds][:0], [fields.values][:0]
    totals, errors = np.zeros((count, TOTALS), np.complex128), np.zeros((count, 2))
    for k in range(count):
        words, attempt = (rng.a, rng.b, rng.c, rng.d), 0
        # Crowded vertices could leave no digit to check, so they skip the attempts that would fail.
        while (_DARING * windows << attempt) < safe_windows(vertices, fields, 1):
            errors[k, 0], attempt = np.inf, attempt + 1
        while True:
            if len(carried[0].u) != (windows << attempt) + 1:
                carried = first_carried(vertices, fields, beta, windows << attempt)
            rng.a, rng.b, rng.c, rng.d = words
            totals[k] = 0
            totals[k, PHASE] = phase
            for kind in fields.kinds:
                totals[k, ORDER] += kind < len(vertices.rate)
            own = Fields(fields.times, fields.kinds, fields.values.copy())
            done = sweep(vertices, own, wanted, beta, spacing, carried, totals[k], rng)
            carried = carried[1], carried[0], carried[2]
            errors[k, 0], errors[k, 1] = errors[k, 0] if attempt else done.error, done.error
            attempt += 1
            if done.error < _REPEATED or attempt >= _ATTEMPTS:
                break
        fields, phase = done.fields, 1 + 0j if vertices.positive else totals[k, PHASE]
        greens.append(done.greens)
        seen.append(done.seen)
        times.append(fields.times)
        kinds.append(fields.kinds)
        values.append(fields.values)
    return Passes(greens, seen, times, kinds, values, totals, errors), carried
