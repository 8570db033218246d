"""Samplers whose sweep is compiled, so that one loop can run them at several temperatures."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.compiled.program import link
from pmrqmc_core.compiled.rng import load_generator
from pmrqmc_core.running.sampler import Order, Sampler, Step
from pmrqmc_core.statistics.columns import FIRST_VALUE
from pmrqmc_core.statistics.jackknife import Flags
from pmrqmc_core.statistics.report import Report
from pmrqmc_core.tempering.bridges import Bridges
from pmrqmc_core.tempering.ladder import Rungs, Swaps, first_swaps, run_sweeps
from pmrqmc_core.tempering.run import RUNNING, STOPPED, Run, Rung
from pmrqmc_core.tempering.trial import Trial, new_trial

OPENING_SWEEPS = 24
"""The sweeps in which a new chain leaves its start. No ladder is built before they are over."""


class Seeded(Protocol):
    @property
    def generator(self) -> Longs:
        """The words of the chain's random numbers."""


State = TypeVar("State", bound=Seeded)


class Replica(NamedTuple, Generic[State]):
    """A working copy of a state."""

    rung: Rung
    result: Callable[[], State]
    """Returns the state after the step."""
    check: Callable[[], None] = lambda: None
    """Raises an exception that the compiled loop could not pass on."""


class Temperable(Sampler[State]):
    """Its column MONITOR holds the expansion order, which is 0 for a classical model."""

    @property
    def melting_beta(self) -> float:
        """A β, at most this sampler's, at which no barrier can hold a chain."""
        return self.beta / 16

    @property
    def expected_order(self) -> float:
        return 0.0

    @abstractmethod
    def at(self, beta: float) -> Self:
        """Return a sampler of the same model at another β. It need measure only the energy."""

    @abstractmethod
    def replica(self, state: State, run: Run) -> Replica[State]:
        """Return a working copy that carries out ``run``, and never writes to ``state``."""

    def advance(self, state: State, order: Order, stop: Longs | None = None) -> Step[State] | None:
        done = sweep_rungs([self], [state], order, stop, self.columns)
        return done[0] if done else None

    def copy_for_rung(self, state: State, melted: bool = False) -> State:
        """Return the start of a hotter rung: a chain's configuration, or a ``melted`` one."""
        return state

    def retuned(self, state: State) -> State:
        """Return a state from another β, whose tuning can then adapt to this one."""
        return state

    def matched(self, states: list[State], status: int) -> list[State]:
        """Give all rungs buffers of one size, which is larger if ``status`` asks for that."""
        return states

    def strays(self, states: list[State]) -> dict[int, int]:
        """Map each chain that is still caught in an unusual start to one that can replace it."""
        return {}

    def unseen_state(self, report: Report, energy: float, barrier: bool) -> tuple[Reals, Flags]:
        """Return how far each requested value may lie off in a state that no chain has met.

        That state is ``energy`` away, perhaps behind a ``barrier``. Also return for which values
        there is nothing else to miss.
        """
        scale = report.request.formulas.scale
        return scale, np.zeros(len(scale), np.bool_)


def sweep_rungs(
    samplers: Sequence[Temperable[State]],
    states: list[State],
    order: Order,
    stop: Longs | None,
    columns: int,
    ladder: Callable[[], tuple[Swaps, Trial]] | None = None,
    bridges: Bridges | None = None,
) -> tuple[Step[State], list[State], Rungs] | None:
    """Take a step of all rungs, the coldest first. Return its step, all states, and the ladder.

    A step that outgrows its tables or its buffers is taken again with larger ones. That repeats the
    same path, and so adds no bias.
    """
    stop, status = np.zeros(1, np.int64) if stop is None else stop, RUNNING
    while True:
        states, rng = samplers[0].matched(states, status), load_generator(states[0].generator)
        shapes = [(order.bins, order.sweeps, columns)] + [(1, 1, FIRST_VALUE)] * (len(states) - 1)
        runs = [
            Run(
                rng=rng,
                beta=sampler.beta,
                sweeps=sweeps,
                columns=width,
                bins=np.zeros(bins * width),
                tuning=order.tune,
                stop=stop,
            )
            for sampler, (bins, sweeps, width) in zip(samplers, shapes, strict=True)
        ]
        run, runs[0].tempered = runs[0], len(runs) > 1
        replicas = [x.replica(y, z) for x, y, z in zip(samplers, states, runs, strict=True)]
        swaps, trial = ladder() if ladder else (first_swaps(np.array([run.beta])), new_trial(0, 0))
        rungs = Rungs(
            cold=replicas[0].rung,
            rungs=np.array([replica.rung._address for replica in replicas]),
            swaps=swaps,
            trial=trial,
            most_work=order.most_work,
            survey=link([]),
        )
        if bridges:
            rungs.survey, rungs.swapping = bridges.survey(rungs), bridges.swaps
        if (status := max(each.status for each in runs)) == RUNNING:
            run_sweeps(rungs)
            status = run.status
        for replica in replicas:
            replica.check()
        if status == STOPPED:
            return None
        if status == RUNNING:
            break
    states, sums = [replica.result() for replica in replicas], run.bins.reshape(order.bins, -1)
    full, more = divmod(rungs.swept, order.sweeps)
    rest = (sums[full : full + 1] / more, more) if more else None
    return Step(states[0], sums[:full] / order.sweeps, run.work, rest), states, rungs
