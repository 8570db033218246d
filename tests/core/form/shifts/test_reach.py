import pickle

import numpy as np
import openfermion as of
import pytest
import qutip as qt

from models import Lazy, exact_expect, forms, grid, heisenberg, plus_hc, product, random_operators
from pmrqmc_adapters import form_to_qobj
from pmrqmc_core.form.form import Form
from pmrqmc_core.form.shifts.reach import Reach

pytestmark = pytest.mark.quick

S = Lazy()
UP, DOWN, X = qt.sigmap(), qt.sigmam(), qt.sigmax()


def allowed(H, *ops):
    h, *observables = forms(H, *ops)
    reach = pickle.loads(pickle.dumps(Reach(h)))
    return [any(map(reach.allows, op.permutations)) for op in observables]


def test_particle_numbers_are_seen_on_two_level_sites():
    ops = [of.FermionOperator(text) for text in ("0^ 6", "0 2", "0^ 1", "0", "0^ 1 3^ 2")]
    assert allowed(of.fermi_hubbard(2, 2, 1.0, 4.0), *ops) == [True, False, False, False, True]
    pairs = [S.s(0, a) * S.s(k, b) for k in (1, 3) for a, b in ((UP, UP), (UP, DOWN), (X, X))]
    assert allowed(heisenberg(S, 0.5, grid(4)), *pairs) == [False, True, True] * 2


def test_bosons_keep_their_parity_under_squeezing():
    b = S.b(0)
    assert allowed(plus_hc(b * b), b, b**3, b**4) == [False, False, True]


def test_powers_of_a_shift_on_unequal_dimensions_are_reached():
    def shift(site, dim, step):
        return S.s(site, qt.Qobj(np.roll(np.eye(dim), step, axis=0)))

    H = plus_hc(shift(0, 8, 1) * shift(1, 4, 2))
    assert allowed(H, shift(0, 8, 2), shift(0, 8, 1), shift(1, 4, 2)) == [True, False, False]


def test_products_of_parts_add_their_changes():
    h, *ops = forms(heisenberg(S, 0.5, grid(4)), S.s(0, UP), S.s(3, DOWN), S.s(3, UP))
    up, down, other = (op.permutations[0] for op in ops)
    assert Reach(h).allows(up, down)
    assert not Reach(h).allows(up, other)


def test_long_products_need_no_table():
    flips = [S.s(i, X) for i in range(60)]
    H = product(flips[:40]) + product(flips[20:])
    assert allowed(H, product(flips[:20] + flips[40:]), product(flips)) == [True, False]
    raised = product([S.s(i, UP) for i in range(60)])
    assert allowed(heisenberg(S, 0.5, grid(60)), product(flips), raised) == [True, False]


def test_what_is_forbidden_has_zero_average():
    forbidden = 0
    for seed in range(30):
        (H, ops), _, _, _ = random_operators(seed, uncut_levels=3)
        h, *observables = forms(H, *ops[4:], cutoff=3)
        parts = [p for op in observables for p in op.permutations if not Reach(h).allows(p)][:4]
        matrices = [form_to_qobj(Form(h.dims, 0, (), (part,))) for part in parts]
        if parts and np.prod(h.dims) < 300:
            np.testing.assert_allclose(exact_expect(matrices, form_to_qobj(h), 1), 0, atol=1e-10)
            forbidden += len(parts)
    assert forbidden > 10
