"""Cost, the squared error of the energy times CPU seconds on one core; lower is better.

The first table sets the worldline sampler beside ALPS, if pyalps is installed, and beside the walk
sampler. The second finds the size at which sampling overtakes QuTiP's dense thermal state.
The exit code is 1 if an energy disagrees with that of ALPS, or if ALPS is cheaper on a workload.
"""

import argparse
import math
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import qutip as qt

import alps
import pmrqmc_plugin as pmr
from pmrqmc_core import deadline
from workloads import WORKLOADS, exchange

# The benchmarks time a set-up by a tiny timeout, so they must wait for it and not be refused.
deadline._LEAST_GRACE = math.inf


class Run(NamedTuple):
    energy: float
    stderr: float
    seconds: float
    warned: bool = False

    @property
    def cost(self) -> float:
        return self.stderr**2 * self.seconds

    def sigmas_from(self, other: "Run") -> float:
        return abs(self.energy - other.energy) / math.hypot(self.stderr, other.stderr)

    def __str__(self) -> str:
        return "not converged" if self.warned else f"{self.cost:.2g}"


def sample(H: pmr.Operator, beta: float, seconds: float, **settings: object) -> Run:
    """The time includes set-up and warm-up, but not compilation."""
    settings = {"num_cpus": 1, "seeds": 1, "progress_bar": False} | settings
    with warnings.catch_warnings(action="ignore"):
        pmr.thermal_solve(H, beta, timeout=0.1, **settings)
        start = time.process_time()
        result = pmr.thermal_solve(H, beta, timeout=seconds, **settings)
    spent = time.process_time() - start
    return Run(float(result.energy), result.energy.stderr, spent, bool(result.stats["warnings"]))


def compare(names: list[str], seconds: float) -> bool:
    print("| Workload | Energy | Worldline | Walk | ALPS | ALPS ÷ worldline | Sigmas apart |")
    print("|---" * 7 + "|")
    ratios, agreed = [], True
    for name in names:
        build, beta, cutoff = WORKLOADS[name]
        H = build()
        ours, walk = (
            sample(H, beta, seconds, method=method, cutoff=cutoff)
            for method in ("worldline", "walk")
        )
        peer = "| | | |"
        if name in alps.JOBS and alps.installed():
            theirs = Run(*alps.energy(name, seconds))
            ratios.append(theirs.cost / ours.cost)
            agreed &= ours.sigmas_from(theirs) < 4.5
            peer = f"| {theirs} ({alps.JOBS[name][0]}) | {ratios[-1]:.3g} "
            peer += f"| {ours.sigmas_from(theirs):.1f} |"
        energy = f"{ours.energy:.4f} ± {ours.stderr:.4f}"
        print(f"| {name} | {energy} | {ours} | {walk} {peer}", flush=True)
    if ratios:
        print(f"\nALPS ÷ worldline, geometric mean: {statistics.geometric_mean(ratios):.3g}")
    return agreed and min(ratios, default=1) >= 1


def overtake() -> None:
    """Time the energy of a spin-1/2 Heisenberg chain at β = 1: exactly, and sampled to 0.1%."""

    def by_exponential(H: qt.Qobj) -> float:
        state = (-H).to("dense").expm()
        return float(qt.expect(H, state / state.tr()).real)

    def by_spectrum(H: qt.Qobj) -> float:
        levels = H.to("dense").eigenenergies()
        return float(np.average(levels, weights=np.exp(-levels)))

    def timed(energy: Callable[[qt.Qobj], float], H: qt.Qobj) -> tuple[float, float]:
        start = time.process_time()
        return energy(H), time.process_time() - start

    def sampled(H: qt.Qobj) -> float:
        return pmr.thermal_expect(H, H, 1, target_tol=(0, 1e-3), num_cpus=1, progress_bar=False)

    print("\n| Spins | Sampled (s) | `expm` ÷ sampled | `eigenenergies` ÷ sampled | Sigmas apart |")
    print("|---" * 5 + "|")
    for size in range(9, 13):
        H = exchange(0.5, size, 1, False).to_qobj()
        (value, ours), (exact, spectrum) = timed(sampled, H), timed(by_spectrum, H)
        state = f"{timed(by_exponential, H)[1] / ours:.2g}" if size < 12 else "not run"
        sigmas = abs(value - exact) / value.stderr
        print(f"| {size} | {ours:.2g} | {state} | {spectrum / ours:.2g} | {sigmas:.1f} |")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS), help=", ".join(WORKLOADS))
    parser.add_argument("--seconds", type=float, default=10, help="for each run")
    options = parser.parse_args()
    if unknown := set(options.names) - set(WORKLOADS):
        parser.error(f"no workload {min(unknown)}; choose from {', '.join(WORKLOADS)}")
    ahead = compare(options.names, options.seconds)
    overtake()
    return int(not ahead)


if __name__ == "__main__":
    sys.exit(main())
