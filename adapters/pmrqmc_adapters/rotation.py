"""A change of basis by one unitary per site."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmrqmc_adapters.algebra import map_factors, merged
from pmrqmc_adapters.factors import Factor, Matrix, Scaled, from_array
from pmrqmc_adapters.from_qutip import constant_operator, is_qutip
from pmrqmc_adapters.sites import Dims, Site, describe, is_mode, site_of
from pmrqmc_adapters.sums import Sum

_NOISE = 1e-14
_UNITARITY = 1e-10


def rotated(terms: Sum, unitaries: Any, inverse: bool) -> Sum:
    """Return U A U†, or U† A U if ``inverse``."""
    dims = terms.dims()
    given = _by_site(unitaries, dims)
    # Sites that share a Qobj share its array, and so its rotated factors.
    arrays: dict[int, NDArray[np.complex128]] = {}
    for site, qobj in given.items():
        name = f"the unitary for {describe(site)}"
        if id(qobj) not in arrays:
            array = _unitary(qobj, name)
            arrays[id(qobj)] = array.conj().T if inverse else array
        size = len(arrays[id(qobj)])
        if size != dims.get(site, size):
            raise ValueError(
                f"incompatible dims: {name} has dimension {size}, but the site has {dims[site]}"
            )

    @cache
    def rotate(which: int, factor: Matrix) -> Scaled:
        u, a = arrays[which], factor.array()
        return from_array(u @ a @ u.conj().T, abs(u) @ abs(a) @ abs(u).T)

    def change(site: Site, factor: Factor) -> tuple[complex, Factor | None]:
        return rotate(id(given[site]), factor) if site in given else (1, factor)

    return Sum(merged(map_factors(terms.items(), change)), dims)


def _by_site(unitaries: Any, dims: Dims) -> dict[Site, Any]:
    if is_qutip(unitaries):
        return {site: unitaries for site in dims if not is_mode(site)}
    if isinstance(unitaries, Mapping):
        return {site_of(label): qobj for label, qobj in unitaries.items()}
    if isinstance(unitaries, Sequence):
        return {site_of(k): qobj for k, qobj in enumerate(unitaries)}
    raise TypeError(
        "unitaries must be a dict from site to Qobj, a list of Qobjs for sites 0, 1, …, or one "
        f"Qobj for every site, not {type(unitaries).__name__}"
    )


def _unitary(qobj: Any, name: str) -> NDArray[np.complex128]:
    if not is_qutip(qobj):
        raise TypeError(f"{name} must be a qutip.Qobj, not {type(qobj).__name__}")
    qobj, dims = constant_operator(qobj, name)
    if len(dims) > 1:
        raise ValueError(f"{name} has dims {list(dims)}, but must act on one site")
    array: NDArray[np.complex128] = qobj.full()
    defect = np.abs(array @ array.conj().T - np.eye(len(array))).max()
    if not defect <= _UNITARITY:
        raise ValueError(f"{name} is not unitary: U U† differs from 1 by {defect:.1g}")
    # The zeros of a matrix exponential come out as rounding error, which would add permutations.
    for part in (array.real, array.imag):
        part[np.abs(part) < _NOISE] = 0
    return array
