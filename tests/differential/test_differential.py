"""The quick, seeded part of the differential test. `make differential` runs the long one."""

import itertools

import numpy as np
import pytest

from differential.features import (
    CHOICES,
    Features,
    covering,
    is_promised,
    pairs_of,
    random_features,
)
from differential.judging import judge
from differential.quantities import QUANTITIES

CASES = list(enumerate(covering(0)))
PLAIN = Features(*(choices[0] for choices in CHOICES))._replace(method="worldline", width=2)
SHARP = 0.1
"""An error bar under this share of the quantity's natural size would show a fault."""


def test_the_cases_hold_every_pair_of_features():
    covered = set().union(*(pairs_of(features) for _, features in CASES))
    axes = [[(name, x) for x in own] for name, own in CHOICES._asdict().items()]
    pairs = {pair for two in itertools.combinations(axes, 2) for pair in itertools.product(*two)}
    for pair in pairs - covered:
        for species in ("qubits", "fermions"):
            assert not is_promised(PLAIN._replace(**{"species": species} | dict(pair))), pair


def check(cases, longer=()):
    verdicts = {case: judge(case[1], case[0]) for case in cases}
    verdicts |= {case: judge(case[1], case[0], target_tol=SHARP / 2) for case in longer}
    # Bounds hold with 99%, so one spectrum may miss. A longer run then has to show no bias.
    missed = [
        k for k, v in verdicts.items() if k[1].quantity == "spectrum" and v.outcome == "wrong"
    ]
    verdicts |= {case: judge(case[1], case[0], target_tol=SHARP / 4) for case in missed[:1]}
    assert {k: v for k, v in verdicts.items() if v.outcome in ("wrong", "crashed")} == {}
    sharp = [v for v in verdicts.values() if v.outcome == "right" and v.error < SHARP]
    assert len(sharp) >= len(verdicts) / 4, verdicts


@pytest.mark.parametrize("quantity", QUANTITIES)
def test_every_pair_of_features(quantity):
    """Some plain models join in, as few random ones give sharp error bars in a short run."""
    count = 8 if quantity == "ground state" else 3  # A short climb often ends in a warning.
    plain = [(seed, PLAIN._replace(quantity=quantity)) for seed in range(count)]
    if quantity == "gap":  # Short runs resolve few random operators, and rightly warn.
        plain = [(seed, PLAIN._replace(quantity=quantity, method="lanczos")) for seed in range(8)]
    longer = plain if quantity == "correlation matrix" else ()  # Its worst entry counts.
    check([case for case in CASES if case[1].quantity == quantity] + plain, longer)


@pytest.mark.parametrize("quantity", ["expect", "correlation", "susceptibility"])
def test_operators_that_move_particles_far(quantity):
    fixed = {"quantity": quantity, "couplings": "hops", "method": "worldline", "bath": False}
    fixed |= {"width": 2, "mode": False}
    each = enumerate(["qubits", "fermions", "spins", "cut bosons"] * 2)
    check([(k, random_features(np.random.default_rng(k), species=x, **fixed)) for k, x in each])


@pytest.mark.parametrize(
    "features",
    [
        {"quantity": "Rényi entropy", "width": 3, "couplings": "fields"},
        {"quantity": "Rényi entropy", "sector": "nonlinear", "couplings": "flips"},
        {"quantity": "variance", "mode": True, "observable": "scaled"},
        {"quantity": "specific heat", "scale": "one huge"},
        {"quantity": "entropy", "species": "mixture", "sector": "linear"},
    ],
    ids=str,
)
def test_pairs_that_need_a_plain_model_to_show_a_fault(features):
    check([(seed, PLAIN._replace(**features)) for seed in range(6)])


@pytest.mark.parametrize(
    ("seed", "features"),
    [
        (
            301738,
            {
                "quantity": "ground state",
                "method": "auto",
                "species": "uncut bosons",
                "width": 4,
                "couplings": "complex",
                "turned": True,
                "sector": "nonlinear",
                "scale": "all tiny",
                "weights": "real",
            },
        ),
        (
            300554,
            {
                "quantity": "gap",
                "width": 4,
                "turned": True,
                "sector": "linear",
                "tempering": True,
                "observable": "scaled",
                "scale": "one huge",
                "basis": "given",
            },
        ),
        (
            310882,
            {
                "quantity": "fidelity susceptibility",
                "method": "determinant",
                "species": "fermions",
                "couplings": "signed",
                "observable": "not Hermitian",
                "scale": "one tiny",
                "basis": "given",
                "weights": "real",
            },
        ),
        (
            312549,
            {
                "quantity": "specific heat",
                "method": "determinant",
                "species": "fermions",
                "width": 1,
                "couplings": "flips",
                "sector": "linear",
                "tempering": True,
                "observable": "scaled",
                "scale": "one huge",
                "weights": "real",
            },
        ),
        (
            400173,
            {
                "quantity": "correlation",
                "method": "auto",
                "species": "fermions",
                "couplings": "fields",
                "turned": True,
                "sector": "nonlinear",
                "tempering": False,
                "betas": 2,
                "observable": "not Hermitian",
                "scale": "all tiny",
                "weights": "real",
            },
        ),
        (
            401349,
            {
                "quantity": "spectrum",
                "species": "fermions",
                "couplings": "flips",
                "turned": True,
                "sector": "linear",
                "tempering": True,
                "observable": "not Hermitian",
                "scale": "all tiny",
            },
        ),
        (
            400577,
            {
                "quantity": "ground state",
                "method": "walk",
                "species": "spins",
                "couplings": "fields",
                "mode": True,
                "sector": "nonlinear",
                "betas": 2,
                "observable": "shifted",
                "scale": "all huge",
                "basis": "given",
                "weights": "real",
            },
        ),
    ],
    ids=[
        "hidden doublet",
        "errors that overflow",
        "crowded vertices",
        "lost digits",
        "rare start of a source",
        "heavy tails in a covariance",
        "ground state of a walk",
    ],
)
def test_cases_that_the_long_part_has_found(seed, features):
    verdict = judge(PLAIN._replace(**features), seed)
    assert verdict.outcome in ("right", "warned"), verdict
