"""A reduced density matrix, many of whose entries are too small to be seen often.

Entries are listed as by ``np.triu_indices``.
"""

import math
from typing import Any

import numpy as np

from pmrqmc_core.backends.protocol import Prepared
from pmrqmc_core.compiled.jit import Complexes, Longs, Reals
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.running.sampler import Sampler
from pmrqmc_core.statistics.doubts import TO_STOP
from pmrqmc_core.statistics.jackknife import Estimates, Flags, Formulas, Means, Samples, estimate
from pmrqmc_core.statistics.known import THERMODYNAMICS
from pmrqmc_core.statistics.report import Report, Request

_SCARCE_SHARE = 0.25
"""Of its peers' largest error, which an entry that is seldom hit gets at least.
Each hit counts about as much as one of theirs, so this allows for a few that were missed."""
_NEGLIGIBLE = 2.0
"""An entry needs no hits if it is bounded by so many of the largest errors."""
_MOST_NUMBERS = 1 << 24
"""In the turned matrices of all bins. Past it, bins are merged to save memory."""


class DensityMatrix(Quantity):
    """The last estimates of a report are the region's entries in the given basis.

    ``real`` says whether H has a real matrix. It need not have one in a turned basis.
    """

    def request(self, sampler: Sampler[Any], prepared: Prepared) -> Request:
        assert prepared.region
        shape, kraus = prepared.region
        kraus = kraus.reshape(len(kraus), -1, kraus.shape[-1])
        is_turned = not np.array_equal(kraus, np.eye(kraus.shape[-1])[np.newaxis])
        rows, columns = np.triu_indices(math.prod(shape))
        formulas = sampler.formulas((rows == columns) | (self.real and not is_turned))
        if not is_turned:
            self.name = lambda k: f"element [{rows[k]}, {columns[k]}]"

        def refine(report: Report) -> Report:
            report, added = _with_scarce_entries(report, shape)
            return _with_turned_entries(report, formulas, kraus, added) if is_turned else report

        return Request(sampler.known, formulas, refine=refine)


def _with_scarce_entries(report: Report, shape: tuple[int, ...]) -> tuple[Report, Reals]:
    """Widen the errors of entries that were seldom hit, and trust those that others vouch for.

    Peers change equally many sites. No entry is larger than √(ρ[a, a] ρ[b, b]). Also return what
    was added to each error, in quadrature.
    """
    found, unvisited = report.requested, report.incomplete[THERMODYNAMICS:]
    rows, columns = np.triu_indices(math.prod(shape))
    moved = np.not_equal(np.unravel_index(rows, shape), np.unravel_index(columns, shape)).sum(0)
    scarce = (found.stderr > 0) & (unvisited | (found.events < TO_STOP.events))
    peers = np.zeros(len(shape) + 1)
    np.maximum.at(peers, moved[~scarce], found.stderr[~scarce])
    added = _SCARCE_SHARE * peers[moved] * scarce
    filled = (np.abs(found.value) + 2 * np.hypot(found.stderr, added))[moved == 0]
    bound = np.sqrt(filled[rows] * filled[columns])
    slight = scarce & (moved > 0) & (peers[moved] == 0) & (bound <= _NEGLIGIBLE * peers.max())
    added = np.where(slight, bound / 2, np.minimum(added, bound))
    trusted = added > 0
    found.stderr[:] = np.hypot(found.stderr, added)
    found.events[trusted], found.independent[trusted], found.chance[trusted] = np.inf, np.inf, 1
    unvisited[trusted] = False
    return report, added


def _with_turned_entries(report: Report, sampled: Formulas, way: Complexes, added: Reals) -> Report:
    """Append the entries of Σₜ Kₜ ρ Kₜ†. The sampled ones answer for their trustworthiness."""
    size, turned = way.shape[1], dict[str, Samples]()
    rows, columns = np.triu_indices(size)

    def turn(samples: Samples, way: Samples) -> Samples:
        matrices = as_matrices(samples)
        return np.asarray(sum(k @ matrices @ k.conj().T for k in way))[..., rows, columns]

    def formula(means: Means, which: Longs) -> list[Samples]:
        if not turned:
            (samples,) = sampled.formula(means, np.arange(len(sampled.offset)))
            turned["all"] = turn(samples, way)
        return [turned["all"][:, which]]

    exact: Flags = turn(1.0 * ~sampled.exact, np.abs(way)) == 0
    offset, series = turn(sampled.offset, way), report.series.coarsened(_MOST_NUMBERS // size**2)
    found = estimate(series, Formulas(formula, offset, rows == columns, exact, np.zeros(len(rows))))
    floor = np.sqrt(turn(added**2, np.abs(way) ** 2))
    plenty, calm = np.full(len(rows), np.inf), np.ones(len(rows))
    stderr = np.hypot(np.where(found.events > 0, found.stderr, 0), floor)
    more = Estimates(found.value, stderr, plenty, plenty, calm, calm)

    def longer(flags: Flags, value: bool) -> Flags:
        return np.append(flags, np.full(len(rows), value))

    return report._replace(
        estimates=Estimates._make(map(np.append, report.estimates, more)),
        shown=longer(report.shown, True),
        incomplete=longer(report.incomplete, False),
        bounded=longer(report.bounded, False),
    )


def as_matrices(entries: Samples) -> Samples:
    """Return the Hermitian matrices whose upper entries lie along the last axis."""
    size = math.isqrt(2 * entries.shape[-1])
    rows, columns = np.triu_indices(size)
    matrices = np.zeros((*entries.shape[:-1], size, size), entries.dtype)
    matrices[..., columns, rows] = entries.conj()
    matrices[..., rows, columns] = entries
    return matrices
