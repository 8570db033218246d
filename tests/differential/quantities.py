"""Each public quantity: how to ask for it, and what it should be at one temperature."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

import pmrqmc_plugin as pmr


class Quantity(NamedTuple):
    ask: Callable
    """Takes the case, its operators, and the settings."""
    exact: Callable
    """Takes the case, its matrices, its `Thermal` and one β."""
    scale: Callable = lambda case: 1.0
    """Its natural size, against which an error is large or small."""
    with_baths: bool = True


_PERIOD, _SHOTS = 5, 1000
_FREQUENCIES = np.array([-1.0, 0.0, 1.5])
_POSITIONS, _WAVEVECTORS = [0.0, 1.0], [0.0, 1.1]


def _taus(case):
    return np.min(case.beta) * np.array([0, 0.3, 1])


def _derived(means):
    return means[0] * means[1] - means[1]


def _structure(case, x, thermal, beta):
    waves = [(x.a + np.exp(-1j * k) * x.diagonal) / math.sqrt(2) for k in _WAVEVECTORS]
    return [thermal.correlation(wave.dag(), wave, beta, 0) for wave in waves]


def _reduced(case, x, **settings):
    """Only the lowest levels of uncut modes are compared, as the rest may be left out."""
    states = pmr.thermal_ptrace(case.region, x.H, case.beta, **settings)
    states = states if np.ndim(case.beta) else [states]
    corners = [[_corner(m, rho.dims) for m in (rho.full(), rho.stderr)] for rho in states]
    values, errors = np.swapaxes(corners, 0, 1)
    return SimpleNamespace(value=values, stderr=errors.real)


def _corner(matrix, dims):
    return matrix.reshape(dims[0] * 2)[(slice(2),) * 2 * len(dims[0])]


def _exact_reduced(case, x, thermal, beta):
    rho = thermal.reduced(case.region_axes, beta)
    return _corner(rho.full(), rho.dims)


def _snapshots(case, x, **settings):
    """Their mean, with the error that independent draws have, and room for one rare state."""
    del settings["target_tol"]
    shots = pmr.thermal_snapshots([x.diagonal], x.H, case.beta, _SHOTS, **settings)
    spread = [case.thermal.variance(case.dense.diagonal, beta) for beta in np.ravel(case.beta)]
    errors = np.sqrt(np.array(spread) / _SHOTS) + case.size / _SHOTS
    return SimpleNamespace(value=shots.sum(axis=-2) / max(shots.shape[-2], 1), stderr=errors)


def _bent(case):
    """A smooth function with a kink, which no polynomial of low order is."""
    centre = np.mean(case.dense.diagonal.diag())
    return lambda x: np.tanh(np.abs(x - centre) / case.size)


def _of_function(case, x, thermal, beta):
    return np.diag(thermal.state(beta)).real @ _bent(case)(x.diagonal.diag())


def _gap(case, x, thermal, beta):
    """A sampler cannot see a faint line, and says so beforehand."""
    lines, weights = thermal.lines(x.a, math.inf)
    kept = (weights > 1e-12 * case.size**2) & (np.abs(lines) > thermal.resolution)
    lowest = np.min(lines[kept], initial=math.inf)
    share = weights[kept & (lines < lowest + 1e-3 * case.unit)].sum() / max(
        weights[kept].sum(), 1e-300
    )
    return lowest if share > (1e-6 if case.settings["method"] == "lanczos" else 0.1) else math.nan


def _spectrum(case, x, **settings):
    """The middle of the bounds, whose ends are five of these errors away."""
    found = pmr.thermal_spectrum(
        x.a, x.H, case.beta, case.unit * _FREQUENCIES, case.unit, **settings
    )
    return SimpleNamespace(value=(found.upper + found.lower) / 2, stderr=found.stderr * 6 / 10)


def _exact_spectrum(case, x, thermal, beta):
    lines, weights = thermal.lines(x.a, beta)
    distances = _FREQUENCIES[:, None] - lines / case.unit
    return np.exp(-(distances**2) / 2) @ weights / (case.unit * math.sqrt(math.tau))


QUANTITIES = {
    "expect": Quantity(
        lambda c, x, **s: pmr.thermal_expect(x.a, x.H, c.beta, **s),
        lambda c, x, t, beta: t.expect(x.a, beta),
        lambda c: c.size,
    ),
    "function": Quantity(
        lambda c, x, **s: pmr.thermal_expect(
            pmr.function_of(_bent(c), x.diagonal), x.H, c.beta, **s
        ),
        _of_function,
    ),
    "ground state": Quantity(
        lambda c, x, **s: pmr.thermal_expect(x.a, x.H, math.inf, **s),
        lambda c, x, t, beta: t.expect(x.a, math.inf),
        lambda c: c.size,
        with_baths=False,
    ),
    "gap": Quantity(
        lambda c, x, **s: pmr.excitation_gap(x.a, x.H, **s),
        _gap,
        lambda c: 5 * c.unit,
        with_baths=False,
    ),
    "spectrum": Quantity(
        _spectrum, _exact_spectrum, lambda c: c.size**2 / c.unit, with_baths=False
    ),
    "energy": Quantity(
        lambda c, x, **s: pmr.thermal_solve(x.H, c.beta, **s).energy,
        lambda c, x, t, beta: t.expect(x.H, beta),
        lambda c: c.unit,
    ),
    "specific heat": Quantity(
        lambda c, x, **s: pmr.thermal_solve(x.H, c.beta, [x.a], **s).specific_heat,
        lambda c, x, t, beta: t.specific_heat(beta),
        with_baths=False,
    ),
    "variance": Quantity(
        lambda c, x, **s: pmr.thermal_solve(x.H, c.beta, [x.diagonal], **s).variance(0),
        lambda c, x, t, beta: t.variance(x.diagonal, beta),
        lambda c: c.size**2,
    ),
    "derive": Quantity(
        lambda c, x, **s: pmr.thermal_solve(x.H, c.beta, [x.a, x.diagonal], **s).derive(_derived),
        lambda c, x, t, beta: _derived([t.expect(x.a, beta), t.expect(x.diagonal, beta)]),
        lambda c: c.size * max(c.size, 1),
    ),
    "correlation": Quantity(
        lambda c, x, **s: pmr.thermal_correlation(x.a, x.b, x.H, c.beta, _taus(c), **s),
        lambda c, x, t, beta: [t.correlation(x.a, x.b, beta, tau) for tau in _taus(c)],
        lambda c: c.size**2,
    ),
    "susceptibility": Quantity(
        lambda c, x, **s: pmr.thermal_susceptibility(x.a, x.b, x.H, c.beta, **s),
        lambda c, x, t, beta: t.susceptibility(x.a, x.b, beta),
        lambda c: c.size**2 / c.unit,
    ),
    "fidelity susceptibility": Quantity(
        lambda c, x, **s: pmr.fidelity_susceptibility(x.hermitian, x.H, c.beta, **s),
        lambda c, x, t, beta: t.fidelity_susceptibility(x.hermitian, beta),
        lambda c: (c.size / c.unit) ** 2,
    ),
    "correlation matrix": Quantity(
        lambda c, x, **s: pmr.thermal_correlation_matrix(
            [x.a, x.diagonal], [x.b, x.diagonal], x.H, c.beta, _taus(c)[:2], **s
        ),
        lambda c, x, t, beta: [
            [[t.correlation(a, b, beta, tau) for b in (x.b, x.diagonal)] for a in (x.a, x.diagonal)]
            for tau in _taus(c)[:2]
        ],
        lambda c: c.size**2,
    ),
    "structure factor": Quantity(
        lambda c, x, **s: pmr.structure_factor(
            [x.a, x.diagonal], _POSITIONS, _WAVEVECTORS, x.H, c.beta, **s
        ),
        _structure,
        lambda c: c.size**2,
    ),
    "stiffness": Quantity(
        lambda c, x, **s: pmr.thermal_stiffness(x.position, _PERIOD, x.H, c.beta, **s),
        lambda c, x, t, beta: t.stiffness(x.position, _PERIOD, beta),
        lambda c: c.unit,
    ),
    "free energy": Quantity(
        lambda c, x, **s: pmr.thermal_free_energy(x.H, c.beta, **s),
        lambda c, x, t, beta: -t.log_partition(beta) / beta,
        lambda c: c.unit,
        with_baths=False,
    ),
    "entropy": Quantity(
        lambda c, x, **s: pmr.thermal_entropy(x.H, c.beta, **s),
        lambda c, x, t, beta: t.entropy(beta),
        with_baths=False,
    ),
    "ptrace": Quantity(_reduced, _exact_reduced),
    "Rényi entropy": Quantity(
        lambda c, x, **s: pmr.thermal_renyi_entropy(c.region, x.H, c.beta, **s),
        lambda c, x, t, beta: -math.log(t.reduced(c.region_axes, beta).purity()),
    ),
    "snapshots": Quantity(
        _snapshots, lambda c, x, t, beta: t.expect(x.diagonal, beta), lambda c: c.size
    ),
}
"""A solver joins the test by one entry."""
