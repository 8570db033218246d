"""Full Qobjs as input, and the conventions of QuTiP that the conversion relies on."""

import numpy as np
import openfermion as of
import pytest
import qutip as qt

from pmrqmc_adapters import Operator, as_operator, local, term_count, to_terms
from pmrqmc_core.form.merge import to_form

pytestmark = pytest.mark.quick

X, Y, Z = qt.sigmax(), qt.sigmay(), qt.sigmaz()


def on(dims, factors):
    return qt.tensor([factors.get(k, qt.qeye(d)) for k, d in enumerate(dims)]).to("csr")


def form_of(qobj):
    return to_form(to_terms([Operator(qobj)], None)[0][0])


def test_basis_conventions():
    assert qt.jmat(1.5, "z")[0, 0] == 1.5
    assert qt.sigmam() == qt.create(2)
    assert np.array_equal((qt.num(2) & qt.qeye(2)).diag(), [0, 0, 1, 1])
    assert Operator(qt.num(2) & qt.qeye(3)) == local(qt.num(2), 0)


def test_fdestroy_is_openfermions_matrix_but_carries_no_mark():
    c = Operator(of.FermionOperator("2")) + 0 * Operator(of.FermionOperator("3"))
    assert c.to_qobj() == qt.fdestroy(4, 2)
    assert to_terms([Operator(qt.fdestroy(2, 1))], None)[1].labels == ("site 0", "site 1")


def test_the_cached_isherm_is_not_believed():
    assert not Operator(qt.Qobj([[0, 1], [0, 0]], isherm=True)).isherm
    assert Operator(qt.Qobj([[0, 1], [1, 0]], isherm=False)).isherm


def test_subsystems_of_one_state_keep_their_number_and_never_reach_the_core():
    qobj = qt.Qobj((X & qt.num(3)).full(), dims=[[2, 1, 3.0]] * 2)
    assert Operator(qobj).to_qobj() == qobj
    assert to_terms([Operator(qobj)], None)[1] == ((2, 3), ("site 0", "site 2"))


def test_an_excitation_restricted_space_is_one_site():
    a, b, c = qt.enr_destroy([4, 4, 4], 3)
    H = a.dag() * b + b.dag() * a + c.dag() * c
    assert to_terms([Operator(H)], None)[1].dims == (20,)
    np.testing.assert_allclose(Operator(H).to_qobj().full(), H.full())


@pytest.mark.parametrize("dims", [[2] * 6, [300], [20, 3]])
@pytest.mark.parametrize("dtype", ["dense", "csr"])
def test_dense_matrices_with_no_structure(dims, dtype):
    H = qt.rand_herm(dims, density=1, seed=1, dtype=dtype)
    assert Operator(H).to_qobj() == H
    assert Operator(H).isherm


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_sparse_matrix_gives_up_its_local_terms(unit):
    rng, dims = np.random.default_rng(0), [2, 3, 4, 2, 3, 2, 2, 3]
    with qt.CoreOptions(auto_tidyup=False):
        S = [[on(dims, {k: m}) for m in qt.jmat((d - 1) / 2)] for k, d in enumerate(dims)]
        H = unit * sum(
            rng.normal() * (S[k][0] * S[k + 1][0] + S[k][1] * S[k + 1][1])
            + rng.normal() * S[k][2] * S[k + 1][2]
            + rng.normal() * S[k][2]
            for k in range(7)
        )
        assert (Operator(H).to_qobj() - H).norm("max") < 1e-13 * unit
    form = form_of(H)
    assert max(len(term.sites) for term in form.diagonal) == 2
    assert {len(p.sites) for p in form.permutations} == {2}


def test_jordan_wigner_strings_are_found():
    hop = qt.fcreate(14, 1) * qt.fdestroy(14, 12)
    (part,) = form_of(hop + hop.dag()).permutations
    assert (part.sites, part.string) == ([1, 12], (1 << 12) - (1 << 2))


@pytest.mark.parametrize("matrix", [Z, qt.num(2), 1 - qt.num(2)])
def test_long_products_beside_other_terms_stay_few(matrix):
    dims = [2] * 14
    H = qt.tensor([matrix] * 14) + 0.3 * on(dims, dict.fromkeys(range(3, 12), matrix))
    H += sum(0.1 * k * on(dims, {k: matrix}) for k in range(14))
    assert term_count(Operator(H)) < 70
    assert Operator(H).to_qobj() == H


def test_single_entries_in_a_large_space():
    ghz = (
        qt.basis([2] * 16, [0] * 16, dtype="csr") + qt.basis([2] * 16, [1] * 16, dtype="csr")
    ).proj()
    assert term_count(Operator(ghz)) == 4
    assert Operator(ghz).to_qobj() == ghz


def test_small_terms_survive_beside_huge_high_levels():
    dims, n = [400, 2], qt.num(400)
    H = on(dims, {0: n**4}) + 1e-5 * on(dims, {1: Z}) + 1e-5 * on(dims, {0: qt.position(400)})
    low = Operator(H).to_qobj().full()[:6, :6]
    np.testing.assert_allclose(low, H.full()[:6, :6], rtol=1e-9)


def test_rounding_error_in_a_dense_matrix_adds_no_permutation():
    u = (-0.3j * Z).expm()
    U = u & u
    H = U * ((X & X) + (Y & Y)).to("dense") * U.dag() + 1e-17 * (X & qt.qeye(2)).to("dense")
    assert len(form_of(H + (Z & Z).to("dense")).permutations) == 1


@pytest.mark.parametrize("dtype", ["dense", "dia", "csr"])
def test_tiny_units(dtype):
    with qt.CoreOptions(auto_tidyup=False):
        H = 1e-24 * qt.position(100).to(dtype)
    np.testing.assert_allclose(Operator(H).to_qobj().full(), H.full())


def test_a_constant_qobjevo():
    assert Operator(qt.QobjEvo([X, Z])).to_qobj() == X + Z


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (qt.basis(2), TypeError, "not a ket"),
        (qt.basis(2).dag(), TypeError, "not a bra"),
        (qt.spre(X), TypeError, "not a superoperator"),
        (qt.operator_to_vector(X), TypeError, "not a.* operator-ket"),
        (qt.Qobj(np.eye(6), dims=[[2, 3], [3, 2]]), ValueError, "dims"),
        (qt.Qobj([[np.nan, 0], [0, 1]]), ValueError, "NaN"),
        (qt.Qobj(np.diag([np.inf] * 100)), ValueError, "infinity"),
        (qt.Qobj(np.diag([np.nan] + [1] * 99)), ValueError, "NaN"),
        (qt.QobjEvo([X, [Z, lambda t: t]]), ValueError, "depends on time"),
        ([X], TypeError, "not list"),
    ],
)
def test_refusals_name_the_argument(x, error, message):
    with pytest.raises(error, match=rf"^e_ops\[1\].*{message}"):
        as_operator(x, "e_ops[1]")
