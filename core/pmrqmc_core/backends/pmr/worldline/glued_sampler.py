"""Two glued copies of a model, and their Rényi entropy from the columns of the gluing move."""

from collections.abc import Callable

import numpy as np

from pmrqmc_core.backends.pmr.sampling.state import State
from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.running.sampler import Warmup
from pmrqmc_core.statistics.columns import FIRST_VALUE, PER_VALUE
from pmrqmc_core.statistics.jackknife import Flags, Formulas, Means, Samples, estimate
from pmrqmc_core.statistics.known import AVERAGE_SIGN
from pmrqmc_core.statistics.report import Report

from .moves.gluing.glue_move import GLUED, LOOSE, VISITS, Gluing
from .worldline_sampler import WorldlineSampler


class GluedSampler(WorldlineSampler):
    def formulas(self, real: Flags) -> Formulas:
        """−ln Tr ρ² = −ln Z(n)/Z(0), where each end has its own mean sign."""
        first = FIRST_VALUE + PER_VALUE * np.arange(len(self.plan.problem.measurement.region) + 1)

        def formula(means: Means, which: Longs) -> list[Samples]:
            visits = means(first + VISITS)
            loose = means(first[:-1] + LOOSE) / visits[:, :-1]
            glued = means(first[1:] + GLUED) / visits[:, 1:]
            signs = np.log(np.abs(self._signs(means)))
            return [np.log(glued / loose).sum(axis=1, keepdims=True), signs[:, :1] - signs[:, 1:]]

        return _plain(formula, np.ones(1))

    def next_stage(self, states: list[State], stage: Warmup, measuring: bool) -> list[State]:
        """All chains measure with one g. Each would otherwise have averages of its own."""
        states = super().next_stage(states, stage, measuring)
        if not measuring:
            return states
        each = [state.tuning[Gluing.name] for state in states]
        pooled = {Gluing.name: {key: np.mean([x[key] for x in each], axis=0) for key in each[0]}}
        return [state._replace(tuning=state.tuning | pooled) for state in states]

    def assess(self, report: Report, states: list[State]) -> Report:
        """The average sign is that of the end where it is less clearly above 0."""
        report, replicas = super().assess(report, states), self.plan.problem.replicas
        if replicas and replicas.signed:
            ends = _plain(lambda means, which: [self._signs(means)[:, which]], np.full(2, 2.0))
            signs = estimate(report.series, ends)
            worse = np.argmin(np.nan_to_num(signs.value.real / signs.stderr, nan=np.inf))
            for field, both in zip(report.estimates, signs, strict=True):
                field[AVERAGE_SIGN] = both[worse]
        return report

    def _signs(self, means: Means) -> Samples:
        """Return the mean sign with no site glued, and with all."""
        whole = FIRST_VALUE + PER_VALUE * len(self.plan.problem.measurement.region)
        signs = means([whole + PER_VALUE, whole + PER_VALUE + 1])
        return np.asarray(signs / means([FIRST_VALUE + VISITS, whole + VISITS]))


def _plain(formula: Callable[[Means, Longs], list[Samples]], scale: Reals) -> Formulas:
    return Formulas(formula, np.zeros(len(scale), np.complex128), scale > 0, scale < 0, scale)
