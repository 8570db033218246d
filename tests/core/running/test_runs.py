"""Shapes, stopping rules and warnings, on a sampler whose every property is known."""

import _thread
import math
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from pmrqmc_plugin._arguments.problem import make_problem, with_squared_energy
from pmrqmc_plugin._arguments.settings import read_settings

X, Y, Z, UP = qt.sigmax(), qt.sigmay(), qt.sigmaz(), qt.sigmap()
H = X + Z
SPINS = [[pmr.local(m, i) for m in (X, Y, Z)] for i in range(3)]
FRUSTRATED = sum(SPINS[i][a] * SPINS[i - 1][a] for i in range(3) for a in range(3))


def test_results_are_shaped_as_by_qutip(fake):
    fake()
    assert isinstance(pmr.thermal_expect(Z, H, 1), float)
    assert isinstance(pmr.thermal_expect(UP, H, np.float32(1)), complex)
    z, up = pmr.thermal_expect((op for op in (Z, UP)), H, range(1, 4))
    assert (z.shape, z.dtype, up.dtype, up.stderr.shape) == ((3,), float, complex, (3,))
    assert type(pmr.thermal_expect([Z], H, 1)) is list
    assert pmr.thermal_expect([], H, 1) == []
    assert pmr.thermal_expect({"z": Z}, H, [1])["z"].shape == (1,)
    assert list(pmr.thermal_solve(H, 1, Z).e_data) == [0]


def test_only_exact_values_have_no_error(fake):
    fake()
    three, x, z = pmr.thermal_expect([3 * qt.qeye(2), X, Z], H, [0, 1])
    assert (three.tolist(), three.stderr.tolist()) == ([3, 3], [0, 0])
    assert (x[0], x[0].stderr) == (0, 0)
    assert x[1].stderr > 0
    assert z.stderr.all()
    unproved = pmr.thermal_solve(FRUSTRATED, 1).sign
    assert unproved == 1
    assert 0 < unproved.stderr < 1e-3


def test_exact_values_need_no_run_and_fear_no_sign(fake):
    fake(sign=0, pause=1)
    x = pmr.thermal_expect(SPINS[0][0], FRUSTRATED, 1, timeout=1e6)
    assert (x, x.stderr) == (0, 0)


def test_kinks_too_rare_to_see_widen_the_error_of_the_energy(fake):
    fake()
    result = pmr.thermal_solve(1e4 * X + Z, 1e-6, Z, seeds=1)
    assert result.energy.stderr > 50 > 1000 * result.expect[0].stderr


def test_kinks_too_rare_to_see_widen_the_error_of_what_they_measure(fake):
    fake()
    weak, strong = (pmr.thermal_solve(g * X + Z, 1, X, seeds=1, basis="given") for g in (0.021, 1))
    unseen = min(0.021**2, 3 / weak.stats["sweeps"]) / 0.021
    assert weak.expect[0].stderr ** 2 - strong.expect[0].stderr ** 2 > 0.9 * unseen**2


def test_the_same_seeds_give_the_same_numbers_on_any_threads(fake):
    fake()
    sequence = np.random.SeedSequence(5)

    def run(**settings):
        value = pmr.thermal_expect(Z, H, [1, 2], target_tol=0.005, chains=5, **settings)
        return value.tolist(), value.stderr.tolist()

    first = run(seeds=5, num_cpus=1)
    assert first == run(seeds=sequence, num_cpus=3) == run(seeds=sequence, timeout=1e4)
    with ThreadPoolExecutor(2) as pool:
        assert first == run(seeds=5, executor=pool)
        assert list(pool.map(lambda _: run(seeds=5), range(4))) == [first] * 4
    assert first != run(seeds=6)
    assert run() != run()


@pytest.mark.parametrize(
    "behaviour", [{"tau": 0.5}, {"tau": 60, "start": 20}, {"sign": 0.2}, {"rare": 0.002}], ids=str
)
def test_stopping_at_a_tolerance_leaves_errors_calibrated_and_runs_quiet(fake, behaviour):
    fake(**behaviour)
    exact, tolerance = behaviour.get("rare", 0.5), 0.1 if "tau" in behaviour else 0.05
    with warnings.catch_warnings(record=True, action="always") as caught:
        values = [
            pmr.thermal_expect(SPINS[0][2], FRUSTRATED, 1, target_tol=tolerance, seeds=seed)
            for seed in range(120)
        ]
    pulls = np.array([(value - exact) / value.stderr for value in values])
    assert max(value.stderr for value in values) <= tolerance
    assert 0.8 < np.sqrt(np.mean(pulls**2)) < 1.2
    assert abs(pulls.mean()) < 4 / math.sqrt(len(pulls))
    assert len(caught) <= 2


def test_a_relative_tolerance_binds_each_value_and_otherwise_the_energy(fake):
    fake()
    small, large = pmr.thermal_expect([Z, SPINS[0][2] + 100], H, 1, target_tol=(0, 0.01), seeds=1)
    assert 0.003 < small.stderr <= 0.01 * small
    assert abs(large - 100.5) < 4 * large.stderr
    result = pmr.thermal_solve(H, 1, target_tol=0.004, seeds=1)
    assert 0.002 < result.energy.stderr <= 0.004
    assert result.stats["end_condition"] == "target tolerance reached"
    assert result.stats["autocorrelation time"] == pytest.approx(2, rel=0.3)


def test_a_default_call_extends_itself_until_it_has_enough_bins(fake):
    fake(tau=1)
    easy = pmr.thermal_solve(H, 1, seeds=1).stats
    fake(tau=180)
    hard = pmr.thermal_solve(H, 1, seeds=1).stats
    assert 1.4 * easy["sweeps"] < hard["sweeps"] < 3 * easy["sweeps"]


def test_thousands_of_observables_are_calibrated_and_quiet(fake):
    fake(work=10**6, tau=0.6)
    values = pmr.thermal_expect([Z] * 3000, H, 1, seeds=1)
    pulls = np.array([(value - 0.5) / value.stderr for value in values])
    assert 0.9 < np.sqrt(np.mean(pulls**2)) < 1.08


@pytest.mark.parametrize("settings", [{}, {"target_tol": 10}], ids=["default", "tolerance"])
@pytest.mark.parametrize(
    ("behaviour", "category", "words"),
    [
        ({"sign": 0}, pmr.SignProblemWarning, "told from zero"),
        ({"stuck": 0.1}, pmr.ConvergenceWarning, "chains disagree on the energy, op"),
        ({"tau": 1e5}, pmr.ConvergenceWarning, "chains disagree|too few independent"),
        ({"rare": 0}, pmr.ConvergenceWarning, "op never varied"),
        ({"rare": 0, "unvisited": (0,)}, pmr.ConvergenceWarning, "never visited"),
    ],
    ids=str,
)
def test_hopeless_runs_end_with_a_warning(fake, settings, behaviour, category, words):
    fake(**behaviour)
    with pytest.warns(category, match=words) as caught:
        value = pmr.thermal_expect(SPINS[0][2], FRUSTRATED, 1, seeds=1, **settings)
    assert value.stderr > 0
    assert caught[0].filename == __file__


def test_stuck_chains_get_an_error_that_covers_their_spread(fake):
    fake(stuck=3)
    with pytest.warns(pmr.ConvergenceWarning, match="split R-hat"):
        assert pmr.thermal_expect(Z, H, 1, seeds=1).stderr > 1.5


def test_a_handful_of_events_is_never_passed_in_silence(fake):
    fake(rare=1.5e-5)
    for seed in range(10):
        with pytest.warns(pmr.ConvergenceWarning, match="rare events|never varied"):
            pmr.thermal_expect(Z, H, 1, seeds=seed)


@pytest.mark.parametrize(("settings", "end"), [({}, "gave up"), ({"timeout": 0.5}, "timeout")])
def test_a_missed_tolerance_warns_once_for_all_temperatures(fake, settings, end):
    fake()
    with pytest.warns(pmr.ConvergenceWarning, match="target_tol was missed.*beta = 2") as caught:
        result = pmr.thermal_solve(H, [1, 2], target_tol=1e-9, seeds=1, **settings)
    assert len(caught) == 1
    assert result.stats["end_condition"] == end
    assert "target_tol was missed" in repr(result)


def test_a_timeout_is_shared_fairly(fake):
    fake(pause=0.05)
    sweeps = pmr.thermal_solve(H, np.arange(1, 9), timeout=2, seeds=1).stats["sweeps"]
    assert sweeps.min() > 0.4 * sweeps.max()


def test_a_timeout_too_tight_for_the_model_still_returns_with_a_warning(fake):
    fake(work=10**8, pause=0.2)
    with pytest.warns(pmr.ConvergenceWarning) as caught:
        values = pmr.thermal_expect(Z, H, [1, 2, 3], timeout=0.01, seeds=1)
    assert any("before the chains had warmed up" in str(w.message) for w in caught)
    assert np.isfinite(values).all()
    assert values.stderr.all()


def test_ctrl_c_abandons_running_steps_and_leaves_no_thread(fake, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    fake(pause=1e6)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        pmr.thermal_expect(Z, H, 1)
    for thread in threading.enumerate():
        if thread.name == "pmrqmc":
            thread.join(10)
            assert not thread.is_alive()


def test_an_error_in_a_step_reaches_the_caller(fake):
    fake(tau=-1)
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match="sqrt"):
        pmr.thermal_expect(Z, H, 1)


@pytest.mark.parametrize(("wanted", "shown"), [(True, True), (False, False), (None, False)])
def test_the_progress_bar_goes_to_stderr_on_request(fake, capsys, wanted, shown):
    fake()
    pmr.thermal_expect(Z, H, 1, progress_bar=wanted)
    out, err = capsys.readouterr()
    assert (out, "100%" in err, bool(err)) == ("", shown, shown)


def test_h_and_its_square_are_recognised():
    h = FRUSTRATED + 0.3 * SPINS[0][0] + 1
    ops = [h, 1 * h, h * h, h * h + 1e-6 * SPINS[0][2]]
    problem, operands = make_problem(h, ops, np.array([1.0]), read_settings({}))
    assert [x is problem.hamiltonian for x in operands] == [True, True, False, False]
    given = dict(zip(operands, ops, strict=True))
    assert list(with_squared_energy(problem, h, given, 1.0, None)) == [operands[2]]
    assert not with_squared_energy(problem, h, given, 0.0, None)


def test_responses_restore_constants_and_subtract_means(fake):
    fake()
    z, tight = SPINS[0][2], {"target_tol": 0.02, "seeds": 1}
    correlation = pmr.thermal_correlation(z + 2, z - 3, H, [2, 3], [0, 1, 2], **tight)
    susceptibility = pmr.thermal_susceptibility(z + 2, z - 3, H, 6, **tight)
    fidelity = pmr.fidelity_susceptibility(z + 2, H, 6, **tight)
    assert correlation.shape == (2, 3)
    expected = [0.5 + 2 * 0.5 - 3 * 0.5 - 6, 0.5 - 6 / 4, 0.5 - 4.5 / 4]
    for value, exact in zip([correlation, susceptibility, fidelity], expected, strict=True):
        assert np.all(abs(value - exact) < 4 * value.stderr)
        assert np.all(value.stderr <= 0.02)


def test_responses_are_real_only_where_that_is_certain(fake):
    fake()
    tilted = H + Y
    assert pmr.thermal_correlation(X, Z, H, 1, [0.5]).dtype == float
    assert pmr.thermal_correlation(UP, UP.dag(), tilted, 1, [0.5]).dtype == float
    assert pmr.thermal_correlation(X, Z, tilted, 1, [0.5]).dtype == complex
    assert isinstance(pmr.thermal_susceptibility(X, Z, tilted, 1), float)
    assert isinstance(pmr.thermal_susceptibility(UP, Z, tilted, 1), complex)
    hot = pmr.thermal_susceptibility(Z, Z, H, 0)
    assert (hot, hot.stderr) == (0, 0)
