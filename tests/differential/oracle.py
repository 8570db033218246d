"""Thermal quantities from the spectrum of a dense matrix. It shares no code with the package."""

import numpy as np
import qutip as qt
from scipy.special import exprel, logsumexp


class Thermal:
    """Traces run over the sector, and operators may leave it in between."""

    def __init__(self, H, sector=()):
        self.matrix, self.dims = H.full(), H.dims[0]
        inside = np.ones(len(self.matrix), bool)
        for charge, value in sector:
            inside &= np.isclose(charge.diag(), value)
        self.inside = inside
        self.energies, self.vectors = np.zeros(len(inside)), np.zeros_like(self.matrix)
        for block in (inside, ~inside):
            square = np.ix_(block, block)
            self.energies[block], self.vectors[square] = np.linalg.eigh(self.matrix[square])
        self.ground = self.energies[inside].min()
        self.energies -= self.ground
        self.resolution = 1e-11 * np.abs(self.energies).max()

    def log_partition(self, beta):
        return logsumexp(-beta * self.energies[self.inside]) - beta * self.ground

    def populations(self, beta):
        if np.isinf(beta):
            lowest = self.inside & (self.energies <= self.resolution)
            return lowest / lowest.sum()
        weights = np.exp(-beta * np.where(self.inside, self.energies, np.inf))
        return weights / weights.sum()

    def entropy(self, beta):
        p = self.populations(beta)
        return -p[p > 0] @ np.log(p[p > 0])

    def specific_heat(self, beta):
        p = self.populations(beta)
        return beta**2 * p @ (self.energies - p @ self.energies) ** 2

    def state(self, beta):
        return (self.vectors * self.populations(beta)) @ self.vectors.conj().T

    def reduced(self, axes, beta):
        return qt.Qobj(self.state(beta), dims=[self.dims] * 2).ptrace(axes)

    def expect(self, op, beta):
        return np.sum(self.vectors.conj() * (op.full() @ self.vectors), 0) @ (
            self.populations(beta)
        )

    def variance(self, op, beta):
        values, chances = op.diag(), np.diag(self.state(beta)).real
        return chances @ np.abs(values - chances @ values) ** 2

    def correlation(self, a, b, beta, tau):
        return self._paired(a, b, beta, lambda m, n: np.exp(-(beta - tau) * m - tau * n))

    def susceptibility(self, a, b, beta):
        def kernel(m, n):
            return beta * np.exp(-beta * np.minimum(m, n)) * exprel(-beta * np.abs(m - n))

        a, b = (x - self._constant(x) for x in (a, b))
        means = self.expect(a, beta) * self.expect(b, beta)
        return self._paired(a, b, beta, kernel) - beta * means

    def fidelity_susceptibility(self, v, beta):
        def kernel(m, n):
            """∫₀^(β/2) τ exp(−(β − τ)m − τn) dτ"""
            x = beta * (n - m) / 2
            far = np.where(np.abs(x) < 1e-3, 1, x)
            ends = (np.exp(-beta * m) - np.exp(-beta * (m + n) / 2) * (1 + far)) / far**2
            series = np.exp(-beta * m) * (1 / 2 - x / 3 + x**2 / 8)
            return beta**2 / 4 * np.where(np.abs(x) < 1e-3, series, ends)

        return self._paired(v, v, beta, kernel) - beta**2 / 8 * self.expect(v, beta) ** 2

    def lines(self, op, beta):
        """Return each Eₙ − Eₘ, and pₘ |⟨n|op|m⟩|²."""
        elements = self.vectors.conj().T @ op.full() @ self.vectors
        lines = self.energies[:, None] - self.energies
        return lines.ravel(), (np.abs(elements) ** 2 * self.populations(beta)).ravel()

    def stiffness(self, position, period, beta):
        x = position.diag().real
        steps = (x[:, None] - x + period / 2) % period - period / 2
        current, curvature = qt.Qobj(1j * steps * self.matrix), qt.Qobj(-(steps**2) * self.matrix)
        return self.expect(curvature, beta) - self.susceptibility(current, current, beta)

    def _constant(self, op):
        """Taking it off changes no susceptibility, and saves the digits that its square costs."""
        return op.tr() / len(self.matrix)

    def _paired(self, a, b, beta, kernel):
        """Return Σ aₘₙ bₙₘ kernel(Eₘ, Eₙ)/Z, with m in the sector."""
        inside, vectors = self.inside, self.vectors
        left = vectors[:, inside].conj().T @ a.full() @ vectors
        right = vectors.conj().T @ b.full() @ vectors[:, inside]
        products = left * right.T
        with np.errstate(over="ignore", invalid="ignore"):
            terms = products * kernel(self.energies[inside, None], self.energies)
        return terms[products != 0].sum() / np.exp(-beta * self.energies[inside]).sum()
