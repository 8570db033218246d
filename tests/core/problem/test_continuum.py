"""A few dozen modes have the kernel of a spectral density, by QUADPACK or in closed form."""

import itertools

import numpy as np
import pytest
import qutip as qt
from scipy import integrate, special

from pmrqmc_adapters.environments import density_of
from pmrqmc_core.problem.baths.continuum import discretised

pytestmark = pytest.mark.quick

custom = qt.BosonicEnvironment.from_spectral_density
OHMIC = qt.OhmicEnvironment(T=1, alpha=0.4, wc=2, s=1)


def drude(nu):
    return 0.5 * 2 / (2 + nu)


def underdamped(gamma):
    return lambda nu: 0.7**2 / 2 / (nu**2 + gamma * nu + 3**2)


def by_quadpack(J, *edges):
    def kernel(nu):
        def integrand(w):
            return J(w) * w / (w * w + nu * nu) / np.pi

        return sum(integrate.quad(integrand, a, b)[0] for a, b in itertools.pairwise(edges))

    return kernel


def sub_ohmic(s):
    rest = by_quadpack(lambda w: w**s * np.exp(-w), 0, 0.1, 1, 10, 60)
    return lambda nu: rest(nu) if nu else special.gamma(s) / np.pi


def spike(w):
    return w * np.exp(-w) + 100 * np.exp(-(((w - 2.3) / 0.002) ** 2))


def box(w):
    return 1.0 * (w > 0.8) * (w < 1.7)


def van_hove(w):
    return w * box(w / 2) / np.sqrt(abs(w - 2))


def table(*grid):
    return custom(OHMIC.spectral_density(np.linspace(*grid)), np.linspace(*grid))


ohmic = by_quadpack(OHMIC.spectral_density, 0, 0.1, 1, 10, 100)
CASES = {
    "drude": (qt.DrudeLorentzEnvironment(1, 0.5, 2), drude),
    "underdamped": (qt.UnderDampedEnvironment(1, 0.7, 0.5, 3), underdamped(0.5)),
    "narrow": (qt.UnderDampedEnvironment(1, 0.7, 1e-7, 3), underdamped(1e-7)),
    "ohmic": (OHMIC, ohmic),
    "sub-ohmic": (qt.OhmicEnvironment(1, 1, 1, 0.5), sub_ohmic(0.5)),
    "almost flat": (qt.OhmicEnvironment(1, 1, 1, 0.05), sub_ohmic(0.05)),
    "spike": (custom(spike), by_quadpack(spike, 0, 0.1, 2.28, 2.32, 60)),
    "box": (custom(box), by_quadpack(box, 0.8, 1.7)),
    "van Hove": (custom(van_hove), by_quadpack(van_hove, 1.6, 2, 3.4)),
    "band table": (custom(np.ones(9), np.linspace(0.8, 1.7, 9)), by_quadpack(box, 0.8, 1.7)),
    "table": (table(0, 40, 2000), ohmic),
    "table without 0": (table(0.005, 40, 2000), ohmic),
    "power spectrum": (qt.BosonicEnvironment.from_power_spectrum(OHMIC.power_spectrum, T=1), ohmic),
}


def kernel_error(environment, exact, betas):
    omega, strengths = discretised(density_of(environment), np.array(betas))
    assert len(omega) <= 100
    nus = [2 * np.pi * n / beta for beta in betas for n in (0, 1, 2, 5, 30, 300, 10_000)]
    return max(abs(strengths @ (omega / (omega**2 + nu**2)) - exact(nu)) for nu in nus) / exact(0)


@pytest.mark.parametrize("betas", [[0.05], [1.0, 200.0]], ids=["hot", "cold"])
@pytest.mark.parametrize("name", CASES)
def test_the_kernel_is_kept(name, betas):
    assert kernel_error(*CASES[name], betas) < 1e-5


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(unit):
    environment = qt.DrudeLorentzEnvironment(unit, 0.5 * unit, 2 * unit)
    assert kernel_error(environment, lambda nu: unit * drude(nu / unit), [1 / unit]) < 1e-5


def test_a_correlation_function_serves():
    exact = qt.UnderDampedEnvironment(1, 0.7, 0.5, 3)
    series = exact.approximate("matsubara", Nk=40)
    times = np.linspace(0, 70, 7000)
    sampled = qt.BosonicEnvironment.from_correlation_function(
        series.correlation_function(times), times, T=1
    )
    for environment in (series, sampled):
        assert kernel_error(environment, underdamped(0.5), [1.0]) < 1e-4
