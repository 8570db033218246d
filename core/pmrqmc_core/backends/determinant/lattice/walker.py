"""The measurements of a chain of auxiliary fields.

Wick's theorem divides by the weight, so near a zero of that an estimator has infinite variance (Shi
and Zhang, arXiv:1511.04084). Here each sample is taken at a point of the sweep, while that point is
idle. By Mecke's formula it then has the weight 1/(idle rate + rate at which a vertex would enter),
which vanishes just as fast as the estimator grows.
"""

import math
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.determinant.lattice import updates
from pmrqmc_core.backends.determinant.lattice.chain import CALL_WORK, FieldChain
from pmrqmc_core.backends.determinant.lattice.displaced import LATER, displaced_greens
from pmrqmc_core.backends.determinant.lattice.estimators import energies, squared_deviations
from pmrqmc_core.backends.determinant.lattice.passes import Passes
from pmrqmc_core.backends.determinant.lattice.sweep import NEVER
from pmrqmc_core.backends.determinant.lattice.vertices import Fields, Numbers
from pmrqmc_core.backends.determinant.projection import ANGLES, better_potentials, projected
from pmrqmc_core.backends.determinant.samples import Displaced, Samples
from pmrqmc_core.backends.determinant.trial import middle_weights
from pmrqmc_core.compiled.jit import Complexes, Reals

_OVERHEAD = 250_000
"""Nanoseconds that a sweep spends in Python."""
_ROUNDING = 1e-6
"""Two estimators of one mean that agree so well are the same one. The rounding in their difference
has no zero mean, and a fit would magnify it into a bias."""
_SHARE, _SHARE_FOR_ENERGY = 1 / 2, 1 / 8
"""The samples' work over the pass's, and the same for only the energy, which all points measure."""


class Wanted(NamedTuple):
    """What a sweep has to measure."""

    taus: Reals
    """The times of displaced Green matrices, if there are any."""
    work: int
    """What the caller will spend on each sample."""
    least: float
    """The work of a sweep. Small models take many passes as one, or Python would dominate."""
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


class Drawn(NamedTuple):
    """The samples of some passes, in the eigenbasis of h and without the weights of Mecke."""

    phases: Complexes
    """Each times the number of points that it stands for."""
    orders: Reals
    bosons: Reals
    greens: Numbers
    """As `displaced_greens` gives them. At equal times, there is one kind and one lag."""
    totals: Complexes
    """By pass."""
    times: Reals = np.zeros(0)
    """Of samples at equal times, in units of β."""


class Walker(FieldChain):
    def sweep(self, wanted: Wanted) -> Reading:
        engine, beta, lags = self._engine, self._beta, np.append(0, wanted.taus / self._beta)
        angles, cost = ANGLES ** len(self.tuning["potentials"]), engine.cost(beta)
        each = (5 + 8 * wanted.heat) * engine.product_work() + 2 * engine.decoupling.work
        each = angles * (each + wanted.work) + (angles > 1) * 8 * ANGLES * engine.product_work()
        if len(wanted.taus):
            windows, spacing = self._windows(beta) + len(lags), NEVER
            each = len(lags) * (each + engine.window_work())
            each += 2 * engine.stack_work(beta * engine.order_rate, windows)
            cost += each
        else:
            share = _SHARE if wanted.work or angles > 1 else _SHARE_FOR_ENERGY
            spacing = math.ceil(min(each / (share * cost), 1) * engine.points(beta))
            cost *= 1 + share
        drawn = self._draw(math.ceil(wanted.least / cost), spacing, lags, wanted.tuning)
        self._flip_line()
        self.work += each * len(drawn.orders) + _OVERHEAD + CALL_WORK * len(wanted.taus)
        return self._read(self._samples(drawn), drawn, wanted)

    def _draw(self, count: int, spacing: int, lags: Reals, tuning: bool) -> Drawn:
        done = self._passes(count, spacing)
        if len(lags) > 1:
            return self._displaced(done, lags)
        seen, greens = np.concatenate(done.seen), np.concatenate(done.greens)[None, None]
        phases = spacing * (np.ones_like(seen[:, 0]) if self._positive else seen[:, 0])
        orders, times = seen[:, 1:].real.T
        return Drawn(phases, orders, self._bosons(done)[None], greens, done.totals, times)

    def _bosons(self, done: Passes) -> Reals:
        """Return X for each sample."""
        return np.zeros((sum(map(len, done.seen)), 0))

    def _bosons_after(self, origins: Reals, lags: Reals) -> Reals:
        """Return X by lag, after the origin in each pass. All times are in units of β."""
        return np.zeros((len(lags), len(origins), 0))

    def _displaced(self, done: Passes, lags: Reals) -> Drawn:
        """Take a sample after each pass, at a random point, whose time becomes the origin."""
        fields = Fields(
            np.concatenate(done.times), np.concatenate(done.kinds), np.concatenate(done.values)
        )
        orders, random = done.totals[:, updates.ORDER].real.astype(np.int64), self._random
        points = orders + random.poisson(self._beta * self._vertices.idle_rate.sum(), len(orders))
        drawn = random.integers(np.maximum(points, 1))
        hit, taken, origins = drawn < orders, np.full(len(orders), -1), random.random(len(orders))
        vertices = np.flatnonzero(self._is_vertex(fields))
        taken[hit] = vertices[(np.cumsum(orders) - orders + drawn)[hit]]
        origins[hit] = fields.times[taken[hit]]
        where = np.cumsum([0, *map(len, done.times)], dtype=np.int64), taken, origins
        windows = self._windows(self._beta)
        greens = displaced_greens(self._vertices, fields, where, lags, self._beta, windows)
        phases = np.ones(len(orders), np.complex128)
        if not self._positive:
            moments = self._engine.decoupling.moments(self._in_site_basis(greens[LATER, 0, hit]))
            kinds, values = fields.kinds[taken[hit]], fields.values[taken[hit]]
            first, second = (x[np.arange(len(kinds)), kinds] for x in moments)
            ratios = 1 + np.sinh(values) * first + (np.cosh(values) - 1) * second
            phases[hit] = np.abs(ratios) / ratios
            phases *= done.totals[:, updates.PHASE]
        bosons = self._bosons_after(origins, lags)
        return Drawn(points * phases, 1.0 * orders - hit, bosons, greens, done.totals)

    def _samples(self, drawn: Drawn) -> Samples:
        greens, bosons = self._in_site_basis(drawn.greens), drawn.bosons

        def displaced(k: int) -> Displaced:
            forward, backward, later = greens[:, k + 1]
            return forward, backward, later, bosons[k + 1]

        now = greens[-1, 0]
        rate = self._vertices.idle_rate.sum() + self._engine.decoupling.insertion_rate(now)
        weights = drawn.phases / (len(drawn.totals) * self._beta * rate)
        return Samples(weights, now, bosons[0], displaced if len(bosons) > 1 else None)

    def _in_site_basis(self, greens: Numbers) -> Numbers:
        flavours = self._engine.flavours
        vectors = flavours.bands[1][: greens.shape[-3]]
        greens = vectors @ greens @ vectors.conj().swapaxes(1, 2)
        return np.concatenate([greens, greens.conj()], axis=-3) if flavours.twins else greens

    def _read(self, samples: Samples, drawn: Drawn, wanted: Wanted) -> Reading:
        decoupling, orders, beta = self._engine.decoupling, drawn.orders, self._beta
        norm, totals, count = np.abs(samples.weights).sum(), drawn.totals.mean(axis=0), len(orders)
        vertices, rest = energies(decoupling, samples.greens)
        pairs = self._equal_means(samples.weights, drawn, vertices)
        if decoupling.flavours.gauged.filling:  # H commutes with e^(−βH), so it may stand anywhere.
            samples = samples._replace(weights=samples.weights * middle_weights(drawn.times))
            norm = np.abs(samples.weights).sum()
        if len(potentials := self.tuning["potentials"]):
            if count:
                offsets = self._random.random((count, len(potentials)))
                if wanted.tuning:
                    self._retune(samples)
                samples = projected(samples, decoupling.flavours, potentials, wanted.taus, offsets)
                orders = np.repeat(orders, len(samples.weights) // count)
                norm = np.abs(samples.weights.reshape(count, -1).sum(axis=1).real).sum()
                vertices, rest = energies(decoupling, samples.greens)
            energy = complex(samples.weights @ (rest - vertices - wanted.centre))
            pairs.insert(
                0, (complex(samples.weights @ orders / beta), complex(samples.weights @ vertices))
            )
        else:
            energy = self._energy_of_all_points(totals, wanted.centre)
        squared, arguments = 0j, (vertices, rest, orders / beta, wanted.centre)
        if wanted.heat:
            deviations = squared_deviations(decoupling, samples.greens, *arguments)
            squared = complex(samples.weights @ deviations)
        variates = [(a - b).real * (abs(a - b) > _ROUNDING * abs(b)) for a, b in pairs]
        order = np.count_nonzero(self._is_vertex(self._fields))
        return Reading(samples, float(norm), energy, squared, int(order), np.array(variates))

    def _equal_means(
        self, weights: Complexes, drawn: Drawn, vertices: Complexes
    ) -> list[tuple[complex, complex]]:
        """Return pairs of estimators of one mean, from the samples and from all points."""
        sums, idle = drawn.totals.mean(axis=0) / self._beta, self._vertices.idle_rate.sum()
        activity, sampled = sums[updates.ACTIVITY], weights @ vertices
        pairs = [
            (activity, sums[updates.PRESENT]),
            (sums[updates.SURPLUS], 0),
            (activity, sampled),
            (weights @ drawn.orders / self._beta, sampled),
            (weights.sum(), sums[updates.IDLENESS] / idle),
        ]
        if len(self._vertices.first_leg) == len(self._vertices.rate) + 1:  # There are no kicks.
            traces = np.einsum("sfii,fi->s", drawn.greens[-1, 0], self._vertices.levels)
            traces = 2 * traces.real if self._engine.flavours.twins else traces
            pairs += [(weights @ traces, sums[updates.KINETIC] / idle)]
        return [(complex(a), complex(b)) for a, b in pairs]

    def _energy_of_all_points(self, totals: Complexes, centre: float) -> complex:
        """Each point weighs with its chance to be idle, which also cancels the pole."""
        decoupling, flavours = self._engine.decoupling, self._engine.flavours
        full = decoupling.constant + flavours.share * flavours.bands[0].sum() - centre
        rest = full * totals[updates.IDLENESS] - flavours.share * totals[updates.KINETIC]
        return (
            complex(rest / self._vertices.idle_rate.sum() - totals[updates.ACTIVITY]) / self._beta
        )

    def _retune(self, samples: Samples) -> None:
        sweeps = self.tuning["sweeps"] = np.array(self.tuning.get("sweeps", 0) + 1)
        gain = min(0.5, 8 / float(sweeps))
        step = better_potentials(samples, self._engine.flavours, self._beta, gain)
        self.tuning["potentials"] = self.tuning["potentials"] + step
        self._vertices = self._engine.vertices(self._beta, self.tuning["potentials"])
        self.adopt(self.configuration)
