"""The Lanczos back end against dense matrices, with subspaces that count as large."""

import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openfermion as of
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from differential.oracle import Thermal
from models import Dense, Lazy, grid, heisenberg, plus_hc
from pmrqmc_core.backends.lanczos import backend, lowest, needs, recursion, space

LANCZOS = {"method": "lanczos", "seeds": 1, "chains": 4}
SX, SY, SZ = qt.jmat(0.5)
RING = [(i, (i + 1) % 8) for i in range(8)]
SECOND = [(i, (i + 2) % 8) for i in range(8)]


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(needs, "LARGEST_DENSE", 8)
    monkeypatch.setattr(lowest, "MOST_LOW_STATES", 4)


@pytest.fixture(params=["diagonalised", "recursion"])
def either(request):
    if request.param == "recursion":
        request.getfixturevalue("large")


def frustrated(sites, phase=1.0):
    """Uneven couplings, so that no level is degenerate. Returns H, Sz, and two operators."""
    s = sites.s
    H = heisenberg(sites, 0.5, RING) + heisenberg(sites, 0.5, SECOND, 0.3)
    H += plus_hc(0.4 * phase * s(1, qt.sigmap()) * s(6, qt.sigmam()))
    H += sum(0.1 * math.sin(3 * i) * s(i, SZ) for i in range(8))
    return H, sum(s(i, SZ) for i in range(8)), s(0, SZ) * s(5, SZ) + 0.5, s(2, SX) + s(3, SZ)


def both(write, dense, **options):
    return write(Lazy(), **options), write(dense, **options)


def close(found, exact, largest_error):
    assert np.max(found.stderr) <= largest_error
    assert np.all(np.abs(np.asarray(found) - exact) <= 4 * found.stderr + 1e-13), (found, exact)


@pytest.mark.parametrize("phase", [1.0, 1j], ids=["real", "complex"])
@pytest.mark.parametrize("fixed", [False, True], ids=["whole", "sector"])
def test_every_quantity_at_three_temperatures(either, phase, fixed):
    (H, Q, a, b), (h, q, da, db) = both(frustrated, Dense(spins=[2] * 8), phase=phase)
    exact, betas = Thermal(h, [(q, 1)] * fixed), [0.6, 3.0, 20.0]
    settings = LANCZOS | {"sector": [(Q, 1)] * fixed, "target_tol": (0.004, 0.01)}

    def check(found, f):
        close(found, np.array([f(beta) for beta in betas]), 0.02 + 0.01 * np.abs(found).max())

    result = pmr.thermal_solve(H, betas, [a, b, H], **settings)
    assert result.stats["method"] == "lanczos"
    for found, op in zip(result.expect, (da, db, h), strict=True):
        check(found, lambda beta, op=op: exact.expect(op, beta))
    check(result.specific_heat, exact.specific_heat)
    check(result.variance(0), lambda beta: exact.variance(da, beta))
    check(pmr.thermal_free_energy(H, betas, **settings), lambda x: -exact.log_partition(x) / x)
    check(pmr.thermal_entropy(H, betas, **settings), exact.entropy)
    check(
        pmr.thermal_correlation(b, b, H, betas, [0, 0.2, 0.5], **settings),
        lambda beta: [exact.correlation(db, db, beta, tau) for tau in (0, 0.2, 0.5)],
    )
    check(
        pmr.thermal_renyi_entropy([0, 3, 6], H, betas, **settings),
        lambda beta: -np.log(exact.reduced([0, 3, 6], beta).purity()),
    )
    rho = pmr.thermal_ptrace([2, 7], H, 3.0, **settings)
    assert np.all(np.abs((rho - exact.reduced([2, 7], 3.0)).full()) <= 4 * rho.stderr + 1e-13)
    close(pmr.thermal_susceptibility(a, b, H, 3, **settings), exact.susceptibility(da, db, 3), 0.02)
    fidelity = pmr.fidelity_susceptibility(b, H, 3, **settings)
    close(fidelity, exact.fidelity_susceptibility(db, 3), 0.02)


@pytest.mark.parametrize("phase", [1.0, 1j], ids=["real", "complex"])
def test_every_quantity_in_the_ground_state(either, phase):
    (H, _, a, b), (h, _, da, db) = both(frustrated, Dense(spins=[2] * 8), phase=phase)
    exact, cold = Thermal(h), 400.0
    result = pmr.thermal_solve(H, [1.0, math.inf], [a], **LANCZOS)
    close(result.energy[1], exact.ground, 1e-7)
    close(result.expect[0][1], exact.expect(da, cold), 1e-8)
    close(result.specific_heat[1], 0, 1e-9)
    found = pmr.thermal_correlation(b, b, H, math.inf, [0, 1, 7], **LANCZOS)
    close(found, [exact.correlation(db, db, cold, tau) for tau in (0, 1, 7)], 1e-6)
    found = pmr.thermal_susceptibility(a, b, H, math.inf, **LANCZOS)
    close(found, exact.susceptibility(da, db, cold), 1e-5)
    found = pmr.fidelity_susceptibility(b, H, math.inf, **LANCZOS)
    assert abs(found - exact.fidelity_susceptibility(db, cold)) < 1e-6
    found = pmr.thermal_renyi_entropy([0, 1, 4], H, math.inf, **LANCZOS)
    close(found, -np.log(exact.reduced([0, 1, 4], cold).purity()), 1e-8)
    close(pmr.thermal_free_energy(H, math.inf, **LANCZOS), exact.ground, 1e-7)


def test_degenerate_ground_states_are_averaged(either):
    """The Majumdar-Ghosh ring has two in one subspace, and an odd ring has four in two."""
    for size, second, count in ((8, 0.5, 2), (7, 0.0, 4)):

        def write(sites, size=size, second=second):
            near, far = ([(i, (i + d) % size) for i in range(size)] for d in (1, 2))
            H = heisenberg(sites, 0.5, near) + heisenberg(sites, 0.5, far, second)
            return H, heisenberg(sites, 0.5, near[:1]) + sites.s(0, SZ)

        (H, op), (h, dense) = both(write, Dense(spins=[2] * size))
        close(pmr.thermal_expect(op, H, math.inf, **LANCZOS), Thermal(h).expect(dense, 500), 1e-8)
        close(pmr.thermal_entropy(H, math.inf, **LANCZOS), math.log(count), 1e-8)
        with pytest.raises(ValueError, match="grows with beta without bound"):
            pmr.thermal_susceptibility(op, op, H, math.inf, **LANCZOS)


def bosons_in_a_flux(sites):
    b = [sites.b(i) for i in range(3)]
    n = [x.dag() * x for x in b]
    H = sum(plus_hc(-np.exp(0.7j) * b[i].dag() * b[i - 1]) + n[i] * n[i] for i in range(3))
    return H + 0.3 * n[0], sum(n), b[0], n[1] + 2 * n[2]


def test_uncut_bosons_in_a_sector_with_operators_that_leave_it(either):
    (H, N, b, x), (h, n, db, dx) = both(bosons_in_a_flux, Dense(bosons=3, levels=7))
    exact = Thermal(h, [(n, 4)])
    settings = LANCZOS | {"sector": [(N, 4)], "target_tol": (0.002, 0.005)}
    for one, two in (((b, db), (b.dag(), db.dag())), ((b.dag(), db.dag()), (b, db))):
        found = pmr.thermal_correlation(one[0], two[0], H, 1.0, [0, 0.3, 0.9], **settings)
        wanted = [exact.correlation(one[1], two[1], 1.0, tau) for tau in (0, 0.3, 0.9)]
        close(found, wanted, 0.01 * np.abs(wanted).max())
    close(pmr.thermal_stiffness(x, 3, H, 1.0, **settings), exact.stiffness(dx, 3, 1.0), 0.05)


def test_fermions_keep_their_signs_in_a_region_and_across_the_halves(either):
    def write(sites):
        c = [sites.c(i) for i in range(6)]
        H = sum(plus_hc(-(1 + 0.2j * i) * c[i].dag() * c[j]) for i, j in grid(2, 3, True))
        return H + 2 * c[0].dag() * c[0] * c[4].dag() * c[4] + plus_hc(0.4 * c[1] * c[5]), c

    (H, c), (h, d) = both(write, Dense(fermions=6))
    rho = pmr.thermal_ptrace([c[1], c[4]], H, 2, target_tol=0.002, **LANCZOS)
    wanted = Thermal(h).expect(d[1].dag() * d[4], 2)
    assert abs(wanted) > 0.05
    assert abs(rho[1, 2] - wanted) <= 4 * rho.stderr[1, 2] + 1e-13


def test_a_sector_that_is_no_sum_keeps_lower_states_out(either):
    def write(sites):
        X, Z = ([sites.s(i, m) for i in range(6)] for m in (qt.sigmax(), qt.sigmaz()))
        H = sum(X[i] * X[i - 1] + 0.3 * (i + 1) * Z[i] for i in range(6)) + X[0] * X[2]
        return H + 5 * math.prod(Z[1:], start=Z[0]), math.prod(Z[1:], start=Z[0])

    (H, Q), (h, q) = both(write, Dense(spins=[2] * 6))
    found = pmr.thermal_expect(H, H, [2, 50, math.inf], sector=[(Q, 1)], **LANCZOS)
    close(found, [Thermal(h, [(q, 1)]).expect(h, beta) for beta in (2, 50, 1e4)], 0.02)


def test_few_particles_on_many_sites():
    b = [pmr.local(qt.destroy(2), i) for i in range(80)]
    H = sum(plus_hc(b[i].dag() * b[i + 1]) for i in range(79))
    found = pmr.thermal_expect(H, H, 30, sector=[(sum(x.dag() * x for x in b), 2)], **LANCZOS)
    levels = 2 * np.cos(np.pi * np.arange(1, 81) / 81)
    pairs = (levels[:, None] + levels)[np.triu_indices(80, 1)]
    close(found, np.average(pairs, weights=np.exp(-30 * pairs)), 1e-3)


def test_snapshots_follow_the_diagonal_of_the_state():
    (H, _, a, _), (h, _, da, _) = both(frustrated, Dense(spins=[2] * 8))
    shots = pmr.thermal_snapshots([a], H, 4.0, 20_000, **LANCZOS)
    assert abs(shots.mean() - Thermal(h).expect(da, 4.0)) < 4 * shots.std() / 20_000**0.5 < 0.01


def test_errors_are_calibrated_hot_and_cold(large):
    (H, _, a, _), (h, _, da, _) = both(frustrated, Dense(spins=[2] * 8))
    exact, betas, pulls = Thermal(h), [0.5, 5.0], []
    for seed in range(25):
        found = pmr.thermal_expect([H, a], H, betas, method="lanczos", seeds=seed, target_tol=1)
        wanted = [[exact.expect(op, beta).real for beta in betas] for op in (h, da)]
        pulls.append([(x - y) / x.stderr for x, y in zip(found, wanted, strict=True)])
    spread = np.sqrt(np.mean(np.square(pulls), axis=(0, 1)))
    assert np.all((spread > 0.6) & (spread < 1.35)), spread


def test_one_run_serves_all_temperatures_so_their_errors_are_correlated(large):
    F = pmr.thermal_free_energy(frustrated(Lazy())[0], [1.0, 1.1], target_tol=0.01, **LANCZOS)
    assert F.covariance[0, 1] > 0.9 * F.stderr.prod()


def test_threads_executors_and_checkpoints_give_the_same_numbers(large, monkeypatch, tmp_path):
    monkeypatch.setattr(space, "_PIECE", 16)
    H, _, a, _ = frustrated(Lazy())

    def solve(**more):
        return pmr.thermal_solve(H, [1, 2], [a], **LANCZOS | {"target_tol": 0.002} | more)

    first, path = solve(num_cpus=1), tmp_path / "run.h5"
    with ThreadPoolExecutor(2) as pool:
        others = [solve(num_cpus=2), solve(executor=pool), solve(checkpoint=path)]
    for other in [*others, solve(checkpoint=path), pickle.loads(pickle.dumps(first))]:
        assert np.array_equal(other.expect[0], first.expect[0])
    longer = solve(checkpoint=path, target_tol=first.expect[0].stderr.max() / 2)
    assert longer.stats["sweeps"][0] > 2 * first.stats["sweeps"][0]
    longer.save(tmp_path / "result.h5")
    assert "lanczos" in repr(pmr.load(tmp_path / "result.h5"))


def test_auto_takes_it_only_under_a_sign_problem():
    signed, free = frustrated(Lazy())[0], heisenberg(Lazy(), 0.5, RING)
    assert pmr.thermal_solve(signed, 8, seeds=1).stats["method"] == "lanczos"
    assert pmr.thermal_solve(free, 8, seeds=1, target_tol=1).stats["method"] == "worldline"


def test_a_sign_problem_warning_says_what_could_answer():
    def message(size, **settings):
        bonds = [(i, (i + d) % size) for i in range(size) for d in (1, 2)]
        with warnings.catch_warnings(record=True, action="always") as caught:
            pmr.thermal_solve(heisenberg(Lazy(), 0.5, bonds), 20, timeout=2, seeds=1, **settings)
        return next(str(x.message) for x in caught if x.category is pmr.SignProblemWarning)

    assert 'method="lanczos" has no sign problem, and would need about' in message(23)
    assert "at most about 2^28 states" in message(50)
    assert "Leave method out" in message(11, method="worldline")


def test_what_it_cannot_do_is_refused_at_once(monkeypatch):
    ring = heisenberg(Lazy(), 0.5, [(i, i + 1) for i in range(27)])
    monkeypatch.setattr(backend, "available_bytes", lambda: 2**29)
    with pytest.raises(ValueError, match=r"needs [\d.]+ GB .* 40,116,600 states, past .* 0\.5 GB"):
        pmr.thermal_expect(ring, ring, math.inf, **LANCZOS)
    with pytest.raises(ValueError, match=r"With 2\^60 states"):
        pmr.thermal_solve(heisenberg(Lazy(), 0.5, grid(60)), 1, **LANCZOS)
    with pytest.raises(ValueError, match="no last level"):
        pmr.thermal_solve(of.BosonOperator("0^ 0"), 1, **LANCZOS)


def test_too_short_a_recursion_and_too_fine_a_tolerance_are_reported(large, monkeypatch):
    H = frustrated(Lazy())[0]
    with pytest.warns(pmr.ConvergenceWarning, match="rounding and truncation"):
        pmr.thermal_expect(H, H, math.inf, target_tol=1e-18, **LANCZOS)
    monkeypatch.setattr(recursion, "_MOST_STEPS", 6)
    with pytest.raises(ValueError, match="has not converged"):
        pmr.thermal_solve(H, 10, **LANCZOS)


def test_a_number_and_a_single_site():
    assert pmr.thermal_solve(3 * qt.qeye(1), 1, **LANCZOS).energy == 3
    h = qt.rand_herm(7, seed=1)
    close(
        pmr.thermal_expect(h, h, [0, 2], **LANCZOS), [Thermal(h).expect(h, x) for x in (0, 2)], 1e-9
    )


def test_known_states_stay_out_of_a_recursion_far_above_zero_energy(large):
    (H, Q, a, _), (h, q, da, _) = both(frustrated, Dense(spins=[2] * 8))
    found = pmr.thermal_expect(a, H + 1e3 * Q, math.inf, sector=[(Q, 1)], **LANCZOS)
    close(found, Thermal(h, [(q, 1)]).expect(da, math.inf), 1e-5)
    up, down = (Lazy().s(0, m) for m in (qt.sigmap(), qt.sigmam()))
    with pytest.raises(ValueError, match="past the limit of a float"):
        pmr.thermal_correlation(up, down, H + 1e3 * Q, 2, [1.5], sector=[(Q, 1)], **LANCZOS)
