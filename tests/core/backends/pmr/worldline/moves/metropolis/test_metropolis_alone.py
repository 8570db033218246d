"""Each update of one or two kinks keeps the exact distribution of worldlines."""

import pytest

from pmrqmc_core.backends.pmr.worldline.moves.metropolis.kink_updates import (
    _ODDS,
    change_segment,
    delete_pair,
    insert_pair,
    shift_kink,
)
from pmrqmc_core.compiled.program import Routine
from pmrqmc_core.compiled.rng import below, uniform
from worldline_alone import run_alone
from worldline_support import spins

pytestmark = pytest.mark.quick

UPDATES = 12


@Routine
def _pairs(chain, own):
    for _ in range(UPDATES):
        site = below(chain.run.rng, len(chain.z))
        if uniform(chain.run.rng) * (1 + _ODDS) < 1:
            insert_pair(chain, own, site)
        else:
            delete_pair(chain, own, site)


@Routine
def _time_shifts(chain, own):
    for _ in range(UPDATES):
        shift_kink(chain, own, below(chain.run.rng, len(chain.z)))


@Routine
def _segments(chain, own):
    for _ in range(UPDATES):
        change_segment(chain, own, below(chain.run.rng, len(chain.z)))


def model(s):
    """Families of permutations, one of which reads a site that it does not shift."""
    (x, _, z), (u, _, w) = spins(s, [1.5, 0.5])
    return 0.9 * z * w + 0.7 * z + 0.5 * w - 0.9 * x * u - 0.5 * (1.2 + w) * x


def run(routine, **settings):
    return run_alone(model, [4, 2], {"metropolis": 2}, routine=routine, **settings)


def test_pair_insertion_and_deletion():
    outcome = run(_pairs, chains=120_000)
    outcome.assert_exact(changed=0.5)
    assert set(outcome.acceptance) == {"pair insertion", "pair deletion"}


def test_time_shift():
    outcome = run(_time_shifts, sweeps=4, chains=60_000)
    outcome.assert_exact(changed=0.3)
    assert set(outcome.acceptance) == {"time shift"}


def test_segment():
    outcome = run(_segments, sweeps=2, chains=200_000)
    outcome.assert_exact(changed=0.1)
    assert set(outcome.acceptance) == {"segment"}


def test_all_four_in_their_own_shares():
    run(None).assert_exact(changed=0.5)
