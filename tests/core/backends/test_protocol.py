"""A new back end gets the shared layer for nothing."""

import itertools
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import assert_agrees
from pmrqmc_core.backends import registry
from toy_backend import ISING

pytestmark = pytest.mark.quick

SITES = 10
COUPLINGS = np.triu(np.random.default_rng(4).normal(size=(SITES, SITES)), 1)
Z = [pmr.local(qt.sigmaz(), i) for i in range(SITES)]
GLASS = sum(COUPLINGS[i, j] * Z[i] * Z[j] for i, j in itertools.combinations(range(SITES), 2))
RUN = {"method": "ising", "seeds": 1, "chains": 4, "target_tol": 0.01}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(registry, "BACKENDS", [*registry.BACKENDS, ISING])


def exact_energy(beta):
    spins = np.array(list(itertools.product((1, -1), repeat=SITES)))
    energies = np.einsum("si,ij,sj->s", spins, COUPLINGS, spins)
    return np.average(energies, weights=np.exp(-beta * energies))


def test_it_meets_a_tolerance_at_each_temperature():
    result = pmr.thermal_solve(GLASS, [0.1, 0.3], **RUN)
    assert result.stats["method"] == "ising"
    for energy, beta in zip(result.energy, [0.1, 0.3], strict=True):
        assert_agrees(energy, exact_energy(beta), 0.01)


def test_it_is_tempered():
    result = pmr.thermal_solve(GLASS, 2, tempering=True, **RUN | {"target_tol": 0.003})
    assert_agrees(result.energy, exact_energy(2), 0.003)
    assert result.stats["rungs"] > 2
    assert result.stats["round trips"] > 40


def test_threads_executors_and_checkpoints_give_the_same_numbers(tmp_path):
    run, path = RUN | {"tempering": True}, tmp_path / "run.h5"
    alone = pmr.thermal_solve(GLASS, 1, num_cpus=1, **run).energy
    assert pmr.thermal_solve(GLASS, 1, num_cpus=2, checkpoint=path, **run).energy == alone
    with ProcessPoolExecutor(1) as pool:
        assert pmr.thermal_solve(GLASS, 1, executor=pool, **run).energy == alone
    finer = pmr.thermal_solve(GLASS, 1, checkpoint=path, target_tol=alone.stderr / 2)
    assert finer.stats["method"] == "ising"
    assert_agrees(finer.energy, exact_energy(1), alone.stderr / 2)


def test_auto_takes_it_where_it_is_cheaper_and_goes_elsewhere_if_it_refuses():
    run = RUN | {"method": "auto", "target_tol": 0.1}
    assert pmr.thermal_solve(GLASS, 0.2, **run).stats["method"] == "ising"
    assert pmr.thermal_solve(GLASS + Z[0], 0.2, **run).stats["method"] == "worldline"
    with pytest.raises(ValueError, match="only the energy"):
        pmr.thermal_solve(GLASS + Z[0], 0.2, **RUN)
