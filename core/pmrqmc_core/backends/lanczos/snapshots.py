"""Basis states drawn from probabilities that are known exactly."""

import math
from collections.abc import Sequence

import numpy as np

from pmrqmc_core.backends.lanczos.restriction import Restriction
from pmrqmc_core.backends.lanczos.sampler import Stream, StreamSampler
from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.form.form import Form
from pmrqmc_core.form.states import evaluate
from pmrqmc_core.running.sampler import Order, Step
from pmrqmc_core.statistics.columns import FIRST_VALUE, NORM, PER_VALUE, SIGN
from pmrqmc_core.statistics.known import Known

_DRAW_WORK = 100_000
"""Counted for one snapshot. It is far more than one takes, so that the warm-up is over at once."""


class ExactDraws(StreamSampler):
    def __init__(self, weights: dict[Restriction, Reals], ops: Sequence[Form], beta: float) -> None:
        space, none = next(iter(weights)).h.space, np.zeros(len(ops))
        self._halves, self._ops = (space.left, space.right), ops
        self._states = np.hstack([space.halves_of(part.subspace) for part in weights])
        self._cumulated = np.cumsum(np.concatenate(list(weights.values())))
        self.beta, self.sites = beta, len(space.sizes)
        self.known = Known(beta, none.astype(complex), none > 0, none, math.nan, True, 0.0, True)

    def advance(self, state: Stream, order: Order, stop: Longs | None = None) -> Step[Stream]:
        drawn = np.random.default_rng([*state.seed, state.drawn]).random(order.bins)
        chosen = self._states[:, np.searchsorted(self._cumulated, drawn * self._cumulated[-1])]
        levels = np.hstack([half.levels[k] for half, k in zip(self._halves, chosen, strict=True)])
        states, bins = (
            dict(enumerate(levels.T.astype(np.int64))),
            np.zeros((order.bins, self.columns)),
        )
        bins[:, [SIGN, NORM]] = 1
        for k, op in enumerate(self._ops):
            values, column = (
                evaluate(op.diagonal, states, order.bins)[0],
                FIRST_VALUE + PER_VALUE * k,
            )
            bins[:, column : column + 2] = (values + op.constant).view(np.float64).reshape(-1, 2)
        work = _DRAW_WORK * order.bins * order.sweeps
        return Step(state._replace(drawn=state.drawn + order.bins), bins, work)
