"""From sums on labelled sites to the core's terms on the sites 0, 1, …"""

import cmath
import itertools
import numbers
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pmrqmc_adapters import factors
from pmrqmc_adapters.algebra import Key
from pmrqmc_adapters.sites import FERMION, Dims, check_same_sizes, describe
from pmrqmc_adapters.sums import Sum
from pmrqmc_core.form.terms import BOSON, Band, Product, Terms
from pmrqmc_core.limits import MAX_OCCUPATION

_MAX_FERMION_MODES = 1_000_000
_OVERFLOW = "an operator's coefficient has overflowed to infinity or NaN"


class Space(NamedTuple):
    """The dimension and a readable name of each of the core's sites."""

    dims: tuple[int, ...]
    labels: tuple[str, ...]


def common_dims(sums: Iterable[Sum], cutoff: int | None) -> Dims:
    """Return the union of the spaces, in site order, with every fermion mode up to the highest."""
    _check_cutoff(cutoff)
    dims: Dims = {}
    for part in sums:
        more = part.dims()
        check_same_sizes(dims, more)
        dims |= more
    modes = 1 + max((mode for kind, mode in dims if kind == FERMION), default=-1)
    if modes > _MAX_FERMION_MODES:
        raise ValueError(
            f"fermion modes run from 0 to the highest named, {modes - 1:,}, which is past the "
            f"limit of {_MAX_FERMION_MODES:,}. Number the modes consecutively."
        )
    dims |= {(FERMION, mode): 2 for mode in range(modes)}
    return {site: dims[site] or int(cutoff or BOSON) for site in sorted(dims)}


def _check_cutoff(cutoff: object) -> None:
    if cutoff is None:
        return
    if isinstance(cutoff, bool) or not isinstance(cutoff, numbers.Integral):
        raise TypeError(f"cutoff must be a whole number of levels or None, not {cutoff!r}")
    if not 1 <= int(cutoff) <= MAX_OCCUPATION:
        raise ValueError(
            f"cutoff must be between 1 and {MAX_OCCUPATION:,} levels, not {cutoff}. "
            "Use None for no truncation."
        )


def lower(sums: Sequence[Sum], cutoff: int | None) -> tuple[list[Terms], Space]:
    """Return the sums on their common space, less the sites that have only one state."""
    dims = {site: dim for site, dim in common_dims(sums, cutoff).items() if dim != 1}
    space = Space(tuple(dims.values()), tuple(map(describe, dims)))
    index = {site: k for k, site in enumerate(dims)}

    def product(key: Key, value: complex) -> Product:
        placed: list[tuple[int, tuple[Band, ...]]] = []
        for site, written in reversed(key):
            scale: complex = 1
            factor: factors.Factor | None = written
            if isinstance(written, str) and cutoff is not None:
                scale, factor = factors.truncated(written, int(cutoff))
            value *= scale
            if isinstance(factor, str):
                placed.append((index[site], factors.normal_ordered(factor)))
            elif factor is not None:
                placed.append((index[site], factor.bands))
        if not cmath.isfinite(value):
            raise ValueError(_OVERFLOW)
        return Product(complex(value), tuple(reversed(placed)))

    def products(part: Sum) -> Sequence[Product]:
        items, couplings, count = part.split()
        others = [p for p in itertools.starmap(product, items) if p.coefficient]
        if not count:
            return others
        coupled = couplings.lowered(count, index, others)
        if not np.isfinite(coupled.values).all():
            raise ValueError(_OVERFLOW)
        return coupled if len(coupled.values) else others

    modes = sum(kind == FERMION for kind, _ in dims)
    return [Terms(space.dims, products(part), modes) for part in sums], space
