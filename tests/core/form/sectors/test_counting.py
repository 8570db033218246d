"""The number of states in a sector, against combinatorics."""

import math

import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from pmrqmc_core.form.sectors import counting

pytestmark = pytest.mark.quick
N = [pmr.local(qt.num(2), i) for i in range(60)]
Z = [pmr.local(qt.sigmaz(), i) for i in range(60)]
ONES = [pmr.local(qt.jmat(1, "z"), i) for i in range(20)]


@pytest.mark.parametrize(
    ("H", "sector", "count"),
    [
        (sum(N), [(sum(N[:50]), 20)], math.comb(50, 20) * 2**10),
        (sum(N), [(sum(N[::2]), 9), (sum(N[1::2]), 4)], math.comb(30, 9) * math.comb(30, 4)),
        (sum(N), [(sum(N), 13), (sum(N[::2]) - sum(N[1::2]), 5)], math.comb(30, 9) * 27405),
        (sum(Z), [(math.prod(Z), -1)], 2**59),
        (sum(Z), [(sum(Z[i] * Z[i + 1] for i in range(59)), 39)], 2 * math.comb(59, 10)),
        (sum(Z), [(Z[i] * Z[i + 1] * Z[i + 2], 1) for i in range(0, 20, 2)], 2**50),
        (sum(ONES), [(sum(ONES), 0)], 377379369),
    ],
    ids=["one", "apart", "together", "parity", "bonds", "local", "spins 1"],
)
def test_the_count_is_exact(H, sector, count):
    assert pmr.thermal_entropy(H, 0, sector=sector) == pytest.approx(math.log(count), abs=1e-9)


def test_a_sector_that_is_too_hard_is_refused(monkeypatch):
    monkeypatch.setattr(counting, "_MOST_ROWS", 20)
    with pytest.raises(ValueError, match="too hard to count"):
        pmr.thermal_entropy(sum(N), 0, sector=[(sum(N), 30)])
