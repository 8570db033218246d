"""Each interaction as a sum over an auxiliary field s = ±1, with no time step.

For two orbitals, A = n₁ + σn₂ − (1 + σ)/2 has the values 0 and ±1, and

    V (nₐ − ½)(nᵦ − ½) = constant − (γ/2) Σₛ e^(λsA),    with γ (cosh λ − 1) = −σV/2.

Expanding e^(−βH) in these *vertices* leaves free fermions (Rombouts, Heyde and Jachowicz, Phys.
Rev. Lett. 82, 4155). The choice of σ and of the orbitals is the *channel*:

| Channel   | Orbitals      | λ         | Taken for |
|-----------|---------------|-----------|-----------|
| density   | a and b       | real      | any V |
| hop       | (a ± b)/√2    | real      | a repulsion within a flavour: A = cₐ†cᵦ + h.c. |
| imaginary | a and b       | imaginary | strongly bound twins, where the real field would stick |
"""

import numpy as np

from pmrqmc_core.backends.determinant import wick
from pmrqmc_core.backends.determinant.flavours import Flavours
from pmrqmc_core.backends.determinant.polynomials import Polynomial
from pmrqmc_core.backends.determinant.samples import NO_BOSONS
from pmrqmc_core.backends.determinant.wick import Greens
from pmrqmc_core.compiled.jit import Complexes, Longs, Reals

_REAL_RATE, _IMAGINARY_RATE = 1 / 4, 1 / 3
"""γ over |V|. A smaller one needs fewer vertices, but each then changes the weight more violently.
For an imaginary λ it must be over 1/4, where s would no longer matter."""
_STICKY, _STRONG, _SMALL = 1.2, 1.8, 32
"""|V| over half the bandwidth, from which a real field may stick, and from which twins take the
imaginary one. That keeps the symmetry which rotates the order parameter, at thrice the cost. That
hardly shows in matrices of up to _SMALL rows, which take it as soon as a real field may stick."""
_FEW = 3
"""So few interactions, as an impurity has, may stick whatever their size."""


class Decoupling:
    """Its arrays have an entry for each interaction."""

    def __init__(self, flavours: Flavours, pairs: Longs, couplings: Reals) -> None:
        model, self.flavours, self.pairs, self.couplings = (
            flavours.model,
            flavours,
            pairs,
            couplings,
        )
        if flavours.twins:  # The first orbital is the one whose determinant is computed.
            self.pairs = np.where(
                flavours.flavour[self.pairs[:, :1]], self.pairs[:, ::-1], self.pairs
            )
        first, second = model.components()[self.pairs.T]
        self.hops = (couplings > 0) & (first == second) & (not flavours.nambu)
        half_width = abs(model.shaken()).sum(axis=1)[self.pairs].max(axis=1, initial=0)
        strong = _STICKY if flavours.size <= _SMALL else _STRONG
        imaginary = flavours.twins and bool(np.any(np.abs(couplings) > strong * half_width))
        sticky = (np.abs(couplings) > _STICKY * half_width) | (len(couplings) <= _FEW)
        self.sticky = np.flatnonzero(sticky & (not imaginary and len(model.pairs) > 0))
        self.sigma = np.sign(couplings) * (1 if imaginary else -1)
        self.rate: Reals = np.abs(couplings) * (_IMAGINARY_RATE if imaginary else _REAL_RATE)
        self.curvature: Reals = -self.sigma * couplings / (2 * self.rate)
        """cosh λ − 1."""
        self.strength = np.arccosh(1 + self.curvature + (0j if imaginary else 0))
        self.constant = flavours.constant + float(np.sum(self.rate - self.sigma * couplings / 4))
        self._words = flavours.words(
            [x for k in range(len(couplings)) for x in self._powers(k)], True
        )
        self.work = self._words.work

    def moments(self, greens: Greens) -> tuple[Complexes, Complexes]:
        """Return ⟨A⟩ and ⟨A²⟩, by sample and interaction."""
        found = wick.means(self._words, greens, NO_BOSONS)
        return found[:, ::2], found[:, 1::2]

    def mean_vertices(self, greens: Greens) -> Complexes:
        """Return ⟨Σ (γ/2) Σₛ e^(λsA)⟩, by sample."""
        return np.asarray((1 + self.curvature * self.moments(greens)[1]) @ self.rate)

    def insertion_rate(self, greens: Greens) -> Reals:
        """Return Σ (γ/2) Σₛ |⟨e^(λsA)⟩|: the weight of one more vertex now, per unit of time."""
        first, second = self.moments(greens)
        even, odd = 1 + self.curvature * second, np.sinh(self.strength) * first
        return np.asarray((np.abs(even + odd) + np.abs(even - odd)) @ self.rate / 2)

    def _powers(self, k: int) -> tuple[Polynomial, Polynomial]:
        (a, b), sigma = (2 * self.pairs[k]).tolist(), self.sigma[k]
        one, two, centre = (a + 1, a), (b + 1, b), (1 + sigma) / 2
        square: Polynomial = {(): centre, one: -sigma, two: -sigma, one + two: 2 * sigma}
        if self.hops[k]:
            return {(a + 1, b): 1, (b + 1, a): 1}, square
        return {(): -centre, one: 1, two: sigma}, square
