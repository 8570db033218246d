"""What correlation matrices, structure factors, the stiffness and snapshots share as solvers."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from joint_oracle import DENSE, X, Z, check, correlations, stiffness, structure, turned_chain
from models import Dense, Lazy, plus_hc
from pmrqmc_core.backends.pmr import backend
from pmrqmc_core.backends.pmr.planning import waves
from pmrqmc_core.form import twisting
from pmrqmc_core.running import session
from pmrqmc_core.running.runner import Runner

RUN = {"seeds": 1, "chains": 4}


def ring(s, size=3):
    b = [s.s(i, qt.destroy(2)) for i in range(size)]
    n = [x.dag() * x for x in b]
    H = 0.4 * n[0] - plus_hc(sum(b[i].dag() * b[i - 1] for i in range(size)))
    return H, b, n, sum(i * x for i, x in enumerate(n))


H, B, N, POSITION = ring(Lazy())
CALLS = {
    "matrix": lambda beta=1, **s: pmr.thermal_correlation_matrix(N, N, H, beta, **s),
    "structure": lambda beta=1, **s: pmr.structure_factor(B, range(3), [0, 1], H, beta, [0.3], **s),
    "stiffness": lambda beta=1, **s: pmr.thermal_stiffness(POSITION, 3, H, beta, **s),
    "snapshots": lambda beta=1, **s: pmr.thermal_snapshots(N, H, beta, 200, **s),
}


@pytest.fixture
def rewritings(monkeypatch):
    """The `Rewriting` of each call."""
    seen, prepare = [], backend.best_rewriting

    def noting(*arguments, **keywords):
        seen.append(prepare(*arguments, **keywords))
        return seen[-1]

    monkeypatch.setattr(backend, "best_rewriting", noting)
    return seen


@pytest.mark.parametrize("name", CALLS)
def test_an_interrupted_run_resumes_on_an_executor_with_the_same_numbers(
    name, tmp_path, monkeypatch
):
    settings = RUN | ({} if name == "snapshots" else {"target_tol": 0.05})
    whole, path, opened = CALLS[name]([0.5, 1], **settings), tmp_path / "run.h5", Runner._open_stage

    def interrupt(self, temperature):
        opened(self, temperature)
        if not self.ensembles[temperature].stage.tune:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "_open_stage", interrupt)
        with pytest.raises(KeyboardInterrupt):
            CALLS[name]([0.5, 1], checkpoint=path, **settings)
    with ThreadPoolExecutor(1) as executor:
        resumed = CALLS[name]([0.5, 1], checkpoint=path, executor=executor, **settings)
    assert len(whole) == 2
    assert np.array_equal(whole, resumed)


def test_a_checkpoint_knows_its_quantity(tmp_path):
    path = tmp_path / "run.h5"
    pmr.structure_factor(N, range(3), [1], H, 1, checkpoint=path, target_tol=0.1)
    with pytest.raises(ValueError, match="different quantity, taulist, period or wavevectors"):
        pmr.structure_factor(N, range(3), [2], H, 1, checkpoint=path)


def test_operands_turn_with_the_basis(rewritings):
    (lazy, ops), (dense, matrices) = turned_chain(Lazy()), turned_chain(DENSE[turned_chain])
    value = pmr.structure_factor(
        ops["lower"], range(3), [0, 2], lazy, 1, [0, 0.4], target_tol=0.015, **RUN
    )
    check(value, structure(matrices["lower"], range(3), [0, 2], dense, 1, [0, 0.4]), 0.015)
    assert rewritings[0].basis


def test_operands_that_would_need_sources_are_made_diagonal(rewritings):
    def model(s):
        x, z = ([s.s(i, m) for i in range(4)] for m in (X, Z))
        return x, x, -sum(z[i] * z[i + 1] for i in range(3)) - sum(x)

    value = pmr.thermal_correlation_matrix(*model(Lazy()), 2, [0, 0.5], target_tol=0.006, **RUN)
    check(value, correlations(*model(Dense(spins=[2] * 4)), 2, [0, 0.5]), 0.006)
    assert not rewritings[0].plan.tails


def test_a_change_of_basis_keeps_the_position_diagonal(rewritings):
    def model(s):
        own, _, n, position = ring(s)
        x, z = s.s(3, X), s.s(3, Z)
        return position, 3, own + (n[0] - 1.5 * n[1] + 0.2) * x + 0.6 * z

    value = pmr.thermal_stiffness(*model(Lazy()), 1.5, target_tol=0.015, **RUN)
    check(value, stiffness(*model(Dense(spins=[2] * 4)), 1.5), 0.015)
    assert (3,) in rewritings[0].basis.unitaries


def test_snapshots_refuse_a_sign_problem_that_only_turning_them_would_cure():
    lazy, ops = turned_chain(Lazy())
    assert pmr.sign_problem(lazy, basis="auto").sign_free
    with pytest.raises(ValueError, match="sign problem"):
        pmr.thermal_snapshots(ops["diagonal"], lazy, 1, 10)


def test_baths():
    s = Dense(bosons=1, levels=12, spins=[2] * 3)
    own, b, n, position = ring(s)
    dense = own + 1.5 * s.b(0).dag() * s.b(0) + 0.9 * n[1] * plus_hc(s.b(0))
    peak = qt.UnderDampedEnvironment(T=1, lam=0.9 * np.sqrt(3), gamma=1e-6, w0=1.5)
    settings = {"baths": [(peak, N[1])], **RUN}
    value = pmr.structure_factor(B, range(3), [0, 2], H, 1, [0, 0.5], target_tol=0.01, **settings)
    check(value, structure(b, range(3), [0, 2], dense, 1, [0, 0.5]), 0.01)
    check(CALLS["stiffness"](target_tol=0.02, **settings), stiffness(position, 3, dense, 1), 0.02)
    filled = qt.expect(n[1], (-dense.to("dense")).expm().unit())
    shots = pmr.thermal_snapshots([N[1]], H, 1, 4000, **settings)
    assert abs(shots.mean() - filled) < 4 * 0.5 / np.sqrt(4000) < filled - 0.5


def test_the_covariance_whitens_the_errors():
    dense, _, m, _ = ring(Dense(spins=[2] * 3))
    taus = np.linspace(0, 1, 33)[1:]
    value = pmr.thermal_correlation_matrix(N[:1], N[:2], H, 2, taus, target_tol=0.003, **RUN)
    copy = pickle.loads(pickle.dumps(value))[:, 0, 1]
    assert np.array_equal(copy.covariance, value[:, 0, 1].covariance)
    assert np.allclose(np.diag(copy.covariance), copy.stderr**2, 1e-12, 0)
    assert copy.covariance[0, 1] > 0.8 * copy.stderr[0] * copy.stderr[1]
    miss = np.asarray(copy) - correlations(m[:1], m[1:2], dense, 2, taus).real.ravel()
    assert 0.4 < miss @ np.linalg.solve(copy.covariance, miss) / len(taus) < 2


def test_which_arrays_have_a_covariance():
    value = pmr.thermal_correlation(N[0], N[1], H, [1, 2], [0.2, 0.3], target_tol=0.01, **RUN)
    assert value[1].covariance[0, 1] > 0
    assert np.array_equal(value[1].copy()[::-1].covariance, value[1].covariance[::-1, ::-1])
    assert np.array_equal(value[:, 0].covariance, np.diag(value[:, 0].stderr ** 2))
    with pytest.raises(AttributeError, match="slice"):
        _ = value.covariance
    row = value[0]
    row[0] = 7
    assert not hasattr(row, "covariance")
    result = pmr.thermal_solve(H, 1, N, target_tol=0.02, **RUN)
    pair = result.derive(lambda m: [m[0], -2 * m[0]])
    assert np.allclose(pair.covariance, pair.stderr[0] ** 2 * np.array([[1, -2], [-2, 4]]), 1e-5, 0)


SQUARE = ring(Lazy(), 4)
MODE = Lazy().b(0).dag() * Lazy().b(0)
DRUDE = qt.DrudeLorentzEnvironment(T=1, lam=0.5, gamma=1)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("error", "words", "call"),
    [
        (TypeError, "a must be a flat list", lambda: pmr.thermal_correlation_matrix(N[0], N, H, 1)),
        (TypeError, r"b\[1\]", lambda: pmr.thermal_correlation_matrix(N, [N[0], "x"], H, 1)),
        (ValueError, "b is empty", lambda: pmr.thermal_correlation_matrix(N, [], H, 1)),
        (ValueError, "between 0 and beta", lambda: pmr.thermal_correlation_matrix(N, N, H, 1, [2])),
        (
            ValueError,
            "limit of 2 GB",
            lambda: pmr.thermal_correlation_matrix(N, N, H, 1, [1] * 10**5),
        ),
        (ValueError, "3 ops and 2 positions", lambda: pmr.structure_factor(N, [0, 1], [0], H, 1)),
        (ValueError, "components", lambda: pmr.structure_factor(N, np.eye(3), [0, 1, 2], H, 1)),
        (ValueError, "one length", lambda: pmr.structure_factor(N, [0, 1, (1, 2)], [0], H, 1)),
        (ValueError, "finite", lambda: pmr.structure_factor(N, range(3), [np.nan], H, 1)),
        (TypeError, "wavevectors must", lambda: pmr.structure_factor(N, range(3), 1.0, H, 1)),
        (ValueError, "must be diagonal", lambda: pmr.thermal_stiffness(B[0], 3, H, 1)),
        (ValueError, "must be real", lambda: pmr.thermal_stiffness(1j * POSITION, 3, H, 1)),
        (ValueError, "period must", lambda: pmr.thermal_stiffness(POSITION, 0, H, 1)),
        (ValueError, "exactly half", lambda: pmr.thermal_stiffness(POSITION, 2, H, 1)),
        (
            ValueError,
            "exactly half",
            lambda: pmr.thermal_stiffness(0.1 * SQUARE[3], 0.6, SQUARE[0], 1),
        ),
        (ValueError, "linear", lambda: pmr.thermal_stiffness(MODE**2, 3, MODE, 1)),
        (ValueError, "commute", lambda: CALLS["stiffness"](baths=[(DRUDE, plus_hc(B[1]))])),
        (ValueError, r"ops\[1\] must be diagonal", lambda: pmr.thermal_snapshots([Z, X], X, 1, 5)),
        (ValueError, "count must", lambda: pmr.thermal_snapshots([Z], X, 1, 0)),
        (TypeError, "count must", lambda: pmr.thermal_snapshots([Z], X, 1, 2.5)),
        (ValueError, "limit of 2 GB", lambda: pmr.thermal_snapshots([Z], X, 1, 10**9)),
        (ValueError, "no meaning", lambda: CALLS["snapshots"](target_tol=0.1)),
        *((ValueError, 'method="walk"', lambda c=c: c(method="walk")) for c in CALLS.values()),
    ],
)
def test_bad_input_is_refused_before_sampling(error, words, call, monkeypatch):
    monkeypatch.setattr(session, "Runner", None)
    with pytest.raises(error, match=words):
        call()


@pytest.mark.quick
def test_the_limits_of_size(monkeypatch):
    monkeypatch.setattr(waves, "MAX_PHASES", 5)
    monkeypatch.setattr(twisting, "MAX_STEP_STATES", 3)
    with pytest.raises(ValueError, match="fit no common lattice"):
        CALLS["structure"]()
    with pytest.raises(ValueError, match="need sources"):
        pmr.structure_factor([x * B[2] for x in B[:2]], [0, 1], [0, np.pi] * 4, H, 1, basis="given")
    with pytest.raises(ValueError, match="past the limit of 3"):
        CALLS["stiffness"]()
