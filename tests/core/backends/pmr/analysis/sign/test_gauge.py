import pickle

import numpy as np
import openfermion as of
import pytest
import qutip as qt

from models import Lazy, forms, grid, heisenberg, plus_hc, product
from pmrqmc_adapters import form_to_qobj
from pmrqmc_core.backends.pmr.analysis.sign.gauge import stoquastic_gauge
from pmrqmc_core.form.form import tabulate

pytestmark = pytest.mark.quick

S = Lazy()
X, Y, Z = qt.sigmax(), qt.sigmay(), qt.sigmaz()


def hopping(bonds, lower=S.c):
    return plus_hc(sum(lower(i).dag() * lower(j) for i, j in bonds))


def scrambled_spins():
    """A stoquastic model of mixed spins, hidden by a random phase on every level."""
    rng, dims = np.random.default_rng(0), [2, 3, 4, 3]
    phases = [qt.Qobj(np.diag(np.exp(7j * rng.random(d)))) for d in dims]

    def factor(i):
        matrix = qt.Qobj(rng.random((dims[i],) * 2) * (rng.random((dims[i],) * 2) < 0.6))
        return S.s(i, phases[i] * matrix * phases[i].dag())

    return -plus_hc(sum(product(map(factor, rng.permutation(4)[:k])) for k in (1, 2, 2, 3, 4)))


def shuffled_chain(pairing):
    order = [3, 0, 5, 1, 6, 2, 4]
    bonds = list(zip(order, order[1:], strict=False))  # noqa: RUF007
    return hopping(bonds) + plus_hc(pairing * sum(S.c(i) * S.c(j) for i, j in bonds))


def correlated_hopping():
    n = [S.c(i).dag() * S.c(i) for i in range(6)]
    return sum(hopping([(i, i + 2)]) * (1 + n[i ^ 1] + 2 * n[(i + 2) ^ 1]) for i in range(4))


SIGN_FREE = {
    "antiferromagnet": lambda: heisenberg(S, 1, grid(2, 2)),
    "needs_quarter_turns": lambda: sum(
        S.s(i, X) * S.s(j, X) - S.s(i, Y) * S.s(j, Y) for i, j in grid(3, periodic=True)
    ),
    "scrambled_spins": scrambled_spins,
    "hubbard_chain": lambda: of.fermi_hubbard(4, 1, 1.0, 4.0, periodic=False),
    "shuffled_chain": lambda: shuffled_chain(0),
    "shuffled_kitaev_chain": lambda: shuffled_chain(0.4j),
    "correlated_hopping": correlated_hopping,
    "cluster_state": lambda: sum(
        S.s((i - 1) % 6, Z) * S.s(i, X) * S.s((i + 1) % 6, Z) for i in range(6)
    ),
    "holstein": lambda: (
        hopping([(0, 2), (2, 1)]) + S.c(0).dag() * S.c(0) * plus_hc(1j * S.b(0)) + S.s(0, Y)
    ),
    "long_product": lambda: (
        product([S.s(i, qt.jmat(1, "y")) for i in range(2)])
        * product([S.s(i, qt.qdiags([1, 2, 3], 0)) for i in range(2, 8)])
    ),
}


@pytest.mark.parametrize("name", SIGN_FREE)
def test_gauge_is_one_diagonal_unitary_that_makes_h_stoquastic(name):
    H = SIGN_FREE[name]()
    (h,) = forms(H, cutoff=3)
    gauge = pickle.loads(pickle.dumps(stoquastic_gauge(h)))
    gauged = form_to_qobj(gauge.apply(h)).data_as("csr_matrix").tocoo()
    off_diagonal = gauged.data[gauged.row != gauged.col]
    assert not off_diagonal.imag.any()
    assert (off_diagonal.real <= 0).all()
    assert not any(part.string for part in gauge.apply(h).permutations)

    # A matrix of ones shows U itself, which must then account for H as well.
    if np.prod(h.dims) <= 300:
        (ones,) = forms(qt.Qobj(np.ones((np.prod(h.dims),) * 2), dims=[list(h.dims)] * 2))
        shown = form_to_qobj(gauge.apply(ones)).full()
        u = shown[:, 0]
        np.testing.assert_allclose(shown, np.outer(u, u.conj()), atol=1e-9)
        np.testing.assert_allclose(gauged.toarray(), shown * form_to_qobj(h).full(), atol=1e-9)
    else:
        assert abs(abs(gauged) - abs(form_to_qobj(h).data_as("csr_matrix"))).max() < 1e-12


def test_observables_with_strings_keep_their_thermal_average():
    ops = [S.c(0).dag() * S.c(6), S.c(1) * S.c(4) * S.c(3).dag() * S.c(2).dag(), S.c(0) * S.c(5)]
    h, *observables = forms(shuffled_chain(0.4j), *ops)
    gauge = stoquastic_gauge(h)
    before, after = ((-form_to_qobj(form)).expm() for form in (h, gauge.apply(h)))
    for op in observables:
        expected = (before * form_to_qobj(op)).tr()
        assert (after * form_to_qobj(gauge.apply(op))).tr() == pytest.approx(expected)
    assert abs((before * form_to_qobj(observables[2])).tr()) > 0.1


def test_uncut_bosons_turn_in_proportion_to_their_number():
    b = S.b(0)
    h, square = forms(b.dag() * b + plus_hc(np.exp(0.3j) * b), b * b)
    gauge = stoquastic_gauge(h)
    tables = [part.terms[0].blocks[0].table.item() for part in gauge.apply(h).permutations]
    assert tables == pytest.approx([-1, -1])
    (part,) = gauge.apply(square).permutations
    assert tabulate(part.terms, [0], h.dims)[2] == pytest.approx(2**0.5 * np.exp(-0.6j))


@pytest.mark.parametrize(
    "build",
    [
        lambda: heisenberg(S, 0.5, grid(3, periodic=True)),
        lambda: heisenberg(S, 1, grid(5, 5, periodic=True)),
        lambda: of.fermi_hubbard(2, 2, 1.0, 4.0),
        lambda: -hopping(grid(5, periodic=True)),
        lambda: S.s(0, X) * S.s(1, Z) + S.s(1, X),
        lambda: -hopping([(0, 1), (1, 2)], S.b) - plus_hc(np.exp(1e-6j) * S.b(0).dag() * S.b(2)),
    ],
)
def test_frustrated_models_have_no_gauge(build):
    assert stoquastic_gauge(*forms(build())) is None


def test_stoquastic_and_diagonal_models_are_left_alone():
    for H in (heisenberg(S, 1, grid(3, periodic=True), -1), S.s(0, Z)):
        (h,) = forms(H)
        assert stoquastic_gauge(h).apply(h) is h


def test_a_lattice_keeps_its_order_and_shares_its_tables():
    (h,) = forms(heisenberg(S, 1, grid(8, 8, periodic=True)))
    gauged = stoquastic_gauge(h).apply(h)
    assert [p.shifts for p in gauged.permutations] == [p.shifts for p in h.permutations]
    assert len({id(p.terms[0].blocks[0].table) for p in gauged.permutations}) == 2
