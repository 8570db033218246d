"""The limit β → ∞ of every trace: a sum over the ground states."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from pmrqmc_core.backends.lanczos import two_times
from pmrqmc_core.backends.lanczos.kernels import Vectors
from pmrqmc_core.backends.lanczos.lowest import DEGENERATE, GroundStates
from pmrqmc_core.backends.lanczos.readers import Reader, Traces
from pmrqmc_core.backends.lanczos.recursion import expansion
from pmrqmc_core.backends.lanczos.restriction import Restriction
from pmrqmc_core.backends.lanczos.thermal import TOLERANCE, evolved
from pmrqmc_core.backends.lanczos.two_times import Evolution, Half, TwoTimes
from pmrqmc_core.backends.lanczos.vectors import Team, in_lanes
from pmrqmc_core.compiled.jit import Complexes, Reals

_NO_LIMIT = "this response grows with beta without bound, as {}. Use a finite beta."
_CURIE = 100
"""A term in β is taken to be absent if it is under so many times the error of the vectors."""


def ground_traces(
    parts: Sequence[Restriction], ground: GroundStates, reader: Reader, lanes: int, team: Team
) -> Traces:
    """An integral over τ leaves out the ground states between the operators, which must cancel."""
    each = ground.states.items()
    static = sum(reader.static(x, own, np.ones((1, own.shape[1])), team)[0] for x, own in each)
    traces = Traces(
        np.array([ground.degeneracy, 0.0, 0.0]), np.asarray(static), np.zeros(0, complex)
    )
    if (timed := reader.two_times) is None:
        return traces

    def summed(half: Half, evolve: Evolution) -> Complexes:
        found = np.zeros((len(half.weights), *timed.shape[1:]), np.complex128)
        for part, states in each:
            for _, ket in in_lanes(states, part.h.kind, lanes):
                ends = [ket] * len(half.taus), ket
                found += two_times.from_vectors(half, part, parts, ends, evolve, team).sum(axis=0)
        return found

    if timed.kind == "correlation":
        half = Half(timed.a, timed.b, np.array(timed.taus), np.eye(len(timed.taus)), False)
        return traces._replace(timed=summed(half, partial(evolved, half.taus, team)))
    evolve = partial(_resolvent, 2 if timed.kind == "fidelity" else 1, ground, team)
    halves = _halves(timed)
    regular, lasting = sum(summed(half, evolve) for half in halves)  # type: ignore[misc]
    curie = lasting.item() / len(halves) - traces.static[0] * traces.static[1] / ground.degeneracy
    if abs(curie) > _CURIE * ground.error * ground.degeneracy * timed.a[0].bound * timed.b[0].bound:
        raise ValueError(_NO_LIMIT.format("its operators tell degenerate ground states apart"))
    return traces._replace(timed=regular[np.newaxis])


def _halves(timed: TwoTimes) -> list[Half]:
    """Each has two values: the sum over excited states, and that over ground states."""
    halves = [Half(timed.a, timed.b, np.zeros(2), np.eye(2), False)]
    if timed.kind == "susceptibility":
        halves.append(Half(timed.b, timed.a, np.zeros(2), np.eye(2), True))
    return halves


def _resolvent(
    power: int, ground: GroundStates, team: Team, within: Restriction, start: Vectors
) -> list[Vectors]:
    """Return the excited part of some vectors over (H − E₀)^power, and their other part."""
    least = DEGENERATE * within.h.bound
    if not within.inside and within.bottom <= least and start.any():
        raise ValueError(_NO_LIMIT.format("it leads from the sector to states of no more energy"))
    lasting = start.copy()
    lasting -= within.confined(start, ground.states.get(within))

    def inverse(energies: Reals) -> Reals:
        return np.where(energies > least, energies, math.inf)[np.newaxis] ** -1.0

    for _ in range(power):
        found = expansion(within, start, np.array([math.inf]), TOLERANCE, team).applied(inverse)
        start = within.confined(found[0], ground.states.get(within))
    return [start, lasting]
