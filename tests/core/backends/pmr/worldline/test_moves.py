"""Each move, with as little help as makes it ergodic, samples the exact distribution."""

import pytest

import pmrqmc_plugin as pmr
from models import Lazy, assert_agrees, exact_expect
from worldline_support import MODELS, force_mix

BETA = 1.2
CLUSTER, WORM = {"cluster": 1}, {"directed": 4}
SEAM, PAIRS = {"classical": 1, "seam": 1}, {"classical": 1, "metropolis": 3}
NEED_HELP = ("three_site", "biquadratic", "two_photon", "products")
CASES = {
    "cluster": (CLUSTER, ["ferromagnet", "mixed_xyz", "ising"]),
    "directed worm": (WORM, [name for name in MODELS if name not in NEED_HELP]),
    "worm and classical": (WORM | {"classical": 0.5}, ["two_photon"]),
    "directed loops": ({"loops": 4}, ["mixed_xyz", "bosons", "two_photon", "biquadratic"]),
    "seam worm": (SEAM, ["ising", "bosons", "biquadratic", "flux_ring", "three_site", "products"]),
    "pairs and segments": (PAIRS, ["ising", "one_spin", "two_photon", "products"]),
    "worm beside seam": (
        WORM | {"seam": 0.2, "classical": 0.2},
        ["three_site", "biquadratic"],
    ),
}


@pytest.mark.parametrize(
    ("move", "name"), [(move, name) for move, (_, names) in CASES.items() for name in names]
)
def test_a_move_keeps_the_exact_distribution(monkeypatch, move, name):
    force_mix(monkeypatch, **CASES[move][0])
    model, dense = MODELS[name]
    (H, ops), (matrix, matrices) = model(Lazy()), model(dense)
    result = pmr.thermal_solve(
        H, BETA, [H, *ops], method="worldline", seeds=1, chains=4, target_tol=(0.012, 0.004)
    )
    energy, squared, *exact = exact_expect([matrix, matrix * matrix, *matrices], matrix, BETA)
    for value, expected in zip(result.expect, [energy, *exact], strict=True):
        assert_agrees(value, expected, 0.012 + 0.0045 * abs(expected))
    assert_agrees(result.specific_heat, BETA**2 * (squared - energy**2), 0.15)
