"""The tables from which `directed/balances.py` finds the pairs to expect.

A *pair* is a hop or a single that reads no further site, and then its inverse, with no leg between
them on their lines. One of length u is counted with the weight e^action · (1 − u/reach)³, up to
u = reach. The reach is so short that this weight is never much above 1, whatever the other sites
do. A large one would be a rare event, which a finite run could miss.
"""

from collections import defaultdict

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import ragged
from pmrqmc_core.compiled.jit import Ints, Reals, Struct
from pmrqmc_core.form.census import terms_key
from pmrqmc_core.form.form import Form, Permutation, Term, tabulate
from pmrqmc_core.form.terms import BOSON

from .structure import Structure, reads

_STATES = 8
"""Pairs are counted on the states below this. More would serve fuller modes, and cost memory."""
_ACTION = 4.0
"""The most action that a pair can have within its reach. The weight is flattest for this value."""
_ROTATION = 2.0
"""The most that reach · |d| can be. Longer pairs are seldom free of other legs."""
SCALE, RATE, PER_STATE = range(3)


class PairWeights(Struct):
    start: Ints
    other: Ints
    table: Ints
    """For each site, its hops and singles: the other site or else its own, and a table."""
    of_op: Ints
    """The table of each op, as seen from its first site, or −1 if its pairs are not counted."""
    width: int
    values: Reals
    """At ``table + PER_STATE·(state·(width + 1) + other state)``: (|d|·reach)², and 1/reach.
    The last row and column stand for all higher states, and are 0."""


def build_pair_weights(form: Form, structure: Structure) -> PairWeights:
    width = min(max(dim or _STATES for dim in form.dims), _STATES)
    rises = _largest_rises(form, structure, width)
    known: dict[object, int] = {}
    tables = [np.zeros(0)]
    others, places = [list[int]() for _ in form.dims], [list[int]() for _ in form.dims]
    of_op = np.full(len(form.permutations), -1, np.int32)
    size = PER_STATE * (width + 1) ** 2
    for op in structure.hops + structure.singles:
        part = form.permutations[op]
        own = [rises[slot] for slot in part.shifts]
        if reads(part) or not np.isfinite(own).all():
            continue
        sites = [site for site, _ in part.shifts]
        key = (terms_key(part.terms, *sites), *(rise.tobytes() for rise in own))
        if key not in known:
            known[key] = size * (len(tables) - 1)
            table = _pair_table(form, part, own)
            tables += [table.ravel(), table.swapaxes(0, 1).ravel()]
        of_op[op] = known[key]
        for k, site in enumerate(sites):
            others[site].append(sites[-1 - k])
            places[site].append(known[key] + k * size)
    start, other = ragged(others)
    return PairWeights(
        start=start,
        other=other,
        table=ragged(places)[1],
        of_op=of_op,
        width=width,
        values=np.concatenate(tables),
    )


def _pair_table(form: Form, part: Permutation, rises: list[Reals]) -> Reals:
    width = len(rises[0])
    found = np.abs(tabulate(part.terms, part.sites, form.dims, width))
    found = np.diag(found[:width]) if found.ndim == 1 else found[:width, :width]
    strength = np.pad(found, [(0, width - length) for length in found.shape])
    rise = rises[0][:, None] + (rises[1] if len(rises) == 2 else 0)
    rate = np.maximum(rise / _ACTION, strength / _ROTATION) * (strength > 0)
    scale = (strength / np.where(rate > 0, rate, 1)) ** 2
    return np.pad(np.stack([scale, rate], axis=-1), [(0, 1), (0, 1), (0, 0)])


def _largest_rises(form: Form, structure: Structure, width: int) -> dict[tuple[int, int], Reals]:
    """Return, for each slot and state, a bound on what its shift adds to D₀."""
    rises: dict[tuple[int, int], Reals] = defaultdict(lambda: np.zeros(width))
    known: dict[object, Reals] = {}
    for term in form.diagonal:
        for site in term.sites:
            for shift in structure.weights[site]:
                key = (terms_key([term], site), shift)
                if key not in known:
                    known[key] = _largest_rise(form, term, site, shift, width)
                rises[site, shift] += known[key]
    return rises


def _largest_rise(form: Form, term: Term, site: int, shift: int, width: int) -> Reals:
    """It is infinite if the term holds another boson mode."""
    sites, dim = sorted(term.sites), form.dims[site]
    if any(ladder.site != site for ladder in term.ladders):
        return np.full(width, np.inf)
    levels = width + abs(shift)
    if len(sites) > 2:
        return np.full(width, 2 * term.bound(levels))
    values = tabulate([term], sites, form.dims, levels).real
    values = np.moveaxis(values, sites.index(site), 0).reshape(levels if dim == BOSON else dim, -1)
    rise = (np.roll(values, -shift, axis=0) - values).max(axis=1)[:width]
    return np.pad(rise, (0, width - len(rise)))
