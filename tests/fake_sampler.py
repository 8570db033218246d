"""A sampler whose measurements are AR(1) series with known means, for testing the chain runner."""

import time
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from pmrqmc_core.backends.pmr import backend  # noqa: F401 (child processes patch it)
from pmrqmc_core.backends.pmr.sampling.sampler import PMRSampler
from pmrqmc_core.backends.pmr.sampling.state import State
from pmrqmc_core.running.sampler import Sampler, Step
from pmrqmc_core.statistics.columns import (
    ENERGY,
    ENERGY_SQUARED,
    FIRST_VALUE,
    MONITOR,
    NORM,
    PER_VALUE,
    SIGN,
)


@dataclass(frozen=True)
class Behaviour:
    """Each value, and the energy, is its offset plus ``mean`` plus noise of unit variance."""

    mean: float = 0.5
    tau: float = 2.0
    sign: float = 1.0
    start: float = 0.0
    """How far from equilibrium a chain begins."""
    stuck: float = 0.0
    """Even chains stay this far above the mean, and odd ones below."""
    rare: float | None = None
    """If given, values are 1 with this probability and otherwise 0."""
    work: int = 20_000
    pause: float = 0.0
    """Seconds of sleep for each second of work."""
    unvisited: tuple = ()


def ar1(rng, tau, count, last):
    """Continue series of unit variance and integrated autocorrelation time tau from ``last``."""
    rho = (2 * tau - 1) / (2 * tau + 1)
    noise = rng.standard_normal((count, len(last)))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=0, zi=rho * last[np.newaxis])[0]


class FakeSampler(Sampler):
    name = "fake"
    monitor = "mean q"
    save, restore, assess = PMRSampler.save, PMRSampler.restore, PMRSampler.assess

    def __init__(self, plan, beta, known, behaviour):
        self.plan, self.beta, self.known, self.behaviour = plan, beta, known, behaviour
        self.sites = len(plan.hamiltonian.dims)

    def start(self, seed, chain):
        words = seed.generate_state(4)
        last = np.random.default_rng(words).standard_normal(1 + len(self.known.offsets))
        place = {"last": last + self.behaviour.start, "side": np.array((-1) ** chain)}
        return State(place, {}, words, {}, np.zeros(0), 0, 0)

    def advance(self, state, order, stop=None):
        bins, sweeps = order[:2]
        how, count = self.behaviour, bins * sweeps
        end = time.monotonic() + how.pause * how.work * count * 1e-9
        while time.monotonic() < end:
            if stop is not None and stop[0]:
                return None
            time.sleep(0.001)
        rng = np.random.default_rng([*state.generator, 1])
        noise = ar1(rng, how.tau, count, state.configuration["last"])
        x = noise + how.mean + how.stuck * state.configuration["side"]
        if how.rare is not None:
            x[:, 1:] = rng.random(x[:, 1:].shape) < how.rare
        sign = np.where(rng.random((count, 1)) < (1 + how.sign) / 2, 1.0, -1.0)
        rows = np.zeros((count, self.columns))
        rows[:, SIGN], rows[:, NORM], rows[:, MONITOR] = sign[:, 0], 1, 10 + noise[:, 0]
        rows[:, [ENERGY, *range(FIRST_VALUE, rows.shape[1], PER_VALUE)]] = sign * x
        rows[:, [ENERGY_SQUARED, *range(FIRST_VALUE + 2, rows.shape[1], PER_VALUE)]] = sign * x**2
        state = state._replace(
            generator=rng.integers(2**32, size=4, dtype=np.uint32),
            configuration=state.configuration | {"last": noise[-1]},
        )
        means = rows.reshape(bins, sweeps, -1).mean(axis=1)
        return Step(state, means, how.work * count)

    def diagnostics(self, states):
        return {"acceptance": {"step": 1.0}}

    def incomplete(self, states):
        return list(self.behaviour.unvisited)


def factory(**behaviour):
    """Return a stand-in for `make_sampler`."""
    return lambda plan, beta, method, known: FakeSampler(plan, beta, known, Behaviour(**behaviour))
