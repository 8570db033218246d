"""Powers and functions of long sums, by every method."""

import math
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from differential.oracle import Thermal
from models import Dense, Lazy, assert_agrees, grid, heisenberg, plus_hc
from pmrqmc_plugin._arguments import observables

X, Z = qt.sigmax(), qt.sigmaz()
SEEDED = {"seeds": 1, "chains": 4}


@pytest.fixture
def factored(monkeypatch):
    monkeypatch.setattr(observables, "SMALL", 0)


def ising(sites, size=6):
    z = [sites.s(i, Z) for i in range(size)]
    H = -sum(z[i] * z[i - 1] + 0.9 * sites.s(i, X) + 0.03 * i * z[i] for i in range(size))
    return H, sum(z) / size, sum(np.exp(2j * np.pi * i / 3) * x for i, x in enumerate(z)) / size


def on_diagonal(f, *ops):
    values = [np.real_if_close(op.diag()).round(12) for op in ops]
    return qt.qdiags(1.0 * f(*values), 0, dims=ops[0].dims)


def order_parameters(m, psi, apply):
    clock = apply(lambda x: np.cos(3 * np.angle(x + 0.01)), psi)
    mixed = apply(lambda a, b: a * np.abs(b), m, psi * m) + 0.5 * m**3 - 2
    return [
        m**4,
        apply(np.abs, m),
        apply(lambda x: x == 0, m),
        psi.dag() * psi,
        clock,
        mixed,
        psi**3,
    ]


@pytest.mark.usefixtures("factored")
@pytest.mark.parametrize("method", ["worldline", "walk", "lanczos"])
def test_powers_and_functions_match_dense_matrices(method):
    (H, *own), (h, *dense) = ising(Lazy()), ising(Dense(spins=[2] * 6))
    ops, exact = order_parameters(*own, pmr.function_of), Thermal(h)
    result = pmr.thermal_solve(H, 1.2, ops, method=method, target_tol=0.004, **SEEDED)
    assert [isinstance(x, float) for x in result.expect] == [True] * 6 + [False]
    for k, matrix in enumerate(order_parameters(*dense, on_diagonal)):
        assert_agrees(result.expect[k], exact.expect(matrix, 1.2), 0.004)
        assert_agrees(result.variance(k), exact.variance(matrix, 1.2), 0.01)
        assert np.allclose((ops[k] + 0 * H).to_qobj().full(), matrix.full())


@pytest.mark.usefixtures("factored")
@pytest.mark.parametrize(("U", "pairing", "method"), [(3, 0, "determinant"), (0, 0.5, "wick")])
def test_moments_of_fermions(U, pairing, method):
    def write(sites):
        c = [sites.c(k) for k in range(8)]
        n = [x.dag() * x for x in c]
        H = sum(plus_hc(-c[2 * i + s].dag() * c[2 * j + s]) for i, j in grid(2, 2) for s in (0, 1))
        H += sum(
            U * (n[k] - 0.5) * (n[k + 1] - 0.5) + plus_hc(pairing * c[k] * c[k + 1])
            for k in (0, 2, 4, 6)
        )
        m = sum(w * x for w, x in zip((1, -1, -1, 1, -1, 1, 1, -0.5), n, strict=True)) / 4 + 0.1
        return H, [m**2, m**4 - 2 * m**3 + m]

    (H, ops), (h, dense) = write(Lazy()), write(Dense(fermions=8))
    found = pmr.thermal_expect(ops, H, 1.5, method=method, target_tol=0.004, **SEEDED)
    for value, matrix in zip(found, dense, strict=True):
        assert_agrees(value, Thermal(h).expect(matrix, 1.5), 0.004)


@pytest.mark.usefixtures("factored")
def test_a_sum_of_off_diagonal_operators_is_squared_by_its_correlation():
    def write(sites):
        H, m, _ = ising(sites)
        x = sum(sites.s(i, X) for i in range(6)) / 6
        return H, {"both": 2 * x * x + m**2 + x, "H²": H * H}

    (H, ops), (h, dense) = write(Lazy()), write(Dense(spins=[2] * 6))
    result = pmr.thermal_solve(H, 1, ops, method="worldline", target_tol=(0.01, 0.01), **SEEDED)
    both, doubled = result.e_data["both"], result.derive(lambda means: 2 * means["both"])
    assert_agrees(both, Thermal(h).expect(dense["both"], 1), 0.03)
    assert_agrees(result.e_data["H²"], Thermal(h).expect(dense["H²"], 1), 0.6)
    assert doubled == pytest.approx(2 * both)
    assert doubled.stderr == pytest.approx(2 * both.stderr, rel=0.3)


@pytest.mark.usefixtures("factored")
def test_a_basis_that_cures_a_sign_problem_is_kept_for_a_power():
    def write(sites):
        m = sum(sites.s(i, Z) for i in range(5))
        return sum(sites.s(i, X) * sites.s((i + 1) % 5, X) for i in range(5)) + 0.5 * m, m

    (H, m), (h, dense) = write(Lazy()), write(Dense(spins=[2] * 5))
    result = pmr.thermal_solve(H, 1, [m**2], method="worldline", **SEEDED)
    assert result.sign == 1
    assert_agrees(result.expect[0], Thermal(h).expect(dense**2, 1), 0.2)
    found = pmr.thermal_expect(abs(m), H, 1, method="worldline", **SEEDED)
    assert_agrees(found, Thermal(h).expect(on_diagonal(np.abs, dense), 1), 0.03)


def test_a_function_of_an_uncut_mode_and_of_a_fixed_charge():
    b = Lazy().b(0)
    found = pmr.thermal_expect(pmr.function_of(np.sqrt, b.dag() * b), b.dag() * b, 0.7, **SEEDED)
    assert_agrees(found, np.average(np.sqrt(range(99)), weights=np.exp(-0.7 * np.arange(99))), 0.01)
    total, H = sum(Lazy().s(i, Z) for i in range(8)), heisenberg(Lazy(), 0.5, grid(8))
    fixed = pmr.thermal_expect(abs(total - 5), H, 1, sector=[(total, 2)], **SEEDED)
    assert (fixed, fixed.stderr) == (3, 0)


def test_a_power_of_a_large_qobj_stays_factored():
    z = [qt.expand_operator(Z, [2] * 120, i, dtype="pmr") for i in range(120)]
    M = pmr.Operator(sum(z) ** 4 / 120**2)
    assert "factored" in repr(pickle.loads(pickle.dumps(M)))
    assert M.isherm
    assert not (1j * M).isherm
    assert_agrees(pmr.thermal_expect(M, 0 * z[0], 1, target_tol=0.1, **SEEDED), 3 - 2 / 120, 0.1)


def test_a_lambda_travels_to_other_processes_and_a_checkpoint_knows_it(tmp_path):
    H, m, _ = ising(Lazy())
    settings = SEEDED | {"target_tol": 0.01, "checkpoint": tmp_path / "run.h5"}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        first = pmr.thermal_expect(
            pmr.function_of(lambda x: x > 0, m), H, 1, executor=pool, **settings
        )
    assert pmr.thermal_expect(pmr.function_of(lambda x: x > 0, m), H, 1, **settings) == first
    with pytest.raises(ValueError, match="different set of observables"):
        pmr.thermal_expect(pmr.function_of(lambda x: x < 0, m), H, 1, **settings)


def test_a_checkpoint_with_a_power_that_was_multiplied_out_resumes(tmp_path, monkeypatch):
    H, m, _ = ising(Lazy())
    settings = SEEDED | {"target_tol": 0.01, "checkpoint": tmp_path / "run.h5"}
    first = pmr.thermal_expect(m**2, H, 1, **settings)
    monkeypatch.setattr(observables, "SMALL", 0)
    assert pmr.thermal_expect(m**2, H, 1, **settings) == first


def test_bad_functions_are_refused():
    H, m, _ = ising(Lazy(), 14)
    with pytest.raises(ValueError, match=r"ops\[0\] is not one"):
        abs(H)
    with pytest.raises(TypeError, match="entry by entry"):
        pmr.thermal_expect(pmr.function_of(lambda x: x[:3], m), H, 1)
    with pytest.raises(ValueError, match="infinite or NaN in a state"):
        pmr.thermal_expect(pmr.function_of(lambda x: 1 / x, m), H, 0.1)
    with pytest.raises(ValueError, match="only as an observable"):
        pmr.thermal_solve(H + abs(m), math.pi)
