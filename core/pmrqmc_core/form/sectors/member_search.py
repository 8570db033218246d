"""Search for a basis state in which some diagonal operators have given values."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.form.form import Form

_FIRST_ROUND = 200
"""Moves in the first round, besides 4 a site. More slow easy searches; fewer need more rounds."""
_SWEEPS = 40
"""Moves per site allowed to any search. Fewer miss large sectors; more delay a refusal."""
_COLDEST = 0.04
"""The last temperature, in a charge's smallest steps. It suits 10⁸ sites; colder takes longer."""


class Annealer:
    """One-site Metropolis moves on the cost Σₖ |Qₖ(z) − targetₖ| / (the largest step of Qₖ)."""

    def __init__(
        self, charges: Sequence[Form], targets: Sequence[float], tolerances: Sequence[float]
    ) -> None:
        self._dims = charges[0].dims
        self._targets, self._tolerances = targets, tolerances
        self._owners: list[int] = []
        # For each factor: its term, and its flat table or else the power of its ladder.
        self._factors: list[tuple[int, list[complex] | int]] = []
        self._readers: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        self._units: list[float] = []
        self._finest = 1.0
        for k, charge in enumerate(charges):
            steps = self._add(k, charge)
            per_site: defaultdict[int, float] = defaultdict(float)
            for term, step in zip(charge.diagonal, steps, strict=True):
                for site in term.sites:
                    per_site[site] += step
            self._units.append(max(per_site.values(), default=1.0))
            self._finest = min(self._finest, min(steps, default=1.0) / self._units[k])
        self._sites = sorted(self._readers)

    def _add(self, k: int, charge: Form) -> list[float]:
        """File the factors of a charge, and return the size of the steps of its terms."""
        flat: dict[int, tuple[list[complex], float]] = {}
        steps = []
        for term in charge.diagonal:
            for sites, table in term.blocks:
                if id(table) not in flat:
                    gaps = np.diff(np.unique(np.abs(table - table.real.min()).round(14)))
                    step = gaps[gaps > 1e-9 * gaps.max()].min() if gaps.size else 0
                    flat[id(table)] = table.ravel().tolist(), float(step or np.abs(table).max())
                for axis, site in enumerate(sites):
                    stride = math.prod(table.shape[axis + 1 :])
                    self._readers[site].append((len(self._factors), stride))
                self._factors.append((len(self._owners), flat[id(table)][0]))
            for site, power, _ in term.ladders:
                self._readers[site].append((len(self._factors), 1))
                self._factors.append((len(self._owners), power))
            self._owners.append(k)
            plain = len(term.blocks) == 1
            steps.append(flat[id(term.blocks[0].table)][1] if plain else term.bound())
        return steps

    def search(self, z: NDArray[np.int64], rng: np.random.Generator, work: int) -> bool:
        """Move ``z`` into the sector, or return False after some sweeps and ``work`` updates."""
        readers = max(sum(map(len, self._readers.values())), 1)
        moves = len(self._sites) * (_SWEEPS + work // readers) + 1
        state: list[int] = z.tolist()
        coldest = _COLDEST * self._finest
        ladder = np.geomspace(1, coldest, 2 - int(math.log(coldest)))
        length, temperatures = _FIRST_ROUND + 4 * len(self._sites), [coldest]
        while True:
            for temperature in temperatures:
                self._start(state)
                if not self._misses:
                    z[:] = state
                    return True
                if moves <= 0 or not self._sites:
                    return False
                self._run(state, rng, length, temperature)
                moves -= length
            length, temperatures = length * 3 // 2, [*ladder.tolist(), coldest]

    def _start(self, state: list[int]) -> None:
        """Work out all values afresh, so that rounding errors do not pile up."""
        self._at = [0] * len(self._factors)
        for site in self._sites:
            for factor, stride in self._readers[site]:
                self._at[factor] += stride * state[site]
        # A term is the product of its nonzero factors, unless it has zero factors.
        self._products, self._zeros = [1 + 0j] * len(self._owners), [0] * len(self._owners)
        for (term, table), at in zip(self._factors, self._at, strict=True):
            value = math.perm(at, table) if isinstance(table, int) else table[at]
            self._products[term] *= value or 1
            self._zeros[term] += not value
        self._excess = [-target for target in self._targets]
        for k, product, zeros in zip(self._owners, self._products, self._zeros, strict=True):
            self._excess[k] += 0 if zeros else product.real
        pairs = zip(self._excess, self._tolerances, strict=True)
        self._misses = sum(abs(excess) > tolerance for excess, tolerance in pairs)

    def _run(
        self, state: list[int], rng: np.random.Generator, length: int, temperature: float
    ) -> None:
        sweeps = np.tile(self._sites, (-(-length // len(self._sites)), 1))
        sites = rng.permuted(sweeps, axis=1).ravel().tolist()
        allowances = rng.exponential(temperature, len(sites)).tolist()
        uniforms = rng.random(len(sites)).tolist()
        for site, u, allowance in zip(sites, uniforms, allowances, strict=True):
            old, dim = state[site], self._dims[site]
            if dim:
                new = (old + 1 + int(u * (dim - 1))) % dim
            else:
                # A crowded mode takes longer strides, so that thousands of bosons take few moves.
                stride = 1 + int(4 * u % 1 * old / 4) * (4 * u % 2 < 1)
                new = old + (stride if u < 0.5 else -stride)
            if new < 0:
                continue
            if self._change(site, new - old) > allowance:
                self._change(site, old - new)
                continue
            state[site] = new
            if not self._misses:
                return

    def _change(self, site: int, step: int) -> float:
        """Change the level of a site, and return the rise in cost."""
        rise = 0.0
        for factor, stride in self._readers[site]:
            term, table = self._factors[factor]
            at = self._at[factor]
            to = self._at[factor] = at + step * stride
            old: complex = math.perm(at, table) if isinstance(table, int) else table[at]
            new: complex = math.perm(to, table) if isinstance(table, int) else table[to]
            before = 0 if self._zeros[term] else self._products[term].real
            self._products[term] *= (new or 1) / (old or 1)
            self._zeros[term] += (not new) - (not old)
            k = self._owners[term]
            was = abs(self._excess[k])
            self._excess[k] += (0 if self._zeros[term] else self._products[term].real) - before
            now = abs(self._excess[k])
            self._misses += (now > self._tolerances[k]) - (was > self._tolerances[k])
            rise += (now - was) / self._units[k]
        return rise
