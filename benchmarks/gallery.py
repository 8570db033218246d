"""What do models cost that no lattice code has a move for, beside a plain antiferromagnet?

For each, print the CPU seconds on one core for an error of 0.001 in the energy per site, and the
ratio to those of the first row. Some models have a twin, the same model rewritten by hand in the
basis that suits it, and their speed is also given beside the twin's. The exit code is 1 if a run
warns, or if its energy disagrees with that of its twin.
"""

import argparse
import itertools
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import openfermion as of
import qutip as qt

import pmrqmc_plugin as pmr
import workloads
from cost import sample
from workloads import bonds, exchange, total


class Model(NamedTuple):
    H: pmr.Operator
    sites: int
    beta: float
    settings: dict[str, object] | None = None
    twin: pmr.Operator | None = None


def hermitian(op: pmr.Operator) -> pmr.Operator:
    return op + op.dag()


def tilted_field() -> Model:
    x, y, z = qt.jmat(0.5)
    magnet = exchange(0.5, 12, 12, True)
    tilted, upright = (magnet - total(2 * m, 144) for m in ((x + 2 * y + 2 * z) / 3, z))
    return Model(tilted, 144, 6, twin=upright)


def anisotropic(x: float, y: float, z: float) -> Model:
    squares = sum(weight * m * m for weight, m in zip((x, y, z), qt.jmat(1), strict=True))
    return Model(exchange(1, 12, 12, True) + total(squares, 144), 144, 2)


def easy_axis() -> Model:
    return anisotropic(0, -0.6, 0)._replace(twin=anisotropic(0, 0, -0.6).H)


def crossed_ladder(rungs: int = 32) -> Model:
    S = [[[pmr.local(m, (i, leg)) for leg in (0, 1)] for i in range(rungs)] for m in qt.jmat(0.5)]
    along = sum(sum(s[i]) * sum(s[i + 1]) for s in S for i in range(rungs - 1))
    across = sum(up * down for s in S for up, down in s)
    # In the twin, a rung is one site that holds a triplet and a singlet.
    T = [
        [pmr.local(qt.Qobj(np.pad(m.full(), (0, 1))), i) for i in range(rungs)] for m in qt.jmat(1)
    ]
    twin = sum(t[i] * t[i + 1] for t in T for i in range(rungs - 1))
    twin += 1.2 * total(qt.qdiags([0.25, 0.25, 0.25, -0.75], 0), rungs)
    return Model(along + 1.2 * across, 2 * rungs, 2, twin=twin)


def holstein(fermions: int, beta: float) -> Model:
    H, number = workloads.holstein(32)
    return Model(H, 32, beta, {"sector": [(number, fermions)]})


def oscillators(size: int = 64) -> Model:
    q, p = ([pmr.Operator(of.QuadOperator(f"{x}{i}")) for i in range(size)] for x in "qp")
    springs = sum((q[i] - q[j]) ** 2 for i, j in bonds(size, 1, True))
    return Model((sum(x * x for x in p) + sum(x * x for x in q) / 4 + springs) / 2, size, 4)


def three_spin_ring(size: int = 96) -> Model:
    x = [pmr.local(qt.jmat(1, "x"), i) for i in range(size)]
    triples = sum(math.prod(x[i - k] for k in range(3)) for i in range(size))
    return Model(-triples - total(qt.jmat(1, "z") / 2, size), size, 2)


def ring_exchange(size: int = 8) -> Model:
    def up(x: int, y: int) -> pmr.Operator:
        return pmr.local(qt.sigmap(), (x % size, y % size))

    cells = list(itertools.product(range(size), repeat=2))
    hops = sum(up(x, y).dag() * (up(x + 1, y) + up(x, y + 1)) for x, y in cells)
    rings = sum(up(x, y) * up(x + 1, y + 1) * (up(x + 1, y) * up(x, y + 1)).dag() for x, y in cells)
    return Model(-hermitian(0.5 * hops + 1.5 * rings), size**2, 4)


def toric_code(size: int = 8) -> Model:
    X, Z = ([pmr.local(m, k) for k in range(2 * size**2)] for m in (qt.sigmax(), qt.sigmaz()))

    def product(ops: list[pmr.Operator], *edges: tuple[int, int, int]) -> pmr.Operator:
        return math.prod(ops[2 * (x % size * size + y % size) + axis] for x, y, axis in edges)

    H = -0.3 * (sum(X) + sum(Z))
    for x, y in itertools.product(range(size), repeat=2):
        H -= product(X, (x, y, 0), (x, y, 1), (x - 1, y, 0), (x, y - 1, 1))
        H -= product(Z, (x, y, 0), (x, y, 1), (x + 1, y, 1), (x, y + 1, 0))
    return Model(H, 2 * size**2, 8)


def bond_phonons(size: int = 32) -> Model:
    c = [pmr.Operator(of.FermionOperator(f"{i}")) for i in range(size)]
    b = [pmr.Operator(of.BosonOperator(f"{i}")) for i in range(size - 1)]
    hops = [hermitian(c[i].dag() * c[i + 1]) for i in range(size - 1)]
    H = sum(x.dag() * x - (1 + 0.5 * hermitian(x)) * hop for x, hop in zip(b, hops, strict=True))
    return Model(H, size, 16)


def cavity_chain(size: int) -> Model:
    """A Hubbard chain with 1/r repulsion, a cavity and a Kondo spin, after I. Hen's upmr-qmc."""
    c = [pmr.Operator(of.FermionOperator(f"{k}")) for k in range(2 * size)]
    n, a = [x.dag() * x for x in c], pmr.Operator(of.BosonOperator("0"))
    x, z, lower = (pmr.local(qt.jmat(1, axis), "impurity") for axis in "xz-")
    charges = [up + down - 1 for up, down in zip(n[::2], n[1::2], strict=True)]
    hopping = hermitian(sum(one.dag() * other for one, other in zip(c, c[2:], strict=False)))
    electrons = 4 * sum(up * down for up, down in zip(n[::2], n[1::2], strict=True)) - hopping
    electrons += sum(charges[i] * charges[j] / (i - j) for i in range(size) for j in range(i))
    light = a.dag() * a + hermitian(a) * (0.6 / math.sqrt(size) * hopping + 0.3 * x)
    kondo = (z * z + z * (n[0] - n[1]) + hermitian(lower * c[0].dag() * c[1])) / 2
    return Model(electrons + light + kondo, size, 2, {"cutoff": 9, "sector": [(sum(n), size)]})


def dipoles(size: int, beta: float, repulsive: bool) -> Model:
    """Hard-core bosons on an open square. Either their hops or their repulsion falls as 1/r³."""
    places = list(itertools.product(range(size), repeat=2))
    a = [pmr.local(qt.destroy(2), i) for i in range(size * size)]
    n, pairs = [x.dag() * x for x in a], itertools.combinations(range(len(a)), 2)
    tails = [(i, j, math.dist(places[i], places[j]) ** -3) for i, j in pairs]
    if not repulsive:
        return Model(-hermitian(sum(J * a[i].dag() * a[j] for i, j, J in tails)), len(a), beta)
    hops = hermitian(sum(a[i].dag() * a[j] for i, j in bonds(size, size, False)))
    return Model(sum(2 * V * n[i] * n[j] for i, j, V in tails) - 6 * sum(n) - hops, len(a), beta)


def cavity_array(size: int = 8) -> Model:
    """The Jaynes-Cummings-Hubbard model, in its first Mott lobe."""
    a = [pmr.Operator(of.BosonOperator(f"{i}")) for i in range(size * size)]
    H = -0.05 * hermitian(sum(a[i].dag() * a[j] for i, j in bonds(size, size, True)))
    for i, photon in enumerate(a):
        atom = pmr.local(qt.destroy(2), i)
        H += hermitian(photon.dag() * atom) + 0.78 * (photon.dag() * photon + atom.dag() * atom)
    return Model(H, len(a), 40)


MODELS: dict[str, Callable[[], Model]] = {
    "antiferromagnet": lambda: Model(exchange(0.5, 16, 16, True), 256, 8),
    "tilted field": tilted_field,
    "easy axis along y": easy_axis,
    "rhombic anisotropy": lambda: anisotropic(0.3, -0.3, 1),
    "crossed ladder": crossed_ladder,
    "three-spin ring": three_spin_ring,
    "J-Q": lambda: Model(workloads.j_q(16), 256, 16),
    "ring exchange": ring_exchange,
    "toric code": toric_code,
    "bond phonons": bond_phonons,
    "Rydberg array": lambda: Model(workloads.rydberg(16), 256, 16),
    "Holstein chain": lambda: holstein(16, 8),
    "polaron": lambda: holstein(1, 16),
    "qubit in a bath": lambda: Model(workloads.spin_boson(120), 1, 8),
    "oscillator ring": oscillators,
    "cavity chain": lambda: cavity_chain(16),
    "dipolar XY": lambda: dipoles(10, 1, repulsive=False),
    "dipolar repulsion": lambda: dipoles(14, 4, repulsive=True),
    "cavity array": cavity_array,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("--seconds", type=float, default=10, help="for each run")
    options = parser.parse_args()
    if unknown := set(options.names) - set(MODELS):
        parser.error(f"no model {min(unknown)}; choose from {', '.join(MODELS)}")
    print("| Model | Sites | β | Energy | Seconds | ÷ first row | Speed ÷ twin's |")
    print("|---" * 7 + "|")
    times, failed = [], False
    for name in options.names:
        H, sites, beta, settings, twin = MODELS[name]()
        run = sample(H, beta, options.seconds, **settings or {})
        times.append(run.cost / (0.001 * sites) ** 2)
        failed |= run.warned
        beside = ""
        if twin is not None:
            other = sample(twin, beta, options.seconds)
            failed |= other.warned or run.sigmas_from(other) > 4.5
            beside = "not converged" if other.warned else f"{other.cost / run.cost:.2g}"
        print(
            f"| {name} | {sites} | {beta} | {run.energy:.4f} ± {run.stderr:.4f} "
            f"| {'not converged' if run.warned else f'{times[-1]:.2g}'} "
            f"| {times[-1] / (times[0] or math.nan):.2g} | {beside} |",
            flush=True,
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
