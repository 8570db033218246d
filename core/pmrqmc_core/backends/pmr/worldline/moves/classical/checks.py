"""D₀ as an Ising model of *reflections*, each of which takes z to d − 1 − z along one whole line.

Every term is a sum of parts that are odd under the reflections of some sites, and even under the
others. A *check* gathers the parts that are odd on the same sites. A *patch* is as many nearby
sites as a word has bits for.
"""

import itertools
from collections import defaultdict

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.sampling.tables import Functions, build_functions, ragged
from pmrqmc_core.compiled.jit import Complexes, Ints, Longs, Struct
from pmrqmc_core.form.census import census_of, is_flat
from pmrqmc_core.form.form import RESIDUE, Block, Form, Term, tabulate

_PATCH_SITES = 62
"""One bit for each, in a word that is never negative. Smaller patches move defects less far."""
_MOST_PARTS = 64
"""Of one term, or else its sites are never reflected. More would slow every sweep."""
_MOST_PER_SITE = 64
"""The most parts per site. Denser models freeze every site, so their tables would be wasted."""

_Parts = list[tuple[tuple[int, ...], Complexes]]
"""Tables, each with the axes on which it is odd."""


class Checks(Struct):
    energy: Functions
    """One function for each check."""
    site_start: Ints
    site: Ints
    """The sites of each patch."""
    check_start: Ints
    check: Ints
    mask: Longs
    """For each patch, the checks that it can change, with a bit for each of their sites in it."""
    reflected: Ints
    """What each permutation becomes if its site is reflected."""


def find_checks(plan: Plan) -> Checks | None:
    """Return None unless some check has three or more sites, and reflections keep each kink.

    So a kink must touch one site, or flip two-level sites with one modulus on all states.
    """
    form, census = plan.hamiltonian, census_of(plan.hamiltonian)
    if all(len(term.sites) < 3 for term in census.kinds) or plan.problem.memory:
        return None
    wide, known = [part for part in form.permutations if len(part.sites) > 1], dict[object, bool]()
    if not all(is_flat(x, known) and all(form.dims[s] == 2 for s in x.sites) for x in wide):
        return None
    kinds = [_parts(term) for term in census.kinds]
    if sum(len(kinds[kind] or ()) for kind in census.kind) > _MOST_PER_SITE * len(form.dims):
        return None
    parts = [(term, kinds[kind]) for term, kind in zip(form.diagonal, census.kind, strict=True)]
    pinned = {site for term, own in parts if own is None for site in term.sites}
    pinned |= _asymmetric_sites(form).union(plan.sector.sites if plan.sector else ())
    checks: defaultdict[tuple[int, ...], list[Term]] = defaultdict(list)
    for term, own in parts:
        sites = term.blocks[0].sites
        for axes, table in own or ():
            if odd := tuple(sites[axis] for axis in axes if sites[axis] not in pinned):
                checks[odd].append(Term((Block(sites, table),)))
    return _build(form, checks) if max(map(len, checks), default=0) > 2 else None


def _parts(term: Term) -> _Parts | None:
    if len(term.blocks) > 1 or term.ladders:
        return None
    whole = term.blocks[0].table
    parts: _Parts = [((), whole)]
    for axis in range(whole.ndim):
        halves = (
            ((*axes, axis) if sign < 0 else axes, (table + sign * np.flip(table, axis)) / 2)
            for (axes, table), sign in itertools.product(parts, (1, -1))
        )
        parts = [each for each in halves if np.abs(each[1]).max() > RESIDUE * np.abs(whole).max()]
        if len(parts) > _MOST_PARTS:
            return None
    return parts


def _asymmetric_sites(form: Form) -> set[int]:
    """Return the sites whose reflection would change the modulus of some kink."""
    found = set()
    for part in (x for x in form.permutations if len(x.sites) == 1):
        site, image = part.sites[0], form.index.get(form.inverse(part.shifts))
        if image is None or not form.dims[site]:
            found.add(site)
            continue
        one, other = (
            tabulate(p.terms, [site], form.dims) for p in (part, form.permutations[image])
        )
        if (np.abs(np.abs(one) - np.abs(other[::-1])) > RESIDUE * np.abs(one)).any():
            found.add(site)
    return found


def _patches(checks: list[tuple[int, ...]], touching: dict[int, list[int]]) -> list[list[int]]:
    """Grow a patch around each site that none holds yet. They overlap, so defects can cross."""
    patches, covered = [], set[int]()
    for seed in sorted(touching):
        if seed in covered:
            continue
        patch = [seed]
        for site in patch:
            near = {other for check in touching[site] for other in checks[check]}
            patch += sorted(near.difference(patch))[: _PATCH_SITES - len(patch)]
        covered.update(patch)
        patches.append(sorted(patch))
    return patches


def _build(form: Form, checks: dict[tuple[int, ...], list[Term]]) -> Checks:
    touching: defaultdict[int, list[int]] = defaultdict(list)
    for check, sites in enumerate(checks):
        for site in sites:
            touching[site].append(check)
    patches, masks = _patches(list(checks), touching), []
    for patch in patches:
        own: defaultdict[int, int] = defaultdict(int)
        for bit, site in enumerate(patch):
            for check in touching[site]:
                own[check] |= 1 << bit
        masks.append(own)
    site_start, patch_site = ragged(patches)
    check_start, patch_check = ragged(list(own) for own in masks)
    return Checks(
        energy=build_functions(list(checks.values()), len(form.dims), 0),
        site_start=site_start,
        site=patch_site,
        check_start=check_start,
        check=patch_check,
        mask=np.array([mask for own in masks for mask in own.values()]),
        reflected=np.array([form.index.get(form.inverse(p.shifts), -1) for p in form.permutations]),
    )
