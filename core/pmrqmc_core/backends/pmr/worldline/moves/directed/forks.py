"""Which off-diagonal operators (kinks) the head of a directed worm can turn into which others.

A head and a kink side by side have a total shift. A *fork* lists all ways to split that total
into a permutation of H and a head, or into a permutation alone; each way is an *exit*. So a hop
with a boson's head can become a hop that emits the boson, and a ring exchange with a head on one
of its sites can become a hop with a head on another.
"""

from collections import defaultdict
from typing import NamedTuple

from pmrqmc_core.form.form import Form, Shifts
from pmrqmc_core.form.states import connected_sites

_MOST_PERMUTATIONS = 100_000
"""More would give forks to larger models, at about 50 µs of set-up for each permutation."""


class Exit(NamedTuple):
    op: int
    head: tuple[int, int] | None
    """The site and shift of the head, or None if the worm ends here."""


def find_forks(form: Form, made: list[int], wide: list[int]) -> list[list[Exit]]:
    """Return the forks that lead from the kinks that heads make to any others.

    ``made`` are the hops and singles, and ``wide`` the other permutations that may be reached.
    A total on fewer than two sites is left out, as there the head cancels the kink.
    """
    special = {*wide, *(op for op in made if not _steps_once(form, op))}
    if not made or not special or len(made) + len(wide) > _MOST_PERMUTATIONS:
        return []
    exits = _exits_by_total(form, sorted(made + wide))
    forks = [
        own
        for own in exits.values()
        if len({op for op, _ in own}) > 1 and any(op in special for op, _ in own)
    ]
    groups = [made, *([op for op, _ in own] for own in forks)]
    reached = next(set(x) for x in connected_sites(groups, len(form.permutations)) if made[0] in x)
    return [own for own in forks if own[0].op in reached]


def _steps_once(form: Form, op: int) -> bool:
    shifts = form.permutations[op].shifts
    return all(abs(shift) in (1, form.dims[site] - 1) for site, shift in shifts)


def _exits_by_total(form: Form, ops: list[int]) -> dict[Shifts, list[Exit]]:
    """Return all exits of each total that has a head on a shifted site of its kink, or none."""
    index = {form.permutations[op].shifts: op for op in ops}
    slots = defaultdict(set)
    for shifts in index:
        for site, shift in shifts:
            slots[site].add(shift)
    exits = defaultdict(list)
    for shifts, op in index.items():
        exits[shifts].append(Exit(op, None))
        for k, (site, own) in enumerate(shifts):
            for shift in sorted(slots[site]):
                both = (own + shift) % form.dims[site] if form.dims[site] else own + shift
                total = shifts[:k] + (((site, both),) if both else ()) + shifts[k + 1 :]
                exits[total].append(Exit(op, (site, shift)))
    for total, found in exits.items():
        for k, (site, shift) in enumerate(total):
            rest = index.get(total[:k] + total[k + 1 :])
            if rest is not None and shift in slots[site]:
                found.append(Exit(rest, (site, shift)))
    return {total: found for total, found in exits.items() if len(total) > 1}
