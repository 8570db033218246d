"""The sites and modes that a user's region names."""

from collections.abc import Iterable, Sequence
from typing import Any

from pmrqmc_adapters.operator import Operator, as_operator, is_operator
from pmrqmc_adapters.sites import Dims, describe, site_of


def read_region(
    entries: Iterable[Any], model: Sequence[Operator]
) -> tuple[dict[str, int], list[Operator]]:
    """Return each site's name and dimension in site order, and the entries that are operators.

    A label must be a site of the ``model`` or of one of those operators.
    """
    given = dict(enumerate(entries))
    operators = {k: as_operator(x, f"region[{k}]") for k, x in given.items() if is_operator(x)}
    known: Dims = {}
    for operator in (*model, *operators.values()):
        known |= operator._factored.plain.dims()
    sites = set()
    for k, entry in given.items():
        if k in operators:
            own = {site for key, _ in operators[k]._sum.items() for site, _ in key}
            if not own:
                raise ValueError(
                    f"region[{k}] is a multiple of the identity, so it stands for no site. Give an "
                    "operator that acts on the site, or the site's label."
                )
        elif not (own := {site_of(entry)}) <= known.keys():
            raise ValueError(
                f"region[{k}] is {entry!r}, and H has no site with that label. A fermion or boson "
                'mode is given by an operator on it, such as FermionOperator("0").'
            )
        sites |= own
    if not sites:
        raise ValueError("region is empty. Give site labels, or operators that act on the region.")
    return {describe(site): known[site] for site in sorted(sites)}, list(operators.values())
