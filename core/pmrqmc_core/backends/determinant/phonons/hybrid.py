"""A chain whose path of the modes moves by trajectories and jumps, between passes of the fields."""

import math

import numpy as np

from pmrqmc_core.backends.determinant.lattice.chain import CALL_WORK, Arrays
from pmrqmc_core.backends.determinant.lattice.passes import Passes
from pmrqmc_core.backends.determinant.lattice.vertices import Fields
from pmrqmc_core.backends.determinant.lattice.walker import Drawn, Reading, Walker, Wanted
from pmrqmc_core.backends.determinant.phonons.kicks import PhononEngine
from pmrqmc_core.backends.determinant.phonons.oscillators import path_of
from pmrqmc_core.backends.determinant.phonons.trajectory import Surroundings, kicked, trajectory
from pmrqmc_core.backends.determinant.samples import Samples
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.compiled.rng import Generator

_FIRST_KICK = 0.381966
"""Its time, in steps. No simple fraction would do, as a kick must not lie on a window's edge."""
_ACCEPTANCE, _FIRST_STEP, _MOST_STEPS = 0.75, 0.3, 32
"""The warm-up adapts the step to this acceptance."""
_LENGTH = math.pi
"""Of the mean trajectory, where a free mode has the period 2π. Shorter ones leave a soft mode to
diffuse, and longer ones only go round and round."""
_KICKS_PER_WINDOW = 8.0
"""The most that the usual kicks add to the exponent of a window. Nothing checks the precision of a
trajectory, and with more its forces could lose all digits."""
_GROUPS = 4
"""Of modes, each with two control variates."""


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
        self._knots = (np.arange(engine.slices) + _FIRST_KICK) / engine.slices
        if not configuration:
            slices, count = engine.slices, len(engine.kick_modes)
            kinds = np.tile(len(self._vertices.rate) + np.arange(count), slices)
            empty = np.zeros(len(kinds), self._vertices.strength.dtype)
            self._keep(Fields(np.repeat(self._knots, count), kinds, empty), 1)
            noise = self._random.standard_normal((slices, len(engine.forces)))
            self._move_to(path_of(self._oscillators, noise) + engine.centres)

    def _draw(self, count: int, spacing: int, lags: Reals, tuning: bool) -> Drawn:
        """Two passes follow each trajectory, as each of them reverses time."""
        self._jump()
        variates, each = [], []
        for _ in range(count):
            variates.append(self._zero_means(*self._trajectory(tuning)))
            each.append(super()._draw(2, spacing, lags, tuning))
        self._variates = np.mean(variates, axis=0)
        columns = zip(zip(*each, strict=True), (0, 0, 1, 2, 0, 0), strict=True)
        return Drawn(*(np.concatenate(arrays, axis) for arrays, axis in columns))

    def _windows(self, beta: float) -> int:
        return max(
            super()._windows(beta), math.ceil(beta * self._engine.shaking / _KICKS_PER_WINDOW)
        )

    def _kicked(self, path: Reals) -> Fields:
        first, modes = len(self._vertices.rate), self._engine.kick_modes
        return kicked(self._fields, first, modes, path, self._beta)

    def _move_to(self, path: Reals) -> None:
        self.adopt(self.configuration | self._kicked(path)._asdict() | {"path": path})

    def _log_of(self, path: Reals) -> float:
        """Return ln |weight| of a path, at the present vertices."""
        pull = self._beta * path.mean(axis=0) @ self._engine.forces
        gaussian = np.sum(self._oscillators.noise(path) ** 2) / 2
        return float(self._log_weight(self._kicked(path), self._beta).real - pull - gaussian)

    def _trajectory(self, tuning: bool) -> tuple[Reals, Reals]:
        """Return the noise and the force where the chain is afterwards."""
        engine, beta, longest = self._engine, self._beta, float(self.tuning["step"])
        noise = self._oscillators.noise(self.configuration["path"])
        length = _LENGTH * self._random.uniform(0.4, 1.6)
        steps = min(math.ceil(length / longest), _MOST_STEPS)
        angle = min(longest, length / steps)
        modes = self._oscillators, engine.forces, engine.kick_modes
        counts = self._windows(beta), 1 + engine.flavours.twins
        own = Surroundings(self._vertices, self._fields, *modes, beta, *counts)
        momentum = self._random.standard_normal(noise.shape)
        gain, start, end = trajectory(own, noise, momentum, steps, angle, self._rng)
        self.work += 1.4 * (steps + 1) * engine.pass_cost(beta) + 6 * CALL_WORK
        if tuning:
            excess = math.exp(min(gain, 0) if gain > -np.inf else -np.inf) - _ACCEPTANCE
            self.tuning["step"] = np.minimum(self.tuning["step"] * math.exp(excess / 8), 2.0)
        if not self._accepts("trajectory", gain):
            return start
        self._move_to(path_of(self._oscillators, end[0]))
        return end

    def _jump(self) -> None:
        """Offer to mirror one mode's path or to swap two, which moves a bipolaron as a whole."""
        path, centres = self.configuration["path"], self._engine.centres
        other, (one, two) = path - centres, self._random.integers(len(centres), size=2)
        if self._random.random() < 0.5:
            two = one
        other[:, [one, two]] = other[:, [two, one]] * (-1 if one == two else 1)
        if self._accepts("jump", self._log_of(other + centres) - self._log_of(path)):
            self._move_to(other + centres)

    def _zero_means(self, noise: Reals, force: Reals) -> Reals:
        """By parts, ⟨g (CF − X)⟩ = −⟨C ∂g⟩ for the force F and the free covariance C."""
        path, miss = self.configuration["path"], path_of(self._oscillators, force - noise)
        each = np.array([miss.mean(0), (path * miss).mean(0) + self._oscillators.variances])
        groups = np.array_split(each, min(_GROUPS, each.shape[1]), axis=1)
        return np.concatenate([group.sum(axis=1) for group in groups])

    def _bosons(self, done: Passes) -> Reals:
        times = np.concatenate([done.seen[0][:, 2].real, 1 - done.seen[1][:, 2].real])
        path = self.configuration["path"]
        return self._oscillators.between(self._knots, path, times, self._random)

    def _bosons_after(self, origins: Reals, lags: Reals) -> Reals:
        path, between, found = self.configuration["path"], self._oscillators.between, []
        for origin, direction in ((1 - origins[0], -1), (origins[1], 1)):
            first = between(self._knots, path, np.array([origin]), self._random)
            known = np.append(self._knots, origin), np.vstack([path, first])
            found.append(between(*known, (origin + direction * (lags % 1)) % 1, self._random))
        return np.stack(found, axis=1)

    def _read(self, samples: Samples, drawn: Drawn, wanted: Wanted) -> Reading:
        if self._engine.probes:
            samples = samples._replace(weights=samples.weights * (drawn.orders == 0))
        found = super()._read(samples, drawn, wanted)
        own = found.variates[: 0 if self._engine.probes else None]
        return found._replace(variates=np.append(self._variates, own))
