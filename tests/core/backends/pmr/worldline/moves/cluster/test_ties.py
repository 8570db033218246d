"""Clusters under the memory of integrated modes, against matrices with the modes explicit."""

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Dense, Lazy, assert_agrees, exact_expect, forms, plus_hc
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.rewriting.choice import choose_integration
from pmrqmc_core.backends.pmr.worldline.moves.cluster.graph_cover import VARIATES
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.running.sampler import Order
from pmrqmc_core.statistics.columns import ENERGY
from worldline_support import X, Z, force_mix, spins

BETA = 2.0


def coupled(s, own, drive, omega=1.3):
    b = s.b(0)
    return own + omega * b.dag() * b + drive * plus_hc(b)


def rabi(s):
    return coupled(s, 0.7 * s.s(0, Z), 0.8 * s.s(0, X)), [s.s(0, Z)]


def dicke(s):
    x, z = (sum(s.s(i, m) for i in range(3)) for m in (X, Z))
    return coupled(s, 0.6 * z, 0.35 * x), [x * x, z]


def spin_one(s):
    x, _, z = spins(s, [1])[0]
    return coupled(s, -0.9 * x, 0.8 * z), [z * z, x]


def biased(s):
    return coupled(s, 0.7 * s.s(0, X) + 0.2 * s.s(0, Z), 0.7 * s.s(0, Z)), [s.s(0, Z), s.s(0, X)]


def opposite(s):
    (x, _, z), (u, _, w) = spins(s, [0.5, 1.5])
    return coupled(s, -x - 0.8 * u + 0.2 * z - 0.1 * w, 1.1 * z - 0.4 * w), [z * w, z, w]


def frustrated(s):
    """The mode parts two spins that their exchange aligns."""
    (x, y, z), (u, v, w) = spins(s, [0.5, 1])
    own = -0.8 * (x * u + y * v) - z * w - 0.7 * x
    return coupled(s, own, z - 0.6 * w), [z * w, w * w]


def band(s):
    """Two modes that hop, so that links of opposite signs join the same two spins."""
    (a, b), (z, w) = (s.b(0), s.b(1)), (s.s(0, Z), s.s(1, Z))
    modes = 1.6 * (a.dag() * a + b.dag() * b) + 0.4 * plus_hc(a.dag() * b)
    drives = 0.6 * z * plus_hc(a) + 0.5 * w * plus_hc(b)
    return modes + drives - 0.7 * (s.s(0, X) + s.s(1, X)), [z * w]


def quadrupole(s):
    x, _, z = spins(s, [1])[0]
    return coupled(s, -0.9 * x, 0.8 * z * z), [z * z]


DIMS = {
    rabi: [2],
    dicke: [2] * 3,
    spin_one: [3],
    biased: [2],
    opposite: [2, 4],
    frustrated: [2, 3],
    band: [2, 2],
}


def sampler_of(model):
    (form,) = forms(model(Lazy())[0])
    return WorldlineSampler(choose_integration(FormProblem(form)).plan, BETA)


@pytest.mark.parametrize("model", DIMS)
def test_clusters_alone_give_the_dense_values(model, monkeypatch):
    force_mix(monkeypatch, cluster=1)
    modes = (2, 11) if model is band else (1, 30)
    (H, ops), (dense, matrices) = model(Lazy()), model(Dense(0, *modes, DIMS[model]))
    found = pmr.thermal_expect(
        [H, *ops], H, BETA, basis="auto", target_tol=(0.002, 0.001), seeds=1, chains=4
    )
    for value, exact in zip(found, exact_expect([dense, *matrices], dense, BETA), strict=True):
        assert_agrees(value, exact, 0.008)


@pytest.mark.quick
@pytest.mark.parametrize("model", [rabi, dicke, spin_one, biased, opposite])
def test_an_unfrustrated_model_needs_no_other_move(model):
    assert [move.name for move in sampler_of(model).mix.moves] == ["cluster"]


@pytest.mark.quick
def test_links_that_fight_the_exchange_get_other_moves_too():
    mix = sampler_of(frustrated).mix
    assert mix.uses("cluster")
    assert not mix.covered.everything


@pytest.mark.quick
def test_a_channel_that_is_not_linear_rules_clusters_out():
    assert not sampler_of(quadrupole).mix.uses("cluster")


@pytest.mark.parametrize("variate", range(VARIATES))
def test_a_control_variate_has_mean_zero(variate, monkeypatch):
    """Two runs on the same random numbers differ by just the variate that one subtracts."""

    def model(s):
        H, ops = frustrated(s)
        return H + 0.4 * s.s(1, qt.jmat(1, "z")), ops

    force_mix(monkeypatch, cluster=1)
    sampler = sampler_of(model)
    state = sampler.advance(
        sampler.start(np.random.SeedSequence(1), 0), Order(1, 500, tune=True)
    ).state

    def energies(multiple):
        tuning = state.tuning | {"cluster": state.tuning["cluster"] | {"multiple": multiple}}
        return sampler.advance(state._replace(tuning=tuning), Order(200, 1000, tune=False)).bins[
            :, ENERGY
        ]

    excess = energies(np.zeros(VARIATES)) - energies(np.eye(VARIATES)[variate])
    error = excess.std() / np.sqrt(len(excess))
    assert 0 < error < 0.005
    assert abs(excess.mean()) < 4 * error
