"""Find the dual Ising models that H holds (Wegner, J. Math. Phys. 12, 2259).

Take permutations that flip two-level sites with one modulus on all states, and give each a *dual
spin* that flips with its kinks. D₀ is a sum of strings of Pauli Z. If each string changes its sign
under at most two of the permutations, it is a bond between their dual spins, or a field on one.
With all other kinks held fixed, that is an Ising model in a transverse field. The stars of a toric
code make one such *lattice*, and its single flips two more.

A *relation* is a set of permutations whose product is 1, such as a star and its four single flips.
Only a lattice that holds all of them can make that cycle of kinks, so some are laid out for that.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmrqmc_core.form.census import is_flat, term_bounds, terms_key
from pmrqmc_core.form.form import RESIDUE, Form, Permutation, tabulate
from pmrqmc_core.form.shifts.binary import BinarySpan
from pmrqmc_core.form.terms import string_sites

_WIDE = 3
"""Some permutation must flip so many sites. The other moves serve narrower ones."""
_MOST_SITES, _MOST_TERMS = 8, 100_000
"""Of a term of D₀ that is split into strings, and of H. More would take seconds."""
_MOST_LATTICES = 7
"""For single permutations, and again for relations. Each takes a pass over all kinks."""
Sites = tuple[int, ...]


class Lattice(NamedTuple):
    ops: list[int]
    bonds: dict[Sites, list[int]]
    """For each string that it changes, the positions in ``ops`` of its one or two dual spins."""


class Duals(NamedTuple):
    lattices: list[Lattice]
    couplings: dict[Sites, float]
    """The coefficient in D₀ of each string, Π (−1)^z."""
    makes_cycles: bool
    """The lattices' relations generate all those of H, and include those of its strongest terms."""


def span_of(form: Form, ops: list[int]) -> BinarySpan:
    return BinarySpan(flipped_mask(form.permutations[op]) for op in ops)


def flipped_mask(part: Permutation) -> int:
    return sum(1 << site for site, _ in part.shifts)


def find_duals(form: Form) -> Duals | None:
    """The strongest permutations are placed first, so that they share a lattice."""
    parts, known, bound = form.permutations, dict[object, bool](), term_bounds()
    if len(parts) + len(form.diagonal) > _MOST_TERMS or max(len(x.shifts) for x in parts) < _WIDE:
        return None
    couplings, held = _strings(form)
    held |= {site for site, dim in enumerate(form.dims) if dim != 2}
    held |= {site for part in parts if not is_flat(part, known) for site in part.sites}
    free = [op for op, x in enumerate(parts) if held.isdisjoint(site for site, _ in x.shifts)]
    if not any(len(parts[op].shifts) >= _WIDE for op in free):
        return None
    through, odd = defaultdict[int, set[Sites]](set), {op: set[Sites]() for op in free}
    for string in couplings:
        for site in string:
            through[site].add(string)
    for op in free:
        for site, _ in parts[op].shifts:
            odd[op] ^= through[site]
    free.sort(key=lambda op: -bound(parts[op].terms[0]))
    lattices = _packed([[op] for op in free], odd)
    strong = [op for op in free if 2 * bound(parts[op].terms[0]) > bound(parts[free[0]].terms[0])]
    narrow_first = sorted(free, key=lambda op: len(parts[op].shifts))
    wanted = _relations(form, strong) + _relations(form, narrow_first)
    lattices += _packed(_lacking(wanted, lattices), odd)
    is_whole = len(free) == len(parts) == len({op for x in lattices for op in x.ops})
    complete = is_whole and span_of(form, narrow_first).is_complete
    return Duals(lattices, couplings, complete and not _lacking(wanted, lattices))


def _relations(form: Form, ops: list[int]) -> list[list[int]]:
    return [[ops[k] for k in string_sites(mask)] for mask in span_of(form, ops).relations]


def _lacking(relations: list[list[int]], lattices: list[Lattice]) -> list[list[int]]:
    held = [set(lattice.ops) for lattice in lattices]
    return [ops for ops in relations if not any(own.issuperset(ops) for own in held)]


def _packed(groups: list[list[int]], odd: dict[int, set[Sites]]) -> list[Lattice]:
    """Put each group of permutations into the first lattice that has room for it, if any has."""
    lattices = [(Lattice([], {}), set[int]()) for _ in range(_MOST_LATTICES)]
    for group in groups:
        needed = Counter(string for op in group for string in odd[op]).items()
        for (ops, bonds), held in lattices:
            if held.isdisjoint(group) and all(len(bonds.get(s, ())) + n <= 2 for s, n in needed):
                for op in group:
                    for string in sorted(odd[op]):
                        bonds.setdefault(string, []).append(len(ops))
                    ops.append(op)
                held.update(group)
                break
    return [lattice for lattice, held in lattices if held]


def _strings(form: Form) -> tuple[dict[Sites, float], set[int]]:
    """Also return the sites of the terms that are no sums of a few strings."""
    couplings, held = defaultdict[Sites, float](float), set[int]()
    known = dict[object, list[tuple[list[int], float]]]()
    for term in form.diagonal:
        sites = sorted(term.sites)
        if len(sites) > _MOST_SITES or any(form.dims[site] != 2 for site in sites):
            held.update(sites)
            continue
        if (key := terms_key([term], *sites)) not in known:
            table = tabulate([term], sites, form.dims).real.ravel()
            own = linalg.hadamard(len(table)) @ table / len(table)
            masks = np.flatnonzero(np.abs(own) > RESIDUE * np.abs(table).max()).tolist()
            axes = range(len(sites))
            known[key] = [([k for k in axes if m >> axes[-1] - k & 1], own[m]) for m in masks if m]
        for places, coupling in known[key]:
            couplings[tuple(sites[k] for k in places)] += coupling
    return {string: x for string, x in couplings.items() if x}, held
