"""Move the path of the modes by hybrid Monte Carlo (Cohen-Stead et al., arXiv:2203.01291).

The dynamics runs in the path's noise, where every free mode has the same period and is integrated
exactly. Only the fermions' force needs steps.
"""

import math
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.determinant.lattice.chain import NEVER, Arrays
from pmrqmc_core.backends.determinant.lattice.vertices import Fields, Numbers
from pmrqmc_core.backends.determinant.lattice.walker import Reading, Walker, Wanted
from pmrqmc_core.backends.determinant.phonons.kicks import PhononEngine
from pmrqmc_core.backends.determinant.samples import Samples
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.compiled.rng import Generator

_FIRST_KICK = 0.381966
"""Its time, in steps. No simple fraction would do, as a kick must not lie on a window's edge."""
_ACCEPTANCE, _FIRST_STEP, _MOST_STEPS = 0.75, 0.3, 24
"""The warm-up adapts the step to this acceptance. A trajectory is about a quarter of a period."""
_KICKS_PER_WINDOW = 8.0
"""The most that the usual kicks add to the exponent of a window. Nothing checks the precision of a
trajectory, and with more its forces could lose all digits."""
_GROUPS = 4
"""Of modes, each with two control variates."""


class _Point(NamedTuple):
    """A path, with the logarithm of its weight other than the Gaussian, and that one's gradient."""

    noise: Reals
    log: complex
    force: Reals


class PhononWalker(Walker):
    _engine: PhononEngine

    def __init__(
        self,
        engine: PhononEngine,
        configuration: Arrays,
        tuning: Arrays,
        beta: float,
        rng: Generator,
    ) -> None:
        super().__init__(engine, configuration, {"step": np.array(_FIRST_STEP)} | tuning, beta, rng)
        self._oscillators, self._variates = engine.oscillators, np.zeros(0)
        if not configuration:
            slices, count = engine.slices, len(engine.kick_modes)
            times = (np.arange(slices) + _FIRST_KICK) / slices
            kinds = np.tile(len(self._vertices.rate) + np.arange(count), slices)
            empty = np.zeros(len(kinds), self._vertices.strength.dtype)
            self._keep(Fields(np.repeat(times, count), kinds, empty), 1)
            self.configuration["slices"] = times
            noise = self._random.standard_normal((slices, len(engine.forces)))
            self._move_to(self._oscillators.path(noise) + engine.centres)

    def sweep(self, wanted: Wanted) -> Reading:
        self._jump()
        self._variates = self._zero_means(self._trajectory(wanted.tuning))
        return super().sweep(wanted)

    def _windows(self, beta: float) -> int:
        return max(
            super()._windows(beta), math.ceil(beta * self._engine.shaking / _KICKS_PER_WINDOW)
        )

    def _kicked(self, path: Reals) -> Fields:
        fields = self._fields
        kicks, slices, modes = self._places(fields)
        values = fields.values.copy()
        values[kicks] = -self._beta / len(path) * path[slices, modes]
        return fields._replace(values=values)

    def _places(self, fields: Fields) -> tuple[Numbers, Numbers, Numbers]:
        """Return which points are kicks, and the slice and the mode of each of those."""
        engine, kicks = self._engine, ~self._is_vertex(fields)
        slices = (fields.times[kicks] * engine.slices).astype(np.int64)
        return kicks, slices, engine.kick_modes[fields.kinds[kicks] - len(self._vertices.rate)]

    def _move_to(self, path: Reals) -> None:
        self.adopt(self.configuration | self._kicked(path)._asdict() | {"path": path})

    def _log_of(self, path: Reals) -> float:
        """Return ln |weight| of a path, at the present vertices."""
        pull = self._beta * path.mean(axis=0) @ self._engine.forces
        gaussian = np.sum(self._oscillators.noise(path) ** 2) / 2
        return float(self._log_weight(self._kicked(path), self._beta).real - pull - gaussian)

    def _point(self, noise: Reals) -> _Point:
        engine, beta, path = self._engine, self._beta, self._oscillators.path(noise)
        fields = self._kicked(path)
        carried = self._start(fields, self._windows(beta))
        log = self._log_weight(fields, beta, carried[0].entry(-1))
        kicks, slices, modes = self._places(fields)
        forces = np.tile(engine.forces, (len(path), 1))
        if kicks.any():
            done, _ = self._sweep(fields, fields.values.copy(), NEVER, carried, 1)
            np.add.at(forces, (slices, modes), (1 + engine.flavours.twins) * done.forces[kicks])
        self.work += 250_000
        gradient = self._oscillators.on_noise(-beta / len(path) * forces)
        return _Point(noise, log - beta * path.mean(axis=0) @ engine.forces, gradient)

    def _trajectory(self, tuning: bool) -> _Point:
        """Each step is half a push, an exact rotation and half a push, so it is reversible."""
        start = now = self._point(self._oscillators.noise(self.configuration["path"]))
        momentum, longest = (
            self._random.standard_normal(start.noise.shape),
            float(self.tuning["step"]),
        )
        steps = min(math.ceil(np.pi / 2 / longest), _MOST_STEPS)
        angle = min(longest, np.pi / 2 / steps) * self._random.uniform(0.8, 1.25)
        gain = float(np.sum(momentum**2 + start.noise**2)) / 2 - start.log.real
        for _ in range(steps):
            turned = (now.noise + 1j * (momentum + angle / 2 * now.force)) * np.exp(-1j * angle)
            if not np.sum(np.abs(turned) ** 2) < 4 * np.sum(start.noise**2 + 25):
                gain = -np.inf  # It has run away, and the next kicks would overflow.
                break
            now = self._point(turned.real)
            momentum = turned.imag + angle / 2 * now.force
        gain += now.log.real - np.sum(momentum**2 + now.noise**2) / 2
        if tuning:
            excess = math.exp(min(gain, 0) if gain > -np.inf else -np.inf) - _ACCEPTANCE
            self.tuning["step"] = np.minimum(self.tuning["step"] * math.exp(excess / 8), 2.0)
        if not self._accepts("trajectory", gain):
            return start
        self._move_to(self._oscillators.path(now.noise))
        return now

    def _jump(self) -> None:
        """Offer to mirror one mode's path or to swap two, which moves a bipolaron as a whole."""
        path, centres = self.configuration["path"], self._engine.centres
        other, (one, two) = path - centres, self._random.integers(len(centres), size=2)
        if self._random.random() < 0.5:
            two = one
        other[:, [one, two]] = other[:, [two, one]] * (-1 if one == two else 1)
        if self._accepts("jump", self._log_of(other + centres) - self._log_of(path)):
            self._move_to(other + centres)

    def _zero_means(self, point: _Point) -> Reals:
        """By parts, ⟨g (CF − X)⟩ = −⟨C ∂g⟩ for the force F and the free covariance C."""
        path = self._oscillators.path(point.noise)
        miss = self._oscillators.path(point.force) - path
        each = np.array([miss.mean(0), (path * miss).mean(0) + self._oscillators.variances])
        groups = np.array_split(each, min(_GROUPS, each.shape[1]), axis=1)
        return np.concatenate([group.sum(axis=1) for group in groups])

    def _sampling_pass(self, spacing: int) -> tuple[Numbers, Numbers, Reals, complex]:
        """A pass ends by reversing time."""
        slices, path = self.configuration["slices"], self.configuration["path"]
        done, activity = self._pass(spacing)
        bosons = self._oscillators.between(slices, path, done.seen[:, 2].real, self._random)
        self.configuration |= {"slices": 1 - slices[::-1], "path": path[::-1].copy()}
        return done.greens, done.seen, bosons, activity

    def _displacements(self, origin: float, lags: Reals) -> Reals:
        slices, path = self.configuration["slices"], self.configuration["path"]
        first = self._oscillators.between(slices, path, np.array([origin]), self._random)
        knots, path = np.append(slices, origin), np.vstack([path, first])
        return self._oscillators.between(knots, path, (origin + lags % 1) % 1, self._random)

    def _read(self, samples: Samples, orders: Reals, activity: complex, wanted: Wanted) -> Reading:
        if self._engine.probes:
            samples = samples._replace(weights=samples.weights * (orders == 0))
        found = super()._read(samples, orders, activity, wanted)
        own = found.variates[: 0 if self._engine.probes else None]
        return found._replace(variates=np.append(own, self._variates))
