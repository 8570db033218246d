import math

import numpy as np
import openfermion as of
import pytest
import sympy
from sympy.matrices.normalforms import hermite_normal_form, smith_normal_decomp

from models import Lazy, forms, grid, heisenberg, plus_hc
from pmrqmc_core.form.form import Form, Permutation
from pmrqmc_core.form.shifts.cycles import fundamental_cycles, trivial_cycles
from pmrqmc_core.form.shifts.hermite import Lattice, TooDenseError

pytestmark = pytest.mark.quick

DIMS = {
    "two": [2] * 5,
    "prime": [5] * 4,
    "composite": [4, 4, 4, 4],
    "mixed": [2, 3, 4, 6, 12],
    "infinite": [0] * 4,
    "all": [0, 2, 0, 6, 3],
}


def random_form(dims, rng):
    empty, found = Form(tuple(dims), 0, (), ()), set()
    for _ in range(rng.integers(2, 8)):
        sites = sorted(rng.permutation(len(dims))[: rng.integers(1, 4)].tolist())
        shifts = tuple(
            (s, int(rng.integers(1, dims[s]) if dims[s] else rng.choice([-2, -1, 1, 3])))
            for s in sites
        )
        found |= {shifts, empty.inverse(shifts)}
    return Form(tuple(dims), 0, (), tuple(Permutation(shifts, ()) for shifts in sorted(found)))


def sympy_cycles(form):
    """Solve shifts · a + dims · k = 0 through the Smith form, and keep the a of each solution."""
    shifts = [[dict(p.shifts).get(s, 0) for p in form.permutations] for s in range(len(form.dims))]
    system = sympy.Matrix(shifts).row_join(sympy.diag(*form.dims))
    diagonal, _, right = smith_normal_decomp(system, domain=sympy.ZZ)
    kernel = [k for k in range(system.cols) if not any(diagonal[:, k])]
    return right[: len(form.permutations), kernel]


def generated(form):
    pairs = [(j, form.index[form.inverse(p.shifts)]) for j, p in enumerate(form.permutations)]
    cycles = fundamental_cycles(form) + trivial_cycles(form) + pairs
    return sympy.Matrix([[c.count(j) for c in cycles] for j in range(len(form.permutations))])


@pytest.mark.parametrize("kind", DIMS)
def test_cycles_generate_the_same_lattice_as_sympy_finds(kind):
    rng = np.random.default_rng(1)
    for _ in range(20):
        form = random_form(DIMS[kind], rng)
        assert hermite_normal_form(generated(form)) == hermite_normal_form(sympy_cycles(form))
        assert all(list(cycle) == sorted(cycle) for cycle in fundamental_cycles(form))


def test_lattice_has_sympys_pivots_and_members():
    rng = np.random.default_rng(2)
    for _ in range(20):
        vectors = rng.integers(-6, 7, (6, 4))
        lattice = Lattice({})
        for vector in vectors.tolist():
            lattice.add(dict(enumerate(vector)))
        lattice.normalise()
        expected = hermite_normal_form(sympy.Matrix(vectors.T))
        found = sympy.Matrix(4, 4, lambda i, j: lattice.rows[j].get(i, 0))  # noqa: B023
        assert found == expected
        assert not lattice.reduce(dict(enumerate((rng.integers(-3, 4, 6) @ vectors).tolist())))


def test_lattice_gives_up_when_its_work_is_spent():
    lattice = Lattice({}, work=3)
    lattice.add({0: 1, 1: 1, 2: 1, 3: 1})
    with pytest.raises(TooDenseError):
        lattice.add({3: 1})


def lengths(H):
    return [len(cycle) for cycle in fundamental_cycles(*forms(H))]


def test_lattice_cycles_are_plaquettes_and_windings():
    assert lengths(heisenberg(Lazy(), 1, grid(10, 10))) == [4] * 81
    assert lengths(heisenberg(Lazy(), 1.5, grid(6, 6, periodic=True))) == [4] * 35 + [6] * 2
    assert lengths(of.bose_hubbard(5, 5, 1.0, 1.0)) == [4] * 24 + [5] * 2
    honeycomb = [(i, j) for i, j in grid(8, 8) if j - i == 1 or (i // 8 + i) % 2]
    assert lengths(heisenberg(Lazy(), 0.5, honeycomb)) == [6] * (len(honeycomb) - 63)


def test_a_cycle_too_long_to_list_is_left_out():
    """Each mode splits into two of the next, so the only cycle has about 2**40 members."""
    b = [Lazy().b(i) for i in range(40)]
    (h,) = forms(plus_hc(b[0] + b[39] + sum(b[i] * b[i + 1].dag() ** 2 for i in range(39))))
    assert fundamental_cycles(h) == []
    with pytest.raises(ValueError, match="longer than the limit"):
        fundamental_cycles(h, strict=True)


def test_all_to_all_cycles_are_triangles():
    bonds = [(i, j) for j in range(20) for i in range(j)]
    assert lengths(heisenberg(Lazy(), 1, bonds)) == [3] * math.comb(19, 2)
