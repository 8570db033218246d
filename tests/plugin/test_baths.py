"""The ``baths`` setting, against HEOM and against matrices with explicit modes."""

import pickle

import numpy as np
import pytest
import qutip as qt
from qutip.solver.heom import HEOMSolver

import pmrqmc_plugin as pmr
from models import Dense, Lazy, assert_agrees, exact_expect, plus_hc
from pmrqmc_plugin._arguments.problem import make_problem
from pmrqmc_plugin._arguments.settings import read_settings
from pmrqmc_plugin._solvers.call import calling
from pmrqmc_plugin._solvers.further_run import FurtherRun

X, Y, Z = qt.sigmax(), qt.sigmay(), qt.sigmaz()
DRUDE = qt.DrudeLorentzEnvironment(T=1, lam=0.5, gamma=1)
RUN = {"seeds": 1, "chains": 4, "target_tol": 0.003}
custom = qt.BosonicEnvironment.from_spectral_density


def one_mode(g, omega):
    """A peak so narrow that it acts as g (b + b†)."""
    return qt.UnderDampedEnvironment(T=1, lam=g * np.sqrt(2 * omega), gamma=1e-6, w0=omega)


def with_modes(s, H, couplings):
    for k, (g, omega, Q) in enumerate(couplings):
        H = H + omega * s.b(k).dag() * s.b(k) + g * Q * plus_hc(s.b(k))
    return H


@pytest.mark.parametrize("Q", [Z, 0.8 * X + 0.3 * Y, qt.num(2)], ids=["z", "turned", "projector"])
def test_a_qubit_agrees_with_the_hierarchy(Q):
    H = 0.6 * X + 0.25 * Z
    series, rest = DRUDE.approximate("pade", Nk=3, compute_delta=True)
    solver = HEOMSolver(qt.liouvillian(H) + qt.system_terminator(Q, rest), (series, Q), 6)
    state = solver.steady_state()[0]
    result = pmr.thermal_solve(H, 1, [X, Y, Z, H], baths=(DRUDE, Q), **RUN)
    for value, op in zip([*result.expect, result.energy], [X, Y, Z, H, H], strict=True):
        assert_agrees(value, qt.expect(op, state).real, 0.003)


@pytest.mark.parametrize("shared", [True, False], ids=["one bath", "two baths"])
def test_two_qubits_agree_with_explicit_modes(shared):
    def model(s):
        (x, z), (u, w) = ((s.s(i, X), s.s(i, Z)) for i in range(2))
        H = -0.6 * x - 0.4 * u + 0.2 * z + 0.15 * z * w
        couplings = [(0.6, 1.5, z + 0.7 * w)] if shared else [(0.6, 1.5, z), (0.6, 1.5, w)]
        return H, couplings, [H, z * w, x, w]

    (H, couplings, ops), dense = model(Lazy()), Dense(0, 2 - shared, 14, [2, 2])
    environment = one_mode(0.6, 1.5)
    found = pmr.thermal_expect(ops, H, 1.5, baths=[(environment, Q) for *_, Q in couplings], **RUN)
    H, couplings, ops = model(dense)
    exact = exact_expect(ops, with_modes(dense, H, couplings), 1.5)
    for value, expected in zip(found, exact, strict=True):
        assert_agrees(value, expected, 0.003)


def test_the_square_of_h_is_an_ordinary_operator():
    """The estimator of H² for a closed system would miss what the bath does to it."""

    def model(s):
        return s.s(0, qt.jmat(1, "x") + 0.3 * qt.jmat(1, "z")), s.s(0, qt.jmat(1, "z"))

    (H, Q), dense = model(Lazy()), Dense(0, 1, 30, [3])
    found = pmr.thermal_expect(H * H, H, 1.5, baths=(one_mode(0.9, 1), Q), **RUN)
    H, Q = model(dense)
    assert_agrees(found, *exact_expect([H * H], with_modes(dense, H, [(0.9, 1, Q)]), 1.5), 0.003)


@pytest.mark.parametrize("Q", [X, X + Y], ids=["real", "complex"])
def test_a_correlation_feels_a_bath_that_breaks_a_symmetry_of_h(Q):
    """H alone keeps σᶻ, which would make ⟨σ⁺σᶻ⟩ vanish."""
    dense, taus, up = Dense(0, 1, 20, [2]), [0, 0.4, 1], qt.sigmap()
    found = pmr.thermal_correlation(up, Z, Z / 2, 1, taus, baths=(one_mode(0.5, 1), Q + Z), **RUN)
    H = with_modes(dense, dense.s(0, Z / 2), [(0.5, 1, dense.s(0, Q + Z))])
    for value, tau in zip(found, taus, strict=True):
        product = ((tau - 1) * H).expm() * dense.s(0, up) * (-tau * H).expm() * dense.s(0, Z)
        assert_agrees(value, product.tr() / (-H).expm().tr(), 0.003)


def test_a_coupling_brings_its_own_sites():
    """The second qubit is classical, and the bath binds it to the first."""
    z = pmr.local(Z, 0)
    found = pmr.thermal_expect(z, z, 1, baths=(DRUDE, z + pmr.local(Z, 7)), **RUN)
    assert_agrees(found, -np.tanh(1), 0.003)


def test_a_bath_does_nothing_at_beta_zero_or_without_weight():
    assert_agrees(pmr.thermal_expect(X + Z, X + Z, [0, 1], baths=(DRUDE, Z), **RUN)[0], 0, 0.003)
    assert_agrees(pmr.thermal_solve(X + Z, 0, baths=(DRUDE, Z), **RUN).energy, 0, 0.003)
    empty = (custom(np.zeros_like), Z)
    assert_agrees(pmr.thermal_expect(X, X, 1, baths=empty, **RUN), -np.tanh(1), 0.003)


def test_a_result_copes_without_a_specific_heat(tmp_path):
    from matplotlib import pyplot

    result = pmr.thermal_solve(X, [0.5, 1], {"Z": Z}, baths=(DRUDE, Z), **RUN | {"target_tol": 0.1})
    result.save(tmp_path / "result.h5")
    for each in (result, pmr.load(tmp_path / "result.h5"), pickle.loads(pickle.dumps(result))):
        assert np.isnan([each.specific_heat, each.specific_heat.stderr]).all()
        assert "nan" in repr(each)
        assert "nan" in each._repr_html_()
    assert [ax.get_ylabel() for ax in result.plot_expect()[1]] == ["Z", "energy", "sign"]
    result.plot_expect("specific_heat")
    result.plot_convergence("specific_heat")
    pyplot.close("all")


def test_a_further_run_keeps_the_baths_and_pickles():
    with calling(X, 1, {"baths": (custom(lambda w: w * np.exp(-w)), Z)}) as first:
        first.convert([])
    further = pickle.loads(pickle.dumps(FurtherRun.of(first, {}, {}, pmr.thermal_expect)))
    with calling(X, 1, further.keywords) as second:
        second.convert([])
    assert np.array_equal(first.problem.baths[0][1], second.problem.baths[0][1])


def test_a_checkpoint_is_tied_to_the_baths(tmp_path):
    def solve(path, baths):
        keywords = RUN | {"target_tol": 0.05, "checkpoint": tmp_path / path}
        return pmr.thermal_solve(X + Z, 1, baths=baths, **keywords).energy

    assert solve("open.h5", (DRUDE, Z)) == solve("open.h5", (DRUDE, Z))
    solve("closed.h5", None)
    weaker = qt.DrudeLorentzEnvironment(T=1, lam=0.499, gamma=1)
    others = [("open.h5", x) for x in (None, (DRUDE, X), (weaker, Z))]
    for path, baths in [*others, ("closed.h5", (DRUDE, Z))]:
        with pytest.raises(ValueError, match="different set of baths"):
            solve(path, baths)


@pytest.mark.quick
def test_a_shared_environment_is_read_once():
    def calls(qubits):
        seen = []
        environment = custom(lambda w: seen.append(len(w)) or w * np.exp(-w))
        settings = read_settings({"baths": [(environment, pmr.local(Z, i)) for i in range(qubits)]})
        make_problem(pmr.Operator(X), [], np.array(1.0), settings)
        return seen

    assert calls(50) == calls(1)


@pytest.mark.quick
def test_a_function_that_diverges_ends_at_its_largest_frequency():
    settings = read_settings({"baths": (custom(lambda w: w, wMax=3), Z)})
    ((_, found),) = make_problem(pmr.Operator(X), [], np.array(1.0), settings)[0].baths
    assert found.strengths @ (1 / found.frequencies) == pytest.approx(3 / np.pi, 1e-7)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("baths", "error", "message"),
    [
        (DRUDE, TypeError, "list of .* pairs"),
        ([DRUDE, DRUDE], TypeError, "list of .* pairs"),
        (
            (Z, DRUDE),
            TypeError,
            "must be a qutip.BosonicEnvironment or FermionicEnvironment, not Qobj",
        ),
        ([(np.exp, Z)], TypeError, "from_spectral_density"),
        ([(DRUDE, "Z")], TypeError, r"operator in baths\[0\]"),
        (
            [(qt.LorentzianEnvironment(1, 0, 1, 1), Z)],
            ValueError,
            "quadratic or products of two densities",
        ),
        ([(DRUDE, Z), (DRUDE, qt.sigmap())], ValueError, r"baths\[1\] is not Hermitian"),
        ((custom(lambda w: (1 - w) * w * np.exp(-w)), Z), ValueError, "negative at ω = 1"),
        ((custom(lambda w: np.sqrt(2 - w) * w), Z), ValueError, "not finite at ω = 2"),
        ((custom(lambda w: w), Z), ValueError, "diverges as ω → ∞"),
        ((custom(lambda w: w / (1 + w)), Z), ValueError, "diverges as ω → ∞"),
        ((custom(lambda w: w / (1 + w) / np.log(2 + w)), Z), ValueError, "diverges as ω → ∞"),
        ((qt.OhmicEnvironment(1, 1, 1, 0), Z), ValueError, "diverges as ω → 0"),
        ((custom(lambda w: w * np.exp(-w) / abs(w - 2)), Z), ValueError, "diverges.* near ω = 2"),
        ((custom(lambda w: w if w < 1 else 0), Z), ValueError, "on an array"),
        ((qt.BosonicEnvironment.from_power_spectrum(np.cos), Z), ValueError, "temperature"),
    ],
)
def test_a_bad_bath_is_refused(baths, error, message):
    with pytest.raises(error, match=message):
        pmr.thermal_solve(X, 1, baths=baths)


@pytest.mark.quick
def test_the_walk_sampler_takes_no_bath():
    with pytest.raises(ValueError, match="worldline sampler"):
        pmr.thermal_solve(X, 1, baths=(DRUDE, Z), method="walk")
