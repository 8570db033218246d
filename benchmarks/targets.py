"""Latency, scaling and memory, each as a ratio to its target. The exit code is 1 if one is over 1.

Name some of the groups to run only those. Run it on an idle machine; the memory needs Linux.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import openfermion as of
import qutip as qt

import pmrqmc_plugin as pmr
import workloads
from cost import sample
from workloads import bonds, exchange, ferromagnet, total

Rows = Iterator[tuple[str, float, float]]
"""What was measured, its value, and the most that it should be."""

FIRST_CALL = """
import time, qutip, pmrqmc_plugin as pmr
start = time.perf_counter()
H = sum(pmr.local(m & m, i, (i + 1) % 8) for i in range(8) for m in qutip.jmat(0.5))
pmr.thermal_expect(H, H, 1, method={!r}, target_tol=0.1)
print(time.perf_counter() - start)
"""
LATTICE = """
import time, warnings, pmrqmc_plugin as pmr, workloads
warnings.simplefilter("ignore")
start = time.perf_counter()
{}
peak = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
print(time.perf_counter() - start, int(peak) / 2**20)
"""
FERROMAGNET = "pmr.thermal_solve(workloads.ferromagnet(1, {}), 0.5, timeout=1)"
RYDBERG = "pmr.thermal_solve(workloads.rydberg({0}), {0}, timeout=0.01)"
HOLSTEIN = (
    "H, n = workloads.holstein({0}); pmr.thermal_solve(H, 8, sector=[(n, {0} // 2)], timeout=3)"
)


def seconds(call: Callable[..., object], *arguments: object, **keywords: object) -> float:
    start = time.perf_counter()
    call(*arguments, **keywords)
    return time.perf_counter() - start


def in_new_process(script: str, **environment: str) -> list[float]:
    command, folder = [sys.executable, "-c", script], Path(__file__).parent
    out = subprocess.check_output(command, cwd=folder, env=os.environ | environment, text=True)
    return [float(word) for word in out.split()]


def compilation() -> Rows:
    for method in ("worldline", "walk"):
        with tempfile.TemporaryDirectory() as cache:
            for which, most in (("first call", 45), ("first call of a later process", 5)):
                (spent,) = in_new_process(FIRST_CALL.format(method), NUMBA_CACHE_DIR=cache)
                yield f"{which}, {method} (s)", spent, most


def default_calls() -> Rows:
    models = [
        exchange(1, 10, 1, True),
        workloads.transverse_ising(3, 3),
        workloads.bose_hubbard(3),
        of.fermi_hubbard(5, 1, 1, 4, 2),
        exchange(0.5, 3, 3, True),
    ]
    for method in ("worldline", "walk"):
        with warnings.catch_warnings(action="ignore"):
            for H in models:  # each compiles its own moves
                pmr.thermal_expect(H, H, 2, method=method, timeout=0.1)
            spent = [seconds(pmr.thermal_expect, H, H, 2, method=method) for H in models]
        yield f"slowest default call on five models of up to ten sites, {method} (s)", max(spent), 5


def conversion() -> Rows:
    def on(size: int, factors: dict[int, qt.Qobj], identity: qt.Qobj) -> qt.Qobj:
        return qt.tensor([factors.get(k, identity) for k in range(size)])

    def plain_qutip() -> qt.Qobj:
        with qt.CoreOptions(default_dtype="pmr"):
            spins, one = qt.jmat(1), qt.qeye(3)
            H = sum(on(100, {i: m, j: m}, one) for i, j in bonds(10, 10, False) for m in spins)
            return 0.1 * sum(on(100, {i: spins[2]}, one) for i in range(100)) - H

    spins, one = [m.to("csr") for m in qt.jmat(0.5)], qt.qeye(2, dtype="csr")
    chain = sum(on(20, {i: m, i + 1: m}, one) for i in range(19) for m in spins)
    yield "converting a sparse Qobj of 20 qubits (s)", seconds(pmr.to_pmr, chain), 30
    yield "building 10×10 spins 1 in the data layer (s)", seconds(plain_qutip), 3
    H = ferromagnet(1, 10)
    yield "the PMR form and cycles of 10×10 spins 1 (s)", seconds(lambda: pmr.to_pmr(H).cycles()), 5


def sign_checks() -> Rows:
    xxz = exchange(1, 10, 10, True) + 0.5 * sum(
        pmr.local(qt.jmat(1, "z") & qt.jmat(1, "z"), i, j) for i, j in bonds(10, 10, True)
    )
    angles = np.random.default_rng(1).uniform(0, 2 * np.pi, 100)
    rotated = xxz.transform([(1j * angle * qt.jmat(1, "z")).expm() for angle in angles])
    for name, H, sign_free in [
        ("the 10×10 antiferromagnet", exchange(1, 10, 10, True), True),
        ("a randomly rotated 10×10 XXZ model", rotated, True),
        ("the periodic 5×5 antiferromagnet", exchange(1, 5, 5, True), False),
        ("the 3×3 Hubbard model", of.fermi_hubbard(3, 3, 1, 4), False),
    ]:
        start = time.perf_counter()
        right = pmr.sign_problem(H).sign_free is sign_free
        yield f"sign_problem on {name} (s)", time.perf_counter() - start if right else math.inf, 5


def scaling() -> Rows:
    small, large = (sample(ferromagnet(1, L), 0.5, 15).cost / L**4 for L in (10, 32))
    yield "time for a given error per site, 32×32 ÷ 10×10 spins 1 at β = 0.5", large / small, 2.5
    (_, base), (_, quarter), (spent, memory) = (
        in_new_process(LATTICE.format(FERROMAGNET.format(size))) for size in (4, 50, 100)
    )
    yield "building 100×100 spins 1 and getting a first energy (s)", spent, 30
    yield "its peak memory (GB)", memory, 1
    growth = (memory - base) / (quarter - base) / 4
    yield "memory per site, 100×100 ÷ 50×50; 4 if quadratic", growth, 2


def basis_search() -> Rows:
    H = ferromagnet(1, 100)
    with warnings.catch_warnings(action="ignore"):
        pmr.thermal_solve(ferromagnet(1, 4), 0.5, timeout=0.01)
        given, auto = (
            min(seconds(pmr.thermal_solve, H, 0.5, timeout=0.01, basis=basis) for _ in range(2))
            for basis in ("given", "auto")
        )
    yield 'set-up of 100×100 spins 1, basis="auto" ÷ "given"', auto / given, 1.2


def modes() -> Rows:
    def chain(size: int) -> float:
        H, number = workloads.holstein(size)
        run = sample(H, 8, 15, sector=[(number, size // 2)])
        return run.cost / run.energy**2

    # The time for a given relative error is the time per site for a given error per site.
    yield "time for a given relative error, 320 ÷ 32 Holstein sites", chain(320) / chain(32), 2.5
    (_, base), (_, half), (_, whole) = (
        in_new_process(LATTICE.format(HOLSTEIN.format(size))) for size in (4, 1600, 3200)
    )
    yield (
        "memory per site, 3,200 ÷ 1,600 Holstein sites; 2 if quadratic",
        (whole - base) / (half - base) / 2,
        1.5,
    )
    few, many = (sample(workloads.spin_boson(count), 8, 10).cost for count in (100, 1000))
    yield "cost of a qubit in a bath, 1,000 ÷ 100 modes", many / few, 1.5


def long_range() -> Rows:
    def cost(size: int, duration: float) -> float:
        """The time for a given relative error at β = size, with warm-up but without set-up."""
        H = workloads.rydberg(size)
        run, set_up = sample(H, size, duration), sample(H, size, 0.01).seconds
        return run.cost * (1 - set_up / run.seconds) / run.energy**2

    ratio = cost(32, 90) / cost(10, 15)
    yield "time for a given relative error, 32×32 ÷ 10×10 Rydberg atoms", ratio, 2.5
    spent, memory = in_new_process(LATTICE.format(RYDBERG.format(32)))
    yield "building all pairs of 32×32 Rydberg atoms and starting to sample (s)", spent, 5
    yield "its peak memory, without OpenFermion's 0.1 (GB)", memory, 0.4


def throughput() -> Rows:
    H, M = ferromagnet(1, 10), total(qt.jmat(1, "z"), 100)
    pmr.thermal_solve(H, 1, target_tol=1)
    wall, cpu = time.perf_counter(), time.process_time()
    result = pmr.thermal_solve(H, 1, {"M": M}, timeout=10, num_cpus=2)
    busy = (time.process_time() - cpu) / (time.perf_counter() - wall)
    yield "idle cores, of two threads", max(2 - busy, 0), 0.3
    for name, value in (("C", result.specific_heat), ("Var(M)", result.variance("M"))):
        label = f"error of {name} = {value:.1f} after 10 s, 10×10 spins 1 at β = 1 (%)"
        yield label, 100 * value.stderr / value, 2


def sectors() -> Rows:
    H, sector = workloads.bose_hubbard(8), [(workloads.boson_number(64), 64)]
    ratio = sample(H, 4, 10, sector=sector).cost / sample(H, 4, 10).cost
    yield "cost of 8×8 Bose-Hubbard, 64 bosons ÷ grand canonical", ratio, 3


def two_point_functions() -> Rows:
    H, b = workloads.bose_hubbard(8), [pmr.Operator(of.BosonOperator(f"{i}")) for i in range(64)]
    pairs = [x.dag() * y for x in b for y in b]
    alone = sample(H, 4, 15).cost
    yield (
        "cost of its energy with all 4,096 b†ᵢbⱼ ÷ alone",
        sample(H, 4, 15, e_ops=pairs).cost / alone,
        2,
    )


def refusals() -> Rows:
    def refuse(op: object, H: object, beta: float) -> float:
        start = time.perf_counter()
        try:
            pmr.thermal_expect(op, H, beta, basis="given")
        except ValueError:
            return time.perf_counter() - start
        return math.inf

    string = math.prod(pmr.local(qt.jmat(1, "x"), i) for i in range(40))
    first, second = of.BosonOperator("0^ 0"), of.BosonOperator("1^ 1")
    calls = [(string, string, 1), (qt.sigmaz(), qt.sigmax(), 1e15)]
    calls += [(first, -1 * first, 1), (second, first, 1)]
    yield "slowest of four refusals past the limits (s)", max(refuse(*call) for call in calls), 15


GROUPS = {
    group.__name__: group
    for group in (
        compilation,
        default_calls,
        conversion,
        sign_checks,
        scaling,
        basis_search,
        modes,
        long_range,
        throughput,
        sectors,
        two_point_functions,
        refusals,
    )
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(GROUPS), help=", ".join(GROUPS))
    names = parser.parse_args().groups
    if unknown := set(names) - set(GROUPS):
        parser.error(f"no group {min(unknown)}; choose from {', '.join(GROUPS)}")
    print("| Measurement | Value | Target | Ratio |\n|---|---|---|---|")
    met = True
    for name in names:
        for label, value, most in GROUPS[name]():
            print(f"| {label} | {value:.2g} | {most:g} | {value / most:.2f} |", flush=True)
            met &= value <= most
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
