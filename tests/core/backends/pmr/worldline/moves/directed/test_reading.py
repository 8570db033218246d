"""A worm that reads third sites keeps the exact distribution of worldlines."""

import pytest

from models import Lazy, forms, plus_hc
from pmrqmc_core.backends.pmr.worldline.moves.directed.structure import find_structure
from worldline_alone import run_alone
from worldline_support import spins

pytestmark = pytest.mark.quick

WORM = {"directed": 2}


def ladders(s, sizes):
    return [(x + 1j * y, z) for x, y, z in spins(s, sizes)]


def correlated_hops(s):
    (a, x), (b, y), (c, z) = ladders(s, [0.5, 1, 0.5])
    H = 0.7 * x * y - 0.4 * z + 0.3 * y * y
    return H - plus_hc(a * c.dag() * (0.6 + 0.6 * y) + 0.5 * a * b.dag() * (0.9 - z))


def facilitated_flips(s):
    (a, x), (b, y), (c, z) = ladders(s, [0.5, 0.5, 1])
    H = 0.6 * x - 0.5 * y * z - plus_hc(0.4 * a * b.dag())
    return H - plus_hc(a * (0.5 + y) * (0.7 + 0.4 * z) + 0.4 * c * (1.1 - x))


@pytest.mark.parametrize(
    ("model", "dims"), [(correlated_hops, [2, 3, 2]), (facilitated_flips, [2, 2, 3])]
)
def test_kinks_that_read_a_further_site(model, dims):
    assert not find_structure(*forms(model(Lazy()))).regular
    run_alone(model, dims, WORM).assert_exact(changed=0.6)
