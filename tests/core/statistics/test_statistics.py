import math

import numpy as np
import pytest

from fake_sampler import ar1
from pmrqmc_core.running.bins import Bins
from pmrqmc_core.running.ensemble import BinnedChain, Stage
from pmrqmc_core.statistics.agreement import compare_chains
from pmrqmc_core.statistics.blocking import variance_of_mean
from pmrqmc_core.statistics.columns import ENERGY, MONITOR, SIGN
from pmrqmc_core.statistics.jackknife import Formulas, estimate
from pmrqmc_core.statistics.series import Series
from pmrqmc_core.statistics.warmup import has_settled, without_transient

pytestmark = pytest.mark.quick


def chains_of_ar1(rng, tau, length, width):
    return np.concatenate([ar1(rng, tau, length, rng.standard_normal(width)) for _ in range(4)])


def series_of(rows):
    return Series.join(np.split(rows, 4), 1)


def ratios(count, real=True):
    """Each column over the last one."""

    def formula(means, which):
        top = means(which) if real else means(which) + 1j * means(which + count)
        return [top / means([-1])]

    flags = np.full(count, real)
    return Formulas(formula, np.zeros(count, complex), flags, flags & False, np.ones(count))


@pytest.mark.parametrize(("tau", "length"), [(0.5, 64), (0.5, 1024), (2, 256), (10, 1024)])
def test_errors_of_ar1_series_are_calibrated_and_not_inflated(tau, length):
    x = chains_of_ar1(np.random.default_rng(1), tau, length, 1000)
    variance = variance_of_mean(x - x.mean(axis=0))
    assert variance.mean() == pytest.approx(2 * tau / len(x), rel=0.1)
    assert 0.9 < np.sqrt(np.mean(x.mean(axis=0) ** 2 / variance)) < 1.12


def test_a_weak_slow_mode_under_white_noise_is_found():
    rng = np.random.default_rng(2)
    x = 0.2 * chains_of_ar1(rng, 20, 1024, 500) + rng.standard_normal((4096, 500))
    exact = (1 + 0.04 * 40) / 4096
    assert variance_of_mean(x - x.mean(axis=0)).mean() == pytest.approx(exact, rel=0.12)


@pytest.mark.parametrize("real", [True, False])
def test_the_jackknife_is_calibrated_through_a_sign(real):
    rng = np.random.default_rng(3)
    sign = np.where(rng.random((2048, 1)) < 0.65, 1.0, -1.0)
    rows = np.hstack([sign * (5 + rng.standard_normal((2048, 1000))), sign])
    found = estimate(series_of(rows), ratios(500, real))
    pulls = np.abs(found.value - (5 if real else 5 + 5j)) / found.stderr
    assert 0.88 < np.sqrt(np.mean(pulls**2)) < 1.1
    expected = math.sqrt((1 if real else 2) / 2048) / sign.mean()
    assert found.stderr.mean() == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_errors_scale_with_the_unit(unit):
    rows = np.hstack([np.random.default_rng(4).standard_normal((512, 1)), np.ones((512, 1))])
    plain = estimate(series_of(rows), ratios(1))
    scaled = estimate(series_of(rows * [unit, 1]), ratios(1)._replace(scale=np.array([unit])))
    assert scaled.stderr / unit == pytest.approx(plain.stderr)
    assert scaled.events == pytest.approx(plain.events)


def test_events_count_the_bins_that_varied():
    sign = np.random.default_rng(5).uniform(0.5, 1, (1024, 1))
    rows = np.hstack([0.3 * sign, np.zeros((1024, 1)), sign])
    rows[[10, 500, 900], 1] = 1
    found = estimate(series_of(rows), ratios(2))
    assert found.events == pytest.approx([0, 3], abs=0.1)
    assert found.stderr[0] == 1 / 1024


def test_chains_that_differ_are_found_and_healthy_ones_pass():
    x, lengths = chains_of_ar1(np.random.default_rng(6), 1, 512, 1000), np.full(4, 512)
    healthy = compare_chains(x, lengths)
    assert np.mean(healthy.chance < 0.05) == pytest.approx(0.05, abs=0.03)
    assert healthy.r_hat.max() < 1.02
    x[:512] += 1
    apart = compare_chains(x, lengths)
    assert apart.chance.max() < 1e-6
    assert apart.r_hat.mean() == pytest.approx(math.sqrt(1 + 3 / 14), abs=0.01)


def relaxing(seed, length, amplitude, decay):
    rows = np.random.default_rng(seed).standard_normal((4 * length, 5))
    rows[:, SIGN] = 1
    drift = amplitude * np.exp(-np.arange(length) / decay)
    rows[:, [ENERGY, MONITOR]] += np.tile(drift, 4)[:, np.newaxis]
    return series_of(rows)


def test_the_end_of_warm_up_is_detected():
    assert sum(has_settled(relaxing(seed, 16, 0, 1)) for seed in range(100)) >= 97
    assert not any(has_settled(relaxing(seed, 16, 8, 8)) for seed in range(20))


def test_a_transient_is_dropped_and_nothing_else():
    kept = without_transient(relaxing(7, 1024, 10, 30))
    assert 512 <= kept.lengths[0] < 924
    assert abs(kept.rows[:, ENERGY].mean()) < 4 / math.sqrt(len(kept.rows))
    assert all(len(without_transient(relaxing(s, 256, 0, 1)).rows) == 1024 for s in range(100))
    rare = relaxing(8, 1024, 0, 1)
    rare.rows[:, ENERGY] = 0
    rare.rows[[3, 20], ENERGY] = 1
    assert len(without_transient(rare).rows) == 4096


def test_bins_lose_no_sweep_however_they_are_split_and_merged():
    data = np.random.default_rng(9).random((960, 2))
    bins = Bins.empty(1, 2)
    for size, stage in [(1, (37, 10)), (4, (100, 9)), (32, (320, 7)), (64, (960, 200))]:
        bins = bins.resized(size)
        for order in BinnedChain({}, bins).orders(Stage(False, *stage), np.inf):
            piece = data[bins.sweeps : bins.sweeps + order.bins * order.sweeps]
            bins = bins.added(piece.reshape(order.bins, -1, 2).mean(axis=1), order.sweeps)
        assert bins.sweeps == stage[0]
    assert bins.rows() == pytest.approx(data.reshape(15, 64, 2).mean(axis=1))
