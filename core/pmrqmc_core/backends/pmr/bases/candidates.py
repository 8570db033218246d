"""All the bases that are worth scoring for a Hamiltonian, each once."""

from collections.abc import Iterator

import numpy as np

from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.backends.pmr.bases.couplings import couplings_of
from pmrqmc_core.backends.pmr.bases.displacing import displaced_bases
from pmrqmc_core.backends.pmr.bases.frames import SiteFrames
from pmrqmc_core.backends.pmr.bases.joining import joined_basis
from pmrqmc_core.backends.pmr.bases.turning import (
    AXES,
    aligned_axes,
    basis_along,
    local_bases,
    tilted_basis,
)
from pmrqmc_core.form.form import Form


class Candidates:
    """``pinned`` sites should keep their states, as a charge of the sector reads them."""

    def __init__(self, h: Form, pinned: set[int]) -> None:
        self._h, self._pinned, self._frames = h, pinned, SiteFrames(couplings_of(h))
        self._seen: list[Basis] = [Basis()]

    def plain(self, observables: list[Form], beta: float) -> Iterator[Basis]:
        """Yield the bases that rotate single sites."""
        frames = self._frames
        most = max((len(frame.axes) for frame in frames.of.values()), default=0)
        for choice in (*range(min(most, AXES)), AXES):
            yield from self._new(basis_along(frames, aligned_axes(frames, choice)))
        for basis in local_bases(frames, self._pinned):
            yield from self._new(basis)
        yield from self._new(tilted_basis(frames, observables, beta))

    def drastic(self) -> Iterator[Basis]:
        """Yield the bases that join sites or displace modes, which only pay if they cure a sign."""
        yield from self._new(joined_basis(self._frames, aligned_axes(self._frames, 0)))
        yield from displaced_bases(self._h)

    def _new(self, basis: Basis) -> Iterator[Basis]:
        if not any(_have_the_same_states(basis, other) for other in self._seen):
            self._seen.append(basis)
            yield basis


def _have_the_same_states(a: Basis, b: Basis) -> bool:
    """Up to their phases, and up to reversing their order."""
    if a.unitaries.keys() != b.unitaries.keys():
        return False
    pairs = {(id(u), id(b.unitaries[g])): (u, b.unitaries[g]) for g, u in a.unitaries.items()}
    overlaps = (np.abs(u.conj().T @ v) for u, v in pairs.values())
    return all(max(np.trace(x), np.trace(x[::-1])) > len(x) - 1e-12 for x in overlaps)
