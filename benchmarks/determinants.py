"""The determinant sampler: its scaling, memory and precision, or the calibration of its errors.

python benchmarks/determinants.py [--seeds 200]
"""

import argparse
import resource
import time
import warnings

import numpy as np
import openfermion as of

import pmrqmc_plugin as pmr
from pmrqmc_core.backends.determinant import rung

ONE_CORE = {"method": "determinant", "num_cpus": 1, "chains": 1, "seeds": 1}


def sweep_seconds(size, beta, seconds, U=4):
    H, start = of.fermi_hubbard(size, size, 1, U, U / 2), time.process_time()
    stats = pmr.thermal_solve(H, beta, timeout=seconds, **ONE_CORE).stats
    return (time.process_time() - start) / (stats["sweeps"] + stats["warm-up sweeps"]), stats


def scaling():
    rung._SHORT_SWEEP = rung._LONGEST_SWEEP = 1  # A sweep is then one pass through time.
    sweep_seconds(4, 1, 1), sweep_seconds(4, 1, 1, U=8)  # compile
    base, colder, larger = (sweep_seconds(*x)[0] for x in [(8, 4, 4), (8, 16, 6), (16, 4, 14)])
    print(f"a sweep of 8×8 at β = 16 ÷ at β = 4; 4 if linear: {colder / base:.1f}")
    print(f"a sweep of 16×16 ÷ 8×8 at β = 4; 64 if cubic: {larger / base:.0f}")
    sweep_seconds(16, 10, 12)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"peak memory, with 16×16 at β = 10 (GB): {peak:.2f}")
    stats = sweep_seconds(6, 40, 10, U=8)[1]
    print(f"6×6 at U = 8, β = 40: {stats['dropped sweeps']} of {stats['sweeps']} sweeps imprecise")


def calibration(seeds, beta=3.0):
    """The 2×2 plaquette. Honest errors give deviations with a root mean square of 1."""
    n = [of.number_operator(8, k) for k in range(8)]
    for U in (8, -8):
        H = of.fermi_hubbard(2, 2, 1, U, U / 2)
        ops = [H, n[0] * n[1], (n[0] - n[1]) * (n[6] - n[7])]
        matrices = [of.get_sparse_operator(op, 8).toarray() for op in ops]
        levels, states = np.linalg.eigh(matrices[0])
        weights = np.exp(-beta * (levels - levels[0]))
        exact = [
            np.diag(states.conj().T @ m @ states).real @ weights / weights.sum() for m in matrices
        ]
        runs = (
            pmr.thermal_expect(ops, H, beta, target_tol=1, **ONE_CORE | {"seeds": k})
            for k in range(seeds)
        )
        pulls = np.array(
            [[(x - y) / x.stderr for x, y in zip(run, exact, strict=True)] for run in runs]
        )
        spread, worst = np.sqrt(np.mean(pulls**2, axis=0)).round(2), np.abs(pulls).max()
        print(
            f"U = {U}: energy, double occupancy and spin correlation {spread}; worst {worst:.1f}σ"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, help="calibrate the errors over so many seeds")
    if count := parser.parse_args().seeds:
        calibration(count)
    else:
        warnings.simplefilter("ignore", pmr.ConvergenceWarning)
        scaling()
