"""Each move that can cross the glue gives the exact Rényi entropy, with no other to help it."""

import pytest

import pmrqmc_plugin as pmr
from thermal_oracle import CASES
from worldline_support import force_mix


@pytest.mark.parametrize(
    ("name", "region", "amounts"),
    [
        ("ising", "s0 s1", {"cluster": 1}),
        ("spin ones", "s1", {"cluster": 1}),
        pytest.param("ising", "s1 s3", {"directed": 8}, marks=pytest.mark.bounds),
        ("fermion ring", "c0 c1", {"directed": 8}),
        pytest.param("strings", "s0 s1 s2", {"seam": 2, "classical": 2}, marks=pytest.mark.bounds),
        ("ising", "s0 s1", {"seam": 2, "metropolis": 8}),
        # With so few seams, most are at the junction, where one runs in every sweep.
        ("ising", "s0 s1", {"seam": 0.02}),
    ],
)
def test_one_move_and_the_glue(name, region, amounts, monkeypatch):
    force_mix(monkeypatch, gluing=1, **amounts)
    case = CASES[name]
    H, settings = case.lazy()
    settings |= {"seeds": 1, "chains": 4, "tempering": False, "target_tol": 0.01}
    found = pmr.thermal_renyi_entropy(case.region(region), H, case.beta, **settings)
    assert abs(found - case.renyi(region)) <= 4 * found.stderr <= 0.04


def test_configurations_pass_between_temperatures_with_their_glue():
    case = CASES["ising"]
    settings = {"seeds": 1, "chains": 4, "tempering": True, "target_tol": 0.005}
    found = pmr.thermal_renyi_entropy(range(4), case.lazy()[0], case.beta, **settings)
    assert abs(found - case.renyi("s0 s1 s2 s3")) <= 4 * found.stderr <= 0.02
