"""Which permutations of a PMR form the directed worm can change, and the weights of its head.

A *hop* is a permutation that shifts two sites, and a *single* shifts one. Heads make and cancel
those. The *head*, the worm's moving end, sits on a site in a *slot*: one of the shifts that these
permutations make there.
"""

import math
from dataclasses import dataclass

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.census import terms_key
from pmrqmc_core.form.form import Form, Permutation, tabulate
from pmrqmc_core.form.terms import BOSON, ladder_amplitudes

_CLOSE = 1e-12
"""Amplitudes this close, relatively, are equal: more lets noisier models count as regular."""
_MOST_STATES, _BOSON_STATES = 1 << 13, 8
"""The most states of a term on three or more sites that the worm changes, and the levels counted
for a boson. More take longer to tabulate, and fewer leave wide terms to slower moves."""


@dataclass(frozen=True, eq=False)
class Structure:
    hops: list[int]
    singles: list[int]
    reached: list[int]
    """The permutations whose kinks a worm can change."""
    weights: list[dict[int, Reals | None]]
    """For each site and shift, the largest amplitudes, scaled to 1; None on a boson mode."""
    regular: bool
    """H has only hops that read no third site, by one step of ladders that they all share. Then a
    head passes every kink that it does not cancel, and can undo any configuration, closed or with
    two open ends."""

    @property
    def slots(self) -> list[tuple[int, int]]:
        return [(site, shift) for site, own in enumerate(self.weights) for shift in sorted(own)]


def find_structure(form: Form) -> Structure:
    singles, hops = list[int](), list[int]()
    for op, part in enumerate(form.permutations):
        is_paired = form.inverse(part.shifts) in form.index
        if len(part.shifts) <= 2 and is_paired and _is_small(part, form):
            (singles if len(part.shifts) == 1 else hops).append(op)
    reached = sorted(hops + singles)
    weights, on_ladders = _head_weights(form, reached)
    only_hops = len(hops) == len(form.permutations) and not any(map(reads, form.permutations))
    return Structure(hops, singles, reached, weights, only_hops and on_ladders)


def reads(part: Permutation) -> list[int]:
    """Return the sites that the modulus of an amplitude depends on, and that are not shifted."""
    return sorted(set(part.sites).difference(site for site, _ in part.shifts))


def _is_small(part: Permutation, form: Form) -> bool:
    sizes = [form.dims[site] or _BOSON_STATES for site in part.sites]
    return len(sizes) <= 2 or math.prod(sizes) <= _MOST_STATES


def _head_weights(form: Form, ops: list[int]) -> tuple[list[dict[int, Reals | None]], bool]:
    """Return ``Structure.weights``, and whether all the ops take single steps of those ladders."""
    weights: list[dict[int, Reals | None]] = [{} for _ in form.dims]
    profiles: dict[object, list[tuple[Reals, bool]]] = {}
    merged: dict[tuple[int, int], Reals] = {}
    seen = []
    for op in ops:
        part = form.permutations[op]
        sites = part.sites
        key = terms_key(part.terms, *sites)
        if key not in profiles:
            profiles[key] = _profiles(part, form)
        for site, shift in part.shifts:
            profile, separable = profiles[key][sites.index(site)]
            old = weights[site].get(shift)
            if form.dims[site] == BOSON:
                weights[site][shift] = None
            elif old is None or old is profile:
                weights[site][shift] = profile
            else:
                pair = (id(old), id(profile))
                if pair not in merged:
                    merged[pair] = old if (old >= profile).all() else np.maximum(old, profile)
                weights[site][shift] = merged[pair]
            seen.append((site, shift, profile, separable and len(part.terms) == 1))
    distinct = {(form.dims[s], k, id(p), id(weights[s][k]), ok): (s, k, p) for s, k, p, ok in seen}
    return weights, all(
        dim == 2 or (ok and _is_ladder(dim, shift, profile, weights[site][shift]))
        for (dim, _, _, _, ok), (site, shift, profile) in distinct.items()
    )


def _profiles(part: Permutation, form: Form) -> list[tuple[Reals, bool]]:
    """For each site: the largest |d| at each of its states, and whether |d| factorises there."""
    table = np.abs(tabulate(part.terms, part.sites, form.dims, _BOSON_STATES))
    found = []
    for axis in range(table.ndim):
        rows = np.moveaxis(table, axis, 0).reshape(table.shape[axis], -1) / max(table.max(), 1e-300)
        profile = rows.max(axis=1)
        found.append((profile, np.allclose(rows, np.outer(profile, rows.max(axis=0)), _CLOSE, 0)))
    return found


def _is_ladder(dim: int, shift: int, profile: Reals, weight: Reals | None) -> bool:
    if weight is None:
        plain = boson_weights(shift, len(profile))
        return abs(shift) == 1 and np.allclose(profile, plain / plain.max(), _CLOSE, 0)
    wraps = {1: dim - 1, dim - 1: 0}.get(shift)
    return wraps is not None and not weight[wraps] and np.allclose(profile, weight, _CLOSE, 0)


def boson_weights(shift: int, levels: int) -> Reals:
    """The ladder amplitudes, scaled so that the second-lowest is 1."""
    amplitudes = ladder_amplitudes(max(shift, 0), max(-shift, 0), levels)
    return amplitudes / float(ladder_amplitudes(abs(shift), 0, 2)[1])
