"""The ``basis`` setting: whatever is sampled, all answers are in the user's terms."""

import math
import pickle
from pathlib import Path

import numpy as np
import openfermion as of
import pytest
import qutip as qt
from scipy import integrate, linalg

import pmrqmc_plugin as pmr
from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.backends.pmr.bases.stored import basis_from_tree, basis_to_tree
from pmrqmc_core.backends.pmr.rewriting import choice, squares
from pmrqmc_core.form.form import tabulate
from pmrqmc_plugin._cli import _parser

X, Y, Z = ([pmr.local(m, i) for i in range(3)] for m in (qt.sigmax(), qt.sigmay(), qt.sigmaz()))
M = sum(Z)
TRIANGLE = X[0] * X[1] + X[1] * X[2] + X[2] * X[0] + 0.5 * M
A = qt.destroy(12)
KERR = 0.3 * A.dag() ** 2 * A**2 + (0.4 + 0.3j) * A + (0.4 - 0.3j) * A.dag()
RUN = {"seeds": 1, "chains": 4, "target_tol": 0.02}


def mean(op, H, beta):
    weights = linalg.expm(-beta * H.full())
    return np.trace(weights @ op.full()) / np.trace(weights)


def variance(op, H, beta):
    return mean(op.dag() * op, H, beta).real - abs(mean(op, H, beta)) ** 2


def assert_close(found, exact, error):
    assert abs(found - exact) < 4 * found.stderr < 4 * error


def test_a_turned_run_answers_in_the_users_terms(tmp_path):
    e_ops = {"M": M + 2j * Z[0] * Z[1] + 7, "xx": X[0] * X[1]}
    result = pmr.thermal_solve(TRIANGLE, 1, e_ops, **RUN)
    result.save(tmp_path / "result.h5")
    a, h = e_ops["M"].to_qobj(), TRIANGLE.to_qobj()
    for each in (result, pmr.load(tmp_path / "result.h5"), pickle.loads(pickle.dumps(result))):
        assert each.stats["basis"] == "turned site 0, site 1, site 2"
        assert each.sign == 1
        assert len(each.expect) == 2
        assert each.stats["basis"] in repr(each)
        assert_close(each.e_data["M"], mean(a, h, 1), 0.02)
        assert_close(each.variance("M"), variance(a, h, 1), 0.2)
        assert each.derive(lambda means: list(means.values())).shape == (2,)
        with pytest.raises(ValueError, match="needs a diagonal operator"):
            each.variance("xx")


def test_a_large_square_is_sampled_on_demand(tmp_path, monkeypatch):
    monkeypatch.setattr(squares, "_MOST_PRODUCTS", 4)
    result = pmr.thermal_solve(TRIANGLE, [1], [M], **RUN)
    found = pickle.loads(pickle.dumps(result)).variance(0)
    assert_close(found[0], variance(M.to_qobj(), TRIANGLE.to_qobj(), 1), 0.1)
    result.save(tmp_path / "result.h5")
    with pytest.raises(ValueError, match="needs a further run"):
        pmr.load(tmp_path / "result.h5").variance(0)


def test_speed_alone_does_not_cost_a_variance(monkeypatch):
    X, Z = ([pmr.local(qt.jmat(1, axis), i) for i in range(3)] for axis in "xz")
    M = sum(Z)
    H = -X[0] * X[1] * X[2] - X[0] * X[1] - X[1] * X[2] - 0.3 * M
    monkeypatch.setattr(squares, "_MOST_PRODUCTS", 4)
    assert pmr.sign_problem(H).sign_free
    assert pmr.thermal_solve(H, 2, **RUN).stats["basis"] != "given"
    result = pmr.thermal_solve(H, 2, [M], **RUN)
    assert result.stats["basis"] == "given"
    assert_close(result.variance(0), variance(M.to_qobj(), H.to_qobj(), 2), 0.1)


def test_the_square_of_a_boson_number_is_normal_ordered():
    n = pmr.Operator(of.BosonOperator("0^ 0"))
    square = squares.squared_deviation(pmr.to_pmr(n * n + 2j * n)._form, 0.5)
    levels = np.arange(8)
    exact = abs(levels**2 + 2j * levels - 0.5) ** 2
    assert tabulate(square.diagonal, [0], square.dims) == pytest.approx(exact)


def test_a_checkpoint_resumes_in_its_own_basis(tmp_path, monkeypatch):
    run = RUN | {"checkpoint": tmp_path / "run.h5"}
    first = pmr.thermal_solve(TRIANGLE, 1, [M], **run)
    monkeypatch.delattr(choice, "choose_basis")
    second = pmr.thermal_solve(TRIANGLE, 1, [M], **run | {"target_tol": 0.005})
    assert second.stats["basis"] == first.stats["basis"] != "given"
    assert_close(second.variance(0), variance(M.to_qobj(), TRIANGLE.to_qobj(), 1), 0.05)
    assert pmr.thermal_expect(M, TRIANGLE, 1, **run) == second.expect[0]
    with pytest.raises(ValueError, match="different basis"):
        pmr.thermal_solve(TRIANGLE, 1, [M], basis="given", **run)


def test_a_checkpoint_in_the_given_basis_stays_there(tmp_path):
    run = RUN | {"checkpoint": tmp_path / "run.h5"}
    pmr.thermal_solve(TRIANGLE, 0.5, basis="given", **run)
    assert pmr.thermal_solve(TRIANGLE, 0.5, **run).stats["basis"] == "given"


def test_shared_unitaries_are_stored_once():
    u = np.eye(2, dtype=complex)
    tree = basis_to_tree(Basis({(0,): u, (3,): u, (1, 2): np.eye(4, dtype=complex)}, {4: 1j}))
    assert [len(stack["unitaries"]) for stack in tree["turned"].values()] == [1, 1]
    basis = basis_from_tree(tree)
    assert basis.unitaries[0,] is basis.unitaries[3,]
    assert basis.displacements == {4: 1j}


def test_old_results_were_in_the_given_basis():
    old = pmr.load(Path(__file__).parents[1] / "fixtures" / "result-1.h5")
    assert old.stats["basis"] == "given"
    assert old.variance("M").stderr > 0


@pytest.mark.parametrize("lazy", [False, True])
def test_uncoupled_sites_are_summed_exactly(lazy, tmp_path):
    def on(mode=qt.qeye(12), qubit=qt.qeye(2)):  # noqa: B008
        return pmr.local(mode, 0) * pmr.local(qubit, 1) if lazy else mode & qubit

    H = on(KERR) + on(qubit=qt.sigmay() + 0.3 * qt.sigmaz()) + 2
    ops = [on(qt.num(12)) + on(qubit=qt.sigmaz()), on(qt.num(12), qt.sigmaz())]
    ops += [on(A, qt.sigmap()), H * H]
    h, *dense = (x.to_qobj() if lazy else x for x in (H, *ops))
    for _ in range(2):
        result = pmr.thermal_solve(H, [0, 1.5], ops, checkpoint=tmp_path / "run.h5", **RUN)
    result.save(tmp_path / "result.h5")
    result = pmr.load(tmp_path / "result.h5")
    assert result.stats["basis"] == "summed 2 sites exactly"
    assert not result.energy.stderr.any()
    for k, beta in enumerate(result.beta):
        assert result.energy[k] == pytest.approx(mean(h, h, beta))
        assert result.specific_heat[k] == pytest.approx(beta**2 * variance(h, h, beta))
        assert [x[k] for x in result.expect] == pytest.approx([mean(x, h, beta) for x in dense])
        for j in range(2):
            assert result.variance(j)[k] == pytest.approx(variance(dense[j], h, beta))
    assert not result.derive(lambda means: means[0] ** 2).stderr.any()
    result.plot_expect()
    result.plot_convergence()


def test_strings_are_summed_exactly():
    spins = [qt.sigmax() + 0.4 * (k + 1) * qt.sigmaz() for k in range(9)]
    H = sum(pmr.local(h, k) for k, h in enumerate([*spins, KERR]))
    factors = [qt.sigmax(), *[qt.sigmaz()] * 7, qt.sigmap()]
    string = math.prod(pmr.local(x, k) for k, x in enumerate(factors))
    exact = math.prod(mean(x, h, 2) for x, h in zip(factors, spins, strict=True))
    assert pmr.thermal_expect(string, H, 2) == pytest.approx(exact)


def test_responses_are_summed_exactly():
    def connected(a, b, tau):
        left, right = (linalg.expm(-t * KERR.full()) for t in (2 - tau, tau))
        both = np.trace(left @ a.full() @ right @ b.full()) / np.trace(left @ right)
        return both - mean(a, KERR, 2) * mean(b, KERR, 2)

    v = qt.num(12)
    found = pmr.thermal_correlation(A, v, KERR, 2, [0.7])[0]
    assert found == pytest.approx(connected(A, v, 0.7) + mean(A, KERR, 2) * mean(v, KERR, 2))
    chi = integrate.quad(lambda tau: connected(A, v, tau), 0, 2, complex_func=True)[0]
    assert pmr.thermal_susceptibility(A, v, KERR, 2) == pytest.approx(chi)
    fidelity = pmr.fidelity_susceptibility(v, KERR, 2)
    assert fidelity == pytest.approx(integrate.quad(lambda t: t * connected(v, v, t).real, 0, 1)[0])
    assert found.stderr == fidelity.stderr == 0


@pytest.mark.parametrize(
    ("H", "basis"), [(qt.jmat(1, "x") + qt.jmat(1, "z"), "auto"), (qt.jmat(2, "x"), "given")]
)
def test_small_sites_and_a_given_basis_are_sampled(H, basis):
    result = pmr.thermal_solve(H, 1, basis=basis, **RUN)
    assert_close(result.energy, mean(H, H, 1).real, 0.02)


def test_sign_problem_reports_on_the_solvers_choice():
    assert pmr.sign_problem(TRIANGLE).sign_free is False
    report = pmr.sign_problem(TRIANGLE, basis="auto")
    assert report.sign_free is True
    assert "turned site 0" in report.reason
    assert "summed 1 site exactly" in pmr.sign_problem(KERR, basis="auto").reason
    with pytest.raises(ValueError, match="basis must be one of"):
        pmr.sign_problem(TRIANGLE, basis="best")


@pytest.mark.parametrize(("basis", "said"), [("auto", "none was found"), ("given", "No better")])
def test_the_warning_says_whether_a_cure_was_sought(basis, said):
    S = [[pmr.local(m, i) for m in qt.jmat(0.5)] for i in range(7)]
    H = sum(S[i][a] * S[i - d][a] for i in range(7) for d in (1, 2) for a in range(3))
    with pytest.warns((pmr.SignProblemWarning, pmr.ConvergenceWarning)) as caught:
        pmr.thermal_solve(H, 30, basis=basis, timeout=1, seeds=1)
    assert any(w.category is pmr.SignProblemWarning and said in str(w.message) for w in caught)


def test_the_command_keeps_its_abbreviation_of_beta():
    args = _parser().parse_args(["H.txt", "--b", "2", "--basis", "given"])
    assert (args.beta, args.basis) == ([2], "given")


def test_a_circuit_is_turned_so_that_kinks_measure_its_flux_often():
    """An eigenbasis that the coupling tilts a little would measure it by very rare kinks."""
    a = qt.destroy(30)
    flux = 1.5 * (a + a.dag())
    own = 2.5 * a.dag() * a - 6 * (flux + 0.3).cosm()
    H = (own & qt.qeye(2)) + (qt.qeye(30) & qt.sigmaz()) + 0.003 * (flux & qt.sigmax())
    op = flux & qt.qeye(2)
    result = pmr.thermal_solve(H, 1.2, op, seeds=1, target_tol=0.004)
    exact = qt.expect(op, (-1.2 * H).expm().unit())
    assert abs(result.expect[0] - exact) < 4 * result.expect[0].stderr < 0.017
    assert result.stats["mean q"] > 0.001


def test_faster_moves_are_not_bought_with_sources():
    x, y, z = ([pmr.local(m, i) for i in range(6)] for m in qt.jmat(1))
    H = sum(s[i] * s[i - 1] for s in (x, y, z) for i in range(6))
    H += sum(c * c + 0.3 * (a * a - b * b) for a, b, c in zip(x, y, z, strict=True))
    run = {"seeds": 1, "chains": 4, "target_tol": 0.2}
    assert pmr.thermal_solve(H, 2, **run).stats["basis"] == "turned 6 sites"
    assert pmr.thermal_solve(H, 2, z[0] * z[3], **run).stats["basis"] == "given"
    auto, given = (
        pmr.thermal_correlation_matrix(z, z, H, 2, basis=basis, **run)
        for basis in ("auto", "given")
    )
    assert (auto == given).all()


def test_a_basis_is_sought_for_the_sites_that_integrated_modes_leave(tmp_path):
    """The mode needs a turn of its own spin, and the triangle beside it another for its sign."""
    b, x = pmr.Operator(of.BosonOperator("0")), pmr.local(qt.sigmax(), "qubit")
    H = TRIANGLE + b.dag() * b + 0.5 * x * (b + b.dag()) + pmr.local(qt.sigmaz(), "qubit")
    H += 0.3 * x * X[0]
    ops, run = [M, b.dag() * b], RUN | {"checkpoint": tmp_path / "run.h5"}
    result = pmr.thermal_solve(H, 1, ops, **run)
    assert result.stats["basis"] == "turned 4 sites; integrated out boson 0"
    assert result.sign == 1
    dense, *matrices = ((op + 0 * H).to_qobj(cutoff=20) for op in (H, *ops))
    state = (-dense).expm().unit()
    for value, matrix in zip(result.expect, matrices, strict=True):
        assert_close(value, qt.expect(matrix, state), 0.02)
    assert_close(result.variance(0), variance(matrices[0], dense, 1), 0.1)
    assert pmr.thermal_solve(H, 1, ops, **run).expect == result.expect
    rho = pmr.thermal_ptrace([0, "qubit"], H, 1, **RUN)
    assert np.all(abs(rho.full() - state.ptrace([1, 4]).full()) <= 4 * rho.stderr + 1e-12)
    assert rho.stderr.max() < 0.02
