"""Drive the walk sampler directly, with no runner, and estimate errors from long bins."""

import numpy as np

from models import forms
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.walk.walk_sampler import WalkSampler
from pmrqmc_core.running.sampler import Order
from pmrqmc_core.statistics.columns import (
    ENERGY,
    ENERGY_SQUARED,
    FIRST_VALUE,
    NORM,
    PER_VALUE,
    SIGN,
)


def make_sampler(H, beta, ops=(), sector=(), cutoff=None, weights="abs"):
    h, *others = forms(H, *ops, *(charge for charge, _ in sector), cutoff=cutoff)
    charges = tuple(zip(others[len(ops) :], (value for _, value in sector), strict=True))
    problem = FormProblem(h, tuple(others[: len(ops)]), sector=charges, weights=weights)
    return WalkSampler(make_plan(problem), beta)


def warm_state(sampler, chain=0, seed=1, sweeps=400):
    state = sampler.start(np.random.SeedSequence([seed, chain]), chain)
    return sampler.advance(state, Order(1, sweeps, tune=True)).state


class Estimate(complex):
    stderr: float


class Sample:
    """Four chains of about ``seconds`` of counted work in all."""

    def __init__(self, sampler, seconds=0.4, seed=1, warmup=400):
        self.layout, self.states, rows = sampler.plan.layout, [], []
        for chain in range(4):
            state = warm_state(sampler, chain, seed, warmup)
            if chain == 0:
                work = sampler.advance(state, Order(1, 100, tune=False)).work / 100
                sweeps = 1 + int(seconds * 1e9 / 64 / work)
            step = sampler.advance(state, Order(16, sweeps, tune=False))
            self.states.append(step.state)
            rows.append(step.bins)
        self.bins = np.concatenate(rows)
        self.sign = self.ratio(self.bins[:, SIGN], 0, NORM)
        self.energy = self.ratio(self.bins[:, ENERGY], self.layout.energy_offset)
        offset = self.layout.energy_offset
        squared = self.bins[:, ENERGY_SQUARED] + 2 * offset * self.bins[:, ENERGY]
        self.energy_squared = self.ratio(squared, offset**2)
        columns = self.bins[:, FIRST_VALUE:].reshape(len(self.bins), -1, PER_VALUE)
        self.values = [
            self.ratio(columns[:, k, 0] + 1j * columns[:, k, 1], offset)
            for k, offset in enumerate(self.layout.offsets)
        ]
        self.squares = [self.ratio(columns[:, k, 2], 0) for k in range(columns.shape[1])]

    def ratio(self, top, offset, column=SIGN):
        bottom = self.bins[:, column]
        mean = top.mean() / bottom.mean()
        estimate = Estimate(offset + mean)
        estimate.stderr = np.std(top - mean * bottom) / bottom.mean() / np.sqrt(len(top) - 1)
        return estimate
