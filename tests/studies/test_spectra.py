"""Spectra in real frequency."""

import math
import pickle

import numpy as np
import pytest
from matplotlib import pyplot

import pmrqmc_plugin as pmr
from differential.oracle import Thermal
from models import Dense, Lazy, grid, plus_hc
from pmrqmc_core.backends.lanczos import needs
from pmrqmc_core.cooling.series import RunSeries
from pmrqmc_plugin._solvers.call import calling
from pmrqmc_plugin._studies.sum_rules import SumRules
from study_models import SAMPLED, Z, both, hubbard


def smoothed(exact, op, beta, frequencies, width):
    lines, weights = exact.lines(op, beta)
    return (
        np.exp(-(((frequencies[:, None] - lines) / width) ** 2) / 2)
        @ weights
        / (width * math.tau**0.5)
    )


@pytest.mark.parametrize(
    ("method", "largest_dense", "beta", "widest"),
    [
        ("worldline", 0, 4, 0.3),
        ("worldline", 0, math.inf, 0.3),
        ("lanczos", 99, 4, 1e-9),
        ("lanczos", 2, math.inf, 1e-5),
        ("lanczos", 2, 4, 0.3),
    ],
)
def test_the_bounds_of_a_spectrum_hold_it(monkeypatch, method, largest_dense, beta, widest):
    monkeypatch.setattr(needs, "LARGEST_DENSE", largest_dense)
    (H, op, exact, dense), frequencies = both(), np.linspace(-1, 3, 7)
    found = pmr.thermal_spectrum(
        op + 0.3, H, beta, frequencies, 0.6, **SAMPLED | {"method": method}
    )
    wanted = smoothed(exact, dense + 0.3, beta, frequencies, 0.6)
    assert np.all((found.lower - 1e-6 <= wanted) & (wanted <= found.upper + 1e-6))
    assert np.all((found.lower <= np.asarray(found)) & (np.asarray(found) <= found.upper))
    assert 6 * found.stderr.mean() < widest * wanted.max()


def test_a_list_of_operators_shares_one_sampled_run():
    (H, op, exact, dense), frequencies = both(), np.array([0.5, 1.5])
    z, matrix = Lazy().s(0, Z), Dense(spins=[2] * 6).s(0, Z)
    found = pmr.thermal_spectrum([op, z], H, 3, frequencies, 0.8, **SAMPLED)
    for row, own in zip(found, (dense, matrix), strict=True):
        wanted = smoothed(exact, own, 3, frequencies, 0.8)
        assert np.all((row.lower <= wanted) & (wanted <= row.upper) & (row.stderr < 0.1 * wanted))


def test_a_list_of_operators_that_are_not_hermitian():
    def write(sites):
        c = [sites.c(i) for i in range(3)]
        return 0.5 * c[0].dag() * c[0] - plus_hc(c[0].dag() * c[1] + c[1].dag() * c[2]), c[:2]

    (H, ops), (h, dense), frequencies = write(Lazy()), write(Dense(fermions=3)), np.arange(-2.0, 3)
    found = pickle.loads(pickle.dumps(pmr.thermal_spectrum(ops, H, [3, 6], frequencies, 0.7)))
    assert found.shape == (2, 2, 5)
    for row, op in zip(found[1], dense, strict=True):
        wanted = smoothed(Thermal(h), op, 6, frequencies, 0.7)
        assert np.all((row.lower - 1e-6 <= wanted) & (wanted <= row.upper + 1e-6))
        assert np.max(row.upper - row.lower) < 1e-9
    figure, ax = found[0].plot()
    assert len(ax.collections) == 2
    pyplot.close(figure)


def test_free_fermions_give_any_operator_directly_in_a_sector():
    def write(sites):
        H, c, (up, down) = hubbard(sites, grid(3), 0)
        return H + 0.3 * up, c[0].dag() * c[2] + 0.5 * c[1].dag() * c[1] + 0.2, up + down

    (H, op, N), (h, dense, number) = write(Lazy()), write(Dense(fermions=6))
    frequencies = np.linspace(-2, 3, 9)
    found = pmr.thermal_spectrum(op, H, 2, frequencies, 0.1, sector=[(N, 2)])
    wanted = smoothed(Thermal(h, [(number, 2)]), dense, 2, frequencies, 0.1)
    np.testing.assert_allclose(np.asarray(found), wanted, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "powers"), [("worldline", [0, 1, 2]), ("determinant", range(5))]
)
def test_the_sum_rules_are_the_moments_of_the_spectrum(method, powers):
    def write(sites):
        H, c, (up, down) = hubbard(sites, [(0, 1)], -2)
        return H + 0.4 * (up + down), [c[0].dag(), c[0].dag() * c[0]]

    (H, ops), (h, dense) = write(Lazy()), write(Dense(fermions=4))
    with calling(H, 1.5, SAMPLED | {"method": method}) as call:
        call.convert(ops)
        rules = SumRules(call, ops, [False] * 2, method == "determinant")
        found = rules.at(RunSeries(call.problem, None, call.settings, call.clock), 1.5, 1)
    assert sorted(x.power for x in found[0]) == list(powers)
    assert 1 in [x.power for x in found[1]]
    for moments, op in zip(found, dense, strict=True):
        lines, weights = Thermal(h).lines(op, 1.5)
        for power, sign, value, error in moments:
            exact = weights @ (lines**power * (1 + sign * np.exp(-1.5 * lines)))
            assert abs(value - exact) < 4 * error + 1e-9 < 0.2 * abs(exact)
