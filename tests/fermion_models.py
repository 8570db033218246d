"""Small fermion models, each written once for the package and for dense matrices."""

from typing import Any, NamedTuple

from differential.oracle import Thermal
from models import Dense, Lazy, plus_hc

TRIANGLE, SQUARE = [(0, 1), (1, 2), (2, 0)], [(0, 1), (1, 2), (2, 3), (3, 0)]


class Written(NamedTuple):
    H: Any
    c: list
    n: list
    sector: tuple = ()


def modes(sites, count):
    c = [sites.c(i) for i in range(count)]
    return c, [x.dag() * x for x in c]


def hubbard(sites, bonds, U, mu=0.0, flux=1.0):
    """A ``flux`` is a phase on each hop, which is opposite for the two spins."""
    c, n = modes(sites, 2 * (max(map(max, bonds)) + 1))
    hops = (
        t * c[2 * i + s].dag() * c[2 * j + s]
        for i, j in bonds
        for s, t in enumerate((flux, 1 / flux))
    )
    H = sum(U * (up - 0.5) * (down - 0.5) for up, down in zip(n[::2], n[1::2], strict=True))
    return Written(H - plus_hc(sum(hops)) - mu * sum(n), c, n)


def t_v(sites, V=2.0):
    c, n = modes(sites, 4)
    H = sum(V * (n[i] - 0.5) * (n[j] - 0.5) - plus_hc(c[i].dag() * c[j]) for i, j in SQUARE)
    return Written(H, c, n)


def paired(sites, V=1.0):
    """Complex hops and pairing, with interactions of both signs."""
    c, n = modes(sites, 4)
    H = plus_hc(sum((0.6 + 0.3j) * c[i].dag() * c[j] + 0.4j * c[i] * c[j] for i, j in SQUARE))
    return Written(H + 0.3 * n[0] + V * (n[0] * n[2] - 1.5 * n[1] * n[2]), c, n)


def spin_orbit(sites):
    H, c, n, _ = hubbard(sites, TRIANGLE, -2.0, 0.3)
    flips = (c[2 * i].dag() * c[2 * j + 1] - c[2 * i + 1].dag() * c[2 * j] for i, j in TRIANGLE)
    return Written(H + 0.5 * plus_hc(sum(flips)), c, n)


def in_sector(sites, U=-2.0):
    H, c, n, _ = hubbard(sites, TRIANGLE, U, 0.4)
    return Written(H, c, n, ((sum(n[::2]), 2), (sum(n[1::2]), 1)))


def both(model, count, **dense):
    """Return the package's operators, the matrices, and their `Thermal`."""
    matrices = model(Dense(count, **dense))
    return model(Lazy()), matrices, Thermal(matrices.H, matrices.sector)
