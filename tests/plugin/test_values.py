import copy
import json
import math
import pickle

import numpy as np
import pytest

from pmrqmc_plugin._values import sampled

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (-21.18134, 0.0061, "-21.1813 ± 0.0061"),
        (0.5, 0.0999, "0.50 ± 0.10"),
        (-0.00001, 0.02, "0.000 ± 0.020"),
        (123456.7, 234.0, "123460 ± 230"),
        (1.23456e-9, 2e-12, "(1.2346 ± 0.0020)e-09"),
        (3.14159e12, 2e10, "(3.142 ± 0.020)e+12"),
        (1.0, 0.0, "1 ± 0"),
        (0.25 - 0.5j, 0.011, "(0.250-0.500j) ± 0.011"),
        (math.nan, math.inf, "nan ± inf"),
    ],
)
def test_repr_shows_the_digits_that_the_error_supports(value, stderr, text):
    assert repr(sampled(value, stderr)) == text


@pytest.mark.parametrize("value", [1.5, 1.5 + 2j, [1.0, 2.0], [[1j, 2.0]]])
def test_values_pickle_and_copy_with_their_errors(value):
    x = sampled(value, 0.1 * np.abs(value))
    for twin in (pickle.loads(pickle.dumps(x)), copy.copy(x), copy.deepcopy(x)):
        assert type(twin) is type(x)
        assert np.array_equal(twin, x)
        assert np.array_equal(twin.stderr, x.stderr)


def test_plain_numbers_carry_the_error_along_and_all_else_drops_it():
    x, z, xs = sampled(1.5, 0.1), sampled(1j, 0.1), sampled([1.0, 2.0], [0.1, 0.2])
    scaled = (x + 1, 3 - x, -x, -2 * x, x / 4, np.float64(2) * x, np.int64(2) * x, x * 2j, z / 2)
    assert [y.stderr for y in scaled] == [0.1, 0.1, 0.1, 0.2, 0.025, 0.2, 0.2, 0.2, 0.05]
    assert scaled == (2.5, 1.5, -1.5, -3, 0.375, 3, 3, 3j, 0.5j)
    assert (1 - xs / [1, -2]).stderr.tolist() == [0.1, 0.1]
    dropped = (x + x, x * z, 1 / x, x**2, abs(x), x.real, sum([x, x, x]), x**2 + x, 1 / xs)
    for y in (*dropped, xs + xs + xs, xs * x, x * np.ones(2), np.ones(2) * x):
        assert not hasattr(y, "stderr")
    assert (repr(x + x), pickle.loads(pickle.dumps(x + x))) == ("3.0", 3.0)
    assert (json.dumps(x), f"{x:.2f}", hash(x)) == ("1.5", "1.50", hash(1.5))


def test_items_and_slices_keep_their_own_errors():
    x = sampled([3.0, 1.0, 2.0], [0.3, 0.1, 0.2])
    assert isinstance(x, np.ndarray)
    assert x[-1].stderr == 0.2
    assert [item.stderr for item in x] == [0.3, 0.1, 0.2]
    assert x[::-1].stderr.tolist() == [0.2, 0.1, 0.3]
    assert x[x > 1.5].stderr.tolist() == [0.3, 0.2]
    assert repr(x) == "array([3.00 ± 0.30, 1.00 ± 0.10, 2.00 ± 0.20])"


def test_no_operation_on_an_array_leaves_a_stale_error():
    x = sampled([3.0, 1.0, 2.0], [0.3, 0.1, 0.2])
    for plain in (x**2, np.exp(x), np.sort(x), x.cumsum(), np.concatenate([x, x]), x == x):
        assert type(plain) is np.ndarray
    for other in (x.mean(), x @ x, x.reshape(3, 1), x.round(), x.astype(int), x.take([2, 1, 0])):
        assert not hasattr(other, "stderr")
    for change in (np.ndarray.sort, lambda y: y.__setitem__(0, 7), lambda y: y.__imul__(2)):
        changed = x.copy()
        change(changed)
        assert not hasattr(changed, "stderr")
        assert "±" not in repr(changed)
