"""Each control variate of the energy has the mean 0, and takes noise out."""

from functools import partial

import numpy as np
import pytest
import qutip as qt

from models import Lazy, forms, grid, heisenberg, plus_hc
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.worldline.moves.cluster.graph_cover import KINKS
from pmrqmc_core.backends.pmr.worldline.variates import (
    LONE_PAIRS,
    PAIRS,
    TIMES,
    TOGGLES,
    Fit,
    best_multiples,
    empty_fit,
)
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.running.sampler import Order
from pmrqmc_core.statistics.columns import ENERGY
from worldline_support import X, Z, force_mix, spins

BINS, SWEEPS = 200, 500


def mott(s):
    b = [s.b(i) for i in range(4)]
    n = [x.dag() * x for x in b]
    hops = sum((0.8 + 0.1 * i) * b[i].dag() * b[i - 1] for i in range(4))
    return sum(4 * x * (x - 1) - (3 + 0.3 * i) * x for i, x in enumerate(n)) - plus_hc(hops)


def driven_spins(s):
    (a, b, c), (d, e, f), (g, _, i) = spins(s, [1, 0.5, 1.5])
    return 1.5 * c * f * i + 2 * c * c + 1.2 * f * i + i - 0.9 * (a * d + b * e) - 0.5 * g - 0.6 * a


def triples(s):
    (a, b, c), (d, e, f), (g, h, i), (j, _, k) = spins(s, [1, 1, 0.5, 1])
    return 0.7 * a * e * g + 0.6 * b * f * j - 0.8 * d * h * j + 0.5 * c * k + 0.4 * i + 0.3 * a


def cavities(s):
    """Detuned atoms, one of which is driven, in two coupled modes."""
    a, lower = [s.b(i) for i in range(2)], [s.s(i, qt.destroy(2)) for i in range(2)]
    H = sum(
        (1.3 + 0.3 * i) * x.dag() * x + 0.4 * y.dag() * y - plus_hc(x.dag() * y)
        for i, (x, y) in enumerate(zip(a, lower, strict=True))
    )
    return H - plus_hc(0.7 * a[0].dag() * a[1] + 0.8 * lower[0])


def stars(s):
    """Products of Pauli matrices that commute, in fields that they do not commute with."""
    x, z = ([s.s(i, m) for i in range(5)] for m in (X, Z))
    H = -x[0] * x[1] * x[2] - 0.8 * x[2] * x[3] * x[4] - z[0] * z[1] - 0.7 * z[1] * z[2] * z[3]
    return H - 0.4 * sum(z) - 0.2 * sum(x) + 0.5 * z[0] * z[4]


def assisted_hops(s):
    """Fermions whose hops read a third site, and emit a boson."""
    c, b = [s.c(i) for i in range(3)], s.b(0)
    n = [x.dag() * x for x in c]
    H = -(1 + 0.4 * plus_hc(b)) * plus_hc(c[0].dag() * c[1]) + 2 * b.dag() * b + n[0] * n[1]
    return H - (0.5 + 0.6 * n[0]) * plus_hc(c[1].dag() * c[2]) - 0.3 * n[2]


def warmed(model, beta):
    sampler = WorldlineSampler(make_plan(FormProblem(*forms(model(Lazy())))), beta)
    start = sampler.start(np.random.SeedSequence(1), 0)
    return sampler, sampler.advance(start, Order(1, 3000, tune=True)).state


def energies(sampler, state, multiple, sweeps=SWEEPS):
    """The chain takes the same path, whatever the multiples are."""
    fit = state.tuning["variates"] | {"multiple": np.array(multiple), "frozen": np.array(True)}
    state = state._replace(tuning=state.tuning | {"variates": fit})
    return sampler.advance(state, Order(BINS, sweeps, tune=False)).bins[:, ENERGY]


@pytest.mark.parametrize(
    ("model", "beta", "columns", "max_stderr", "left"),
    [
        (mott, 2.0, [TIMES, PAIRS], 0.02, 0.8),
        (driven_spins, 1.5, [TIMES, PAIRS], 0.02, 0.8),
        (triples, 2.0, [LONE_PAIRS], 0.006, 0.8),
        (cavities, 4.0, [TOGGLES], 0.03, 0.9),
        (stars, 3.0, [TOGGLES], 0.03, 0.7),
        (assisted_hops, 3.0, [TOGGLES], 0.02, 0.8),
    ],
)
def test_the_mean_is_zero_and_the_noise_falls(monkeypatch, model, beta, columns, max_stderr, left):
    if model is stars:  # Dual clusters would leave no work for the moves that have variates.
        force_mix(monkeypatch, classical=0.5, metropolis=2, seam=0.5)
    sampler, state = warmed(model, beta)
    run, fit = partial(energies, sampler, state), Fit.copied_from(state.tuning["variates"])
    plain = run(np.zeros(4))
    for column in columns:
        variate = plain - run(np.eye(4)[column])
        stderr = variate.std() / BINS**0.5
        assert abs(variate.mean()) < 4 * stderr
        assert 0 < stderr < max_stderr
    fit.work[:-1] = 0
    assert run(best_multiples(fit, 3000, beta)).var() < left * plain.var()


def antiferromagnet(s):
    return heisenberg(s, 0.5, grid(4, 2, True))


def mixed_magnet(s):
    """Its graphs cross, join, freeze and cut, on sites of one, two and three subspins."""
    S = spins(s, [0.5, 1, 1.5, 0.5])
    couplings = {(0, 1): (-1, -0.4, 0.3), (1, 2): (-0.5, -0.3, -0.9), (2, 3): (-0.8, 0.3, 1.4)}
    return (
        sum(J[a] * S[i][a] * S[j][a] for (i, j), J in couplings.items() for a in range(3)) - S[1][0]
    )


@pytest.mark.parametrize(("model", "left"), [(antiferromagnet, 0.3), (mixed_magnet, 0.8)])
def test_the_noise_of_the_clusters_flips_has_the_mean_zero(monkeypatch, model, left):
    force_mix(monkeypatch, cluster=1)
    sampler, state = warmed(model, 4.0)
    control = state.tuning["cluster"]

    def run(multiple):
        own = state._replace(tuning=state.tuning | {"cluster": control | {"multiple": multiple}})
        return sampler.advance(own, Order(BINS, SWEEPS, tune=False)).bins[:, ENERGY]

    plain = run(np.zeros(4))
    variate = plain - run(np.eye(4)[KINKS])
    assert abs(variate.mean()) < 4 * variate.std() / BINS**0.5 < 0.06
    assert run(control["multiple"]).var() < left * plain.var()


def fit_of(columns, work):
    """``columns`` are samples of the four variates and the energy."""
    square, fourth = (np.mean(columns**power, axis=1) for power in (2, 4))
    fit = empty_fit()
    fit.covariance, fit.square, fit.fourth, fit.work = np.cov(columns), square, fourth, work
    return fit


def test_variates_are_fitted_together_and_kept_only_if_they_repay_their_work():
    a, b, c, noise = np.random.default_rng(0).normal(size=(4, 20_000))
    columns = 3 * np.array([a, a + b, 0 * a, c, a + 0.5 * (a + b) + 0.2 * c + 0.3 * noise])
    cheap, dear = ([10, 10, 0, work, 120 + work] for work in (10, 100))
    found = [best_multiples(fit_of(columns, work), 1000, 1.0) for work in (cheap, dear)]
    assert np.allclose(found, [[1, 0.5, 0, 0.2], [1, 0.5, 0, 0]], atol=0.02)


def test_a_variate_whose_events_were_not_seen_is_left_out():
    drift = 1e-6 * np.random.default_rng(0).normal(size=1000)
    columns = np.array([0 * drift, 0 * drift, drift - 1e-3, 0 * drift, 1e6 * drift])
    assert not best_multiples(fit_of(columns, [0, 1, 0, 0, 100]), 1000, 1.0).any()
