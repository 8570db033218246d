"""Static values against exact diagonalisation, closed forms and the walk sampler."""

import os

import numpy as np
import openfermion as of
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import (
    Dense,
    Lazy,
    assert_agrees,
    exact_expect,
    forms,
    grid,
    heisenberg,
    plus_hc,
    product,
    random_model,
)
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.sampler_choice import make_sampler
from pmrqmc_core.backends.pmr.worldline.moves.cluster.graph_cover import VARIATES
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.running.sampler import Order
from pmrqmc_core.statistics.columns import ENERGY
from pmrqmc_core.storage.archive import read_archive
from worldline_support import MODELS, X, Z

RUN = {"method": "worldline", "seeds": 2, "chains": 4}


def agree(model, dense, beta, tol, **settings):
    """``model`` returns H and the observables, and perhaps a sector."""
    (H, ops, *sector), (matrix, matrices, *fixed) = model(Lazy()), model(dense)
    keep = np.all([np.isclose(q.diag(), n) for q, n in fixed[0]], axis=0) if fixed else None
    settings |= {"sector": sector[0]} if sector else {}
    result = pmr.thermal_solve(H, beta, ops, target_tol=tol, **RUN | settings)
    for value, exact in zip(result.expect, exact_expect(matrices, matrix, beta, keep), strict=True):
        assert_agrees(value, exact, tol)
    return result


@pytest.mark.filterwarnings("ignore::pmrqmc_plugin.ConvergenceWarning")
@pytest.mark.parametrize("seed", [0, 4, 8, 12, 14, 20, 25, 33])
def test_random_models(seed):
    H, ops, beta, exact, settings = random_model(seed)
    values = pmr.thermal_expect(ops, H, beta, target_tol=0.01, **settings, **RUN)
    for value, expected in zip(values, exact, strict=True):
        assert_agrees(value, expected, 0.01)


@pytest.mark.parametrize("spin", [1, 1.5, 2, 2.5])
def test_high_spins(spin):
    def model(s):
        H = heisenberg(s, spin, grid(3), 1 / spin**2) + 0.3 * s.s(0, qt.jmat(spin, "z"))
        return H, [H, s.s(0, qt.jmat(spin, "x")) * s.s(2, qt.jmat(spin, "x")) / spin**2]

    agree(model, Dense(spins=[int(2 * spin + 1)] * 3), 1.5, 0.005)


def xxz_pairs(s):
    raising = [s.s(i, qt.jmat(size, "+")) for i, size in enumerate([1, 0.5, 1.5, 1])]
    H = sum(-0.5 * plus_hc(raising[i] * raising[i + 1].dag()) for i in range(3))
    H += 0.5 * s.s(0, qt.jmat(1, "z")) ** 2 + 0.7 * s.s(1, Z) * s.s(2, qt.jmat(1.5, "z"))
    return H, [a * b.dag() for a in raising for b in raising]


def boson_pairs(s):
    b = [s.b(i) for i in range(3)]
    H = sum(x.dag() * x.dag() * x * x for x in b) - plus_hc(b[0].dag() * b[1] + b[1].dag() * b[2])
    return H - 0.4 * plus_hc(b[0] * b[1]), [b[0].dag() * b[2], b[0] * b[2], b[2].dag() * b[0]]


def fermion_pairs(s):
    c = [s.c(i) for i in range(6)]
    H = -plus_hc(sum(np.exp(0.3j) * c[i].dag() * c[(i + 1) % 6] for i in range(6)))
    return H + c[0].dag() * c[0] * c[3].dag() * c[3], [a.dag() * b for a in c[:3] for b in c]


@pytest.mark.parametrize(
    ("model", "dense"),
    [
        (xxz_pairs, Dense(spins=[3, 2, 4, 3])),
        (boson_pairs, Dense(bosons=3, levels=9)),
        (fermion_pairs, Dense(fermions=6)),
    ],
)
def test_the_directed_worm_measures_all_two_point_functions(model, dense):
    result = agree(model, dense, 1.3, 0.006)
    assert "source" not in result.stats["acceptance"]


def test_two_point_functions_of_a_long_chain_match_free_fermions():
    s, size, beta = Lazy(), 40, 3.0
    c = [s.c(i) for i in range(size)]
    H = -plus_hc(sum(c[i].dag() * c[i + 1] for i in range(size - 1))) + 0.3 * c[20].dag() * c[20]
    single = -np.eye(size, k=1) - np.eye(size, k=-1) + 0.3 * np.diag(np.arange(size) == 20)
    energies, modes = np.linalg.eigh(single)
    exact = modes / (np.exp(beta * energies) + 1) @ modes.T
    ops = [c[20].dag() * c[j] for j in range(16, 26)]
    values = pmr.thermal_expect(ops, H, beta, target_tol=0.005, **RUN)
    for value, expected in zip(values, exact[20, 16:26], strict=True):
        assert_agrees(value, expected, 0.005)


def test_a_long_string_that_is_no_term_of_h():
    def model(s):
        H = -sum(0.5 * s.s(i, Z) * s.s(i + 1, Z) for i in range(8)) - sum(
            s.s(i, X) for i in range(9)
        )
        return H, [product([s.s(i, X) for i in range(9)]), s.s(0, X) * s.s(8, X)]

    agree(model, Dense(spins=[2] * 9), 2.0, 0.02)


def test_real_weights_report_the_sign_of_the_real_part():
    model, dense = MODELS["flux_ring"]
    real, absolute = (agree(model, dense, 2.0, 0.004, weights=w).sign for w in ("real", "abs"))
    assert real - absolute > 4 * np.hypot(real.stderr, absolute.stderr)


def test_weak_terms_are_measured_by_open_walks():
    def model(s):
        return s.s(0, Z) * s.s(1, Z) + 1e-3 * s.s(0, X) + 0.3 * s.s(1, Z), [1e3 * s.s(0, X)]

    agree(model, Dense(spins=[2, 2]), 1.0, 0.05)


def hidden_spin(s):
    """Only the total number is fixed, and the lines have too many kinks to flip whole."""
    c = [s.c(i) for i in range(6)]
    n = [x.dag() * x for x in c]
    H = -plus_hc(sum(c[i].dag() * c[i + 2] for i in range(4))) + 3 * n[2] * n[3]
    H += 0.35 * sum(n[::2])
    return 2 * H, [sum(n[::2]), c[0].dag() * c[4]], [(sum(n), 3)]


def far_from_the_peak(s):
    z = sum(s.s(i, qt.jmat(1, "z")) for i in range(5))
    H = heisenberg(s, 1, grid(5)) + 20 * z
    return H, [H, s.s(0, qt.jmat(1, "+")) * s.s(3, qt.jmat(1, "-"))], [(z, 2)]


def parity(s):
    c = [s.c(i) for i in range(3)]
    H = plus_hc(0.6 * c[0] * c[1] - c[1].dag() * c[2]) + 0.5 * c[0].dag() * c[0]
    return H, [H, c[0] * c[2]], [(product([1 - 2 * x.dag() * x for x in c]), -1)]


def unequal_charges(s):
    a, b = s.b(0), s.b(1)
    H = 0.3 * a.dag() * a - 0.4 * plus_hc(b.dag() * a * a)
    return H, [H, b.dag() * b], [(a.dag() * a + 2 * b.dag() * b, 7)]


@pytest.mark.parametrize(
    ("model", "dense"),
    [
        (hidden_spin, Dense(fermions=6)),
        (far_from_the_peak, Dense(spins=[3] * 5)),
        (parity, Dense(fermions=3)),
        (unequal_charges, Dense(bosons=2, levels=9)),
    ],
)
def test_sectors(model, dense):
    agree(model, dense, 2.0, 0.01)


def test_every_chain_freezes_a_chemical_potential_that_cancels_the_field(tmp_path):
    """By symmetry, nothing else keeps the worm from drifting at M = 0."""
    s, beta, path = Lazy(), 4.0, tmp_path / "run.h5"
    M = sum(s.s(i, qt.jmat(1, "z")) for i in range(16))
    H = heisenberg(s, 1, grid(4, 4, periodic=True)) + 20 * M
    pmr.thermal_solve(H, beta, sector=[(M, 0)], checkpoint=path, **RUN)
    chains = read_archive(path, "checkpoint")["jobs"]["0"]["chains"].values()
    potentials = np.array([x["state"]["cold"]["tuning"]["directed"]["potentials"] for x in chains])
    assert beta * np.abs(potentials - 20).max() < 0.4


@pytest.mark.parametrize("method", ["worldline", "walk"])
@pytest.mark.parametrize(
    ("molecule", "electrons", "tol"),
    [("H2_sto-3g_singlet_0.7414", 2, 0.002), ("H1-Li1_sto-3g_singlet_1.45", 4, 0.01)],
)
def test_molecules_at_fixed_electron_number(molecule, electrons, tol, method):
    data = of.MolecularData(filename=os.path.join(of.config.DATA_DIRECTORY, molecule))
    H = data.get_molecular_hamiltonian()
    block = of.get_number_preserving_sparse_operator(
        of.get_fermion_operator(H), H.n_qubits, electrons
    )
    energies = np.linalg.eigvalsh(block.toarray())
    sector = [(of.number_operator(H.n_qubits), electrons)]
    value = pmr.thermal_expect(H, H, 1, sector=sector, target_tol=tol, **RUN | {"method": method})
    assert_agrees(value, np.average(energies, weights=np.exp(-energies)), tol)


def too_large_spins(s):
    z = [s.s(i, qt.jmat(1, "z")) for i in range(16)]
    H = heisenberg(s, 1, grid(4, 4), -0.5) + 0.3 * sum(x * x for x in z) + 0.2 * sum(z)
    return H, [H / 4, sum(z) / 4, s.s(5, qt.jmat(1, "+")) * s.s(10, qt.jmat(1, "-"))]


def too_large_mixture(s):
    c, b = [s.c(i) for i in range(8)], [s.b(i) for i in range(8)]
    H = -0.7 * plus_hc(sum(c[i].dag() * c[i + 1] for i in range(7)))
    H += sum(2 * y.dag() * y + 0.6 * x.dag() * x * plus_hc(y) for x, y in zip(c, b, strict=True))
    H += 0.4 * s.s(0, X) * c[0].dag() * c[0] + 0.3 * s.s(0, Z)
    return H, [H / 2, b[3], c[2].dag() * c[5]]


@pytest.mark.parametrize("model", [too_large_spins, too_large_mixture])
def test_the_two_samplers_agree_beyond_exact_diagonalisation(model):
    H, ops = model(Lazy())
    first, second = (
        pmr.thermal_expect(ops, H, 0.8, target_tol=0.015, **RUN | {"method": method})
        for method in ("worldline", "walk")
    )
    for a, b in zip(first, second, strict=True):
        assert max(a.stderr, b.stderr) <= 0.015
        assert abs(a - b) < 4 * np.hypot(a.stderr, b.stderr)


def test_the_papers_model_matches_alps():
    """The references come from the loop and dirloop_sse codes of ALPS 3.1."""
    s = Lazy()
    M = sum(s.s(i, qt.jmat(1, "z")) for i in range(100))
    H = heisenberg(s, 1, grid(10, 10), -1) + 0.1 * M
    result = pmr.thermal_solve(H, 1.0, {"M": M}, **RUN)
    for value, alps, error, widest in [
        (result.energy, -166.94, 0.04, 0.08),
        (result.specific_heat, 55.4, 1.0, 1.0),
        (result.variance("M"), 202.5, 0.7, 3.0),
    ]:
        assert value.stderr < widest
        assert abs(value - alps) < 4 * np.hypot(value.stderr, error)


@pytest.mark.filterwarnings("ignore::pmrqmc_plugin.ConvergenceWarning")
def test_a_driven_condensate_does_not_trap_the_seam():
    """Each open site of a coherent state has many gaps, so wide seams outweigh closed ones."""
    b, bonds = [Lazy().b(i) for i in range(16)], grid(4, 4, periodic=True)
    H = sum(4.5 * x.dag() * x + plus_hc(x) for x in b)
    H -= plus_hc(sum(b[i].dag() * b[j] for i, j in bonds))
    band = -2 * np.cos(np.pi / 2 * np.arange(4))
    thermal = np.mean(1 / np.expm1(4.5 + np.add.outer(band, band)))
    ops = [b[0], sum(x.dag() * x for x in b) / 16]
    amplitude, density = pmr.thermal_expect(ops, H, 1, **RUN)
    assert_agrees(amplitude, -2, 0.3)
    assert_agrees(density, 4 + thermal, 0.4)


def test_classical_shifts_keep_up_with_a_hot_mode():
    b = Lazy().b(0)
    result = pmr.thermal_solve(b.dag() * b, 0.005, **RUN)
    assert_agrees(result.energy, 1 / np.expm1(0.005), 2)
    assert result.stats["autocorrelation time"] < 200


@pytest.mark.parametrize("name", ["ising", "ferromagnet", "mixed_xyz"])
def test_the_control_variates_of_the_cluster_move_have_mean_zero(name):
    sampler = WorldlineSampler(make_plan(FormProblem(*forms(MODELS[name][0](Lazy())[0]))), 1.2)
    state = sampler.advance(
        sampler.start(np.random.SeedSequence(1), 0), Order(1, 99, tune=True)
    ).state

    def energies(multiple):
        state.tuning["cluster"]["multiple"] = multiple
        return sampler.advance(state, Order(100, 500, tune=False)).bins[:, ENERGY]

    plain = energies(np.zeros(VARIATES))
    variates = np.array([plain - energies(unit) for unit in np.eye(VARIATES)])
    errors = variates.std(axis=1) / 10
    assert np.all(np.abs(variates.mean(axis=1)) <= 4 * errors)
    assert np.count_nonzero(errors) >= 3
    assert errors.max() < 0.03


@pytest.mark.parametrize("coupling", [0, 1e-9])
def test_a_count_that_never_comes_up_is_no_control_variate(coupling):
    def model(s):
        x, y, z = ([s.s(i, qt.jmat(j, a)) for i, j in enumerate([0.5, 1, 2])] for a in "xyz")
        H = 0.3 * z[0] + 0.46 * z[1] + 0.2 * z[2] + 0.3 * x[2]
        return H - coupling * sum(a[i] * a[i + 1] for a in (x, y, z) for i in range(2))

    energy = pmr.thermal_solve(model(Lazy()), 4, **RUN).energy
    matrix = model(Dense(spins=[2, 3, 5]))
    assert_agrees(energy, exact_expect([matrix], matrix, 4)[0], 3e-4)


@pytest.mark.parametrize(
    ("size", "far", "method"), [(4, 3, "walk"), (12, 3, "worldline"), (4, 0, "worldline")]
)
def test_auto_takes_the_walk_sampler_for_short_walks_with_sources(size, far, method):
    s, empty = Lazy(), qt.fock_dm(2, 0)
    H = sum(s.s(i, empty) * s.s(i + 1, X) * s.s(i + 2, empty) for i in range(size))
    plan = make_plan(FormProblem(*forms(H), tuple(forms(H, s.s(1, X) * s.s(1 + far, X))[1:])))
    assert make_sampler(plan, 1.0, "auto").name == method


@pytest.mark.parametrize(("spin", "axes", "beta"), [(1, "xyxzyxyx", 3.5), (1.5, "xyxyxy", 0.4)])
def test_a_long_product_of_high_spins_visits_its_long_cycles(spin, axes, beta):
    """Pairs of a permutation and its inverse alone miss much of the energy."""
    H = product([Lazy().s(i, qt.jmat(spin, axis)) for i, axis in enumerate(axes)])
    levels = np.prod(np.meshgrid(*[np.arange(-spin, spin + 1)] * len(axes)), axis=0)
    exact = np.average(levels, weights=np.exp(-beta * levels))
    assert_agrees(pmr.thermal_expect(H, H, beta, **RUN), exact, 0.04 * abs(exact))
