"""After every kind of move, the lines hold a closed walk of nonzero weight."""

import numpy as np
import pytest

from models import Dense, Lazy, forms, random_operators
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.worldline import worldline_sampler as worldline
from pmrqmc_core.backends.pmr.worldline.assembly import Assembly
from pmrqmc_core.backends.pmr.worldline.moves.seam.penalty import STAY
from pmrqmc_core.backends.pmr.worldline.moves.seam.seam_move import Seams, Visits
from pmrqmc_core.problem.measurements import Averages, Response
from pmrqmc_core.running.sampler import Order
from worldline_support import MODELS, force_mix

pytestmark = [pytest.mark.quick, pytest.mark.bounds]

MIXES = {
    "classical": {"classical": 3, "seam": 0.5},
    "pair insertion": {"metropolis": 3},
    "time shift": {"metropolis": 3},
    "segment": {"metropolis": 3, "classical": 1},
    "seam removal": {"seam": 1},
    "directed worm": {"directed": 4},
    "head shift": {"seam": 0.5},
    "cluster": {"cluster": 1, "classical": 1e-9},
}


def sweeps(monkeypatch, problem, count=60):
    """Yield the sampler, its state and its working copy after each of some sweeps."""
    copies, result = [], Assembly.result
    monkeypatch.setattr(Assembly, "result", lambda copy: copies.append(copy) or result(copy))
    sampler = worldline.WorldlineSampler(make_plan(problem), 2.0)
    state = sampler.start(np.random.SeedSequence(5), 0)
    for _ in range(count):
        state = sampler.advance(state, Order(1, 3, tune=True)).state
        yield sampler, state, copies[-1]


def path_of(form, state):
    """Return the states of a walk, first to last."""
    path = [state.configuration["z"].tolist()]
    for op in state.configuration["ops"]:
        z = list(path[-1])
        for site, shift in form.permutations[op].shifts:
            z[site] = (z[site] + shift) % form.dims[site] if form.dims[site] else z[site] + shift
        path.append(z)
    return path


def check(sampler, state, copy, matrix, dims):
    """Return the walk's phase, taken from the dense matrix."""
    path, times, lines = (
        path_of(sampler.plan.hamiltonian, state),
        state.configuration["times"],
        copy.chain.lines,
    )
    assert path[0] == path[-1]
    assert np.all(np.diff(times) > 0)
    index = np.ravel_multi_index(np.transpose(path), dims)
    elements = -matrix[index[1:], index[:-1]]
    assert np.all(np.abs(elements) > 1e-12)
    for site, (first, last) in enumerate(zip(lines.first, lines.last, strict=True)):
        own = lines.time[first:last]
        assert np.all(np.diff(own) > 0)
        assert np.isin(own[1:], times).all()
        expected = [path[k][site] for k in np.searchsorted(times, own, "right")]
        assert lines.state[first:last].tolist() == expected
    if sampler.mix.uses("seam"):
        seam = copy.find(Visits if sampler.mix.measures("seam") else Seams).seam
        assert not seam.gap.any()
        assert not seam.home.any()
    return np.prod(elements / np.abs(elements))


@pytest.mark.parametrize("move", MIXES)
@pytest.mark.parametrize("name", ["mixed_xyz", "flux_ring", "bosons", "three_site"])
def test_a_move_leaves_a_valid_walk(monkeypatch, name, move):
    if move == "cluster" and name in ("bosons", "three_site"):
        name = {"bosons": "ising", "three_site": "ferromagnet"}[name]
    if move == "segment" and name == "flux_ring":  # two-level sites have no siblings
        name = "products"
    force_mix(monkeypatch, **MIXES[move])
    model, dense = MODELS[name]
    H, _ = model(Lazy())
    hamiltonian, last = forms(H, H)
    response = Response("correlation", (0.3, 1.1)) if move == "head shift" else None
    problem = FormProblem(hamiltonian, (last, last) if response else (), response or Averages())
    matrix, kinks = model(dense)[0].full(), 0
    for sampler, state, copy in sweeps(monkeypatch, problem):
        check(sampler, state, copy, matrix, dense.dims)
        kinks += len(state.configuration["ops"])
    assert kinks > 0
    assert sampler.diagnostics([state])["acceptance"][move] > 0


@pytest.mark.parametrize("seed", [0, 2, 3, 13])
def test_open_walks_keep_the_phase_up_to_date(monkeypatch, seed):
    force_mix(monkeypatch, directed=4, seam=1)
    (H, ops), (dense, _), _, settings = random_operators(seed)
    hamiltonian, *observables = forms(H, *ops[1:], **settings)
    phases, matrix = set(), dense.full()
    for sampler, state, copy in sweeps(
        monkeypatch, FormProblem(hamiltonian, tuple(observables)), 200
    ):
        phase = check(sampler, state, copy, matrix, dense.dims[0])
        assert copy.chain.phase == pytest.approx(phase)
        phases.add(np.round(phase, 3))
    assert len(phases) > 1


def test_every_measured_walk_is_in_the_sector(monkeypatch):
    model, dense = MODELS["flux_ring"]
    lazy = Lazy()
    hamiltonian, number = forms(model(lazy)[0], sum(lazy.c(i).dag() * lazy.c(i) for i in range(6)))
    matrix, spin_up = model(Dense(6))[0].full(), set()
    problem = FormProblem(hamiltonian, sector=((number, 2),))
    for sampler, state, copy in sweeps(monkeypatch, problem, count=400):
        check(sampler, state, copy, matrix, dense.dims)
        assert state.configuration["z"].sum() == 2
        spin_up.add(state.configuration["z"][::2].sum())
    assert spin_up == {0, 1, 2}


def test_a_sweep_whose_seam_will_not_close_is_dropped():
    model, dense = MODELS["three_site"]
    sampler = worldline.WorldlineSampler(make_plan(FormProblem(*forms(model(Lazy())[0]))), 2.0)
    state = sampler.advance(
        sampler.start(np.random.SeedSequence(5), 0), Order(1, 200, tune=True)
    ).state
    penalty = state.tuning["seam"]
    penalty |= {"log_g": 100.0 * np.arange(len(penalty["log_g"])), "usual_stay": np.array([1])}
    after = sampler.advance(state, Order(1, 30, tune=False)).state
    assert sum(after.counts.values())[0] > sum(state.counts.values())[0] + 2 * STAY
    path = path_of(sampler.plan.hamiltonian, after)
    index = np.ravel_multi_index(np.transpose(path), dense.dims)
    assert path[0] == path[-1]
    assert np.all(model(dense)[0].full()[index[1:], index[:-1]] != 0)
