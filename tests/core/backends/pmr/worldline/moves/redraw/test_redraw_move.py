"""Which models have their lines redrawn, and the energy that the moves then keep up to date."""

import numpy as np
import pytest

from models import Lazy, forms
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.worldline.model import model_of
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.running.sampler import Order
from pmrqmc_core.statistics.columns import ENERGY
from worldline_support import MODELS, spins

pytestmark = pytest.mark.quick


def sampler_of(H):
    return WorldlineSampler(make_plan(FormProblem(*forms(H))), 2.0)


def triple():
    (x, _, z), (u, _, w), (a, _, c) = spins(Lazy(), [0.5, 1, 0.5])
    return sampler_of(2 * z * w * c + 0.6 * z * w + 0.3 * c - x - 0.7 * u - 1.2 * a)


def test_one_site_kinks_need_no_worm():
    mix = triple().mix
    assert [move.name for move in mix.moves] == ["redraw", "classical"]
    assert not mix.covered.everything


@pytest.mark.parametrize("name", ["ferromagnet", "three_site"])
def test_other_models_build_none_of_its_tables(name):
    sampler = sampler_of(MODELS[name][0](Lazy())[0])
    assert not sampler.mix.uses("redraw")
    assert not {"drives", "couplings"} & model_of(sampler.plan)._tables.keys()


def test_the_updated_energy_is_the_one_found_anew():
    sampler = triple()
    state = sampler.advance(
        sampler.start(np.random.SeedSequence(1), 0), Order(1, 500, tune=True)
    ).state
    updated = sampler.advance(state, Order(1, 200, tune=False)).bins[0, ENERGY]
    anew = sampler.advance(state, Order(200, 1, tune=False)).bins[:, ENERGY].mean()
    assert updated == pytest.approx(anew, abs=1e-10)
