"""Find the dual Ising models that H holds (Wegner, J. Math. Phys. 12, 2259).

Take permutations that flip two-level sites with one modulus on all states, and give each a *dual
spin* that flips with its kinks. D₀ is a sum of strings of Pauli Z. If each string changes its sign
under at most two of the permutations, it is a bond between their dual spins, or a field on one.
With all other kinks held fixed, that is an Ising model in a transverse field. The stars of a toric
code make one such *lattice*, and its single flips two more.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmrqmc_core.form.census import is_flat, term_bounds, terms_key
from pmrqmc_core.form.form import RESIDUE, Form, Permutation, tabulate
from pmrqmc_core.form.shifts.binary import BinarySpan

_WIDE = 3
"""Some permutation must flip so many sites. The other moves serve narrower ones."""
_MOST_SITES, _MOST_LATTICES, _MOST_TERMS = 8, 6, 100_000
"""Of a term of D₀ that is split into strings; each lattice takes a pass over all kinks; of H."""
Sites = tuple[int, ...]


class Lattice(NamedTuple):
    ops: list[int]
    bonds: dict[Sites, list[int]]
    """For each string that it changes, the positions in ``ops`` of its one or two dual spins."""

    def span(self, form: Form) -> BinarySpan:
        return BinarySpan(flipped_mask(form.permutations[op]) for op in self.ops)


class Duals(NamedTuple):
    lattices: list[Lattice]
    couplings: dict[Sites, float]
    """The coefficient in D₀ of each string, Π (−1)^z."""


def flipped_mask(part: Permutation) -> int:
    return sum(1 << site for site, _ in part.shifts)


def find_duals(form: Form) -> Duals | None:
    """The strongest permutations go first, each into the first lattice that has room for it."""
    parts, known, bound = form.permutations, dict[object, bool](), term_bounds()
    if len(parts) + len(form.diagonal) > _MOST_TERMS or max(len(x.shifts) for x in parts) < _WIDE:
        return None
    couplings, held = _strings(form)
    held |= {site for site, dim in enumerate(form.dims) if dim != 2}
    held |= {site for part in parts if not is_flat(part, known) for site in part.sites}
    free = [op for op, x in enumerate(parts) if held.isdisjoint(site for site, _ in x.shifts)]
    if not any(len(parts[op].shifts) >= _WIDE for op in free):
        return None
    through, lattices = defaultdict[int, set[Sites]](set), list[Lattice]()
    for string in couplings:
        for site in string:
            through[site].add(string)
    for op in sorted(free, key=lambda op: -bound(parts[op].terms[0])):
        odd = set[Sites]()
        for site, _ in parts[op].shifts:
            odd ^= through[site]
        fitting = (x for x in lattices if all(len(x.bonds.get(s, ())) < 2 for s in odd))
        if not (lattice := next(fitting, None)):
            if len(lattices) == _MOST_LATTICES:
                continue
            lattices.append(lattice := Lattice([], {}))
        for string in sorted(odd):
            lattice.bonds.setdefault(string, []).append(len(lattice.ops))
        lattice.ops.append(op)
    return Duals(lattices, couplings)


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
