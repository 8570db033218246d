"""The Lanczos back end beside QuSpin, on two threads and at 28 spins, or its errors' calibration.

python benchmarks/lanczos.py [--seeds 200] [--quspin PYTHON]

Each run is a process of its own, and its time includes writing the model and all set-up. The model
is the J1-J2 antiferromagnet at J2 = 1/2 and Sz = 0, with no other symmetry.
"""

import argparse
import itertools
import math
import resource
import subprocess
import sys
import time

import numpy as np


def couplings(width, height=4):
    steps = {(1, 0): 1.0, (0, 1): 1.0, (1, 1): 0.5, (1, -1): 0.5}
    return [
        (J, x * height + y, (x + dx) % width * height + (y + dy) % height)
        for x, y in np.ndindex(width, height)
        for (dx, dy), J in steps.items()
    ]


def model(width, height=4):
    import qutip as qt

    import pmrqmc_plugin as pmr

    S = [[pmr.local(m, i) for m in qt.jmat(0.5)] for i in range(width * height)]
    H = sum(J * S[i][a] * S[j][a] for J, i, j in couplings(width, height) for a in range(3))
    return pmr, H, S


def ours(width, threads):
    pmr, H, S = model(width)
    sector = [(sum(s[2] for s in S), 0)]
    return pmr.thermal_expect(H, H, math.inf, sector=sector, method="lanczos", num_cpus=threads)


def quspin(width, _):
    from quspin.basis import spin_basis_general
    from quspin.operators import hamiltonian

    bonds = [list(bond) for bond in couplings(width)]
    halves = [[J / 2, i, j] for J, i, j in bonds]
    basis = spin_basis_general(4 * width, Nup=2 * width, pauli=False)
    checks = dict.fromkeys(("check_symm", "check_herm", "check_pcon"), False)
    terms = [["zz", bonds], ["+-", halves], ["-+", halves]]
    H = hamiltonian(terms, [], basis=basis, dtype=np.float64, **checks)
    return H.eigsh(k=1, which="SA", tol=1e-8, return_eigenvectors=False)[0]


def measure(python, *arguments):
    """Return the energy, the seconds and the peak memory in GB."""
    command = [python, __file__, "--run", *map(str, arguments)]
    return map(float, subprocess.run(command, capture_output=True, check=True).stdout.split()[-3:])


def compare(python):
    energy, seconds, memory = measure(sys.executable, "ours", 6, 1)
    other, their_seconds, their_memory = measure(python, "quspin", 6, 1)
    print(f"24 spins: E = {energy:.8f}, and QuSpin's is {other:.8f}")
    print(f"QuSpin's time ÷ ours, on one thread: {their_seconds / seconds:.1f} ({seconds:.0f} s)")
    print(f"QuSpin's memory ÷ ours: {their_memory / memory:.1f} ({memory:.2f} GB)")
    _, on_two, _ = measure(sys.executable, "ours", 6, 2)
    print(f"speed on two threads ÷ on one: {seconds / on_two:.2f}", flush=True)
    energy, seconds, memory = measure(sys.executable, "ours", 7, 2)
    print(f"28 spins: E = {energy:.8f} in {memory:.2f} GB, and {seconds:.0f} s on two threads")


def calibration(seeds, betas=(0.3, 2.0, 8.0)):
    """Twelve spins in a transverse field, where each of two parities has 2,048 states."""
    pmr, H, S = model(3)
    H += sum(0.3 * s[2] + 0.2 * s[0] * t[0] for s, t in itertools.pairwise(S))
    ops = [H, S[0][0] * S[5][0]]
    levels, states = np.linalg.eigh(H.to_qobj().full().real)
    weights = np.exp(-np.outer(betas, levels - levels[0]))
    matrices = [(op + 0 * H).to_qobj().data_as("csr_matrix").real for op in ops]
    exact = [weights @ np.sum(states * (m @ states), axis=0) / weights.sum(1) for m in matrices]
    pulls = []
    for seed in range(seeds):
        found = pmr.thermal_expect(ops, H, betas, method="lanczos", seeds=seed, target_tol=1)
        pulls.append([(np.array(x) - y) / x.stderr for x, y in zip(found, exact, strict=True)])
    spreads = np.sqrt(np.mean(np.square(pulls), axis=0)).round(2)
    print(f"at β = {betas}: energy {spreads[0]}, correlation {spreads[1]}")
    print(f"worst {np.abs(pulls).max():.1f}σ")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, help="calibrate the errors over so many seeds")
    parser.add_argument("--quspin", default=sys.executable, help="a Python that has QuSpin")
    parser.add_argument("--run", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.run:
        solve = {"ours": ours, "quspin": quspin}[given.run[0]]
        solve(4, 1)  # import and compile
        start, energy = time.perf_counter(), float(solve(*map(int, given.run[1:])))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(energy, time.perf_counter() - start, peak)
    elif given.seeds:
        calibration(given.seeds)
    else:
        compare(given.quspin)
