"""Each control variate of the energy has the mean 0, and takes noise out."""

from functools import partial

import numpy as np
import pytest

from models import Lazy, forms, plus_hc
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.running.sampler import Order
from pmrqmc_core.statistics.columns import ENERGY
from worldline_support import spins

BINS, SWEEPS = 200, 500


def mott(s):
    b = [s.b(i) for i in range(4)]
    n = [x.dag() * x for x in b]
    hops = sum((0.8 + 0.1 * i) * b[i].dag() * b[i - 1] for i in range(4))
    return sum(4 * x * (x - 1) - (3 + 0.3 * i) * x for i, x in enumerate(n)) - plus_hc(hops)


def driven_spins(s):
    (a, b, c), (d, e, f), (g, _, i) = spins(s, [1, 0.5, 1.5])
    return 1.5 * c * f * i + 2 * c * c + 1.2 * f * i + i - 0.9 * (a * d + b * e) - 0.5 * g - 0.6 * a


def triples(s):
    (a, b, c), (d, e, f), (g, h, i), (j, _, k) = spins(s, [1, 1, 0.5, 1])
    return 0.7 * a * e * g + 0.6 * b * f * j - 0.8 * d * h * j + 0.5 * c * k + 0.4 * i + 0.3 * a


def warmed(model, beta):
    sampler = WorldlineSampler(make_plan(FormProblem(*forms(model(Lazy())))), beta)
    start = sampler.start(np.random.SeedSequence(1), 0)
    return sampler, sampler.advance(start, Order(1, 3000, tune=True)).state


def energies(sampler, state, owner, sweeps=SWEEPS, **fields):
    """The chain takes the same path, whatever the multiples are."""
    changed = state.tuning[owner] | {name: np.array(x, float) for name, x in fields.items()}
    state = state._replace(tuning=state.tuning | {owner: changed})
    return sampler.advance(state, Order(BINS, sweeps, tune=False)).bins[:, ENERGY]


def assert_zero(variate, max_stderr):
    stderr = variate.std() / BINS**0.5
    assert abs(variate.mean()) < 4 * stderr
    assert 0 < stderr < max_stderr


@pytest.mark.parametrize(("model", "beta"), [(mott, 2.0), (driven_spins, 1.5)])
def test_the_balances_of_the_worm(model, beta):
    sampler, state = warmed(model, beta)
    plain = energies(sampler, state, "balances", multiple=[0, 0])
    for multiple in np.eye(2):
        assert_zero(plain - energies(sampler, state, "balances", multiple=multiple), 0.02)
    assert energies(sampler, state, "balances").var() < 0.8 * plain.var()


def test_lone_pairs():
    sampler, state = warmed(triples, 2.0)
    run = partial(energies, sampler, state, "lone pairs", 2000)
    plain = run(covariance=0)
    assert_zero(run(covariance=-1, variance=1, spread=0) - plain, 0.003)
    assert run().var() < 0.8 * plain.var()
