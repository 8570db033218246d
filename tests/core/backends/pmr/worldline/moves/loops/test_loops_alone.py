"""Directed loops keep the exact distribution of worldlines."""

import pytest

from models import Dense, Lazy, forms, plus_hc
from pmrqmc_core.backends.pmr.worldline.moves.loops.cells import find_cells
from worldline_alone import run_alone
from worldline_support import spins

pytestmark = pytest.mark.quick


def ladders(s, sizes):
    return [(x + 1j * y, z) for x, y, z in spins(s, sizes)]


def phonon_on_a_bond(s):
    b, ((p, x), (q, _)) = s.b(0), ladders(s, [0.5, 0.5])
    H = 1.1 * b.dag() * b + 0.3 * b.dag() * b.dag() * b * b + 0.5 * x
    return H - plus_hc(p * q.dag()) * (0.7 + 0.6 * plus_hc(b))


def cavity(s):
    """Three fermions' bonds share one mode of three levels; the phases and a string give signs."""
    c, ((a, z),) = [s.c(i) for i in range(3)], ladders(s, [1])
    bonds = c[0].dag() * c[1] + 0.8j * c[1].dag() * c[2] + 0.6 * c[0].dag() * c[2]
    return 0.9 * z + 0.6 * c[0].dag() * c[0] + plus_hc(bonds * (0.3 * a + 0.45 * a.dag() - 0.7))


def particles(s):
    return sum(s.c(i).dag() * s.c(i) for i in range(3))


def ring_exchange(s):
    S = ladders(s, [0.5] * 4)
    p, z = zip(*S, strict=True)
    hops = sum((0.4 + 0.1 * i) * p[i] * p[i - 1].dag() for i in range(4))
    ring = p[0] * p[1].dag() * p[2] * p[3].dag()
    return 0.8 * z[0] * z[2] + 0.3 * z[1] - plus_hc(hops + 1.3 * ring)


def boson_pairs(s):
    (a, x), (b, y) = ladders(s, [1.5, 1.5])
    hop = a * b.dag()
    return 0.3 * x * y + 0.4 * x * x - plus_hc(0.2 * hop + 0.1 * hop * hop)


def gauge_link(s):
    """The hop has no plain form, so it is reached from the link's own flips."""
    (a, x), (b, _), (link, z) = ladders(s, [0.5] * 3)
    return 0.4 * x + 0.7 * z - plus_hc(link) * (0.5 + 0.9 * plus_hc(a * b.dag())) - 0.3 * plus_hc(a)


def strong_fields(s):
    """Two fields are too large for the cells. Two cells share a hop, and one has no kinks."""
    (a, x), (b, y), (c, z), (d, w) = ladders(s, [0.5, 0.5, 1, 0.5])
    H = 2.5 * x + 1.8 * z * z + 0.9 * x * y * w - 0.3 * plus_hc(a * b.dag() * (1.2 + z))
    return H - 0.4 * plus_hc(b * c.dag() * (1 + 0.5 * plus_hc(d))) - 0.2 * plus_hc(c * c)


def lone_site(s):
    (a, _), (b, _), (_, z) = ladders(s, [0.5, 0.5, 1])
    return 0.7 * z - plus_hc(0.5 * a * b.dag() + 0.4 * a)


@pytest.mark.parametrize(
    ("model", "dims", "sector"),
    [
        (phonon_on_a_bond, Dense(bosons=1, levels=8, spins=[2, 2]), None),
        (cavity, Dense(fermions=3, spins=[3]), (particles, 1)),
        (ring_exchange, [2] * 4, None),
        (boson_pairs, [4, 4], None),
        (gauge_link, [2] * 3, None),
        (strong_fields, [2, 2, 3, 2], None),
        (lone_site, [2, 2, 3], None),
    ],
)
def test_loops(model, dims, sector):
    run_alone(model, dims, {"loops": 3}, sector=sector).assert_exact(changed=0.6)


def test_a_term_that_no_loop_can_make_is_left_to_other_moves():
    (a, _), (b, _), (c, _), (d, _), (e, _) = ladders(Lazy(), [0.5] * 5)
    (form,) = forms(plus_hc(a * b.dag() * (1 + plus_hc(c)) + c * d * e))
    reached = [
        [site for site, _ in form.permutations[op].shifts] for op in find_cells(form).reached
    ]
    assert sorted(reached) == [[0, 1], [0, 1, 2]]
