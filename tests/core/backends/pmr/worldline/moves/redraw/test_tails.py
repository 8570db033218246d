"""Weak couplings that only veto keep the exact distribution, and the exact energy."""

import itertools

import numpy as np
import pytest
import qutip as qt

from models import Lazy, forms
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.worldline.measuring.energy import DiagonalEnergy
from pmrqmc_core.backends.pmr.worldline.model import model_of
from pmrqmc_core.backends.pmr.worldline.moves.redraw import tail
from pmrqmc_core.backends.pmr.worldline.state import dense_pairs
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.running.sampler import Order
from pmrqmc_core.statistics.columns import ENERGY, ENERGY_SQUARED
from worldline_alone import run_alone
from worldline_support import spins

pytestmark = pytest.mark.quick


def uneven(s):
    """Site 0 has a tail of both signs, and sites 1 and 2 have a strong bond."""
    (x, _, z), (u, _, w), (a, _, c) = spins(s, [0.5] * 3)
    pairs = 2.4 * z * (w + 0.2) - 1.5 * z * c + 4 * w * c
    return pairs + 0.5 * z - 0.3 * c - 1.4 * x - 0.9 * u - 1.1 * a


def mixed(s):
    """A larger site, which has no tail, and a term on three sites."""
    (x, _, z), (u, _, w), (a, _, c) = spins(s, [0.5, 1, 0.5])
    return 2 * z * c + 1.5 * z * w * c + 0.6 * z * w + 0.3 * c - 1.3 * x - 0.7 * u - 1.2 * a


def array(size):
    s, places = Lazy(), list(itertools.product(range(size), repeat=2))
    n = [s.s(i, qt.num(2)) for i in range(len(places))]
    H = sum(s.s(i, qt.sigmax()) / 2 - 1.1 * n[i] for i in range(len(n)))
    for i, j in itertools.combinations(range(len(n)), 2):
        H += (1.2 / np.linalg.norm(np.subtract(places[i], places[j]))) ** 6 * n[i] * n[j]
    return H


def sampler_of(H):
    return WorldlineSampler(make_plan(FormProblem(*forms(H))), 2.0)


def split_of(sampler):
    assert sampler.mix.uses("redraw")
    return model_of(sampler.plan)._tables.get("split")


@pytest.fixture
def forced(monkeypatch):
    monkeypatch.setattr(tail, "_TAIL_STRENGTH", 6.0)
    monkeypatch.setattr(dense_pairs, "_LEAST_PARTNERS", 0)


@pytest.mark.usefixtures("forced")
@pytest.mark.parametrize(
    ("model", "dims", "weak"),
    [(uneven, [2, 2, 2], 4), (mixed, [2, 3, 2], 2)],
    ids=["uneven", "mixed"],
)
def test_vetoes_alone(model, dims, weak):
    assert split_of(sampler_of(model(Lazy()))).weak.sum() == weak
    run_alone(model, dims, {"redraw": 1}, sweeps=6, chains=100_000).assert_exact(changed=0.4)


def hopping(s):
    lower = [s.s(i, qt.destroy(size)) for i, size in enumerate([2, 3, 2])]
    hops = lower[0].dag() * lower[2] + 0.7 * lower[1].dag() * lower[2]
    return mixed(s) - hops - hops.dag() + lower[1].dag() ** 2 * lower[1] ** 2


@pytest.mark.usefixtures("forced")
@pytest.mark.parametrize("model", [uneven, mixed, hopping])
def test_the_dense_energy_is_that_of_the_general_tables(model, monkeypatch):
    def bins():
        sampler = sampler_of(model(Lazy()))
        state = sampler.start(np.random.SeedSequence(1), 0)
        return sampler.advance(state, Order(200, 1, tune=True)).bins[:, [ENERGY, ENERGY_SQUARED]]

    dense = bins()
    monkeypatch.setattr(DiagonalEnergy, "_quantum", False)
    assert dense == pytest.approx(bins(), abs=1e-10)


def test_the_strong_partners_do_not_grow_with_the_array():
    assert split_of(sampler_of(array(4))) is None
    for size in (7, 10):
        split = split_of(sampler_of(array(size)))
        assert ((split.coupling != 0) & ~split.weak).sum(axis=1).max() == 20


def test_frustrated_clusters_give_way_and_build_no_tables():
    sampler = sampler_of(array(3))
    assert [move.name for move in sampler.mix.moves] == ["redraw", "classical"]
    assert "clusters" not in model_of(sampler.plan)._tables
