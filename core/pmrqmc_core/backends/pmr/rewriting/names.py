"""A change of basis in the user's names for the sites."""

from collections.abc import Sequence

from pmrqmc_core.backends.pmr.bases.basis import Basis

GIVEN = "given"
_NAMED = 3
"""Up to this many are named, and more are counted: detail, against a long line."""


def describe(basis: Basis, sites: Sequence[str], modes: Sequence[int] = (), baths: int = 0) -> str:
    groups = sorted(basis.unitaries)
    changes = [
        ("turned", [_name(g, sites) for g in groups if len(g) == 1], "sites"),
        ("joined", [_name(g, sites) for g in groups if len(g) > 1], "groups of sites"),
        ("displaced", [sites[mode] for mode in sorted(basis.displacements)], "modes"),
        ("integrated out", [sites[mode] for mode in modes], "modes"),
        ("integrated out", [f"baths[{k}]" for k in range(baths)], "baths"),
    ]
    said = [
        f"{verb} {', '.join(names) if len(names) <= _NAMED else f'{len(names):,} {noun}'}"
        for verb, names, noun in changes
        if names
    ]
    return "; ".join(said) or GIVEN


def describe_sum(count: int) -> str:
    return f"summed {count:,} site{'s' * (count != 1)} exactly"


def new_names(basis: Basis, sites: Sequence[str]) -> tuple[str, ...]:
    """Name each site of the new basis, with a prime if its states have changed."""
    groups = (basis.groups.get(site, (site,)) for site in range(len(sites)))
    return tuple(
        _name(group, sites) + "'" * (site in basis.groups or site in basis.displacements)
        for site, group in enumerate(groups)
        if group[0] == site
    )


def _name(group: tuple[int, ...], sites: Sequence[str]) -> str:
    return sites[group[0]] if len(group) == 1 else f"({' + '.join(sites[s] for s in group)})"
