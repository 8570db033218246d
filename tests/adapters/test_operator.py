"""Operator as a value: sums, labels, site order and refusals."""

import copy
import enum
import math
import os
import pickle
import subprocess
import sys
from fractions import Fraction

import numpy as np
import openfermion as of
import pytest
import qutip as qt
import sympy

from pmrqmc_adapters import Operator, as_operator, is_operator, local, term_count, to_terms

pytestmark = pytest.mark.quick

X, Y, Z = qt.sigmax(), qt.sigmay(), qt.sigmaz()


def test_adding_never_changes_an_operand():
    a = local(X, 0) + local(Z, 0)
    b = a
    b += local(Y, 1)
    c = a + local(qt.num(3), 1)
    b += b
    assert a.to_qobj() == X + Z
    assert b.to_qobj() == 2 * ((X + Z) & qt.qeye(2)) + 2 * (qt.qeye(2) & Y)
    assert c.to_qobj() == ((X + Z) & qt.qeye(3)) + (qt.qeye(2) & qt.num(3))


def test_a_sum_of_100_000_terms_builds_and_pickles():
    z = [local(Z, k) for k in range(448)]
    total = 0
    for i in range(448):
        for j in range(i):
            total = z[i] * z[j] + total
    assert term_count(pickle.loads(pickle.dumps(total))) == 100_128


def test_copies_merge_with_the_original():
    op = local(X, "a") * of.FermionOperator("1^ 0") * of.BosonOperator("2")
    for twin in (pickle.loads(pickle.dumps(op)), copy.deepcopy(op), Operator(op)):
        assert term_count(twin - op) == 0


def test_like_terms_merge():
    total = sum(local(Z, k) for k in range(30))
    assert term_count(total * total) == term_count(total**2) == 1 + 30 * 29 // 2
    assert term_count(0.1 * total + 0.2 * total - 0.3 * total) == 0
    assert term_count(math.prod((1 + local(X, k)) / 2 for k in range(60))) == 1
    assert term_count(((1 + local(X, 0) * local(X, 1)) / 2) ** 10**9) == 2
    for _ in range(100):
        total = total + total
    assert term_count(total) == 30


def test_equality():
    up, down = local(qt.sigmap(), 0), local(qt.sigmam(), 0)
    b = Operator(of.BosonOperator("0"))
    assert up + down == local(X, 0)
    assert up + down == X
    assert b * b.dag() == b.dag() * b + 1
    assert up != down
    assert up != local(qt.num(3), 0)
    assert up != "up"


@pytest.mark.parametrize(
    "two", [np.float32(2), np.int64(2), np.complex128(2), np.array(2.0), Fraction(2), sympy.sqrt(4)]
)
def test_scalars_of_every_kind_on_either_side(two):
    x = local(X, 0)
    assert (two * x).to_qobj() == (x * two).to_qobj() == 2 * X
    assert (two + x).to_qobj() == (x + two).to_qobj() == X + 2
    assert (two - x).to_qobj() == -(x - two).to_qobj() == 2 - X
    assert (x / two).to_qobj() == X / 2


def test_a_qobj_on_either_side():
    x = local(X, 0)
    assert (Z * x).to_qobj() == (Z @ x).to_qobj() == Z * X
    assert (x * Z).to_qobj() == X * Z
    assert (Z - x).to_qobj() == Z - X


def test_site_order():
    colour = enum.Enum("colour", "red blue")
    labels = [colour.red, ("a", 1), (1, 10), (1, 2), "b", "a", 10, np.int64(2), 0.5, -1, None]
    op = sum(local(X, label) for label in labels) + local(X, 2.0)
    ops = [op, Operator(of.BosonOperator("7 3")), Operator(of.FermionOperator("1"))]
    terms, space = to_terms(ops, None)
    assert space.labels == (
        *("fermion 0", "fermion 1", "boson 3", "boson 7"),
        *("site -1", "site 0.5", "site 2", "site 10", "site 'a'", "site 'b'"),
        *("site (1, 2)", "site (1, 10)", "site ('a', 1)", "site <colour.red: 1>", "site None"),
    )
    assert {t.dims for t in terms} == {space.dims} == {(2, 2, 0, 0) + (2,) * 11}


def test_labels_with_no_order_keep_their_first_use():
    first, second = object(), object()
    op = local(X, first) * local(qt.num(3), second)
    assert op.to_qobj() == X & qt.num(3)


def test_terms_do_not_depend_on_the_process_and_openfermion_stays_unloaded():
    script = """
import sys, qutip as qt
from pmrqmc_adapters import local, to_terms
labels = ["b", "a", ("c", "d"), frozenset("xyz"), frozenset("uvw")]
print(to_terms([sum(local(qt.jmat(1, "y"), label) for label in labels) ** 2], None))
assert "openfermion" not in sys.modules
"""
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", script], env={**os.environ, "PYTHONHASHSEED": seed}
        )
        for seed in "12"
    }
    assert len(outputs) == 1


def test_a_site_whose_terms_cancel_stays_in_the_space():
    op = local(X, 0) + local(Z, 1) - local(Z, 1) + 0 * local(qt.num(3), 2)
    assert op.to_qobj() == qt.tensor(X, qt.qeye([2, 3]))


def test_is_operator():
    assert all(map(is_operator, [X, qt.QobjEvo(X), of.QubitOperator(), local(X, 0)]))
    assert not any(map(is_operator, [[X], {"x": X}, 1.0, None, X.full()]))


def many(count):
    return sum(local(Z, k) for k in range(count))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: local(X, 0) + local(qt.num(3), 0), ValueError, "site 0 has dimension [23]"),
        (lambda: local(X, "a") * local(qt.num(3), "a"), ValueError, "site 'a' has dimension 2"),
        (lambda: to_terms([local(X, 0), local(qt.num(3), 0)], None), ValueError, "dims"),
        (lambda: to_terms([Operator(X), Operator(X & X)], None), ValueError, r"\[2\].*\[2, 2\]"),
        (lambda: 2 * Operator(X) + (X & X), ValueError, "incompatible dims"),
        (lambda: local(X & X, 0), ValueError, "one site for each subsystem"),
        (lambda: local(X & X, 0, 0), ValueError, "sites must all differ"),
        (lambda: local(X, [0]), TypeError, "hashable"),
        (lambda: local(0, X), TypeError, "qobj must be"),
        (lambda: as_operator(X.full(), "H"), TypeError, "H must be .* not ndarray"),
        (lambda: local(X, 0) * math.nan, ValueError, "finite"),
        (lambda: local(X, 0) + math.inf, ValueError, "finite"),
        (lambda: (local(X, 0) * 1e200 * 1e200).to_qobj(), ValueError, "overflow"),
        (lambda: sympy.Symbol("J") * local(X, 0), ValueError, r"free symbols \(J\)"),
        (lambda: local(X, 0) * "2", TypeError, "Operator"),
        (lambda: local(X, 0) / 0, ZeroDivisionError, "zero"),
        (lambda: local(X, 0) ** -1, ValueError, "power"),
        (lambda: local(X, 0) ** 0.5, TypeError, "power"),
        (lambda: term_count(many(3000) ** 2), ValueError, "too many"),
        (lambda: many(100).to_qobj(), ValueError, "too large"),
        (lambda: Operator(of.BosonOperator("0")) ** 10**9, ValueError, "ladder operators"),
        (lambda: Operator(of.BosonOperator("0")).to_qobj(), ValueError, "cutoff"),
        (lambda: local(X, 0).to_qobj(cutoff=0), ValueError, "cutoff"),
        (lambda: local(X, 0).to_qobj(cutoff=2.5), TypeError, "cutoff"),
        (lambda: Operator(of.FermionOperator("1000000000")).to_qobj(), ValueError, "fermion modes"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()
