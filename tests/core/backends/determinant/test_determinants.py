"""The determinant sampler against dense matrices: each channel, estimator and shared service."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import openfermion as of
import pytest

import pmrqmc_plugin as pmr
from fermion_models import (
    SQUARE,
    TRIANGLE,
    both,
    hubbard,
    in_sector,
    modes,
    paired,
    spin_orbit,
    t_v,
)
from models import Lazy, assert_agrees
from pmrqmc_core.backends.determinant.lattice import chain
from pmrqmc_core.running import budget

RUN, BETA = {"method": "determinant", "seeds": 1, "chains": 4, "num_cpus": 1}, 1.5
MODELS = {
    "half filled": (partial(hubbard, bonds=SQUARE, U=2.0), 8),
    "conjugate twins": (partial(hubbard, bonds=TRIANGLE, U=-2.0, mu=0.4, flux=np.exp(0.5j)), 6),
    "imaginary field": (partial(hubbard, bonds=[(0, 1)], U=4.0), 4),
    "Kramers pairs": (spin_orbit, 6),
    "split orthogonal": (t_v, 4),
    "doped": (partial(hubbard, bonds=TRIANGLE, U=3.0, mu=0.5), 6),
    "pairing": (paired, 4),
    "sector": (in_sector, 6),
}
POSITIVE = list(MODELS)[:5]


@pytest.mark.parametrize("name", MODELS)
def test_averages(name):
    """The doped model runs longer, as rare samples have a large H²."""
    (x, y, thermal), tolerance = both(*MODELS[name]), 0.003 if name == "doped" else 0.02

    def operators(z):
        return [z.H, z.n[0] - 0.5 * z.n[2], z.n[0] * z.n[1], z.c[0].dag() * z.c[2]]

    result = pmr.thermal_solve(
        x.H, BETA, operators(x), sector=x.sector or None, target_tol=tolerance, **RUN
    )
    assert result.stats["method"] == "determinant"
    assert (result.sign.stderr == 0 and result.sign == 1) or name not in POSITIVE
    for value, op in zip(result.expect, operators(y), strict=True):
        assert_agrees(value, thermal.expect(op, BETA), 0.02)
    assert_agrees(result.specific_heat, thermal.specific_heat(BETA), 0.25)
    assert_agrees(result.variance(1), thermal.variance(operators(y)[1], BETA), 0.03)


@pytest.mark.quick
@pytest.mark.parametrize("name", list(MODELS)[:-1])
def test_a_sign_of_one_is_proved_where_it_holds(name):
    H = MODELS[name][0](Lazy()).H
    assert pmr.sign_problem(H, method="determinant").sign_free is (name in POSITIVE or None)


@pytest.mark.parametrize("name", ["half filled", "pairing", "sector"])
def test_responses(name):
    x, y, thermal = both(*MODELS[name])
    run, taus = RUN | {"sector": x.sector or None, "target_tol": 0.015}, [0.3, 1.1]
    found = pmr.thermal_correlation(x.c[0], x.c[2].dag() + x.c[0].dag(), x.H, BETA, taus, **run)
    for value, tau in zip(found, taus, strict=True):
        exact = thermal.correlation(y.c[0], y.c[2].dag() + y.c[0].dag(), BETA, tau)
        assert_agrees(value, exact, 0.015)
    found = pmr.thermal_susceptibility(x.n[0], x.n[0] + x.n[1], x.H, BETA, **run)
    assert_agrees(found, thermal.susceptibility(y.n[0], y.n[0] + y.n[1], BETA), 0.015)


def test_a_correlation_matrix_is_averaged_over_the_symmetries():
    """The ring has its shifts, and the two rows differ, so mixing up their images would show."""
    x, y, thermal = both(*MODELS["half filled"])
    (a, b), (dense_a, dense_b) = (([z.c[0], z.c[2]], [z.c[0].dag()]) for z in (x, y))
    found = pmr.thermal_correlation_matrix(a, b, x.H, BETA, 0.4, target_tol=0.004, **RUN)
    exact = [[thermal.correlation(one, dense_b[0], BETA, 0.4)] for one in dense_a]
    assert np.all(np.abs(found - exact) < 4 * found.stderr)
    assert found.stderr.max() <= 0.004


def test_a_correlation_keeps_its_precision_where_vertices_crowd():
    x, y, thermal = both(partial(hubbard, bonds=[(0, 1)], U=6.0, mu=2.0), 4)
    a, b = (z.n[0] * z.n[1] for z in (x, y))
    found = pmr.thermal_correlation(a, a, x.H, BETA, 0.01, target_tol=0.004, **RUN)
    assert_agrees(found, thermal.correlation(b, b, BETA, 0.01), 0.004)


def test_a_local_moment_turns_with_the_right_weight():
    """Its field has one sign at nearly all times, so only the flip of a whole line can turn it."""
    up, down = modes(Lazy(), 2)[1]
    H = 16 * up * down - 7 * (up + down) - 0.2 * (up - down)
    result = pmr.thermal_solve(H, 4, [up - down], target_tol=0.03, tempering=False, **RUN)
    assert_agrees(result.expect[0], np.tanh(0.8), 0.03)
    assert result.stats["acceptance"]["line flip"] > 0.1


def test_the_stiffness():
    x, y, thermal = both(*MODELS["conjugate twins"])
    first, second = (sum(k * n for k, n in enumerate(z.n[::2])) for z in (x, y))
    found = pmr.thermal_stiffness(first, 3, x.H, BETA, target_tol=0.02, **RUN)
    assert_agrees(found, thermal.stiffness(second, 3, BETA), 0.02)


@pytest.mark.parametrize("name", ["imaginary field", "pairing", "sector"])
def test_the_free_energy_and_the_entropy(name):
    x, y, thermal = both(*MODELS[name])
    run, log = RUN | {"sector": x.sector or None}, thermal.log_partition(BETA)
    assert_agrees(pmr.thermal_free_energy(x.H, BETA, target_tol=0.01, **run), -log / BETA, 0.01)
    entropy = log + BETA * thermal.expect(y.H, BETA)
    assert_agrees(pmr.thermal_entropy(x.H, BETA, target_tol=0.04, **run), entropy, 0.04)


def test_a_region():
    x, _, thermal = both(*MODELS["doped"])
    rho, run = thermal.reduced([0, 1, 2], BETA), RUN | {"target_tol": 0.01}
    found = pmr.thermal_ptrace(x.c[:3], x.H, BETA, **run)
    assert np.all(np.abs(found.full() - rho.full()) <= 4 * found.stderr + 1e-9)
    assert found.stderr.max() <= 0.01
    assert_agrees(pmr.thermal_renyi_entropy(x.c[:3], x.H, BETA, **run), -np.log(rho.purity()), 0.01)


def test_tempering():
    x, y, thermal = both(*MODELS["doped"])
    result = pmr.thermal_solve(x.H, BETA, tempering=True, target_tol=0.04, **RUN)
    assert result.stats["round trips"] > 0
    assert_agrees(result.energy, thermal.expect(y.H, BETA), 0.04)


def test_threads_executors_and_checkpoints_give_the_same_numbers(tmp_path):
    (x, y, thermal), path = both(*MODELS["split orthogonal"]), tmp_path / "run.h5"
    run = RUN | {"target_tol": 0.05}
    alone = pmr.thermal_solve(x.H, BETA, **run).energy
    assert pmr.thermal_solve(x.H, BETA, checkpoint=path, **run | {"num_cpus": 2}).energy == alone
    with ProcessPoolExecutor(1) as pool:
        assert pmr.thermal_solve(x.H, BETA, executor=pool, **run).energy == alone
    finer = pmr.thermal_solve(x.H, BETA, checkpoint=path, target_tol=alone.stderr / 1.5)
    assert finer.stats["method"] == "determinant"
    assert_agrees(finer.energy, thermal.expect(y.H, BETA), alone.stderr / 1.5)


def test_lost_precision_is_warned_of(monkeypatch):
    monkeypatch.setattr(chain, "_LOST", 0)
    monkeypatch.setattr(budget, "_PATIENCE", 1)
    with pytest.warns(pmr.ConvergenceWarning, match="rounding errors"):
        pmr.thermal_solve(t_v(Lazy()).H, BETA, target_tol=1, **RUN)


@pytest.mark.filterwarnings("ignore::pmrqmc_plugin.ConvergenceWarning")
@pytest.mark.parametrize(
    ("H", "method"),
    [
        (of.fermi_hubbard(4, 4, 1, 4, 2), "determinant"),
        (of.fermi_hubbard(2, 4, 1, 4, 2), "determinant"),
        (of.fermi_hubbard(40, 1, 1, 4, 2, periodic=False), "worldline"),
        (of.fermi_hubbard(40, 1, 1, 4, 2), "worldline"),
        (of.fermi_hubbard(8, 8, 1, 0, 2), "wick"),
    ],
    ids=["plane", "ladder", "chain", "ring", "free"],
)
def test_the_choice_of_method(H, method):
    assert pmr.thermal_solve(H, 3, timeout=3, seeds=1).stats["method"] == method


@pytest.mark.quick
def test_a_report_on_the_sign_can_follow_the_choice():
    H = of.fermi_hubbard(4, 4, 1, 4, 2)
    assert pmr.sign_problem(H).sign_free is False
    assert "determinants" in pmr.sign_problem(H, method="auto").reason
    assert pmr.sign_problem(of.fermi_hubbard(4, 4, 1, 4, 1), method="auto").sign_free is False


@pytest.mark.quick
def test_what_it_cannot_do_is_refused():
    H, c, n, _ = t_v(Lazy())
    with pytest.raises(ValueError, match="products of two densities"):
        pmr.thermal_solve(H + n[0] * n[1] * n[2], 1, **RUN)
    with pytest.raises(ValueError, match="no snapshots"):
        pmr.thermal_snapshots(n, H, 1, 10, **RUN)
    with pytest.raises(ValueError, match="past the limit"):
        pmr.thermal_expect(c[0].dag() * c[1], H, 1e7, **RUN)
