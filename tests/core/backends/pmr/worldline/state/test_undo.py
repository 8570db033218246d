"""Open walks that are taken back leave the distribution exact, and are counted."""

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Lazy, forms, heisenberg
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.walk.walk_sampler import WalkSampler
from pmrqmc_core.backends.pmr.worldline.moves.directed.travel import directed_worm
from pmrqmc_core.backends.pmr.worldline.moves.seam import seam_move
from pmrqmc_core.backends.pmr.worldline.state.undo import keep_lines, undo_if_abandoned
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.running.sampler import Order
from worldline_alone import run_alone
from worldline_support import MODELS


@Routine
def impatient_worms(chain, own):
    keep_lines(chain)
    for _ in range(2):
        own.head.deadline = own.head.events + 7
        directed_worm(chain, own.head, own.pairs, True)
    own.head.starts.tried += 10**6 * undo_if_abandoned(chain, False)


def dimers(s):
    z = [s.s(i, qt.jmat(0.5, "z")) for i in range(3)]
    return heisenberg(s, 0.5, [(0, 1)], 2) + heisenberg(s, 0.5, [(1, 2)], 1.3) + 0.8 * z[0]


def test_worms_that_are_often_taken_back_stay_exact():
    outcome = run_alone(dimers, [2] * 3, {"directed": 4}, routine=impatient_worms, sweeps=20)
    outcome.assert_exact(changed=0.5)
    assert outcome.acceptance["directed worm"] < 2e-5  # one sweep in ten, at least, was undone


def test_the_walk_sampler_drops_a_sweep_that_will_not_close():
    model, _ = MODELS["three_site"]
    sampler = WalkSampler(make_plan(FormProblem(*forms(model(Lazy())[0]))), 2.0)
    state = sampler.advance(
        sampler.start(np.random.SeedSequence(5), 0), Order(1, 200, tune=True)
    ).state
    tuning = state.tuning["walk"]
    tuning["penalty"] = 100.0 * (np.arange(len(tuning["penalty"])) > 0)
    tuning["sweep_steps"] = np.array(1000)
    after = sampler.advance(state, Order(1, 2, tune=False)).state
    assert after.dropped[0] == 2
    np.testing.assert_equal(after.configuration, state.configuration)


def test_dropped_measurements_are_counted_and_reported(monkeypatch):
    build = seam_move.SeamWorm._seam

    def trapped(self, assembly, owner):
        seam = build(self, assembly, owner)
        if not assembly.chain.run.tuning:
            seam.penalty.log_g[:], seam.penalty.usual_stay[:] = 15.0, 1
        return seam

    monkeypatch.setattr(seam_move.SeamWorm, "_seam", trapped)
    x, z = ([pmr.local(m, i) for i in range(2)] for m in (qt.sigmax(), qt.sigmaz()))
    with pytest.warns(pmr.ConvergenceWarning) as caught:
        result = pmr.thermal_solve(z[0] * z[1] - sum(x), 1, x[0] * x[1], timeout=0.5, seeds=1)
    assert result.stats["dropped sweeps"] > 0
    assert any("would not close" in str(each.message) for each in caught)
