"""Trial states, from which e^(−βH) is sure to project the ground state.

Take twins whose hops join all sites, with an attraction on each. With n fermions in each twin, the
ground state is unique, and its amplitudes form a positive definite matrix (Lieb, Phys. Rev. Lett.
62, 1201). So it overlaps each state in which the twins fill conjugate orbitals, and such a state
keeps all weights positive. What is left is to know that the ground state has those numbers.
"""

from dataclasses import replace

import numpy as np

from pmrqmc_core.backends.determinant.model import Charges
from pmrqmc_core.backends.determinant.signs import Gauged, sides
from pmrqmc_core.compiled.jit import Reals


def trial_filling(gauged: Gauged) -> int | None:
    """Return the n of the ground state, or None if no theorem gives it and makes it unique."""
    model, twins = gauged.model, gauged.twins
    if twins is None or model.phonons or 2 * len(model.pairs) != model.modes:
        return None
    units, targets = model.charges
    if model.components().max() != 1 or np.ptp(units[:, twins], axis=2).any():
        return None
    by_twin, hops, half = (
        units[:, twins[:, 0]],
        model.hopping[twins[0]][:, twins[0]],
        len(twins.T) / 2,
    )
    if by_twin.sum(axis=1).any():
        # Without a flux the twins rotate into each other, so equal numbers lie lowest.
        is_known = np.linalg.matrix_rank(by_twin) == 2 or not hops.imag.count_nonzero()
        filling = float(np.linalg.lstsq(by_twin.sum(axis=1, keepdims=True), targets)[0][0])
    else:
        # On a bipartite graph with equal sides, the lowest state of all is half filled.
        colours, filling = sides(abs(hops)), half
        is_known = colours is not None and colours.sum() == half
    count = round(filling)
    fits = np.array_equal(count * by_twin.sum(axis=1), targets) and 0 < count < 2 * half
    return count if is_known and fits else None


def with_trial_state(gauged: Gauged) -> Gauged:
    """The trial state fixes the numbers of particles, so the sector is no longer imposed."""
    free = Charges(np.zeros((0, gauged.model.modes)), np.zeros(0))
    model = replace(gauged.model, charges=free, potentials=np.zeros(0))
    return gauged._replace(model=model, filling=trial_filling(gauged) or 0)


def middle_weights(times: Reals) -> Reals:
    """Weigh samples by their τ/β. Only those in the middle half are far from both trial states."""
    return np.asarray(2.0 * (np.abs(times - 0.5) < 0.25))
