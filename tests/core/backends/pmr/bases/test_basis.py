"""A change of basis gives exactly U† A U, for operators of every shape."""

import functools

import numpy as np
import pytest
import qutip as qt
from scipy.stats import unitary_group

from models import Dense, Lazy, forms, plus_hc, product, random_operators
from pmrqmc_adapters import form_to_qobj
from pmrqmc_core.backends.pmr.bases.basis import Basis, TooLargeError
from pmrqmc_core.form.terms import BOSON

pytestmark = pytest.mark.quick


def assert_turned(basis, form, matrix):
    """The groups must be of neighbours, so that the order of the states stays."""
    factors = []
    for site, dim in enumerate(form.dims):
        group = basis.groups.get(site, (site,))
        factors += [basis.unitaries.get(group, np.eye(dim))] * (group[0] == site)
    whole = functools.reduce(np.kron, factors)
    expected = whole.conj().T @ matrix.full() @ whole
    np.testing.assert_allclose(form_to_qobj(basis.apply(form)).full(), expected, atol=1e-10)


@pytest.mark.parametrize("seed", [0, 2, 3, 5, 13, 14])
def test_random_mixtures_with_turned_and_joined_sites(seed):
    (H, ops), (matrix, matrices), _, settings = random_operators(seed, uncut_levels=3)
    given = forms(H, *ops, cutoff=settings.get("cutoff", 3))
    dims = given[0].dims
    groups = [(0, 1), *((site,) for site in range(2, len(dims), 2))]
    sizes = {group: int(np.prod([dims[site] for site in group])) for group in groups}
    basis = Basis({g: unitary_group.rvs(size, random_state=seed) for g, size in sizes.items()})
    for form, expected in zip(given, [matrix, *matrices], strict=True):
        assert_turned(basis, form, expected)


def test_long_products_and_strings():
    def model(s):
        string = s.c(0).dag() * s.c(8) * (1 + 0.3 * s.c(4).dag() * s.c(4))
        return string + product([plus_hc(s.c(i)) + 0.5 for i in (1, 2)]) * s.c(8).dag()

    basis = Basis({g: unitary_group.rvs(2 ** len(g), random_state=1) for g in [(0,), (3,), (4, 5)]})
    assert_turned(basis, forms(model(Lazy()))[0], model(Dense(fermions=9)))


def test_a_displaced_mode_keeps_the_spectrum():
    def model(b, z):
        return b.dag() * b + 0.1 * b.dag() * b.dag() * b * b + 0.5 * z * plus_hc(b)

    alpha, s = 0.4 - 0.3j, Lazy()
    (form,) = forms(model(s.b(0), s.s(0, qt.sigmaz())))
    (expected,) = forms(model(s.b(0) + alpha, s.s(0, qt.sigmaz())))
    moved = Basis({}, {form.dims.index(BOSON): alpha}).apply(form)
    assert moved.constant == pytest.approx(expected.constant)
    for own, other in zip(moved.permutations, expected.permutations, strict=True):
        assert own.shifts == other.shifts
        for a, b in zip(own.terms, other.terms, strict=True):
            assert a.ladders == b.ladders
            np.testing.assert_allclose(a.blocks[0].table, b.blocks[0].table)


def test_a_string_that_would_expand_too_far_is_refused():
    (form,) = forms(product([Lazy().s(i, qt.sigmaz()) for i in range(60)]))
    turn = unitary_group.rvs(2, random_state=1)
    with pytest.raises(TooLargeError):
        Basis({(site,): turn for site in range(60)}).apply(form)
