"""Replica exchange and the starts, on models whose lowest state hides behind a barrier."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Dense, Lazy, assert_agrees, exact_expect, forms, grid, heisenberg, plus_hc
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.sampling.starts import OPENING_SWEEPS
from pmrqmc_core.backends.pmr.walk.walk_sampler import WalkSampler
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.running.sampler import Order
from pmrqmc_core.statistics.columns import ENERGY, MONITOR, SIGN
from pmrqmc_core.tempering.tempered import Tempered
from worldline_support import MODELS

RUN = {"seeds": 3, "chains": 4}
SAMPLERS = [WorldlineSampler, WalkSampler]


def bound_level(s):
    """The filled level lies lowest, but only once its mode has moved."""
    n, b = s.c(0).dag() * s.c(0), s.b(0)
    return 3.7 * n + b.dag() * b + 2 * n * plus_hc(b), n


def bound_level_exact(beta):
    filled = 1 / (1 + np.exp(-0.3 * beta))
    return -0.3 * filled + 1 / np.expm1(beta), filled


@pytest.mark.parametrize("kind", SAMPLERS)
def test_swaps_keep_the_exact_distribution(kind):
    """Rungs this far apart would show any error in the chance of a swap."""
    model, dense = MODELS["three_site"]
    inner, matrix = kind(make_plan(FormProblem(*forms(model(Lazy())[0]))), 2.0), model(dense)[0]
    sampler = Tempered(inner, True)
    state = sampler.advance(
        sampler.start(np.random.SeedSequence(1), 0), Order(1, 200, tune=True)
    ).state
    state = sampler.with_ladder(state, np.array([2.0, 1.2, 0.3]))
    step = sampler.advance(
        sampler.advance(state, Order(1, 500, tune=True)).state, Order(50, 600, tune=False)
    )
    exact = exact_expect([matrix], matrix, 2.0)[0].real - sampler.known.energy_offset
    misses = (step.bins[:, ENERGY] - exact * step.bins[:, SIGN]) / step.bins[:, SIGN].mean()
    assert abs(misses.mean()) < 4 * misses.std() / 7 < 0.06
    assert step.state.round_trips > 500


@pytest.mark.parametrize("method", ["worldline", "walk"])
def test_a_ladder_turns_itself_on_and_weighs_both_states(method):
    H, n = bound_level(Lazy())
    result = pmr.thermal_solve(H, 4, n, target_tol=0.025, method=method, **RUN)
    energy, filled = bound_level_exact(4)
    assert_agrees(result.expect[0], filled, 0.025)
    assert_agrees(result.energy, energy, 0.03)
    assert result.stats["rungs"] > 3
    assert result.stats["round trips"] >= 40


def test_without_a_ladder_the_starts_still_raise_the_alarm():
    H, n = bound_level(Lazy())
    with pytest.warns(pmr.ConvergenceWarning, match="disagree.*Pass tempering=True"):
        result = pmr.thermal_solve(H, 8, n, tempering=False, **RUN)
    assert (result.stats["rungs"], result.stats["round trips"]) == (1, 0)


@pytest.mark.quick
@pytest.mark.parametrize("kind", SAMPLERS)
def test_a_held_chain_is_dressed_before_it_can_leave(kind):
    sampler = kind(make_plan(FormProblem(*forms(bound_level(Lazy())[0]))), 8.0)
    start = sampler.start(np.random.SeedSequence(1), 3)
    step = sampler.advance(start, Order(4, OPENING_SWEEPS, tune=True))
    assert step.state.configuration["z"][0] == 1
    assert step.bins[-1, MONITOR] > 40
    assert "opening" not in step.state.tuning


def test_a_trial_that_is_cut_short_keeps_its_ladder():
    sampler = WorldlineSampler(make_plan(FormProblem(*forms(bound_level(Lazy())[0]))), 8.0)
    sampler = Tempered(sampler, None)
    state = sampler.start(np.random.SeedSequence(1), 0)
    state = sampler.advance(state, Order(1, OPENING_SWEEPS, tune=True)).state
    state = sampler._placed(state, np.array([8.0, 4.0, 1.0]), on_trial=True)
    state = sampler.advance(state, Order(1, 4, tune=True)).state
    assert len(sampler._before_measuring([state])[0].hotter) == 2


@pytest.mark.parametrize("name", ["ferromagnet", "long_range", "biquadratic"])
def test_a_model_that_mixes_measures_without_a_ladder(name):
    result = pmr.thermal_solve(MODELS[name][0](Lazy())[0], 1.5, target_tol=0.02, **RUN)
    assert (result.stats["rungs"], result.stats["round trips"]) == (1, 0)


def in_a_sector(s):
    z = sum(s.s(i, qt.jmat(1, "z")) for i in range(4))
    return heisenberg(s, 1, grid(4)) + 0.5 * s.s(0, qt.jmat(1, "z")), [(z, 1)]


@pytest.mark.parametrize(
    ("model", "dense"),
    [
        (in_a_sector, Dense(spins=[3] * 4)),
        (lambda s: (MODELS["ising"][0](s)[0], []), MODELS["ising"][1]),
        (lambda s: (MODELS["bosons"][0](s)[0], []), MODELS["bosons"][1]),
        (lambda s: (MODELS["flux_ring"][0](s)[0], []), MODELS["flux_ring"][1]),
    ],
    ids=["sector", "clusters", "uncut bosons", "sign problem"],
)
def test_a_ladder_on_request(model, dense):
    (H, sector), (matrix, fixed) = model(Lazy()), model(dense)
    keep = np.isclose(fixed[0][0].diag(), fixed[0][1]) if fixed else None
    result = pmr.thermal_solve(H, 1.5, sector=sector, tempering=True, target_tol=0.02, **RUN)
    assert_agrees(result.energy, exact_expect([matrix], matrix, 1.5, keep)[0], 0.02)
    assert result.stats["round trips"] >= 40


def test_a_ladder_gives_the_same_numbers_on_an_executor_and_after_a_checkpoint(tmp_path):
    H, n = bound_level(Lazy())
    settings = RUN | {"tempering": True, "target_tol": 0.05}
    plain = pmr.thermal_expect(n, H, 2, **settings)
    with ThreadPoolExecutor(2) as pool:
        assert pmr.thermal_expect(n, H, 2, executor=pool, **settings) == plain
    assert pmr.thermal_expect(n, H, 2, checkpoint=tmp_path / "run.h5", **settings) == plain
    finer = pmr.thermal_solve(H, 2, n, checkpoint=tmp_path / "run.h5", target_tol=0.01)
    assert_agrees(finer.expect[0], bound_level_exact(2)[1], 0.01)
    assert finer.stats["rungs"] > 1
    with pytest.raises(ValueError, match="different choice of tempering"):
        pmr.thermal_solve(H, 2, n, checkpoint=tmp_path / "run.h5", tempering=False)


def test_a_ladder_with_no_round_trip_warns():
    H = heisenberg(Lazy(), 0.5, grid(12, 12, periodic=True))
    with pytest.warns(pmr.ConvergenceWarning) as caught:
        result = pmr.thermal_solve(H, 8, tempering=True, timeout=1.5, **RUN)
    assert result.stats["round trips"] == 0
    assert any("round trip" in str(each.message) for each in caught)


@pytest.mark.quick
def test_a_step_ends_after_the_sweep_that_uses_up_its_work():
    sampler = WorldlineSampler(make_plan(FormProblem(*forms(MODELS["ising"][0](Lazy())[0]))), 1.0)
    state = sampler.start(np.random.SeedSequence(1), 0)
    whole = sampler.advance(state, Order(10, 100, tune=False))
    cut = pickle.loads(pickle.dumps(sampler)).advance(
        state, Order(10, 100, tune=False, most_work=0.35 * whole.work)
    )
    np.testing.assert_array_equal(cut.bins, whole.bins[:3])
    assert cut.rest[0][0, SIGN] == 1
    assert 30 < cut.rest[1] < 70
