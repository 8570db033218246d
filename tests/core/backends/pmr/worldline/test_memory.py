"""The moves and estimators under the memory of integrated modes, against explicit dense modes."""

import functools

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Dense, Lazy, assert_agrees, forms, plus_hc
from pmrqmc_core.backends.pmr.modes.memory import Bath, Channel, Memory
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.worldline import registry, worldline_sampler
from pmrqmc_core.backends.pmr.worldline.state.kinks import PERIOD
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.compiled.jit import entry
from pmrqmc_core.compiled.program import jump
from pmrqmc_core.compiled.rng import load_generator
from pmrqmc_core.running.sampler import Order
from pmrqmc_core.statistics.columns import ENERGY
from pmrqmc_core.tempering.run import Run
from worldline_support import X, Z, force_mix, spins

BETA, RUN = 1.5, {"basis": "auto", "seeds": 2, "chains": 4}
MIXES = {
    "worm": {"directed": 4},
    "pairs": {"metropolis": 2, "classical": 0.5},
    "seam": {"seam": 1, "classical": 0.5},
    "classical": {"classical": 1},
}


@pytest.fixture(autouse=True)
def temperatures(monkeypatch):
    """The β of all chains that had a memory. A test with none would prove nothing."""
    seen, attach = set(), worldline_sampler.attach_memory

    def spy(model, chain, on_lines):
        seen.add(chain.run.beta)
        attach(model, chain, on_lines)

    monkeypatch.setattr(worldline_sampler, "attach_memory", spy)
    yield seen
    assert seen


@pytest.fixture
def without_clusters(monkeypatch):
    monkeypatch.setattr(registry, "MOVES", [m for m in registry.MOVES if m.name != "cluster"])


def mode(s, k, omega, coupling):
    return omega * s.b(k).dag() * s.b(k) + coupling * plus_hc(s.b(k))


def number(s, sites):
    return sum(s.c(i).dag() * s.c(i) for i in sites)


def holstein(s):
    """Two of three sites have a mode of their own."""
    n = [number(s, [i]) for i in range(3)]
    H = mode(s, 0, 1.6, 1.2 * n[0]) + mode(s, 1, 2.5, -1.5 * n[1]) + 0.6 * n[0] + 0.5 * n[1] * n[2]
    H -= plus_hc(s.c(0).dag() * s.c(1) + 0.7 * s.c(1).dag() * s.c(2))
    return H, [n[0], n[1] * plus_hc(s.b(1)), s.b(0).dag() * s.b(0), s.c(0).dag() * s.c(2)]


def shared_mode(s):
    """Two sites pull one mode opposite ways, and one of them has three states and two channels."""
    (x, y, z), (u, v, w) = spins(s, [1, 0.5])
    H = mode(s, 0, 1.3, 0.7 * z - 0.9 * w) + mode(s, 1, 3.0, 1.2 * z * z)
    H += 0.3 * z + 0.5 * z * z - 0.8 * x - 0.9 * u - 0.6 * (x * u + y * v)
    return H, [z * w, z * z, w * s.b(0), plus_hc(s.b(0)) * plus_hc(s.b(1))]


def several_modes(s):
    z = s.s(0, Z)
    H = sum(mode(s, k, *pair) for k, pair in enumerate([(1.5, 0.5 * z), (3, z), (12, 2.5 * z)]))
    return H + 0.25 * z - 1.1 * s.s(0, X), [z, s.s(0, X), s.b(2).dag() * s.b(1)]


def no_kinks(s):
    (_, _, z), (_, _, w) = spins(s, [1, 0.5])
    return mode(s, 0, 1.2, 0.6 * z + w) + 0.4 * z - 0.3 * w, [z * w, z * plus_hc(s.b(0))]


def flux(s):
    hops = sum(np.exp(0.5j) * s.c(i).dag() * s.c((i + 1) % 3) for i in range(3))
    H = mode(s, 0, 1.5, number(s, [0]) - 0.5 * number(s, [1])) - 0.7 * plus_hc(hops)
    return H, [s.b(0), number(s, [1]) * s.b(0).dag() * s.b(0)]


DENSE = {
    holstein: Dense(fermions=3, bosons=2, levels=10),
    shared_mode: Dense(bosons=2, levels=12, spins=[3, 2]),
    several_modes: Dense(bosons=3, levels=7, spins=[2]),
    no_kinks: Dense(bosons=1, levels=24, spins=[3, 2]),
    flux: Dense(fermions=3, bosons=1, levels=16),
}


class Exact:
    def __init__(self, H, keep=1.0):
        self.energies, self.vectors = np.linalg.eigh(H.full())
        self.keep = keep

    def evolution(self, tau):
        return (self.vectors * np.exp(-tau * self.energies)) @ self.vectors.conj().T

    @functools.cached_property
    def rho(self):
        weights = self.evolution(BETA) * self.keep
        return weights / np.trace(weights)

    def expect(self, op):
        return complex(np.sum(op.full() * self.rho.T))

    def correlation(self, a, b, tau):
        product = self.evolution(BETA - tau) @ a.to("csr").data.as_scipy() @ self.evolution(tau)
        return np.sum(product * b.full().T) / np.trace(self.evolution(BETA))


@functools.cache
def exact(model, particles=None):
    dense = DENSE[model]
    keep = 1.0 if particles is None else np.isclose(number(dense, range(3)).diag(), particles)
    return Exact(model(dense)[0], keep)


def agree(model, particles=None, tol=0.006, **settings):
    (H, ops), (matrix, matrices) = model(Lazy()), model(DENSE[model])
    if particles:
        settings["sector"] = [(number(Lazy(), range(3)), particles)]
    result = pmr.thermal_solve(H, BETA, [H, *ops], target_tol=tol, **RUN, **settings)
    oracle = exact(model, particles)
    for value, op in zip(result.expect, [matrix, *matrices], strict=True):
        assert_agrees(value, oracle.expect(op), tol)
    spread = oracle.expect(matrix * matrix) - oracle.expect(matrix) ** 2
    assert_agrees(result.specific_heat, BETA**2 * spread, 10 * tol)


@pytest.mark.parametrize("moves", ["worm", "pairs", "seam"])
@pytest.mark.parametrize("model", [holstein, shared_mode, several_modes])
def test_each_move_alone(monkeypatch, model, moves):
    force_mix(monkeypatch, **MIXES[moves])
    if (model, moves) == (shared_mode, "pairs"):  # pairs make no cycle of a hop and two singles
        force_mix(monkeypatch, **MIXES["pairs"], seam=0.1)
    agree(model, tol=0.006 if moves == "worm" else 0.01)


def test_whole_lines_alone(monkeypatch):
    force_mix(monkeypatch, **MIXES["classical"])
    agree(no_kinks)


@pytest.mark.parametrize("model", [shared_mode, several_modes, no_kinks, flux])
def test_the_moves_that_are_chosen_reach_everything(without_clusters, model):
    agree(model, tol=0.01)


@pytest.mark.parametrize("particles", [1, 2])
def test_in_a_sector(particles):
    agree(holstein, particles)


def test_tempering(temperatures):
    agree(holstein, 1, tempering=True)
    assert len(temperatures) > 1


@pytest.mark.parametrize(
    ("model", "pair"),
    [
        (holstein, lambda s: (s.c(0), s.c(1).dag())),
        (holstein, lambda s: (s.c(0) * s.c(2).dag(), s.c(2) * s.c(0).dag())),
        (several_modes, lambda s: (s.s(0, X), s.s(0, X))),
    ],
    ids=["the ends of a worm", "a source with a string", "a source on one site"],
)
def test_correlations(without_clusters, model, pair):
    taus, tol = [0.2, 0.7, 1.3], 0.004
    H = model(Lazy())[0]
    value = pmr.thermal_correlation(*pair(Lazy()), H, BETA, taus, target_tol=tol, **RUN)
    expected = [exact(model).correlation(*pair(DENSE[model]), tau) for tau in taus]
    assert np.max(value.stderr) <= tol
    assert np.all(np.abs(np.asarray(value) - expected) <= 4 * value.stderr)


def warm_qubit(H, *baths):
    """Return a sampler for one qubit whose baths couple to Z, and a state of it."""
    memory = Memory((Channel(0, np.array([1.0, -1.0])),), baths)
    sampler = WorldlineSampler(make_plan(FormProblem(forms(H)[0], memory=memory)), BETA)
    state = sampler.start(np.random.SeedSequence(1), 0)
    return sampler, sampler.advance(state, Order(1, 2000, tune=True)).state


def sampled_energy(H, bath, sweeps):
    sampler, state = warm_qubit(H, bath)
    return sampler.advance(state, Order(64, sweeps, tune=False)).bins[:, ENERGY]


def one_mode(omega, g, **settings):
    return Bath(np.array([0]), np.ones(1), np.array([omega]), np.array([g * g]), **settings)


def test_the_energy_leaves_out_an_external_bath_and_its_tilt(monkeypatch):
    force_mix(monkeypatch, **MIXES["worm"])
    dense = Dense(bosons=1, levels=20, spins=[2])
    system = 0.2 * dense.s(0, Z) - dense.s(0, X)
    total = system + 0.5 * dense.s(0, Z) + mode(dense, 0, 1.4, 0.9 * dense.s(0, Z))
    bath = one_mode(1.4, 0.9, external=True, tilt=0.5)
    bins = sampled_energy(pmr.local(0.7 * Z - X, 0), bath, 2000)
    error = bins.std() / np.sqrt(len(bins))
    assert abs(bins.mean() - Exact(total).expect(system).real) < 4 * error < 0.02


@pytest.mark.parametrize(("omega", "g"), [(1e-9, 1e-4), (1.0, 300.0), (1e7, 1e4)])
def test_extreme_modes_shift_a_classical_energy_exactly(monkeypatch, omega, g):
    """The gain of either state is β g²/ω, which must cancel in a flip however large it is."""
    force_mix(monkeypatch, **MIXES["classical"])
    bins = sampled_energy(pmr.local(0.4 * qt.sigmaz(), 0), one_mode(omega, g), 500)
    error = bins.std() / np.sqrt(len(bins))
    assert abs(bins.mean() + g * g / omega + 0.4 * np.tanh(0.4 * BETA)) < 4 * error < 0.02


@entry
def weigh(rung, other):
    jump(rung.weigh, rung.chain, other.chain)


def gain_from_jumps(times, omega, g, beta):
    jumps, lags = 2 * (-1.0) ** np.arange(len(times)), beta * abs(times[:, None] - times)
    memory = np.cosh(omega * (beta / 2 - lags)) / np.sinh(beta * omega / 2)
    return beta * g * g / omega - (g / omega) ** 2 / 2 * (jumps @ memory @ jumps)


def test_a_swap_weighs_the_gain_of_all_baths(monkeypatch):
    """Frequent sweeps hide a wrong swap from the averages, so this reads the ratio itself."""
    force_mix(monkeypatch, **MIXES["worm"])
    modes, hot = [(0.3, 0.4), (9.0, 2.0)], 0.8
    baths = one_mode(*modes[0]), one_mode(*modes[1], external=True)
    sampler, state = warm_qubit(pmr.local(-6 * X, 0), *baths)
    rng, empty = load_generator(state.generator), {"bins": [], "stop": [0], "visits": []}
    runs = [Run(rng=rng, beta=b, sweeps=1, columns=0, tuning=False, **empty) for b in (BETA, hot)]
    replicas = [sampler.replica(state, run) for run in runs]
    weigh(*(replica.rung for replica in replicas))
    times = state.configuration["times"] / PERIOD
    change = sum(gain_from_jumps(times, *m, hot) - gain_from_jumps(times, *m, BETA) for m in modes)
    assert len(times) > 2
    assert runs[0].log_ratio == pytest.approx(change, rel=1e-10)
