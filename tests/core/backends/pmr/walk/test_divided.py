"""Divided differences against mpmath."""

import mpmath
import numpy as np
import pytest

from pmrqmc_core.backends.pmr.walk.divided import (
    NODES,
    add,
    fit,
    log_value,
    new_contour,
    remove,
    settle,
    time_averages,
)


def exact_log(inputs):
    """Sum the Taylor series of exp[y], whose terms are all positive, in high precision."""
    with mpmath.workdps(30):
        floor, count = min(inputs), len(inputs)
        spread = max(inputs) - floor
        series = [mpmath.mpf(1)] + [mpmath.mpf(0)] * int(spread + 12 * spread**0.5 + 40)
        for y in inputs:
            shifted = mpmath.mpf(y) - mpmath.mpf(floor)
            for n in range(1, len(series) if shifted else 0):
                series[n] += shifted * series[n - 1]
        total = mpmath.fsum(h / mpmath.factorial(n + count - 1) for n, h in enumerate(series))
        return floor + mpmath.log(total)


def exact_log_of_two_levels(high, highs, low, lows):
    with mpmath.workdps(30):
        kummer = mpmath.hyp1f1(highs, highs + lows, high - low, maxterms=10**6)
        return low + mpmath.log(kummer / mpmath.factorial(highs + lows - 1))


def fitted(inputs):
    contour = new_contour()
    fit(contour, np.array(inputs, float), len(inputs))
    return contour


@pytest.mark.parametrize("spread", [0, 1e-9, 1e-3, 1, 30, 3000])
@pytest.mark.parametrize("count", [1, 2, 3, 10, 40])
def test_random_inputs(count, spread):
    inputs = (np.random.default_rng(count).uniform(-0.7, 0.3, count) * spread).tolist()
    contour = fitted(inputs)
    assert settle(contour)
    assert abs(log_value(contour) - exact_log(inputs)) < 1e-11


def test_thousands_of_distinct_inputs():
    inputs = np.random.default_rng(0).normal(0, 3, 2000).tolist()
    assert abs(log_value(fitted(inputs)) - exact_log(inputs)) < 1e-10


@pytest.mark.parametrize("spread", [0.5, 100, 4000, 5000, 6000, 1e9])
@pytest.mark.parametrize(("highs", "lows"), [(1, 1), (1, 5000), (5000, 1), (3, 100), (4000, 5000)])
def test_many_equal_inputs_far_apart(highs, lows, spread):
    """One high input can dominate, or the many low ones, or neither."""
    contour = fitted([0.0] * highs + [-spread] * lows)
    assert settle(contour)
    exact = exact_log_of_two_levels(0, highs, -spread, lows)
    assert abs(log_value(contour) - exact) < 1e-11 + 1e-13 * abs(exact)


@pytest.mark.parametrize(("count", "spread"), [(2, 3), (4, 40), (30, 10), (30, 2000), (1000, 1500)])
def test_updates_are_right_or_ask_for_a_new_fit(count, spread):
    rng = np.random.default_rng(count)
    inputs = (-spread * rng.random(count) ** 3).tolist()
    contour, worst, refits = fitted(inputs), 0.0, 0
    for _ in range(3000):
        if len(inputs) > 1 and rng.random() < 0.5 * len(inputs) / count:
            dominant = int(np.argmax(inputs))
            remove(
                contour, inputs.pop(dominant if rng.random() < 0.1 else rng.integers(len(inputs)))
            )
        else:
            inputs.append(-spread * rng.random() ** 3)
            add(contour, inputs[-1])
        fresh = fitted(inputs)
        if settle(contour):
            worst = max(worst, abs(log_value(contour) - log_value(fresh)))
        else:
            contour, refits = fresh, refits + 1
    assert worst < 1e-9
    assert refits < 3000 * 2 / count**0.5 / 4


def test_an_input_beyond_the_contour_is_noticed():
    contour = fitted([0.0, -1.0])
    add(contour, 500.0)
    assert not settle(contour)


def test_time_averages_are_derivatives():
    inputs, values = np.array([0.0, -7.0, -7.0, 2.5, -40.0]), np.array([1.0, -2, 0.5, 3, 4])
    shares = np.zeros(5)
    mean, square = time_averages(fitted(inputs), inputs, values, 5, shares, np.zeros(5 * NODES))
    base = exact_log(inputs.tolist())
    for share, y in zip(shares, inputs, strict=True):
        assert share == pytest.approx(float(mpmath.exp(exact_log([*inputs, y]) - base)), 1e-10)
    step = 2.0**-20
    up, down = (exact_log((inputs + sign * step * values).tolist()) for sign in (1, -1))
    with mpmath.workdps(30):
        slope, curvature = (up - down) / (2 * step), (up + down - 2 * base) / step**2
    assert mean == pytest.approx(float(slope), 1e-9)
    assert square == pytest.approx(float(curvature + slope**2), 1e-9)
