"""Local changes of basis."""

import math

import numpy as np
import openfermion as of
import pytest
import qutip as qt

from pmrqmc_adapters import Operator, local, to_terms
from pmrqmc_core.form.merge import to_form

pytestmark = pytest.mark.quick


def permutations(op):
    return to_form(to_terms([op], None)[0][0]).permutations


@pytest.mark.parametrize("inverse", [False, True])
def test_it_is_qutips_transform_by_the_tensor_product(inverse):
    H = qt.rand_herm([2, 3, 2], seed=1)
    u = [qt.rand_unitary(d, seed=k) for k, d in enumerate([2, 3, 2])]
    assert Operator(H).transform(u, inverse).to_qobj() == H.transform(qt.tensor(u), inverse)
    only_one = qt.tensor(qt.qeye(2), u[1], qt.qeye(2))
    rotated = Operator(H).transform({1: u[1], "absent": u[0]}, inverse)
    assert rotated.to_qobj() == H.transform(only_one, inverse)


def test_one_unitary_serves_every_site_and_leaves_modes_alone():
    modes, u = Operator(of.FermionOperator("0")) * of.BosonOperator("0"), qt.rand_unitary(2, seed=1)
    x, rotated = qt.sigmax(), u * qt.sigmax() * u.dag()
    op = modes * local(x, 0) * local(x, "a")
    assert op.transform(u) == modes * local(rotated, 0) * local(rotated, "a")


def test_a_site_too_large_for_dense_factors():
    a, u = qt.destroy(80), qt.displace(80, 0.3)
    assert local(a, 0).transform(u).to_qobj() == u * a * u.dag()


def test_a_sublattice_rotation_makes_the_antiferromagnet_stoquastic():
    H = sum(local(m, k) * local(m, k + 1) for k in range(5) for m in qt.jmat(1))
    half_turn = (-1j * np.pi * qt.jmat(1, "z")).expm()
    parts = permutations(H.transform(dict.fromkeys([0, 2, 4], half_turn)))
    tables = np.array([p.terms[0].blocks[0].table for p in parts])
    assert len(parts) == 10
    assert not tables.imag.any()
    assert tables.real.max() == 0


def test_rounding_error_in_the_unitary_adds_no_permutations():
    product = math.prod(local(qt.jmat(1, "x"), k) for k in range(40))
    assert not permutations(product.transform((0.5j * np.pi * qt.jmat(1, "y")).expm()))


@pytest.mark.parametrize(
    ("unitaries", "error", "message"),
    [
        ({"a": qt.sigmap()}, ValueError, "site 'a' is not unitary"),
        ({"a": qt.qeye(3)}, ValueError, "dimension 3"),
        ({"a": qt.qeye([2, 2])}, ValueError, "one site"),
        ({"a": np.eye(2)}, TypeError, "Qobj"),
        (3, TypeError, "unitaries must be"),
    ],
)
def test_refusals(unitaries, error, message):
    with pytest.raises(error, match=message):
        local(qt.sigmax(), "a").transform(unitaries)
