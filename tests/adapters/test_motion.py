"""Brackets with H, and the waves that an operator's terms can make."""

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Lazy
from pmrqmc_adapters import bracket, spreading
from study_models import hubbard, ring

pytestmark = pytest.mark.quick


def test_a_bracket_is_an_anticommutator_only_between_fermions():
    H, c, _ = hubbard(Lazy(), [(0, 1), (1, 2)], 3)
    H += (c[0].dag() * c[0]) * (Lazy().b(0) + Lazy().b(0).dag())
    a = c[0].dag() + 0.5j * c[3]
    moved = bracket(H, a, 1000)
    assert moved == H * a - a * H
    assert bracket(a.dag(), moved, 1000) == a.dag() * moved + moved * a.dag()
    assert bracket(H, a, 3) is None


def test_a_wave_stands_alone_and_one_site_spreads_to_all_momenta():
    H, z = ring(Lazy(), 12)[0], [pmr.local(qt.sigmaz(), i) for i in range(12)]
    wave = sum(np.exp(1j * np.pi * i / 3) * x for i, x in enumerate(z))
    assert len(spreading(wave, H, 12)) == 1
    assert len(spreading(z[0], H, 12)) == 7
    assert spreading(z[0], H, 6) is None
    assert spreading(z[0] * z[1], H, 12) is None


def test_a_fermion_spreads_only_where_it_can_hop():
    H, c, _ = hubbard(Lazy(), [(i, (i + 1) % 6) for i in range(6)], 4)
    assert len(spreading(sum(c[::2]), H, 12)) == 1
    assert len(spreading(c[0], H, 12)) == 4


def test_the_sign_of_a_term_does_not_make_it_of_another_kind():
    H = ring(Lazy(), 4)[0]
    n = [pmr.local(qt.num(2), i) for i in range(4)]
    assert len(spreading(n[0] + pmr.local(1 - qt.num(2), 2), H, 12)) == 1
