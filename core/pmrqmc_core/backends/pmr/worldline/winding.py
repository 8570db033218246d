"""Starts that wind around the lattice, for models in which only the seam worm makes cycles.

A cycle around a long ring can be too rare for a run to make, and still matter. It is far easier to
undo than to make, so a chain that starts with one shows how long a visit lasts and what it is
worth; `worldline/lingering.py` judges that.

A *support* is the set of sites that a permutation shifts. A *cover* is a set of supports that holds
each site an even number of times. Covers form a vector space over GF(2), so a random one lies in
each class of windings with the same chance.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.sampling.state import Arrays, State
from pmrqmc_core.backends.pmr.sampling.tables import Tables, amplitude, ragged, shifted
from pmrqmc_core.compiled.jit import Ints, entry, inline
from pmrqmc_core.form.form import Form
from pmrqmc_core.form.shifts.binary import BinarySpan

from .model import Model, lock
from .state.kinks import PERIOD, apply_op

_FEWEST_SITES = 16
"""The seam soon goes around a smaller model, so a wound start would only slow its warm-up."""
_MOST_SUPPORTS = 8192
"""Bounds the search for covers, which would otherwise delay the first sweep."""
_TRIES, _PASSES = 4, 8
"""Covers drawn, and passes over each, before a chain starts plain after all."""


class Covers(NamedTuple):
    members: list[list[int]]
    """For each support, its permutations."""
    basis: list[int]
    """Bit masks over the supports."""


def wound(model: Model, tables: Tables, state: State) -> State:
    """Return a state without kinks with a closed walk on a random cover, if one can be found."""
    with lock:
        covers = model.table("covers", lambda: find_covers(model.plan.hamiltonian))
    rng = np.random.default_rng(state.generator.view(np.uint64)).spawn(1)[0]
    for _ in range(_TRIES if covers.basis else 0):
        walk = _walk_on(tables, _draw_cover(covers, rng), state.configuration["z"])
        if walk:
            return state._replace(configuration=walk, room=state.room + 2 * len(walk["ops"]))
    return state


def find_covers(form: Form) -> Covers:
    """The supports are sorted, so that a walk in their order seldom leaves a site open for long."""
    groups: defaultdict[tuple[int, ...], list[int]] = defaultdict(list)
    for op, part in enumerate(form.permutations):
        groups[tuple(site for site, _ in part.shifts)].append(op)
    if len(form.dims) < _FEWEST_SITES or len(groups) > _MOST_SUPPORTS:
        return Covers([], [])
    supports = sorted(groups)
    masks = [sum(1 << site for site in support) for support in supports]
    return Covers([groups[support] for support in supports], BinarySpan(masks).relations)


def _draw_cover(covers: Covers, rng: np.random.Generator) -> list[list[int]]:
    """Return the members of each support of a random cover that is not empty."""
    cover = 0
    while not cover:
        for k in np.flatnonzero(rng.integers(2, size=len(covers.basis))):
            cover ^= covers.basis[k]
    return [members for k, members in enumerate(covers.members) if cover >> k & 1]


def _walk_on(tables: Tables, cover: list[list[int]], z: Ints) -> Arrays | None:
    """Return a configuration with one kink on each support, evenly spaced in time."""
    start, members = ragged(cover)
    # The directed worm reads one shift beyond any state that a boson takes.
    margin = np.abs(tables.shift[tables.dims[tables.shift_site] == 0]).max(initial=0)
    ceiling = (tables.levels - margin * (tables.dims == 0)).astype(np.int32)
    ops = np.zeros(len(cover), np.int32)
    if _place(tables, start, members, z, z.copy(), ceiling, np.zeros_like(ops), ops) < len(ops):
        return None
    times = np.arange(1, len(ops) + 1, dtype=np.int64) * (PERIOD // (len(ops) + 1))
    return {"z": z, "ops": ops, "times": times}


@inline
def _fits(tables: Tables, op: int, home: Ints, z: Ints, ceiling: Ints) -> bool:
    """Whether an op can act on ``z``, and takes home each of its sites that is away."""
    for k in range(tables.shift_start[op], tables.shift_start[op + 1]):
        site = tables.shift_site[k]
        state = shifted(z[site], tables.shift[k], tables.dims[site])
        if not 0 <= state < ceiling[site] or (z[site] != home[site] and state != home[site]):
            return False
    return bool(tables.inverse[op] >= 0 and amplitude(tables, op, z) != 0)


@entry
def _place(
    tables: Tables,
    start: Ints,
    members: Ints,
    home: Ints,
    z: Ints,
    ceiling: Ints,
    placed: Ints,
    ops: Ints,
) -> int:
    """Fill ``ops`` and return how many there are.

    A site leaves home and returns by turns, so the walk is closed if every support got its kink.
    """
    count = 0
    for _ in range(_PASSES):
        for support in range(len(placed)):
            for k in range(start[support], start[support + 1]):
                if not placed[support] and _fits(tables, members[k], home, z, ceiling):
                    apply_op(tables, members[k], z)
                    placed[support], ops[count] = 1, members[k]
                    count += 1
    return count
