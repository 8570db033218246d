"""The measurements of a chain of auxiliary fields.

Wick's theorem divides by the weight, so near a zero of that an estimator has infinite variance (Shi
and Zhang, arXiv:1511.04084). Here each sample is taken at a point of the sweep, while that point is
idle. By Mecke's formula it then has the weight 1/(idle rate + rate at which a vertex would enter),
which vanishes just as fast as the estimator grows.
"""

import math
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.determinant.lattice.chain import NEVER, PASS_OVERHEAD, FieldChain
from pmrqmc_core.backends.determinant.lattice.estimators import energies, squared_deviations
from pmrqmc_core.backends.determinant.lattice.products import green_matrices
from pmrqmc_core.backends.determinant.lattice.vertices import Fields, Numbers
from pmrqmc_core.backends.determinant.projection import ANGLES, better_potentials, projected
from pmrqmc_core.backends.determinant.samples import Displaced, Samples
from pmrqmc_core.compiled.jit import Reals

_LEAST_WORK = 400_000
"""Small models take several passes as one sweep, or Python's overhead would dominate."""
_OVERHEAD = 400_000
"""Nanoseconds that a sweep spends in Python."""
_ROUNDING = 1e-6
"""Two estimators of one mean that agree so well are the same one. The rounding in their difference
has no zero mean, and a fit would magnify it into a bias."""
_HEAT_SHARE = 3
"""The square of the energy costs more than all the rest, so one in so many samples has it."""


class Wanted(NamedTuple):
    """What a sweep has to measure."""

    taus: Reals
    """The times of displaced Green matrices, if there are any."""
    work: int
    """What the caller will spend on each sample."""
    centre: float
    heat: bool
    tuning: bool


class Reading(NamedTuple):
    """The measurements of one sweep. The sums are over the samples, with their weights."""

    samples: Samples
    norm: float
    """Σ |weight|, the denominator of the average sign."""
    energy: complex
    energy_squared: complex
    """Of H − centre. The square is 0 unless it was asked for."""
    order: int
    """The number of vertices."""
    variates: Reals
    """Control variates: numbers whose mean is 0, and that may share the noise of others."""


class Walker(FieldChain):
    def sweep(self, wanted: Wanted) -> Reading:
        engine, beta, timed = self._engine, self._beta, len(wanted.taus) > 0
        angles = ANGLES ** len(self.tuning["potentials"])
        each = (6 if angles == 1 else 6 + 25 * angles) * engine.product_work()
        each += angles * (wanted.work + 2 * engine.decoupling.work)
        cost = engine.cost(beta)
        spacing = NEVER if timed else math.ceil(min(2 * each / cost, 1) * engine.points(beta))
        passes = math.ceil(_LEAST_WORK / (cost + PASS_OVERHEAD) / (2 if timed else 1))
        taken = [self._sampling_pass(spacing) for _ in range(passes)]
        self._flip_line()
        if timed:
            samples, orders = self._displaced(wanted.taus)
        else:
            greens, seen, bosons = (np.concatenate([x[k] for x in taken]) for k in range(3))
            samples = Samples(seen[:, 0] * (spacing / passes), self._in_site_basis(greens), bosons)
            orders = seen[:, 1].real
        rate = self._vertices.idle_rate.sum() + engine.decoupling.insertion_rate(samples.greens)
        samples = samples._replace(weights=samples.weights / (beta * rate))
        self.work += each * len(orders) * (1 + len(wanted.taus)) + _OVERHEAD
        return self._read(samples, orders, sum(x[3] for x in taken) / passes, wanted)

    def _sampling_pass(self, spacing: int) -> tuple[Numbers, Numbers, Reals, complex]:
        done, activity = self._pass(spacing)
        return done.greens, done.seen, np.zeros((len(done.seen), 0)), activity

    def _displacements(self, origin: float, lags: Reals) -> Reals:
        """Return X at each of these times after the origin. All times are in units of β."""
        return np.zeros((len(lags), 0))

    def _displaced(self, taus: Reals) -> tuple[Samples, Reals]:
        """Return one sample at a random point, whose time becomes the origin, and its order."""
        fields, beta, random = self._fields, self._beta, self._random
        vertices = np.flatnonzero(self._is_vertex(fields))
        points = len(vertices) + random.poisson(beta * self._vertices.idle_rate.sum())
        drawn = vertices[random.integers(max(points, 1)) :][:1]  # Empty for an idle point.
        origin = fields.times[drawn[0]] if len(drawn) else random.random()
        times = (fields.times - origin) % 1
        order = np.setdiff1d(np.argsort(times, kind="stable"), drawn, assume_unique=True)
        rest = Fields(times[order], fields.kinds[order], fields.values[order])
        lags = np.append(0, taus / beta)
        edges = np.union1d(self._safe_edges(rest, beta), lags)
        left = self._stack(rest, edges, beta)
        right = self._stack(rest.reversed(), 1 - edges[::-1], beta)
        at = np.searchsorted(edges, lags)
        found = green_matrices(left.entry(at), right.entry(-1 - at))
        forward, backward, later = map(self._in_site_basis, found)
        phase, bosons = complex(self.configuration["phase"]), self._displacements(origin, lags)
        if len(drawn) and not self._positive:
            moments, value = self._engine.decoupling.moments(later[:1]), fields.values[drawn[0]]
            first, second = (x[0, fields.kinds[drawn[0]]] for x in moments)
            ratio = 1 + np.sinh(value) * first + (np.cosh(value) - 1) * second
            phase *= abs(ratio) / ratio

        def displaced(k: int) -> Displaced:
            own = slice(k + 1, k + 2)
            return forward[own], backward[own], later[own], bosons[own]

        samples = Samples(np.array([points * phase]), later[:1], bosons[:1], displaced)
        return samples, np.array([len(vertices) - len(drawn)], np.float64)

    def _in_site_basis(self, greens: Numbers) -> Numbers:
        flavours = self._engine.flavours
        vectors = flavours.bands[1][: greens.shape[1]]
        greens = vectors @ greens @ vectors.conj().swapaxes(1, 2)
        return np.concatenate([greens, greens.conj()], axis=1) if flavours.twins else greens

    def _read(self, samples: Samples, orders: Reals, activity: complex, wanted: Wanted) -> Reading:
        decoupling, count = self._engine.decoupling, len(orders)
        in_sector = len(potentials := self.tuning["potentials"]) > 0
        norm = np.abs(samples.weights).sum()
        if in_sector and count:
            if wanted.tuning:
                self._retune(samples)
            offsets = self._random.random((count, len(potentials)))
            samples = projected(samples, decoupling.flavours, potentials, wanted.taus, offsets)
            orders = np.repeat(orders, len(samples.weights) // count)
            norm = np.abs(samples.weights.reshape(count, -1).sum(axis=1).real).sum()
        weights, greens, squared = samples.weights, samples.greens, 0j
        vertices, rest = energies(decoupling, greens)
        if wanted.heat:
            some = slice(self._random.integers(_HEAT_SHARE), None, _HEAT_SHARE)
            arguments = greens[some], orders[some], self._beta, wanted.centre
            squared = _HEAT_SHARE * np.dot(
                weights[some], squared_deviations(decoupling, *arguments)
            )
        pairs = [(np.dot(weights, orders) / self._beta, np.dot(weights, vertices))]
        if not (in_sector or len(wanted.taus)):
            pairs += [(activity / self._beta, np.dot(weights, vertices))]
            pairs += [(weights.sum(), 1.0)] * self._positive
        variates = [(a - b).real * (abs(a - b) > _ROUNDING * abs(b)) for a, b in pairs]
        energy = np.dot(weights, rest - vertices - wanted.centre)
        order = np.count_nonzero(self._is_vertex(self._fields))
        return Reading(samples, float(norm), energy, squared, int(order), np.array(variates))

    def _retune(self, samples: Samples) -> None:
        sweeps = self.tuning["sweeps"] = np.array(self.tuning.get("sweeps", 0) + 1)
        gain = min(0.5, 8 / float(sweeps))
        step = better_potentials(samples, self._engine.flavours, self._beta, gain)
        self.tuning["potentials"] = self.tuning["potentials"] + step
        self._vertices = self._engine.vertices(self._beta, self.tuning["potentials"])
        self.adopt(self.configuration)
