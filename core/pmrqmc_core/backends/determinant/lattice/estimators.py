"""The energy and its square, from Green matrices and the number of vertices."""

import numpy as np

from pmrqmc_core.backends.determinant.decoupling import Decoupling
from pmrqmc_core.backends.determinant.wick import Greens
from pmrqmc_core.compiled.jit import Complexes, Reals


def energies(decoupling: Decoupling, greens: Greens) -> tuple[Complexes, Complexes]:
    """Return, by sample, the mean of the vertices and that of all the rest of H.

    H is the second minus the first.
    """
    flavours = decoupling.flavours
    h = flavours.h.swapaxes(1, 2)
    kinetic = np.einsum("fii->", h) - greens.reshape(len(greens), h.size) @ h.ravel()
    return decoupling.mean_vertices(greens), decoupling.constant + flavours.share * kinetic


def squared_deviations(
    decoupling: Decoupling,
    greens: Greens,
    vertices: Complexes,
    rest: Complexes,
    counted: Reals,
    centre: float,
) -> Complexes:
    """Return (H − centre)² by sample, from its `energies`.

    H commutes with the propagator, so one factor H may stand at any time. Its vertices are then
    ``counted``, as order/β. Its quadratic part K adds d⟨H⟩/dη under e^(ηK), with dG = −(1 − G) h G.
    ⟨H⟩ is quadratic in G, so a central difference gives that exactly.
    """
    h = decoupling.flavours.h
    unit, turned = np.abs(h).max() or 1.0, h @ greens
    change = (greens @ turned - turned) / unit
    above, below = (np.subtract(*energies(decoupling, greens + x)[::-1]) for x in (change, -change))
    product = (rest - vertices - centre) * (rest - counted - centre)
    return np.asarray(product + unit * (above - below) / 2)
