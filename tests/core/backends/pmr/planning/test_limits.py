import numpy as np
import pytest
import qutip as qt

from models import Lazy, forms, grid, heisenberg, plus_hc, product, random_operators
from pmrqmc_core.backends.pmr.analysis.bosons.confinement import check_confined
from pmrqmc_core.backends.pmr.planning.feasibility import check_feasible
from pmrqmc_core.form.sectors.sector import make_sector

pytestmark = pytest.mark.quick

S = Lazy()
a, b = S.b(0), S.b(1)
n, m, x, p = a.dag() * a, b.dag() * b, plus_hc(a), plus_hc(1j * a)
X, Y, Z = (S.s(0, matrix) for matrix in (qt.sigmax(), qt.sigmay(), qt.sigmaz()))
UP = (1 + Z) / 2


def free_bosons(bonds, frequency, hopping=-1):
    modes = [S.b(i) for i in range(1 + max(j for _, j in bonds))]
    hops = plus_hc(hopping * sum(modes[i].dag() * modes[j] for i, j in bonds))
    return frequency * sum(mode.dag() * mode for mode in modes) + hops


def attraction(strength, bonds):
    numbers = [S.b(i).dag() * S.b(i) for i in range(1 + max(j for _, j in bonds))]
    return sum(k * k for k in numbers) - strength * sum(numbers[i] * numbers[j] for i, j in bonds)


def lowered(H, *sector):
    h, *charges = forms(H, *(charge for charge, _ in sector))
    values = [value for _, value in sector]
    return h, make_sector(h, list(zip(charges, values, strict=True))) if sector else None


# Each family is valid below the threshold of its parameter, and diverges above it.
THRESHOLDS = {
    "squeezing": (lambda g: n + plus_hc(g * np.exp(0.1j) * a * a), 0.5),
    "two_mode_squeezing": (lambda g: n + 4 * m + g * plus_hc(a * b), 2),
    "hopping": (lambda g: free_bosons(grid(3), 1, -g), 0.5**0.5),
    "large_open_lattice": (
        lambda g: free_bosons(grid(14, 14), 1, g),
        1 / (4 * np.cos(np.pi / 15)),
    ),
    "dispersive": (lambda g: n + g * n * Z + 5 * X, 1),
    "two_photon_rabi": (lambda g: n + g * plus_hc(a * a) * Y + Z, 0.5),
    "spin_assisted_hopping": (lambda g: n + m + g * plus_hc(a.dag() * b) * X, 1),
    "singlet": (lambda g: n + g * n * heisenberg(S, 0.5, [(0, 1)]), 4 / 3),
    "many_spins": (lambda g: n + g * n * sum(S.s(i, qt.sigmaz()) for i in range(50)), 0.02),
    "long_string": (lambda g: n - g * n * product([S.s(i, qt.sigmaz()) for i in range(40)]), 1),
    "four_photon_drive": (lambda g: n * n + g * plus_hc(a**4), 0.5),
    "attraction": (lambda g: attraction(g, [(0, 1)]), 2),
    "lattice_attraction": (lambda g: attraction(g, grid(3, 3, periodic=True)), 0.5),
    "optomechanics": (lambda g: n * n + 4 * m + g * n * plus_hc(b), 2),
    "tiny_units": (lambda g: 1e-30 * (n + m + g * plus_hc(a.dag() * b)), 1),
}


@pytest.mark.parametrize("name", THRESHOLDS)
def test_refusal_sets_in_at_the_exact_threshold(name):
    family, threshold = THRESHOLDS[name]
    check_confined(*lowered(family(0.999 * threshold)))
    with pytest.raises(ValueError, match="H is unbounded below"):
        check_confined(*lowered(family(1.001 * threshold)))


@pytest.mark.parametrize(
    ("H", "cause"),
    [
        (x, "does not confine"),
        (x * x, "does not confine"),
        (n * UP + X, "does not confine"),
        (free_bosons(grid(4, periodic=True), 2), "zero energy"),
        (free_bosons(grid(13, 13, periodic=True), 4), "zero energy"),
        (-n, "unbounded below"),
        (n - 1e-3 * n * n, "unbounded below"),
        (n + 1e-3 * x**3, "unbounded below"),
        (n * n * UP - n, "unbounded below"),
        (n + m + 0.01 * n * plus_hc(b), "unbounded below"),
        (free_bosons(grid(3, periodic=True), 1.5, 1), "sign-free counterpart"),
    ],
)
def test_divergent_models_are_refused_with_their_cause(H, cause):
    with pytest.raises(ValueError, match=cause):
        check_confined(*lowered(H))


def test_a_mode_that_only_an_observable_names_is_refused():
    h, _ = forms(n, m)
    with pytest.raises(ValueError, match="does not confine boson mode 1"):
        check_confined(h, None)


@pytest.mark.parametrize(
    "H",
    [
        n + 100 * x * X,
        n * n - 50 * n,
        p * p + 1e-3 * x**4,
        p * p - x * x + x**4,
        n * n * UP + n,
        n * n * UP + n + 0.1 * plus_hc(a.dag() * n) * X,
        1e-9 * n + 1e9 * m + 0.9 * plus_hc(a.dag() * b),
        n + m + 5 * n * m + 0.9 * plus_hc(a.dag() * b),
        free_bosons(grid(3, periodic=True), -5, 1) + attraction(0, [(0, 2)]),
    ],
)
def test_valid_models_pass(H):
    h, _ = lowered(H)
    assert check_confined(h, None) is None


def test_random_models_pass():
    for seed in (1, 19, 21, 23, 32, 37):
        (H, _), _, beta, _ = random_operators(seed, uncut_levels=3)
        (h,) = forms(H)
        assert 0 in h.dims
        check_confined(h, None)
        check_feasible(h, beta, "walk")


def test_a_sector_bounds_its_own_modes_and_spins():
    check_confined(*lowered(-plus_hc(a.dag() * b), (n + m, 4)))
    check_confined(*lowered(n + m + n * plus_hc(b), (n, 2)))
    check_confined(*lowered(n * Z, (Z, 1)))
    with pytest.raises(ValueError, match="unbounded below"):
        check_confined(*lowered(n * Z, (Z, -1)))
    with pytest.raises(ValueError, match="unbounded below"):
        check_confined(*lowered(n - m, (n, 2)))


def test_a_fixed_difference_does_not_bound_its_modes():
    check_confined(*lowered(n + m + 0.99 * plus_hc(a * b), (n - m, 2)))
    check_confined(*lowered(3 * n - m, (n - m, 2)))
    check_confined(*lowered(-n - m, (n - m, 2), (n + m, 4)))
    check_confined(*lowered(-n - m, (-n - m, -4)))
    for H in (n + m + 1.01 * plus_hc(a * b), n - 3 * m, X):
        with pytest.raises(ValueError, match="fill together"):
            check_confined(*lowered(H, (n - m, 2)))


def feasible(H, beta, method="worldline", *sector):
    h, found = lowered(H, *sector)
    check_feasible(h, beta, method, found)
    return True


@pytest.mark.parametrize(
    ("H", "beta", "method", "cause"),
    [
        (X + Z, 1e15, "worldline", "its length"),
        (1e200 * X, 1e200, "worldline", "its length"),
        (X, 1e6, "worldline", "per site"),
        (heisenberg(S, 1, grid(10, 10)), 1e3, "walk", "slow down"),
        (X + 1e9 * Z, 1, "walk", "energy change"),
        (n, 1e-6, "worldline", "occupation"),
        (n, 0, "walk", "occupation"),
        (n + 1000 * x, 1, "worldline", "occupation"),
    ],
)
def test_hopeless_runs_are_refused(H, beta, method, cause):
    with pytest.raises(ValueError, match=cause):
        feasible(H, beta, method)


def test_hard_but_real_runs_are_allowed():
    assert feasible(heisenberg(S, 1, grid(10, 10)), 1e4)
    assert feasible(heisenberg(S, 0.5, grid(4, periodic=True), 4), 1000, "walk")
    assert feasible(1e-6 * X + Z, 1e12)
    assert feasible(1e-200 * (X + Z), 1e200)
    assert feasible(Z, 1e15)
    assert feasible(X, 0, "walk")
    assert feasible(n + x, 1e-3)
    assert feasible(n * n - 100 * n, 1)


def test_a_sector_keeps_hot_and_dilute_bosons_feasible():
    assert feasible(-plus_hc(a.dag() * b), 0, "worldline", (n + m, 4))
    H, number = free_bosons(grid(400), 0), free_bosons(grid(400), 1, 0)
    assert feasible(H, 1000, "walk", (number, 1))
    with pytest.raises(ValueError, match="slow down"):
        feasible(H, 1000, "walk", (number, 400))
