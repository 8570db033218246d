"""A rewriting in the user's names for the sites."""

from collections.abc import Sequence

from pmrqmc_core.backends.pmr.rewriting.rewriting import Rewriting
from pmrqmc_core.backends.protocol import GIVEN

_NAMED = 3
"""Up to this many are named, and more are counted."""


def describe(rewriting: Rewriting, sites: Sequence[str]) -> str:
    if rewriting.total:
        return f"summed {len(sites):,} {'site' if len(sites) == 1 else 'sites'} exactly"
    basis, baths = rewriting.basis, len(rewriting.given.environments)
    groups = sorted(basis.unitaries)
    changes = [
        ("turned", [_name(g, sites) for g in groups if len(g) == 1], "sites"),
        ("joined", [_name(g, sites) for g in groups if len(g) > 1], "groups of sites"),
        ("displaced", [sites[mode] for mode in sorted(basis.displacements)], "modes"),
        ("integrated out", [sites[mode] for mode in rewriting.modes], "modes"),
        ("integrated out", [f"baths[{k}]" for k in range(baths)], "baths"),
    ]
    said = [
        f"{verb} {', '.join(names) if len(names) <= _NAMED else f'{len(names):,} {noun}'}"
        for verb, names, noun in changes
        if names
    ]
    return "; ".join(said) or GIVEN


def new_names(rewriting: Rewriting, sites: Sequence[str]) -> tuple[str, ...]:
    """Name each sampled site, with a prime if its states have changed."""
    changed = {*rewriting.basis.groups, *rewriting.basis.displacements}
    return tuple(_name(g, sites) + ("'" if g[0] in changed else "") for g in rewriting.groups)


def _name(group: tuple[int, ...], sites: Sequence[str]) -> str:
    return sites[group[0]] if len(group) == 1 else f"({' + '.join(sites[s] for s in group)})"
