"""Merging by permutation, and comparing operators too large for a matrix."""

import math

import numpy as np
import openfermion as of
import pytest
import qutip as qt

from pmrqmc_adapters import Operator, as_operator, local, to_terms
from pmrqmc_core.form.compare import combination, is_hermitian
from pmrqmc_core.form.form import Permutation
from pmrqmc_core.form.merge import to_form

pytestmark = pytest.mark.quick

X, Z, N, UP = qt.sigmax(), qt.sigmaz(), qt.num(2), qt.sigmap()


def forms(*ops):
    return [to_form(terms) for terms in to_terms([as_operator(x, "x") for x in ops], None)[0]]


def chain(matrix, sites):
    return math.prod(local(matrix, k) for k in sites)


@pytest.mark.parametrize("unit", [1e-20, 0.1, 1e20])
def test_exchange_loses_its_double_raising_part(unit):
    x, y, _ = qt.jmat(1)
    (form,) = forms(3 * unit * chain(x, [0, 1]) + (unit + 2 * unit) * chain(y, [0, 1]))
    assert [p.shifts for p in form.permutations] == [((0, 1), (1, 2)), ((0, 2), (1, 1))]


def test_a_small_term_beside_a_large_one_is_kept():
    (form,) = forms(1e9 * local(Z, 0) + 1e-9 * local(X, 0))
    assert form.permutations[0].terms[0].bound() == pytest.approx(1e-9)


def test_a_jordan_wigner_string_stays_out_of_the_tables():
    (form,) = forms(of.FermionOperator("2^ 2000") + of.FermionOperator("2000^ 2"))
    (hop,) = form.permutations
    assert hop.sites == [2, 2000]
    assert hop.string == (1 << 2000) - (1 << 3)
    assert is_hermitian(form)
    assert not is_hermitian(*forms(of.FermionOperator("2^ 2000") + of.FermionOperator("2^ 2000")))


def test_equal_tables_are_stored_once():
    (form,) = forms(sum(chain(m, [i, i + 1]) for i in range(50) for m in qt.jmat(1)))
    assert len({id(p.terms[0].blocks[0].table) for p in form.permutations}) == 2


@pytest.mark.parametrize("matrix", [Z, N], ids=["string", "projector"])
class TestLongProducts:
    def test_they_do_not_vanish(self, matrix):
        long = chain(matrix, range(60)) - chain(matrix, range(59))
        diagonal, flip = forms(long, long * local(X, 99))
        assert len(diagonal.diagonal) == 2
        assert len(flip.permutations) == 1

    def test_they_cannot_hide_from_the_hermiticity_test(self, matrix):
        long, field = chain(matrix, range(60)), local(X, 99) + 1j * local(X * Z, 99) + local(Z, 0)
        assert (field + long).isherm
        assert not (field + 1e-6j * long).isherm
        assert not (field + 1e-6 * long * local(UP, 99)).isherm

    def test_they_cannot_hide_in_a_combination(self, matrix):
        number = sum(local(N, k) for k in range(60))
        q, a, b = forms(
            number, sum(local(Z, k) for k in range(60)), number + chain(matrix, range(60))
        )
        basis = [Permutation((), q.diagonal)]
        found = combination(Permutation((), a.diagonal), basis, q.dims, constant=True)
        assert found == pytest.approx([-2, 60])
        assert combination(Permutation((), b.diagonal), basis, q.dims, constant=True) is None


def test_terms_on_different_sites_can_cancel():
    long = chain(N, range(30))
    zero = long * local(N, 30) + long * local(1 - N, 30) - long
    diagonal, flip = forms(zero, zero * local(X, 40))
    assert not diagonal.diagonal
    assert not flip.permutations


def test_a_combination_of_boson_amplitudes():
    b = Operator(of.BosonOperator("0"))
    host, same, other = (
        f.permutations[0] for f in forms(b + b.dag() * b * b, 2j * b * b.dag() * b, b)
    )
    assert combination(same, [host], (0,)) == pytest.approx([2j])
    assert combination(other, [host], (0,)) is None


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_hermiticity_is_relative_to_the_terms(unit):
    assert (unit * (local(X, 0) + 1e-14 * local(UP, 0))).isherm
    assert not (unit * (local(X, 0) + 1e-8 * local(UP, 0))).isherm
    assert not (unit * (1e9 + local(Z, 0) + 1e-3 * local(UP, 0))).isherm
    assert not (unit * (local(X, 0) + 1j)).isherm


def test_one_wrong_entry_of_a_large_site_is_found():
    matrix = qt.position(600).full()
    matrix[598, 599] *= 1.0001
    assert not (local(qt.Qobj(matrix), 0) * chain(N, range(1, 20))).isherm


def test_imaginary_parts_that_cancel_between_terms():
    assert (
        1j * chain(N, [0, 1]) + 1j * local(N, 0) * local(1 - N, 1) + 0.5j * (local(Z, 0) - 1)
    ).isherm


@pytest.mark.parametrize("sites", [20, 40])
def test_too_many_permutations_are_refused(sites):
    product = chain(qt.jmat(1, "x"), range(sites))
    assert product.isherm
    with pytest.raises(ValueError, match=rf"2\*\*{sites} permutations"):
        forms(product)


def test_tables_are_read_only():
    (form,) = forms(chain(N, range(20)) + local(X, 0))
    terms = [*form.diagonal, *form.permutations[0].terms]
    assert not np.any([block.table.flags.writeable for term in terms for block in term.blocks])
