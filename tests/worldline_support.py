"""Models that exercise each path of the worldline sampler, and a way to force its mix of moves."""

import numpy as np
import qutip as qt

from models import Dense, grid, heisenberg, plus_hc
from pmrqmc_core.backends.pmr.worldline import mix

X, Y, Z = qt.sigmax(), qt.sigmay(), qt.sigmaz()


def force_mix(monkeypatch, **amounts):
    """Give these amounts to the moves of these names, and none to the others."""
    monkeypatch.setattr(
        mix, "choose_amounts", lambda moves, _: [amounts.get(m.name, 0) for m in moves]
    )


def spins(s, sizes):
    return [[s.s(i, m) for m in qt.jmat(size)] for i, size in enumerate(sizes)]


def ferromagnet(s):
    z = sum(s.s(i, qt.jmat(1, "z")) for i in range(4))
    return heisenberg(s, 1, grid(2, 2), -1) + 0.3 * z, [z, z * z]


def mixed_xyz(s):
    """Uneven couplings, pair creation, mixed spins and both fields."""
    S = spins(s, [0.5, 1, 1.5, 0.5])
    couplings = {(0, 1): (-1, -0.4, 0.3), (1, 2): (-0.5, -0.3, -0.9), (2, 3): (-0.8, 0.3, 1.4)}
    H = sum(J[a] * S[i][a] * S[j][a] for (i, j), J in couplings.items() for a in range(3))
    H += 0.4 * S[1][2] - 0.6 * S[3][2] - 0.5 * S[0][0] - 0.3 * S[2][0]
    return H, [S[1][2] * S[2][2], S[3][2], S[2][0]]


def ising(s):
    z, x = [s.s(i, Z) for i in range(5)], sum(s.s(i, X) for i in range(5))
    H = -sum((1 + 0.1 * i) * z[i] * z[i - 1] for i in range(5)) - 0.9 * x + 0.2 * z[0]
    return H, [sum(z), x]


def long_range(s):
    """All-to-all exchange, single-ion anisotropy, and a diagonal term on three sites."""
    S = spins(s, [1] * 4)
    H = sum(
        (-S[i][0] * S[j][0] - S[i][1] * S[j][1] + 1.5 * S[i][2] * S[j][2]) / (j - i) ** 2
        for j in range(4)
        for i in range(j)
    )
    H += 0.9 * S[0][2] ** 2 + 0.8 * S[1][2] * S[2][2] * S[3][2] + 0.3 * S[2][2]
    return H, [S[0][2] ** 2, S[1][2] * S[2][2] * S[3][2]]


def bosons(s):
    b = [s.b(i) for i in range(2)]
    H = sum(0.6 * x.dag() * x.dag() * x * x + 0.2 * x.dag() * x for x in b)
    H -= plus_hc(b[0].dag() * b[1] + 0.4 * b[0] * b[1] + 0.3 * b[0])
    return H, [b[0].dag() * b[0], b[0].dag() * b[1]]


def two_photon(s):
    b = s.b(0)
    H = b.dag() * b + 0.1 * b.dag() * b.dag() * b * b + 0.4 * s.s(0, Z)
    return H + 0.5 * plus_hc(b * b * s.s(0, qt.sigmap())), [b.dag() * b, s.s(0, Z)]


def biquadratic(s):
    bonds = [heisenberg(s, 1, [bond]) for bond in grid(3)]
    return sum(0.7 * b - 0.6 * b * b for b in bonds), [bonds[0]]


def flux_ring(s):
    """Spinful fermions: strings and complex phases."""
    c = [s.c(i) for i in range(6)]
    n = [x.dag() * x for x in c]
    H = -plus_hc(sum(np.exp(0.4j) * c[i].dag() * c[(i + 2) % 6] for i in range(6)))
    H += 2 * sum(n[i] * n[i + 1] for i in (0, 2, 4)) - 0.5 * sum(n)
    return H, [n[0] * n[1], c[0].dag() * c[2]]


def three_site(s):
    """Terms that only the seam worm and pair insertion can change, beside hops."""
    S = spins(s, [1, 0.5, 1, 0.5])
    H = 0.9 * S[0][0] * S[1][1] * S[2][0] - 1.2 * S[1][0] * S[2][2] * S[3][1] + 0.4 * S[0][2]
    return H - S[2][0] * S[3][0] - S[2][1] * S[3][1] + 0.5 * S[1][2] * S[3][2], [S[0][2]]


def products(s):
    """Families of permutations on two spins and a mode, one of which reads a site of the other."""
    S, b = spins(s, [1, 1.5]), s.b(0)
    H = 1.5 * b.dag() * b + 0.3 * S[0][2] + 0.4 * S[1][2] ** 2
    H -= 0.7 * S[0][0] * S[1][0] * plus_hc(b) + 0.5 * (1.5 + S[0][2]) * S[1][0]
    return H, [b.dag() * b, S[0][2] ** 2, S[1][2] ** 2]


def one_spin(s):
    x, _, z = spins(s, [1.5])[0]
    return 0.4 * z * z - 0.8 * x + 0.5 * z, [z, x]


MODELS = {
    model.__name__: (model, dense)
    for model, dense in [
        (ferromagnet, Dense(spins=[3] * 4)),
        (mixed_xyz, Dense(spins=[2, 3, 4, 2])),
        (ising, Dense(spins=[2] * 5)),
        (long_range, Dense(spins=[3] * 4)),
        (bosons, Dense(bosons=2, levels=14)),
        (two_photon, Dense(bosons=1, levels=24, spins=[2])),
        (biquadratic, Dense(spins=[3] * 3)),
        (flux_ring, Dense(fermions=6)),
        (three_site, Dense(spins=[3, 2, 3, 2])),
        (products, Dense(bosons=1, levels=24, spins=[3, 4])),
        (one_spin, Dense(spins=[4])),
    ]
}
