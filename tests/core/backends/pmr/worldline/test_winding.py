"""Starts with a cycle around the lattice, and what a run makes of them."""

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Lazy, assert_agrees, forms
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.worldline.winding import find_covers
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.form.form import tabulate


def triples(size, coupled="x", field="z", first=0):
    a, b = ([Lazy().s(i, qt.jmat(1, axis)) for i in range(size)] for axis in (coupled, field))
    return -sum(a[i] * a[i - 1] * a[i - 2] for i in range(first, size)) - 0.5 * sum(b)


def starts(H, seed=0):
    sampler = WorldlineSampler(make_plan(FormProblem(*forms(H))), 2.0)
    seeds = np.random.SeedSequence(seed).spawn(4)
    return [sampler.start(each, k).configuration for k, each in enumerate(seeds)]


@pytest.mark.parametrize(("size", "first", "covers"), [(24, 0, 2), (25, 0, 0), (24, 2, 0)])
def test_only_a_closed_ring_of_whole_periods_has_covers(size, first, covers):
    assert len(find_covers(forms(triples(size, first=first))[0]).basis) == covers


@pytest.mark.parametrize("seed", range(3))
def test_a_wound_start_is_a_closed_walk_of_nonzero_weight(seed):
    form, walks = forms(triples(24))[0], starts(triples(24), seed)
    assert [len(walk["ops"]) for walk in walks] == [0, 0, 16, 16]
    for walk in walks[2:]:
        z = walk["z"].copy()
        for op in walk["ops"]:
            part = form.permutations[op]
            assert tabulate(part.terms, part.sites, form.dims)[tuple(z[part.sites])] != 0
            for site, shift in part.shifts:
                z[site] = (z[site] + shift) % 3
        assert np.array_equal(z, walk["z"])
        assert np.all(np.diff(walk["times"]) > 0)


@pytest.mark.parametrize("H", [triples(12), triples(24, "z", "x"), triples(24, first=2)])
def test_models_that_are_small_or_have_no_slow_cycle_start_plain(H):
    assert not any(len(walk["ops"]) for walk in starts(H))


def test_a_long_cold_ring_warns_and_is_measured_unwound(tmp_path):
    """The energy is about −92. Two wound chains out of four would take it to −97."""
    H = triples(96)
    for _ in ("run", "resumed"):
        with pytest.warns(pmr.ConvergenceWarning, match="cycle around the lattice"):
            energy = pmr.thermal_expect(H, H, 2, seeds=0, chains=4, checkpoint=tmp_path / "ring.h5")
        assert abs(energy + 92) < 2


def test_a_long_hot_ring_unwinds_and_does_not_warn():
    run = {"seeds": 0, "chains": 4, "target_tol": 0.3}
    H, swapped = triples(96), triples(96, "z", "x")
    reference = pmr.thermal_expect(swapped, swapped, 0.5, **run)
    assert_agrees(pmr.thermal_expect(H, H, 0.5, **run), reference, 0.45)
