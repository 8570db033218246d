"""What order parameters and scans cost.

python benchmarks/scans.py [moments] [scan]
"""

import resource
import sys
import time
import warnings

import numpy as np
import qutip as qt

import pmrqmc_plugin as pmr
from pmrqmc_core.running import threads


def ising(lattice, field):
    X, Z = ([pmr.local(m, i) for i in lattice.sites] for m in (qt.sigmax(), qt.sigmaz()))
    return -sum(Z[i] * Z[j] for i, j in lattice.bonds()) - field * sum(X), sum(Z) / len(Z)


def moments():
    H, m = ising(pmr.lattice("square", 100), 3.044)
    start, fourth = time.perf_counter(), m**4
    print(f"seconds to build M**4 on 100×100: {time.perf_counter() - start:.3f}")

    def sweeps(ops, seconds):
        stats = pmr.thermal_solve(H, 2, ops, timeout=seconds, num_cpus=1, chains=1).stats
        return stats["sweeps"] + stats["warm-up sweeps"]

    sweeps([fourth], 6)  # compile
    print(f"sweeps with M ÷ those with M**4, in 40 s: {sweeps([m], 40) / sweeps([fourth], 40):.2f}")


def small_model(field):
    H, m = ising(pmr.lattice("chain", 8), field)
    return H, {"m2": m**2}


def scan(points=1000):
    """Sampling is the time in the samplers' steps, on one thread."""
    from distributed import Client

    sampling, perform = [0.0], threads.perform

    def timed(*arguments):
        start = time.perf_counter()
        outcome = perform(*arguments)
        sampling[0] += time.perf_counter() - start
        return outcome

    def run(count, **more):
        grid = {"field": np.linspace(0.5, 1.5, points)[:count]}
        return pmr.thermal_scan(small_model, grid, 2, target_tol=0.01, seeds=1, **more)

    first = run(points // 10, num_cpus=1)
    memory, threads.perform, start = _peak(), timed, time.perf_counter()
    run(points, num_cpus=1)
    seconds, threads.perform = time.perf_counter() - start, perform
    print(f"{points} points: {1 - sampling[0] / seconds:.2f} of {seconds:.0f} s outside sampling")
    print(f"peak memory ÷ that after a tenth of them: {_peak() / memory:.2f}")
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        print(
            "the same numbers on two Dask workers:",
            run(points // 10, executor=client).equals(first),
        )


def _peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmr.ConvergenceWarning)
    for part in sys.argv[1:] or ["moments", "scan"]:
        {"moments": moments, "scan": scan}[part]()
