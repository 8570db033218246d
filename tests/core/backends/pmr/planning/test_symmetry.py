import numpy as np
import openfermion as of
import pytest
import qutip as qt

from models import Lazy, forms, grid, heisenberg, plus_hc, product
from pmrqmc_core.backends.pmr.planning.symmetry import mirror_map
from pmrqmc_core.form.sectors.sector import make_sector

pytestmark = pytest.mark.quick

S = Lazy()
X, Y, Z = ([S.s(i, m) for i in range(40)] for m in (qt.sigmax(), qt.sigmay(), qt.sigmaz()))
ISING = sum(Z[i] * Z[j] for i, j in grid(6, 6)) + sum(X[:36])
SPIN_1 = [S.s(i, qt.jmat(1, "z")) for i in range(30)]


@pytest.mark.parametrize(
    ("H", "symmetric"),
    [
        (ISING, True),
        (ISING + Y[3], True),
        (ISING + 1e-9 * Z[3], False),
        (ISING + product(Z), True),
        (ISING + product(Z[1:]), False),
        (ISING + product([1 + z for z in Z]), False),
        (ISING + product([1 + z for z in Z]) + product([1 - z for z in Z]), True),
        (product(Y) + product(X), True),
        (product(X) * (2 + Z[0]) + product(X) * (2 - Z[0]), True),
        (X[0] * (2 + Z[1]), False),
        (X[0] * product([2 + z for z in Z[1:]]), False),
        (plus_hc(S.s(0, qt.jmat(1, "+"))) * product(SPIN_1[1:]), True),
        (S.s(0, qt.create(3) + qt.destroy(3)), False),
        (of.fermi_hubbard(2, 2, 1.0, 4.0, chemical_potential=2.0), True),
        (of.fermi_hubbard(2, 2, 1.0, 4.0, chemical_potential=1.9), False),
        (S.b(0).dag() * S.b(0) + X[0], False),
    ],
)
def test_symmetry_is_found_exactly_when_it_holds(H, symmetric):
    assert (mirror_map(*forms(H), None) is not None) == symmetric


def test_each_permutation_becomes_its_inverse():
    (h,) = forms(heisenberg(S, 1.5, grid(3)))
    images = mirror_map(h, None)
    assert images.dtype == np.int32
    assert [h.permutations[k].shifts for k in images] == [
        h.inverse(part.shifts) for part in h.permutations
    ]


@pytest.mark.parametrize(
    ("charge", "value", "symmetric"),
    [
        (sum(Z[:20]), 0, True),
        (sum(Z[:20]), 2, False),
        (sum((1 + z) / 2 for z in Z[:20]), 10, True),
        (sum(S.s(i, qt.num(2)) for i in range(20)), 10, True),
        (sum(S.s(i, qt.num(2)) for i in range(20)), 9, False),
        (sum(Z[:20]) ** 2, 4, True),
        (product(Z[:20]), 1, True),
        (product(Z[:21]), 1, False),
    ],
)
def test_the_flip_must_keep_the_sector(charge, value, symmetric):
    h, q = forms(heisenberg(S, 0.5, grid(20)), charge)
    assert (mirror_map(h, make_sector(h, [(q, value)])) is not None) == symmetric
