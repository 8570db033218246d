"""The warm-up gives the work to the moves that renew kinks, and the chain stays exact."""

import numpy as np
import pytest
import qutip as qt

from models import Lazy, forms, plus_hc
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.running.sampler import Order

pytestmark = pytest.mark.quick


def warmed(H, beta, sector=(), seed=1):
    h, *charges = forms(H, *(charge for charge, _ in sector))
    fixed = tuple(zip(charges, (value for _, value in sector), strict=True))
    sampler = WorldlineSampler(make_plan(FormProblem(h, sector=fixed)), beta)
    start = sampler.start(np.random.SeedSequence(seed), 0)
    return sampler, sampler.advance(start, Order(1, 400, tune=True)).state


def hops_and_triples(hop, triple, size=12):
    p = [Lazy().s(i, qt.sigmap()) for i in range(size)]
    hops = sum(p[i] * p[i - 1].dag() for i in range(size))
    return -plus_hc(hop * hops + triple * sum(p[i] * p[i - 2] * p[i - 5] for i in range(size)))


def test_a_worm_that_reaches_few_of_the_kinks_gives_way():
    worm, loops, general = warmed(hops_and_triples(0.01, 0.5), 1)[1].tuning["shares"]["effort"]
    assert max(worm, loops) < 0.2 < 0.9 < general


def test_a_worm_that_renews_dense_kinks_keeps_its_work():
    worm, loops, general = warmed(hops_and_triples(1, 0.02), 8)[1].tuning["shares"]["effort"]
    assert 0.4 < general < 0.6 < 0.9 < max(worm, loops)


def test_loops_that_reach_every_kink_leave_little_to_the_general_moves():
    p = [Lazy().s(i, qt.sigmap()) for i in range(12)]
    hops = [p[i] * p[i - 1].dag() for i in range(12)]
    H = -plus_hc(sum(hops[i] + hops[i] * hops[i - 2] for i in range(12)))
    _, loops, general = warmed(H, 4)[1].tuning["shares"]["effort"]
    assert general < 0.1 < 0.9 < loops


def test_the_shares_are_frozen_and_take_effect_after_the_warm_up():
    sampler, state = warmed(hops_and_triples(0.01, 0.5), 1)
    shares = state.tuning["shares"]
    even = state._replace(tuning=state.tuning | {"shares": shares | {"effort": np.ones(3)}})
    tuned, untuned = (
        sampler.advance(each, Order(1, 200, tune=False)).state for each in (state, even)
    )
    np.testing.assert_array_equal(tuned.tuning["shares"]["effort"], shares["effort"])
    worms = [
        (x.counts["directed worm"] - state.counts["directed worm"])[0] for x in (tuned, untuned)
    ]
    assert worms[0] < worms[1] / 5


def test_a_move_with_no_rival_is_left_alone():
    assert "shares" not in warmed(hops_and_triples(1, 0), 1)[1].tuning
    assert "shares" not in warmed(hops_and_triples(0, 1), 1)[1].tuning


def test_a_sector_s_potential_is_found_where_kinks_block_the_head():
    """The head cannot pass a hop that also flips the spin, so it is often held up."""
    s = Lazy()
    c, flip = [s.c(i) for i in range(8)], s.s(0, qt.sigmam())
    n = [x.dag() * x for x in c]
    hops = sum(c[i].dag() * c[i + 2] for i in range(6)) + 2 * flip * c[0].dag() * c[1]
    H = sum(4 * n[i] * n[i + 1] for i in range(0, 8, 2)) - 1.5 * plus_hc(hops)
    for seed in range(20):
        _, state = warmed(H, 4, [(sum(n), 4)], seed)
        assert abs(state.tuning["directed"]["mean_potentials"][0] - 2) < 1
