"""Which moves a model gets, and what it takes to add one."""

import numpy as np
import pytest

import pmrqmc_plugin as pmr
from models import Lazy, forms
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.worldline import registry
from pmrqmc_core.backends.pmr.worldline.assembly import When
from pmrqmc_core.backends.pmr.worldline.component import Move
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.running.sampler import Order
from worldline_support import MODELS

pytestmark = pytest.mark.quick


def sampler_of(name, beta=1.0):
    return WorldlineSampler(make_plan(FormProblem(*forms(MODELS[name][0](Lazy())[0]))), beta)


@pytest.mark.parametrize(
    ("name", "folders"),
    [
        ("ferromagnet", {"cluster"}),
        ("long_range", {"state", "directed", "classical", "variates"}),
        (
            "three_site",
            {
                "state",
                "directed",
                "loops",
                "classical",
                "metropolis",
                "seam",
                "sharing",
                "variates",
            },
        ),
    ],
)
def test_a_model_compiles_only_the_moves_that_it_uses(monkeypatch, name, folders):
    used, address = set(), Routine.address

    def noting(routine, *structs):
        path = routine._compiled.__module__.partition(".worldline.")[2]
        used.add(path.removeprefix("moves.").split(".")[0])
        return address(routine, *structs)

    monkeypatch.setattr(Routine, "address", noting)
    sampler = sampler_of(name)
    sampler.advance(sampler.start(np.random.SeedSequence(1), 0), Order(1, 1, tune=True))
    assert used - {""} == folders | {"measuring", "sweep"}


@Routine
def count_sweep(chain, counter):
    counter.tried += 4
    counter.accepted += 1


class Idle(Move):
    name = "idle"
    on_lines = False

    def choose_amount(self, covered):
        return 1.0

    def install(self, assembly):
        assembly.add(When.ON_KINKS, count_sweep, assembly.counter("idling"))


def test_a_new_move_needs_only_its_entry_in_the_list(monkeypatch):
    H = MODELS["ising"][0](Lazy())[0]
    settings = {"seeds": 1, "chains": 4, "target_tol": 0.05}
    before = pmr.thermal_solve(H, 1, **settings)
    monkeypatch.setattr(registry, "MOVES", (*registry.MOVES, Idle))
    after = pmr.thermal_solve(H, 1, **settings)
    assert after.stats["acceptance"]["idling"] == 0.25
    assert after.energy == before.energy


def test_a_configuration_runs_under_the_tuning_and_generator_of_another_chain():
    sampler = sampler_of("three_site")
    starts = [sampler.start(np.random.SeedSequence(k), k) for k in range(2)]
    one, other = (sampler.advance(start, Order(1, 50, tune=True)).state for start in starts)
    mixed = one._replace(tuning=other.tuning, generator=other.generator)
    again = other._replace(configuration=one.configuration)
    first, second = (sampler.advance(each, Order(5, 2, tune=False)) for each in (mixed, again))
    np.testing.assert_array_equal(first.bins, second.bins)
    assert not np.array_equal(first.bins, sampler.advance(one, Order(5, 2, tune=False)).bins)
