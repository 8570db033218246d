"""The seam worm's tuning, and the cycles that only it can make."""

import itertools

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Lazy, assert_agrees, forms, product
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.worldline.moves.seam.penalty import lowest_weights
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.running.sampler import Order
from worldline_support import force_mix


def triples(size, coupled="x", field="z"):
    a, b = ([Lazy().s(i, qt.jmat(1, axis)) for i in range(size)] for axis in (coupled, field))
    return -sum(a[i] * a[i - 1] * a[i - 2] for i in range(size)) - 0.5 * sum(b)


def warmed_up(H, beta, seed=0):
    sampler = WorldlineSampler(make_plan(FormProblem(*forms(H))), beta)
    start = sampler.start(np.random.SeedSequence(seed), 0)
    return sampler.advance(start, Order(1, 3000, tune=True)).state.tuning


@pytest.mark.parametrize("dims", [(3, 3, 3), (2, 5, 1, 3)])
def test_the_lowest_weights_allow_for_every_gap(dims):
    gaps = np.bincount([np.count_nonzero(gap) for gap in itertools.product(*map(range, dims))])
    visits = gaps * np.exp(lowest_weights(dims, len(gaps)))
    assert np.all(visits < 1 + 1e-12)
    assert np.all(visits > 0.1)


@pytest.mark.parametrize("seed", range(4))
def test_long_range_order_does_not_shut_the_seam(seed):
    """There are 2,024 · 8 gaps on three of 24 spins 1, and about one visit is wanted."""
    assert warmed_up(triples(24), 2.0, seed)["seam"]["log_g"][3] > -np.log(2024 * 8) - 1


def test_cycles_around_a_ring_are_sampled():
    """Without them the energy is 6% too high. With Sˣ and Sᶻ swapped, there are no such cycles."""
    run = {"method": "worldline", "seeds": 1, "chains": 4}
    H, swapped = triples(18), triples(18, "z", "x")
    reference = pmr.thermal_expect(swapped, swapped, 2, target_tol=0.03, **run)
    assert_agrees(pmr.thermal_expect(H, H, 2, target_tol=0.15, **run), reference, 0.15)


def test_the_cycle_rate_tells_whether_pairs_are_enough(monkeypatch):
    force_mix(monkeypatch, classical=0.5, metropolis=2, seam=0.5)
    x = [Lazy().s(i, qt.sigmax()) for i in range(6)]
    first, second = product(x[:4]), product(x[2:])
    assert warmed_up(first + second, 1.0)["seam share"]["cycle_rate"] < 1e-3
    assert warmed_up(first + second + first * second, 1.0)["seam share"]["cycle_rate"] > 0.015
