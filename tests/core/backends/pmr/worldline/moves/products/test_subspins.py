"""Clusters of products on the subspins of spins above ½."""

from functools import partial

import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Dense, Lazy, assert_agrees, exact_expect, forms, grid, heisenberg
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.worldline.moves.products import spin_decomposition
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from worldline_alone import run_alone
from worldline_support import MODELS, spins


def anisotropic(s):
    """With d = 3 a double step is also a single one backwards. One easy axis is across z."""
    (x, y, z), (u, v, w) = spins(s, [1, 1.5])
    own = 0.5 * y * y + 0.4 * z * z - 0.3 * x + 0.4 * z + 0.2 * v * v - 0.15 * w * w - 0.2 * w
    return own - 0.5 * x * u - 0.2 * y * v + 0.6 * z * w


def biquadratic(s, linear=0.3):
    """Two graphs can flip subspins and leave both sites as they were."""
    a, b, c = spins(s, [1, 1, 0.5])
    bond = sum(m * n for m, n in zip(a, b, strict=True))
    return linear * bond - 0.5 * bond * bond + 0.3 * a[2] - 0.8 * (b[0] * c[0] + b[2] * c[2])


def quartic(s):
    (x, y, z), (u, _, w) = spins(s, [2, 0.5])
    return (
        0.5 * y * y - 0.05 * y**4 - 0.04 * z**4 - 0.1 * z * z - 0.7 * x * u - 0.8 * z * w - 0.3 * x
    )


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "dims"),
    [
        (anisotropic, [3, 4]),
        (biquadratic, [3, 3, 2]),
        (partial(biquadratic, linear=-0.7), [3, 3, 2]),
        (quartic, [5, 2]),
    ],
    ids=["anisotropic", "two horizontal graphs", "two crosses", "quartic"],
)
def test_the_exact_distribution_is_kept(model, dims):
    run_alone(model, dims, {"products": 1}, beta=1.2).assert_exact(changed=0.6)


def ring(s, linear=1.0, square=0.0, axes=(0, 0, 0), turn=None):
    bonds = [heisenberg(s, 1, [bond]) for bond in grid(4, periodic=True)]
    own = sum(size * m * m for size, m in zip(axes, qt.jmat(1), strict=True))
    own = turn * own * turn.dag() if turn else own
    return sum(linear * b + square * b * b for b in bonds) + sum(s.s(i, own) for i in range(4))


SKEW = (1j * (0.4 * qt.jmat(1, "x") + 0.9 * qt.jmat(1, "y") - 0.5 * qt.jmat(1, "z"))).expm()


@pytest.mark.parametrize(
    "settings",
    [
        {"axes": (0.3, -0.3, 1)},
        {"axes": (0.6, -0.6, 0), "turn": SKEW},
        {"linear": 0.5, "square": -0.6},
        {"linear": -1, "square": -0.6, "axes": (0.2, 0.5, 0)},
    ],
    ids=["hard axis", "skew axes", "dimerised", "ferromagnet"],
)
def test_they_go_alone_in_the_right_basis(settings):
    H, matrix = ring(Lazy(), **settings), ring(Dense(spins=[3] * 4), **settings)
    result = pmr.thermal_solve(H, 1, seeds=1, target_tol=0.008, basis="auto")
    assert list(result.stats["acceptance"]) == ["products"]
    energy, squared = exact_expect([matrix, matrix * matrix], matrix, 1)
    assert_agrees(result.energy, energy, 0.009)
    assert_agrees(result.specific_heat, squared - energy**2, 0.06)


@pytest.mark.parametrize("name", ["ferromagnet", "mixed_xyz", "long_range", "one_spin", None])
def test_models_that_narrower_moves_serve_are_not_split(monkeypatch, name):
    monkeypatch.delattr(spin_decomposition, "couplings_of")
    H = MODELS[name][0](Lazy())[0] if name else ring(Lazy(), axes=(0, 0, 1))
    assert not WorldlineSampler(make_plan(FormProblem(*forms(H))), 1.0).mix.uses("products")


def test_an_easy_axis_goes_to_the_worm_along_whatever_axis_it_is_typed():
    x, y, z = ([pmr.local(m, i) for i in range(8)] for m in qt.jmat(1))
    H = sum(s[i] * s[i - 1] for s in (x, y, z) for i in range(8)) - 0.6 * sum(s * s for s in y)
    result = pmr.thermal_solve(H, 2, basis="auto", target_tol=0.5, seeds=1)
    assert result.stats["basis"] == "turned 8 sites"
    assert set(result.stats["acceptance"]) == {"directed worm", "classical"}
