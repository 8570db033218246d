"""Which models get clusters of products, and their averages beside dense matrices."""

from functools import partial

import pytest

import pmrqmc_plugin as pmr
from models import Dense, Lazy, assert_agrees, exact_expect, forms, product
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.worldline.moves.products import decomposition, peeling
from pmrqmc_core.backends.pmr.worldline.moves.products.graphs import Graph
from pmrqmc_core.backends.pmr.worldline.state.forest import HORIZONTAL
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from product_models import X, Z, bond, easy_axis, every_graph, j_q, j_q3, staggered_field
from worldline_support import MODELS

BETA = 2.0


def plan_of(H):
    return make_plan(FormProblem(*forms(H)))


def mix_of(H):
    return WorldlineSampler(plan_of(H), BETA).mix


@pytest.mark.parametrize(
    "model",
    [
        partial(j_q, j=0),
        partial(j_q, length=3, order=[4, 0, 5, 2, 1, 3]),
        partial(j_q, length=6, factors=3),
        easy_axis,
        staggered_field,
    ],
    ids=["no bonds", "renumbered", "three factors", "easy axis", "staggered field"],
)
def test_it_goes_alone_if_one_state_fits_every_vertex(model):
    assert [move.name for move in mix_of(model(Lazy())).moves] == ["products"]


def test_it_has_help_in_a_frustrating_field():
    s = Lazy()
    mix = mix_of(j_q(s) + s.s(0, Z) + s.s(1, Z))
    assert mix.uses("products")
    assert mix.uses("seam")


def test_the_typed_terms_are_recovered():
    s = Lazy()
    H = -0.6 * bond(s, 0, 1) - 2 * bond(s, 0, 1) * bond(s, 2, 3)
    one, other = Graph(HORIZONTAL, 1, (0, 1)), Graph(HORIZONTAL, 1, (2, 3))
    rates = decomposition.decompose(plan_of(H).hamiltonian).rates
    assert rates == pytest.approx({(one,): 0.3, (one, other): 0.5}, abs=1e-13)


@pytest.mark.parametrize("size", [0.1, 1e-8])
def test_a_term_that_no_vertex_holds_leaves_the_move_out(size):
    s = Lazy()
    assert not mix_of(j_q(s) + size * product(s.s(i, Z) for i in range(3))).uses("products")


def test_the_work_on_a_fit_is_bounded(monkeypatch):
    monkeypatch.setattr(peeling, "_MOST_WORK", 300)
    assert not mix_of(j_q(Lazy(), 4)).uses("products")


def test_other_models_are_not_even_split(monkeypatch):
    monkeypatch.delattr(decomposition, "pauli_tensors")
    s = Lazy()
    diagonal = product(s.s(i, Z) for i in range(4)) - sum(s.s(i, X) for i in range(4))
    strings = -product(s.s(i, X) for i in range(4)) + s.s(0, Z)
    for H in (MODELS["ising"][0](s)[0], diagonal, strings):
        assert not mix_of(H).uses("products")
    h, charge = forms(j_q(s), sum(s.s(i, Z) for i in range(4)))
    plan = make_plan(FormProblem(h, sector=((charge, 0),)))
    assert not WorldlineSampler(plan, BETA).mix.uses("products")


@pytest.mark.parametrize(
    ("model", "sites", "tempering"),
    [
        (partial(j_q, length=4), 8, False),
        (partial(j_q, length=4, factors=3), 8, False),
        (j_q3, 6, True),
        (every_graph, 4, False),
    ],
    ids=["two factors", "three factors", "tempered", "every graph"],
)
def test_averages(model, sites, tempering):
    def operators(s):
        return model(s), bond(s, 0, 1), s.s(0, Z) * s.s(3, Z)

    (H, *ops), (matrix, *matrices) = operators(Lazy()), operators(Dense(spins=[2] * sites))
    result = pmr.thermal_solve(
        H, BETA, [H, *ops], method="worldline", seeds=1, target_tol=0.008, tempering=tempering
    )
    assert "products" in result.stats["acceptance"]
    squared, *exact = exact_expect([matrix * matrix, matrix, *matrices], matrix, BETA)
    for value, expected in zip(result.expect, exact, strict=True):
        assert_agrees(value, expected, 0.009)
    assert_agrees(result.specific_heat, BETA**2 * (squared - exact[0] ** 2), 0.08)
