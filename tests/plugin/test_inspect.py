import pickle

import numpy as np
import openfermion as of
import pytest
import qutip as qt

from models import Dense, Lazy, grid, heisenberg, plus_hc, product, random_operators
from pmrqmc_core.backends.pmr.analysis.sign import verdict
from pmrqmc_plugin._inspect import sign_problem, to_pmr

pytestmark = pytest.mark.quick

S = Lazy()
X, Y, Z = qt.sigmax(), qt.sigmay(), qt.sigmaz()


def dense_sign_free(H):
    """All phases vanish exactly if H has the spectrum of its sign-free counterpart."""
    matrix = H.full()
    edges = (np.abs(matrix) > 1e-12) & ~np.eye(len(matrix), dtype=bool)
    phases = np.where(edges, np.exp(1j * np.angle(matrix)), 0)
    return np.allclose(np.linalg.eigvalsh(phases), np.linalg.eigvalsh(-1.0 * edges), atol=1e-8)


def assert_is_a_witness(witness, H):
    path = [np.ravel_multi_index(state, H.dims[0]) for state in witness.states]
    elements = H.full()[path[1:], path[:-1]]
    assert path[0] == path[-1]
    np.testing.assert_allclose(witness.amplitudes, elements)
    assert np.exp(1j * witness.phase) == pytest.approx(np.prod(-elements / abs(elements)))
    assert abs(witness.phase) > 1e-6


def sparse_model(sites, seed):
    """Few terms with phases on the axes, so that both answers are common."""
    rng = np.random.default_rng(seed)
    spin_1 = [qt.jmat(1, axis) for axis in "xyz+"]

    def factor(k):
        if k < 3:
            c = sites.c(k)
            return [c, c.dag(), plus_hc(c), 1 - 3 * c.dag() * c][rng.integers(4)]
        return sites.s(k - 3, [[X, Y, Z, qt.sigmap()], spin_1][k - 3][rng.integers(4)])

    terms = [
        1j ** int(rng.integers(4))
        * product([factor(int(k)) for k in rng.permutation(5)[: rng.integers(1, 4)]])
        for _ in range(rng.integers(2, 6))
    ]
    return plus_hc(sum(terms)) + sites.c(2).dag() * sites.c(2) * sites.s(0, Z) * sites.s(
        1, spin_1[2]
    )


@pytest.mark.parametrize("exhaustive", [True, False])
def test_random_models_never_contradict_a_dense_check(exhaustive, monkeypatch):
    if not exhaustive:
        monkeypatch.setattr(verdict, "_MAX_STATES", 0)
    answers = []
    for seed in range(120 if exhaustive else 60):
        H = sparse_model(Dense(fermions=3, spins=[2, 3]), seed)
        report = sign_problem(sparse_model(S, seed))
        assert report.sign_free in (dense_sign_free(H), None)
        if report.sign_free is False:
            assert_is_a_witness(report.witness, H)
        answers.append(report.sign_free)
    assert answers.count(None) <= (0 if exhaustive else 3)
    assert min(answers.count(True), answers.count(False)) >= 10


def test_the_form_and_the_witness_of_mixed_models_match_their_matrices():
    for seed in range(8):
        (H, _), (matrix, _), _, settings = random_operators(seed, uncut_levels=4)
        cutoff = settings.get("cutoff", 4)
        np.testing.assert_allclose(to_pmr(H, cutoff).to_qobj().full(), matrix.full(), atol=1e-12)
        assert_is_a_witness(sign_problem(H, cutoff).witness, matrix)


def test_large_models_are_proved_sign_free():
    rng = np.random.default_rng(0)
    turns = [(-0.5j * angle * Z).expm() for angle in rng.uniform(0, 7, 64)]
    xxz = sum(
        coupling * S.s(i, turns[i] * m * turns[i].dag()) * S.s(j, turns[j] * m * turns[j].dag())
        for i, j in grid(8, 8, periodic=True)
        for coupling, m in ((1, X), (1, Y), (0.6, Z))
    )
    ladder_of_chains = of.fermi_hubbard(40, 1, 1.0, 4.0, periodic=False)
    for H in (heisenberg(S, 1, grid(10, 10, periodic=True)), xxz, ladder_of_chains):
        report = sign_problem(H)
        assert (report.sign_free, report.witness) == (True, None)


def boson_ring(flux):
    return -plus_hc(
        np.exp(1j * flux / 30) * sum(S.b(i).dag() * S.b((i + 1) % 30) for i in range(30))
    )


@pytest.mark.parametrize(
    ("build", "longest", "phase"),
    [
        (lambda: heisenberg(S, 0.5, grid(5, 5, periodic=True)), 5, np.pi),
        (lambda: heisenberg(S, 1, grid(5, 5, periodic=True)), 5, np.pi),
        (lambda: heisenberg(S, 1.5, grid(101, periodic=True)), 101, np.pi),
        (lambda: of.fermi_hubbard(3, 3, 1.0, 4.0), 4, np.pi),
        (lambda: of.fermi_hubbard(6, 6, 1.0, 4.0, periodic=False), 6, np.pi),
        (lambda: of.fermi_hubbard(20, 1, 1.0, 4.0), 20, np.pi),
        (lambda: boson_ring(0.25), 30, 0.25),
    ],
)
def test_large_models_get_short_witnesses(build, longest, phase):
    report = pickle.loads(pickle.dumps(sign_problem(build())))
    assert report.sign_free is False
    assert len(report.witness) <= longest
    assert abs(report.witness.phase) == pytest.approx(phase)
    assert f"closed walk of {len(report.witness)} steps" in repr(report)


def test_what_is_neither_proved_nor_refuted_is_undecided():
    # The amplitude changes sign only past a million bosons, on a graph that has no loops.
    b = S.b(0)
    report = sign_problem(plus_hc(b.dag() * (1 - 1e-6 * b.dag() * b)))
    assert (report.sign_free, report.witness) == (None, None)
    assert repr(report).startswith("Undecided")
    with pytest.raises(TypeError, match="sign_free"):
        bool(report)


def test_the_form_names_its_permutations():
    form = to_pmr(plus_hc(S.b(4) * S.s("spin", qt.jmat(1, "+"))) + S.s(0, X))
    assert form.dims == (None, 2, 3)
    assert [p.order for p in form.permutations] == [None, None, 2]
    assert form.permutations[0].shifts == {"boson 4": -1, "site 'spin'": -1}
    assert "3 permutations" in repr(form)
    assert "and 28 more" in repr(to_pmr(heisenberg(S, 1, grid(21))))
    assert to_pmr(qt.qeye(1)).cycles() == []


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="not Hermitian"):
        sign_problem(qt.sigmap())
    with pytest.raises(ValueError, match="not Hermitian"):
        to_pmr(S.b(0)).cycles()
    with pytest.raises(TypeError, match="H"):
        to_pmr("XX")
