"""Each analysis against the dense matrix, on sparse models where either answer is common."""

import numpy as np
import qutip as qt
from scipy.sparse import csgraph

from models import Dense, Lazy, forms, plus_hc, product
from pmrqmc_adapters import form_to_qobj
from pmrqmc_core.backends.pmr.analysis.bosons.confinement import check_confined
from pmrqmc_core.backends.pmr.analysis.sign.gauge import stoquastic_gauge
from pmrqmc_core.backends.pmr.planning.symmetry import mirror_map
from pmrqmc_core.form.form import Block, Permutation, Term
from pmrqmc_core.form.sectors.conservation import violation
from pmrqmc_core.form.shifts.reach import Reach

SHAPES = [[2, 2, 2, 2], [2, 2, 2], [2, 3, 2], [4, 6], [4, 2, 4]]


def build(sites, dims, seed):
    """Return H, a diagonal operator, and the matrix of ones."""
    rng = np.random.default_rng(seed)

    def shift(i):
        d = dims[i]
        choices = [np.ones(d), rng.integers(2, size=d), (-1) ** np.arange(d), 1j ** np.arange(d)]
        matrix = np.roll(np.diag(choices[rng.integers(4)]), rng.integers(d), axis=0)
        return sites.s(i, qt.Qobj(matrix))

    def diagonal(i):
        return sites.s(i, qt.qdiags(rng.integers(-1, 2, dims[i]), 0))

    def term(factor, most):
        return product(
            map(factor, rng.permutation(len(dims))[: rng.integers(1, most + 1)].tolist())
        )

    H = plus_hc(sum(1j ** int(rng.integers(4)) * term(shift, 4) for _ in range(rng.integers(1, 5))))
    ones = product([sites.s(i, qt.Qobj(np.ones((d, d)))) for i, d in enumerate(dims)])
    return H, term(diagonal, 2) + term(diagonal, 2), ones


def models(count):
    for seed in range(count):
        dims = SHAPES[seed % len(SHAPES)]
        matrices = [op.full() for op in build(Dense(spins=dims), dims, seed)]
        yield forms(*build(Lazy(), dims, seed)), matrices


def unsigned(matrix):
    return np.where(np.eye(len(matrix)), matrix.real, -np.abs(matrix))


def test_gauges_are_diagonal_unitaries():
    reordered = 0
    for (h, _, ones), (H, _, _) in models(150):
        if gauge := stoquastic_gauge(h):
            u = form_to_qobj(gauge.apply(ones)).full()
            np.testing.assert_allclose(u, np.outer(u[:, 0], u[:, 0].conj()), atol=1e-12)
            np.testing.assert_allclose(u * H, unsigned(H), atol=1e-12)
            np.testing.assert_allclose(form_to_qobj(gauge.apply(h)).full(), u * H, atol=1e-12)
            reordered += bool(gauge.reordering)
    assert reordered >= 5


def test_mirror_symmetry_and_conservation():
    answers = set()
    for (h, q, _), (H, Q, _) in models(100):
        answer = np.allclose(unsigned(H), np.flip(unsigned(H))), np.allclose(H @ Q, Q @ H)
        assert (mirror_map(h, None) is not None, violation(h, q) is None) == answer
        answers.add(answer)
    assert len(answers) == 4


def test_connected_states_are_always_within_reach():
    rng = np.random.default_rng(0)
    for (h, _, _), (H, _, _) in models(100):
        labels, reach = csgraph.connected_components(np.abs(H) > 1e-12)[1], Reach(h)
        for start in rng.choice(len(H), 4):
            ends = [start, rng.choice(np.flatnonzero(labels == labels[start]))]
            z, arrival = np.array(np.unravel_index(ends, h.dims)).T
            table = np.eye(len(H), dtype=complex)[start].reshape(h.dims)
            shifts = tuple((i, s) for i, s in enumerate(((arrival - z) % h.dims).tolist()) if s)
            block = Block(tuple(range(len(h.dims))), table)
            assert reach.allows(Permutation(shifts, (Term((block,)),)))


def test_quadratic_bosons_are_refused_as_their_bogoliubov_matrix_says():
    rng, b, verdicts = np.random.default_rng(0), [Lazy().b(i) for i in range(4)], set()
    for _ in range(60):
        hop, pair = 0.08 * rng.normal(size=(2, 4, 4, 2)) @ (1, 1j)
        hop, pair = hop + hop.conj().T + np.diag(rng.uniform(0.6, 1.6, 4)), pair + pair.T
        H = sum(
            hop[i, j] * b[i].dag() * b[j] + plus_hc(pair[i, j] / 2 * b[i].dag() * b[j].dag())
            for i, j in np.ndindex(4, 4)
        )
        expected = found = "accepted"
        if np.linalg.eigvalsh(unsigned(hop) - np.abs(pair))[0] < 0:
            expected = "H cannot be sampled"
        if np.linalg.eigvalsh(np.block([[hop, pair], [pair.conj(), hop.conj()]]))[0] < 0:
            expected = "H is unbounded below"
        try:
            check_confined(*forms(H), None)
        except ValueError as error:
            found = str(error)
        assert found.startswith(expected)
        verdicts.add(expected)
    assert len(verdicts) == 3
