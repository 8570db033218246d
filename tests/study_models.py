"""Models for the tests of ground states, gaps and spectra."""

import qutip as qt

from differential.oracle import Thermal
from models import Dense, Lazy, grid, heisenberg, plus_hc

X, Z = qt.sigmax(), qt.sigmaz()
SAMPLED = {"method": "worldline", "seeds": 1, "chains": 4}


def ring(sites, size=6):
    H = heisenberg(sites, 0.5, grid(size, 1, True))
    return H, sum((-1) ** i * sites.s(i, Z / 2) for i in range(size))


def both():
    (H, op), (h, dense) = ring(Lazy()), ring(Dense(spins=[2] * 6))
    return H, op, Thermal(h), dense


def hubbard(sites, bonds, U):
    """Return H at half filling, the annihilators, and the number of each spin."""
    c = [sites.c(k) for k in range(2 * max(map(max, bonds)) + 2)]
    n = [x.dag() * x for x in c]
    H = -plus_hc(sum(c[2 * i + s].dag() * c[2 * j + s] for i, j in bonds for s in (0, 1)))
    H += U * sum((up - 0.5) * (down - 0.5) for up, down in zip(n[::2], n[1::2], strict=True))
    return H, c, (sum(n[::2]), sum(n[1::2]))
