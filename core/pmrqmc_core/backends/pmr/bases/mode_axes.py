"""The basis in which the operators that drive harmonic modes or baths are diagonal."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.backends.pmr.bases.couplings import Tensor, couplings_of
from pmrqmc_core.backends.pmr.bases.frames import Frame, operators_on
from pmrqmc_core.backends.pmr.bases.turning import is_diagonal
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.form import Form


def driving_basis(h: Form, others: Sequence[Form]) -> Basis:
    """Turn each site whose drives commute. ``others`` are the couplings to environments."""
    parts = [
        part._replace(terms=terms)
        for part in h.permutations
        if (terms := tuple(t for t in part.terms if sum(r + k for _, r, k in t.ladders) == 1))
    ]
    shifting = any(h.dims[site] for part in parts for site, _ in part.shifts)
    if not shifting and not any(form.permutations for form in others):
        return Basis()
    sides: defaultdict[int, dict[bytes, Reals]] = defaultdict(dict)
    for form in (Form(h.dims, 0j, (), tuple(parts)), *others):
        for place, tensor in couplings_of(form).tensors.items():
            if len(place.sites) == 1:
                rows = operators_on(tensor / tensor.flat[np.abs(tensor).argmax()], 0)
                sides[place.sites[0]][rows.round(12).tobytes()] = rows
    made: dict[frozenset[bytes], Tensor | None] = {}
    unitaries: dict[tuple[int, ...], Tensor] = {}
    for site, own in sides.items():
        if (key := frozenset(own)) not in made:
            frame = Frame(np.concatenate(list(own.values())), np.zeros(h.dims[site] ** 2))
            turns = frame.commutes and not is_diagonal(frame.mixture)
            made[key] = frame.eigenbasis(frame.mixture) if turns else None
        if (unitary := made[key]) is not None:
            unitaries[site,] = unitary
    return Basis(unitaries)
