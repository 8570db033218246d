"""Values where two features meet, each against a formula or a dense matrix."""

import math
import warnings

import numpy as np
import pytest
import qutip as qt
from qutip.solver.heom import Bath, DrudeLorentzBath, DrudeLorentzPadeBath

import pmrqmc_plugin as pmr
from differential.oracle import Thermal
from models import Dense, Lazy, assert_agrees, plus_hc, product
from pmrqmc_core.statistics.ranges import Range
from pmrqmc_plugin._messages.warnings import warn_if_impossible
from pmrqmc_plugin._values import sampled

X, Z = ([pmr.local(m, i) for i in range(3)] for m in (qt.sigmax(), qt.sigmaz()))
B = Lazy().b(0)
RUN = {"seeds": 1, "method": "worldline"}


def test_renyi_entropy_under_a_three_site_term():
    with warnings.catch_warnings(action="ignore"):  # It is at the largest value that it can have.
        found = pmr.thermal_renyi_entropy([0], -product(Z), 1, target_tol=0.01, **RUN)
    assert_agrees(found, math.log(2), 0.01)


def test_renyi_entropy_in_a_parity_sector():
    sector, p = [(Z[0] * Z[1], -1)], 1 / (1 + math.exp(-4))
    found = pmr.thermal_renyi_entropy(
        [0, 1], -X[0] * X[1], 2, sector=sector, target_tol=4e-3, **RUN
    )
    assert_agrees(found, -math.log(p**2 + (1 - p) ** 2), 4e-3)


def test_variance_of_a_multiple_of_an_integrated_mode():
    n = B.dag() * B
    found = pmr.thermal_solve(n, 1, [2 * n], **RUN).variance(0)
    assert found == pytest.approx(4 * math.e / (math.e - 1) ** 2)


@pytest.mark.parametrize("method", ["worldline", "walk"])
def test_specific_heat_beside_a_pinning_field(method, tmp_path):
    H, settings = -Z[0] * Z[1] - X[0] + 1e7 * Z[1], {"checkpoint": tmp_path / "run.h5", "seeds": 1}
    if method == "walk":
        H -= 9e6 * Z[1]
    first, resumed = (pmr.thermal_solve(H, 1, method=method, **settings) for _ in range(2))
    assert_agrees(first.specific_heat, 2 / math.cosh(2**0.5) ** 2, 0.02)
    assert (resumed.specific_heat, resumed.energy) == (first.specific_heat, first.energy)


def test_pair_susceptibility_of_an_attractive_impurity():
    def model(sites):
        c = [sites.c(i) for i in range(4)]
        n, hop = [x.dag() * x for x in c], 0.7 * (c[0].dag() * c[2] + c[1].dag() * c[3])
        return -40 * n[0] * n[1] + 20 * (n[0] + n[1]) + plus_hc(hop), c[0] * c[1]

    (H, pair), (dense, exact) = model(Lazy()), model(Dense(4))
    found = pmr.thermal_susceptibility(pair, pair.dag(), H, 10, target_tol=0.2, **RUN)
    assert_agrees(found, Thermal(dense).susceptibility(exact, exact.dag(), 10), 0.2)


def test_a_response_that_few_open_walks_have_spanned_is_warned_of(monkeypatch):
    from pmrqmc_core.backends.pmr.worldline.moves.seam.seam_move import SeamWorm

    H, pair = -X[0] * Z[1] - X[1] - Z[0], X[0] * X[1]
    monkeypatch.setattr(SeamWorm, "crossings", lambda self, entries: entries / 1e9)
    with pytest.warns(pmr.ConvergenceWarning, match="open walks .* too seldom"):
        pmr.thermal_susceptibility(pair, pair, H, 1, basis="given", **RUN)


def test_kerr_mode_with_no_cutoff_is_summed():
    def model(b):
        return 0.5 * b.dag() ** 2 * b**2 - 3 * plus_hc(b * b) + 0.02 * plus_hc(b), plus_hc(b)

    (H, x), (dense, exact) = model(B), model(qt.destroy(80))
    result = pmr.thermal_solve(H, 6, [x], seeds=1)
    assert result.stats["basis"] == "summed 1 site exactly"
    assert result.expect[0] == pytest.approx(Thermal(dense).expect(exact, 6).real, abs=1e-9)


def _drude():
    return qt.DrudeLorentzEnvironment(T=0.5, lam=1, gamma=5)


def _without_temperature():
    return qt.ExponentialBosonicEnvironment(exponents=_drude().approximate("pade", Nk=2).exponents)


N = qt.num(2)
BATHS = {
    "matsubara": lambda: [(_drude().approximate("matsubara", Nk=10), N)],
    "pade, with no T": lambda: [(_without_temperature(), N)],
    "one Bath": lambda: DrudeLorentzPadeBath(N, lam=1, gamma=5, T=0.5, Nk=2),
    "a plain Bath": lambda: [Bath(DrudeLorentzBath(N, lam=1, gamma=5, T=0.5, Nk=1).exponents)],
}


@pytest.mark.parametrize("name", BATHS)
def test_exponential_baths_shift_a_level_by_their_reorganisation_energy(name):
    H = N + qt.sigmax() / 2
    assert_agrees(
        pmr.thermal_expect(N, H, 2, baths=BATHS[name](), target_tol=4e-3, **RUN), 0.5, 4e-3
    )


def test_a_table_that_is_not_zero_at_zero_reads_as_one_that_leaves_zero_out():
    omega = np.linspace(0, 10, 101)
    tables = [(np.exp(-((w - 2) ** 2)), w) for w in (omega, omega[1:])]
    baths = [[(qt.BosonicEnvironment.from_spectral_density(*t), N)] for t in tables]
    found = [pmr.thermal_expect(N, 0 * N, 2, baths=b, target_tol=4e-3, **RUN) for b in baths]
    assert abs(found[0] - found[1]) < 4 * math.hypot(found[0].stderr, found[1].stderr)
    assert found[0] > 0.55


def test_a_bath_that_breaks_a_sector_is_named():
    with pytest.raises(ValueError, match=r"not conserved: the operator in baths\[0\]"):
        pmr.thermal_expect(Z[0], Z[0], 1, sector=[(Z[0] + Z[1], 0)], baths=[(_drude(), X[0])])


def test_a_sector_of_tiny_negative_charges():
    n, hop = [x.dag() * x for x in (B, Lazy().b(1))], plus_hc(B.dag() * Lazy().b(1))
    charge = -1.6e-19 * sum(n)
    ops, sector = [hop, charge], [(charge, -1.6e-19)]
    found = pmr.thermal_expect(ops, -hop, 1, sector=sector, target_tol=0.01, **RUN)
    assert_agrees(found[0], math.tanh(1), 0.01)
    assert found[1] == pytest.approx(-1.6e-19, rel=1e-9, abs=0)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_whose_squares_overflow_are_refused(unit):
    with pytest.raises(ValueError, match="Choose units"):
        pmr.thermal_solve(unit * (X[0] + Z[0]), 1 / unit)


def test_derive_reads_the_energy_and_names_a_missing_key():
    result = pmr.thermal_solve(-X[0] - Z[0] * Z[1], 1, {"x": X[0]}, target_tol=0.02, **RUN)
    doubled = result.derive(lambda means: 2 * means["energy"])
    assert (doubled, doubled.stderr) == pytest.approx(
        (2 * result.energy, 2 * result.energy.stderr), 0.1
    )
    with pytest.raises(KeyError, match=r"'y'.*'x'.*'energy'"):
        result.derive(lambda means: means["y"])


@pytest.mark.parametrize(
    ("value", "stderr", "words"),
    [
        (-0.1, 0.1, "below 0. It is within"),
        (4.1, 0.001, "above 1. The error bar"),
        (-1e-3, 0, "below"),
    ],
)
def test_impossible_values_are_warned_of(value, stderr, words):
    with pytest.warns(pmr.ConvergenceWarning, match=words):
        warn_if_impossible("it", sampled(np.array(value), np.array(stderr)), Range(0, 1))


def test_results_are_held_to_their_ranges(monkeypatch):
    result = pmr.thermal_solve(-X[0] - Z[0], 1, [Z[0]], target_tol=0.05, **RUN)
    monkeypatch.setattr(Range, "excludes", lambda self, value, stderr: np.ones(len(value), bool))
    calls = {
        "specific heat": lambda: result.specific_heat,
        "variance": lambda: result.variance(0),
        "the entropy": lambda: pmr.thermal_entropy(-X[0], 1, target_tol=0.05, **RUN),
        "Rényi": lambda: pmr.thermal_renyi_entropy([0], -X[0], 1, target_tol=0.05, **RUN),
    }
    for name, call in calls.items():
        with pytest.warns(pmr.ConvergenceWarning, match=f"{name}.*cannot be"):
            call()


@pytest.mark.filterwarnings("ignore::pmrqmc_plugin.ConvergenceWarning")
def test_a_diagonal_model_at_a_huge_beta_draws_no_graphs():
    assert pmr.thermal_expect(Z[0] * Z[1], Z[0] * Z[1], 1e9, timeout=0.3, **RUN) == -1


@pytest.mark.parametrize("filled", [0, 3])
def test_a_particle_in_an_empty_band_or_a_hole_in_a_full_one_spans_all_times(filled):
    def model(sites):
        c = [sites.c(i) for i in range(3)]
        H = plus_hc((0.6 + 0.6j) * c[0].dag() * c[2] + 0.3 * c[0].dag() * c[1])
        return H, plus_hc(c[2]), plus_hc(c[0]), [(sum(x.dag() * x for x in c), filled)]

    (H, a, b, sector), (dense, *pair, fixed) = model(Lazy()), model(Dense(3))
    settings = {"sector": sector, "target_tol": 0.02, "timeout": 60}
    found = pmr.thermal_susceptibility(a, b, H, 1.5, **settings, **RUN)
    assert_agrees(found, Thermal(dense, fixed).susceptibility(*pair, 1.5), 0.02)
