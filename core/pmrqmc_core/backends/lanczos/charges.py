"""Conserved quantities that are sums over the sites, such as particle numbers and parities."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.protocol import UnableError
from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.form.form import Form
from pmrqmc_core.form.sectors.sector import Sector
from pmrqmc_core.form.shifts.hermite import Lattice
from pmrqmc_core.form.shifts.reach import Reach
from pmrqmc_core.form.states import evaluate

_LARGEST_DENOMINATOR, _ROUNDING = 1000, 1e-12
"""A sector's charge must be a whole multiple of one unit, this closely, to label subspaces."""
_MODULI = (0, 2, 3)
"""Charges are sought among the integers, and modulo these. Any that is missed only costs time."""


class Charge(NamedTuple):
    """Σ table[site, level] over the sites, modulo ``modulus`` unless that is 0."""

    table: Longs
    modulus: int = 0
    target: int | None = None
    """Its value in the sector, if it is fixed there."""
    slack: int = 0
    """How far an operator of a correlation can take it from there."""


def fixed_charges(
    dims: tuple[int, ...], sector: Sector | None, movers: Sequence[Form]
) -> tuple[list[int], dict[int, Charge]]:
    """Return the levels of each site, and the sector's whole sums over sites, by their position.

    An uncut mode gets all levels that it can have in the sector, or after one of the ``movers``.
    """
    charges = {}
    pairs = zip(sector.charges, sector.targets, strict=True) if sector else ()
    for k, (form, target) in enumerate(pairs):
        if (table := _by_site(form)) is not None and (found := _in_whole_units(table, target)):
            charges[k] = found._replace(slack=_largest_step(found.table, movers))
    uncut, levels = [site for site, dim in enumerate(dims) if not dim], list(dims)
    for site in uncut:
        bounds = [_most_quanta(charge, site, uncut) for charge in charges.values()]
        if math.isinf(most := min(bounds, default=math.inf)):
            raise UnableError(
                'method="lanczos" needs a finite space, and a boson mode has no last level. Pass '
                "cutoff=, or fix the number of bosons with sector=."
            )
        levels[site] = int(most) + 1
    for k, charge in charges.items():
        whole = np.pad(charge.table, [(0, 0), (0, max(levels))])
        for site in uncut:
            whole[site] = whole[site, 1] * np.arange(whole.shape[1]).clip(max=levels[site] - 1)
        charges[k] = charge._replace(table=whole[:, : max(levels)])
    return levels, charges


def _by_site(form: Form) -> Reals | None:
    """Return what each level adds. An uncut mode has two, as the charge must be linear in it."""
    table = np.zeros((len(form.dims), max((2, *form.dims))))
    for term in form.diagonal:
        if len(term.sites) != 1 or (term.ladders and not term.counts_bosons):
            return None
        levels = np.arange(form.dims[site := term.sites[0]] or 2)
        table[site, levels] += evaluate([term], {site: levels}, len(levels))[0].real
        table[site, len(levels) :] = table[site, 0]
    return table


def _in_whole_units(table: Reals, target: float) -> Charge | None:
    target, table = target - table[:, 0].sum(), table - table[:, :1]
    if not table.any():
        return None
    unit = np.abs(table).max()
    for size in np.unique(np.abs(table)):
        unit /= Fraction(size / unit).limit_denominator(_LARGEST_DENOMINATOR).denominator
        if np.abs(table).max() > _LARGEST_DENOMINATOR**2 * unit:
            return None
    whole = np.rint(table / unit)
    if np.abs(whole * unit - table).max() > _ROUNDING * np.abs(table).max():
        return None
    return Charge(whole.astype(np.int64), 0, round(target / unit))


def _largest_step(table: Longs, movers: Sequence[Form]) -> int:
    spans = np.ptp(table, axis=1)
    steps = (
        sum(spans[site] * (1 if form.dims[site] else abs(shift)) for site, shift in part.shifts)
        for form in movers
        for part in form.permutations
    )
    return int(max(steps, default=0))


def _most_quanta(charge: Charge, site: int, uncut: list[int]) -> float:
    assert charge.target is not None
    sign = np.sign(charge.table[site, 1])
    table = sign * charge.table
    if not sign or table[uncut].min() < 0:
        return math.inf
    return float((sign * charge.target + charge.slack - table.min(axis=1).sum()) // table[site, 1])


def conserved_charges(h: Form, levels: Sequence[int]) -> Iterator[Charge]:
    """Yield the weights w for which no term of H changes Σ w[site]·level."""
    span = Lattice({})
    for change in sorted(set(Reach(h).generators())):
        span.add(dict(change))
    changes = list(span.rows.values())
    for modulus in _MODULI:
        columns = Lattice(dict.fromkeys(range(len(changes)), modulus))
        for site in range(len(levels)):
            column = {k: change[site] for k, change in enumerate(changes) if site in change}
            weights = np.zeros(len(levels), np.int64)
            for key, weight in columns.add(column | {-1 - site: 1}).items():
                weights[-1 - key] = weight % modulus if modulus else weight
            if weights.any():
                yield Charge(np.outer(weights, np.arange(max(levels))), modulus)
