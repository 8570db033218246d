"""Replace a large bath of free fermions by a few levels that act on the rest in the same way.

A bath enters only through its hybridisation Δ(iν) = V†(iν − h)⁻¹V. Projecting h on the span of the
vectors (iν − h)⁻¹V keeps Δ to the square of that span's accuracy. The span's dimension grows only
as the logarithm of β times the bandwidth, so a sweep's cost does not depend on the bath's size.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from pmrqmc_core.backends.determinant.flavours import Matrices
from pmrqmc_core.backends.determinant.model import Charges, Model
from pmrqmc_core.backends.determinant.polynomials import Polynomial
from pmrqmc_core.backends.protocol import UnableError
from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.problem.baths.leads import Lead

ACCURACY = 1e-6
"""Of a value, relative to its operator's size, once a lead has become a few levels."""
_SPAN = 1e-4
"""The accuracy of the span. A tenth of it would take about three more levels."""
_HIGHEST = 8.0
"""A lead's Δ is kept up to this multiple of the system's energies. More needs higher levels."""
_SMALL_BATH, _LARGEST_BATH = 16, 8192
"""A bath with fewer levels for each mode that it touches is left alone. So is one of more levels
than the second, unless they are not joined to each other."""


class Spectators(NamedTuple):
    """Z is that of the smaller model, times that of the baths over that of their replacements."""

    levels: Reals = np.zeros(0)
    signs: Reals = np.zeros(0)

    def log_partition(self, beta: float) -> float:
        return float(self.signs @ np.logaddexp(0, -beta * self.levels))

    def energy(self, beta: float) -> float:
        return float(self.signs @ (self.levels * special.expit(-beta * self.levels)))

    def variance(self, beta: float) -> float:
        filled = special.expit(-beta * np.abs(self.levels))
        return float(self.signs @ (self.levels**2 * filled * (1 - filled)))


def with_leads(model: Model, leads: Sequence[tuple[Polynomial, Lead]]) -> Model:
    """Append their levels. The steady state is the thermal one of H − μN."""
    potential, rows = leads[0][1].potential, []
    if len(model.charges.targets) or (potential and model.pairing.nnz):
        raise UnableError(
            "a fermionic bath exchanges particles, so it takes no sector. With mu ≠ 0 it also "
            "needs an H that conserves their number, or else there is no thermal state."
        )
    for k, (coupling, lead) in enumerate(leads):
        if any(len(word) != 1 or word[0] < 0 or word[0] % 2 for word in coupling):
            raise UnableError(
                f"the operator in baths[{k}] must be an annihilator, or a sum of them, such as "
                "qutip.fdestroy(2, 0). A fermionic bath couples as Q†f + f†Q."
            )
        amplitudes = [coupling.get((2 * a,), 0j) for a in range(model.modes)]
        rows.append(sparse.csr_array(np.outer(np.sqrt(lead.strengths), amplitudes)))
    across, levels = sparse.vstack(rows), np.concatenate([lead.levels for _, lead in leads])
    own = model.hopping - potential * sparse.eye_array(model.modes)
    hopping = sparse.block_array([[own, across.conj().T], [across, sparse.diags_array(levels)]])
    return _renumbered(model, hopping.tocsr(), np.arange(model.modes))


def with_small_baths(
    model: Model, named: set[int], beta: float, given: int
) -> tuple[Model, Longs, Spectators]:
    """Return a smaller model, its mode for each old one that it keeps, and what it leaves out.

    A bath has the modes that are not ``named`` and have only hops. Leads follow the ``given`` ones.
    """
    kept = np.isin(np.arange(model.modes), [*named, *model.pairs.flat, *model.pairing.nonzero()[0]])
    if model.phonons:
        kept[model.phonons.entries[1:]] = True
    if np.count_nonzero(~kept) <= _SMALL_BATH and given == model.modes:
        return model, np.arange(model.modes), Spectators()
    index, components, h = np.full(model.modes, -1), model.components(), model.hopping
    blocks, levels, signs, count = [], [], [], 0
    system = abs(h[:given][:, :given]).sum(axis=1).max() + np.abs(model.couplings).sum()
    for label in np.unique(components):
        check_deadline("replacing the baths by a few levels")
        own, bath = (np.flatnonzero((components == label) & x) for x in (kept, ~kept))
        touched, lead = len(np.unique(h[bath][:, own].nonzero()[1])), np.any(bath >= given)
        if found := (lead or len(bath) > _SMALL_BATH * touched) and _eigenstates(h, own, bath):
            energies, across = found
            highest = _HIGHEST * (system + float(np.linalg.norm(across)))
            highest = highest if lead else max(highest, *np.abs(energies))
            new, across = _few_levels(energies, across, beta, highest)
            block = sparse.block_array([[h[own][:, own], across.conj().T], [across, np.diag(new)]])
            levels += [*energies, *new]
            signs += [1] * len(energies) + [-1] * len(new)
        else:
            own = np.union1d(own, bath)
            block = h[own][:, own]
        index[own], count = count + np.arange(len(own)), count + block.shape[0]
        blocks.append(block)
    smaller = _renumbered(model, sparse.csr_array(sparse.block_diag(blocks), dtype=complex), index)
    return smaller, index, Spectators(np.array(levels, float), np.array(signs, float))


def _eigenstates(h: Any, own: Longs, bath: Longs) -> tuple[Reals, Matrices] | None:
    """Return the levels of a bath, and their hops from the modes that are kept."""
    inner, across = h[bath][:, bath], h[bath][:, own].toarray()
    across = across if across.imag.any() else across.real
    if inner.count_nonzero() == np.count_nonzero(inner.diagonal()):
        return inner.diagonal().real, across
    if len(bath) > _LARGEST_BATH:
        return None
    energies, states = np.linalg.eigh(
        (inner if inner.imag.count_nonzero() else inner.real).toarray()
    )
    return energies, states.conj().T @ across


def _few_levels(
    energies: Reals, across: Matrices, beta: float, highest: float
) -> tuple[Reals, Matrices]:
    if not across.any():
        return energies[:0], across[:0]
    octaves = math.log2(max(highest * beta / np.pi, _HIGHEST))
    frequencies = np.pi / beta * 2 ** np.linspace(0, octaves, math.ceil(2 * octaves) + 1)
    resolvent = 1 / (energies[:, np.newaxis] - 1j * frequencies)
    factors = np.hstack([resolvent.real, resolvent.imag])
    vectors = np.hstack([factors * column[:, np.newaxis] for column in across.T if column.any()])
    sizes = np.linalg.norm(vectors, axis=0)
    basis, weights, _ = np.linalg.svd(vectors[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
    basis = basis[:, weights > _SPAN]
    levels, states = np.linalg.eigh(basis.conj().T * energies @ basis)
    return levels, (basis @ states).conj().T @ across


def _renumbered(model: Model, hopping: Any, index: Longs) -> Model:
    old, phonons = model.pairing.tocoo(), model.phonons
    pairing = sparse.csr_array((old.data, (index[old.row], index[old.col])), hopping.shape)
    if phonons:
        phonons = phonons._replace(
            entries=np.vstack([phonons.entries[0], index[phonons.entries[1:]]])
        )
    none = Charges(np.zeros((0, hopping.shape[0])), np.zeros(0))
    return replace(
        model,
        hopping=hopping,
        pairing=pairing,
        pairs=index[model.pairs],
        charges=none,
        phonons=phonons,
    )
