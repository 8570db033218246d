"""Ground states beside published energies, and ground states and gaps of random small models.

python benchmarks/ground_states.py [NAME ...] [--random 200]
"""

import argparse
import collections
import math
import time
import warnings

import numpy as np
import openfermion as of
import qutip as qt

import pmrqmc_plugin as pmr
from pmrqmc_core.statistics.spectra import gaussian

PAULIS = qt.sigmax(), qt.sigmay(), qt.sigmaz()


def ising(lattice, field):
    X, _, Z = ([pmr.local(m, i) for i in lattice.sites] for m in PAULIS)
    return -sum(Z[i] * Z[j] for i, j in lattice.bonds()) - field * sum(X)


def heisenberg(lattice):
    P = [[pmr.local(m, i) for m in PAULIS] for i in lattice.sites]
    return sum(P[i][a] * P[j][a] for i, j in lattice.bonds() for a in range(3))


def t_v(size, V):
    """Particle-hole symmetry keeps the ring half filled."""
    H = of.fermi_hubbard(size, 1, 1, V, spinless=True, particle_hole_symmetry=True)
    return H + V * size / 4


def hubbard(size, U):
    return of.fermi_hubbard(size, size, 1, U, U / 2) + U * size**2 / 2


PUBLISHED = {
    "Heisenberg ring of 20": (lambda: heisenberg(pmr.lattice("chain", 20)), -35.617546),
    "Heisenberg chain of 200": (lambda: heisenberg(pmr.lattice("chain", 200, False)), -353.766222),
    "Heisenberg 6×6": (lambda: heisenberg(pmr.lattice("square", 6)), -97.757590),
    "Heisenberg 10×10, open": (lambda: heisenberg(pmr.lattice("square", 10, False)), -251.46248),
    "Ising ring of 32, h = 0.5": (lambda: ising(pmr.lattice("chain", 32), 0.5), -34.033421),
    "Ising ring of 32, h = 1": (lambda: ising(pmr.lattice("chain", 32), 1), -40.760032),
    "Ising 6×6, h = 3": (lambda: ising(pmr.lattice("square", 6), 3), -115.232707),
    "t-V ring of 32, V = 1": (lambda: t_v(32, 1), -15.946848),
    "t-V ring of 32, V = 4": (lambda: t_v(32, 4), -7.502162),
    "Hubbard 8×8, U = 4": (lambda: hubbard(8, 4), -55.063),
    "Hubbard 8×8, U = −4": (lambda: hubbard(8, -4), -183.064),
}
"""From VarBench (Wu et al., Science 386, 296), which writes spins as Pauli matrices."""


def timed(H, beta, **settings):
    with warnings.catch_warnings(record=True, action="always") as caught:
        start = time.process_time()
        result = pmr.thermal_solve(H, beta, num_cpus=1, seeds=1, **settings)
    return result, time.process_time() - start, bool(caught)


def published(names, seconds):
    """The last column is the cost over that of one run at the best β, for the same error.

    That is the cheapest of the β reached, a quarter and a sixteenth whose energy is still right.
    """
    print("| Model | Energy | Published | Seconds | β | Warned | Cost ÷ one run's |")
    for name in (x for x in PUBLISHED if any(part in x for part in names)):
        H, energy = PUBLISHED[name][0](), PUBLISHED[name][1]
        tolerance = (0, 1e-4 if name.startswith(("Heisenberg", "Ising")) else 1.5e-3)
        timed(H, math.inf, timeout=1)  # compile
        result, used, warned = timed(H, math.inf, target_tol=tolerance, timeout=seconds)
        beta, error = result.stats.get("beta reached", math.inf), result.energy.stderr
        runs = [timed(H, beta / k, timeout=used / 4) for k in (1, 4, 16)]
        right = [
            taken * one.energy.stderr**2
            for one, taken, doubted in runs
            if abs(one.energy - energy) < 2 * one.energy.stderr and not doubted
        ]
        ratio = f"{used * error**2 / min(right):.1f}" if right else "none is right"
        print(f"| {name} | {result.energy!r} | {energy} | {used:.0f} | {beta:.3g} ", end="")
        print(f"| {'yes' if warned else 'no'} | {ratio} |", flush=True)


def random_model(rng):
    """Return H and an operator, with no sign problem: an Ising model in fields, or an XXZ chain."""
    count = int(rng.integers(3, 7))
    X, Y, Z = ([qt.expand_operator(m, [2] * count, i) for i in range(count)] for m in PAULIS)
    bonds, size = [(i, i + 1) for i in range(count - 1)], rng.uniform(0.5, 1.5, (2, count))
    H = sum(rng.uniform(-0.5, 0.5) * z for z in Z)
    H += sum(rng.uniform(-1, 1) * Z[i] * Z[j] for i, j in bonds)
    if rng.random() < 0.5:
        H -= sum(h * x for h, x in zip(size[0], X, strict=True))
    else:
        H -= sum(size[0, i] * (X[i] * X[j] + Y[i] * Y[j]) for i, j in bonds) + 0.3 * sum(X)
    return H, sum(rng.choice([-1, 1]) * w * z for w, z in zip(size[1], Z, strict=True))


def verdict(call, is_right):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = call()
    return "warned" if caught else "right" if is_right(found) else "wrong"


def judge(seed, names):
    H, op = random_model(np.random.default_rng(seed))
    (levels, states), omega = np.linalg.eigh(H.full()), np.linspace(0, 6, 4)
    column, lines = states.conj().T @ op.full() @ states[:, 0], levels - levels[0]
    spectrum = gaussian(omega[:, None] - lines, 0.5) @ np.abs(column) ** 2
    run = {"method": "worldline", "num_cpus": 1, "seeds": seed}
    checks = {
        "ground": (
            lambda: pmr.thermal_expect(op, H, math.inf, **run),
            lambda x: abs(x - column[0]) < 4.5 * x.stderr,
        ),
        "gap": (
            lambda: pmr.excitation_gap(op, H, **run),
            lambda x: abs(x - lines[1]) < 4.5 * x.stderr,
        ),
        "spectrum": (
            lambda: pmr.thermal_spectrum(op, H, math.inf, omega, 0.5, **run),
            lambda x: np.all((x.lower - 1e-3 <= spectrum) & (spectrum <= x.upper + 1e-3)),
        ),
    }
    return [(name, verdict(*checks[name])) for name in checks if any(x in name for x in names)]


def random_models(names, first, count):
    verdicts = collections.Counter()
    for seed in range(first, first + count):
        found = judge(seed, names)
        verdicts.update(found)
        if doubtful := [x for x in found if x[1] != "right"]:
            print(seed, doubtful, flush=True)
    print(dict(verdicts))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", default=[""], help="parts of the names of models or quantities"
    )
    parser.add_argument("--seconds", type=float, default=200, help="for each published energy")
    parser.add_argument("--random", type=int, help="check so many random models instead")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first of those")
    options = parser.parse_args()
    if options.random:
        random_models(options.names, options.first, options.random)
    else:
        published(options.names, options.seconds)
