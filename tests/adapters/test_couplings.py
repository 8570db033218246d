"""Couplings that are kept in arrays make the same operator as those that are not."""

import itertools
import pickle

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Dense, Lazy, assert_agrees, plus_hc
from pmrqmc_adapters import sums, to_terms
from pmrqmc_core.form.census import Census
from pmrqmc_core.form.merge import to_form
from pmrqmc_core.form.states import pattern

pytestmark = pytest.mark.quick

X, Z, N = qt.sigmax(), qt.sigmaz(), qt.num(2)


@pytest.fixture
def in_arrays(monkeypatch):
    monkeypatch.setattr(sums, "LONG", 2)


def mixed(sites, seed):
    """Like couplings, unlike ones on the same sites, and other terms before and between them."""
    rng = np.random.default_rng(seed)
    diagonal = [sites.s(i, m) for i in range(3) for m in (N, Z)] + [sites.s(3, qt.jmat(1, "z"))]
    diagonal += [sites.c(i).dag() * sites.c(i) for i in range(2)]
    others = [sites.s(0, X) * sites.s(1, X), plus_hc(sites.c(0).dag() * sites.c(1))]
    others += [sites.s(0, X + Z) * sites.s(2, N), diagonal[0] * diagonal[2] * diagonal[4]]
    terms = [a * b for a, b in itertools.permutations(diagonal, 2)] + others + diagonal
    return sum(rng.choice([-1, 1, 0.3j]) * terms[k] for k in rng.permutation(len(terms))[:40])


def form_of(operator):
    return to_form(to_terms([operator], None)[0][0])


@pytest.mark.parametrize("seed", range(12))
def test_the_form_is_the_same(monkeypatch, seed):
    plain = form_of(-2 * mixed(Lazy(), seed) + mixed(Lazy(), seed + 1))
    monkeypatch.setattr(sums, "LONG", 2)
    H = -2 * mixed(Lazy(), seed) + mixed(Lazy(), seed + 1)
    dense = Dense(fermions=2, spins=[2, 2, 2, 3])
    matrix = -2 * mixed(dense, seed) + mixed(dense, seed + 1)
    for each in (H, pickle.loads(pickle.dumps(H))):
        np.testing.assert_allclose(each.to_qobj().full(), matrix.full(), atol=1e-12)
    packed = form_of(H).diagonal
    assert isinstance(packed, Census)
    assert [x.sites for x in packed] == [x.sites for x in plain.diagonal]
    assert pattern(packed, {}) == pattern(packed[:], {})
    for one, two in zip(packed, plain.diagonal, strict=True):
        np.testing.assert_allclose(one.blocks[0].table, two.blocks[0].table, atol=1e-12)


@pytest.mark.usefixtures("in_arrays")
def test_sums_that_share_their_couplings_stay_apart():
    z = [pmr.local(Z, i) for i in range(6)]
    base = z[0] * z[1] + z[1] * z[2] + z[2] * z[3] + z[0] * z[3]
    one, two = base + z[4] * z[5], base + 2 * z[0] * z[2]
    assert (one - base, two - base) == (z[4] * z[5], 2 * z[0] * z[2])
    assert base.to_qobj().dims[0] == [2] * 4
    assert to_terms([base - base], None)[0][0].products == []


@pytest.mark.usefixtures("in_arrays")
def test_an_overflow_is_refused():
    z = [pmr.local(Z, i) for i in range(5)]
    with pytest.raises(ValueError, match="overflowed"):
        (1e200 * sum(1e200 * z[i] * z[i - 1] for i in range(5))).to_qobj()


@pytest.mark.usefixtures("in_arrays")
@pytest.mark.parametrize("method", ["worldline", "walk"])
def test_they_are_sampled(method):
    def write(sites):
        n, pairs = [sites.s(i, N) for i in range(6)], itertools.combinations(range(6), 2)
        H = sum(3 / (j - i) ** 2 * n[i] * n[j] for i, j in pairs)
        return H + sum(sites.s(i, X / 2 - N) for i in range(6))

    H, h = write(Lazy()), write(Dense(spins=[2] * 6))
    found = pmr.thermal_expect(write(Lazy()), H, 1.0, method=method, seeds=1)
    levels = h.eigenenergies()
    assert_agrees(found, np.average(levels, weights=np.exp(-levels)), 0.03)
