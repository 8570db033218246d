"""Operator arithmetic and the PMR form against dense matrices built with NumPy alone."""

import functools
import math

import numpy as np
import openfermion as of
import pytest
import qutip as qt
from hypothesis import given, settings
from hypothesis import strategies as st

from pmrqmc_adapters import Operator, as_operator, local, to_terms
from pmrqmc_core.form.compare import is_hermitian
from pmrqmc_core.form.merge import to_form

CUTOFF = 3
DIMS = [2, 2, 2, CUTOFF, 2, 3]
"""Three fermion modes, a boson mode, and the sites 0 and "spin"."""
seeded = settings(max_examples=80, derandomize=True, deadline=None, database=None)


def embed(factors):
    return functools.reduce(np.kron, [factors.get(k, np.eye(d)) for k, d in enumerate(DIMS)])


def lowering(levels):
    return np.diag(np.sqrt(np.arange(1, levels)), 1)


def atoms():
    for i in range(3):
        string = dict.fromkeys(range(i), np.diag([1, -1]))
        yield Operator(of.FermionOperator(f"{i}")), embed({**string, i: lowering(2)})
    yield Operator(of.BosonOperator("0")), embed({3: lowering(CUTOFF)})
    for m in (qt.sigmax(), qt.sigmay(), qt.sigmaz(), qt.sigmam()):
        yield local(m, 0), embed({4: m.full()})
    for m in (*qt.jmat(1), qt.jmat(1, "+"), qt.rand_unitary(3, seed=1)):
        yield local(m, "spin"), embed({5: m.full()})
    pair = qt.rand_unitary([3, 2], seed=2)
    yield local(pair, "spin", 0), np.kron(np.eye(24), pair.permute([1, 0]).full())


ATOMS = list(atoms())
ZERO = 0 * sum(op for op, _ in ATOMS)
numbers = st.sampled_from([2, -1, 0.3, 1j, 0.7 - 0.2j, np.float64(1.5), np.complex128(2j), 0])


def grown(parts):
    eye = np.eye(math.prod(DIMS))
    return st.one_of(
        st.builds(lambda a, b: (a[0] + b[0], a[1] + b[1]), parts, parts),
        st.builds(lambda a, b: (a[0] - b[0], a[1] - b[1]), parts, parts),
        st.builds(lambda a, b: (a[0] * b[0], a[1] @ b[1]), parts, parts),
        st.builds(lambda a, b: (a[0].dag() * b[0], a[1].conj().T @ b[1]), parts, parts),
        st.builds(lambda a, c: (c * a[0] / 2, c * a[1] / 2), parts, numbers),
        st.builds(lambda a, c: (c - a[0], c * eye - a[1]), parts, numbers),
        st.builds(
            lambda a, n: (a[0] ** n, np.linalg.matrix_power(a[1], n)), parts, st.integers(0, 2)
        ),
        st.builds(lambda a: (a[0].dag(), a[1].conj().T), parts),
    )


programs = st.recursive(st.sampled_from(ATOMS), grown, max_leaves=8)


def form_of(op, cutoff=CUTOFF):
    return to_form(to_terms([as_operator(op, "op")], cutoff)[0][0])


def dense_of(form, levels=None):
    """Read a form as its docstrings define it."""
    dims = [dim or levels for dim in form.dims]
    z = np.indices(dims).reshape(len(dims), -1)
    columns = np.arange(z.shape[1])
    matrix = form.constant * np.eye(len(columns), dtype=complex)
    for shifts, terms, string in [((), form.diagonal, 0), *form.permutations]:
        amplitude = np.zeros(len(columns), complex)
        for term in terms:
            value = math.prod(block.table[tuple(z[list(block.sites)])] for block in term.blocks)
            for site, raised, lowered in term.ladders:
                left = z[site] - lowered
                ladder = [
                    math.perm(n + lowered, lowered) * math.perm(n + raised, raised) if n >= 0 else 0
                    for n in left
                ]
                value = value * np.sqrt(ladder)
            amplitude += value
        after = z.copy()
        for site, shift in shifts:
            after[site] += shift
            after[site] %= form.dims[site] or 1000
        signs = (-1) ** sum(z[k] for k in range(len(dims)) if string >> k & 1)
        inside = (dims > after.T).all(axis=1)
        rows = np.ravel_multi_index(after[:, inside], dims)
        matrix[rows, columns[inside]] += (signs * amplitude)[inside]
    return matrix


def assert_same(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-12 * max(1, np.abs(expected).max()))


@seeded
@given(programs)
def test_arithmetic_gives_the_dense_matrix(program):
    op, dense = program
    assert_same((op + ZERO).to_qobj(CUTOFF).full(), dense)


@seeded
@given(programs)
def test_the_form_gives_the_dense_matrix_and_its_hermiticity(program):
    op, dense = program
    form = form_of(op + ZERO)
    assert_same(dense_of(form), dense)
    assert is_hermitian(form) == np.allclose(dense, dense.conj().T, rtol=0, atol=1e-9)
    assert is_hermitian(form_of(op + op.dag()))
    rows, columns = (np.array(np.unravel_index(k, DIMS)).T for k in np.nonzero(abs(dense) > 1e-9))
    shifts = {tuple(shift) for shift in (rows - columns) % DIMS if shift.any()}
    assert len(form.permutations) == len(shifts)


@seeded
@given(
    st.lists(
        st.tuples(numbers, st.text("+-qp", max_size=4), st.text("+-", max_size=2)),
        min_size=1,
        max_size=3,
    )
)
def test_bosons_with_no_cutoff_match_a_far_larger_matrix(words):
    levels, b = 6, lowering(12)
    dense = {"+": b.T, "-": b, "q": (b + b.T) / 2**0.5, "p": 1j * (b.T - b) / 2**0.5}
    lazy = {"+": (of.BosonOperator, "{}^"), "-": (of.BosonOperator, "{}")}
    lazy |= {"q": (of.QuadOperator, "q{}"), "p": (of.QuadOperator, "p{}")}
    op, expected = 0 * Operator(of.BosonOperator("0 1")), 0
    for number, *pair in words:
        term, blocks = number, []
        for mode, word in enumerate(pair):
            term = math.prod(
                (Operator(lazy[x][0](lazy[x][1].format(mode))) for x in word), start=term
            )
            blocks.append(functools.reduce(np.matmul, map(dense.get, word), np.eye(12)))
        op, expected = (
            op + term,
            expected + number * np.kron(*(m[:levels, :levels] for m in blocks)),
        )
    assert_same(dense_of(form_of(op, None), levels), expected)
    assert op.isherm == np.allclose(expected, expected.conj().T)


@seeded
@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=4),
    st.integers(0, 1000),
    st.sampled_from([0.02, 0.3, 1]),
)
def test_any_matrix_on_a_tensor_product_is_reproduced(dims, seed, density):
    rng, size = np.random.default_rng(seed), math.prod(dims)
    if size > 24:
        density = 0.02
    dense = rng.choice([1, -1, 0.3j, 2.5], (size, size)) * (rng.random((size, size)) < density)
    qobj = qt.Qobj(dense, dims=[dims, dims])
    assert_same(Operator(qobj).to_qobj().full(), dense)


@pytest.mark.parametrize("seed", range(6))
def test_products_too_long_for_one_table(seed):
    rng = np.random.default_rng(seed)
    diagonal = [qt.sigmaz(), qt.num(2), qt.qdiags([1, 0.5j], 0), qt.qeye(2)]
    rows = [
        [qt.sigmap() if k == flip else diagonal[rng.integers(3 + k % 7 // 6)] for k in range(15)]
        for flip in (-1, -1, 3, 3, 3)
    ]
    op = sum(math.prod(local(m, k) for k, m in enumerate(row)) for row in rows)
    full = sum(qt.tensor(row).to("csr") for row in rows)
    assert op.to_qobj() == full
    assert not op.isherm
    assert is_hermitian(form_of(op + op.dag()))
