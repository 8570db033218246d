"""Do the error bars hold? Compare many seeded runs with exact diagonalisation.

For each model and sampler, print the rms and the mean of (value − exact)/stderr over the seeds,
and the share of runs that warned. The exit code is 1 unless each rms lies in 0.8 … 1.15 and fewer
than 2% of the runs warned. Every run stops at a tolerance, where the risk of bias is greatest.
"""

import argparse
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import openfermion as of
import qutip as qt

import pmrqmc_plugin as pmr

X, Z = qt.sigmax(), qt.sigmaz()
METHODS = ("worldline", "walk")


class Case(NamedTuple):
    H: qt.Qobj
    op: qt.Qobj
    beta: float
    basis: str = "given"


def on_sites(matrix, count):
    return [qt.expand_operator(matrix, matrix.dims[0] * count, i) for i in range(count)]


def ring(spin, count):
    spins = [on_sites(matrix, count) for matrix in qt.jmat(spin)]
    return sum(s[i] * s[i - 1] for s in spins for i in range(count))


def spin_one_energy():
    H = ring(1, 4)
    return Case(H, H, 1.0)


def far_correlator():
    up = on_sites(qt.sigmap(), 6)
    return Case(ring(0.5, 6), up[0] * up[3].dag() + up[3] * up[0].dag(), 2.0)


def frustrated_triangle():
    H = ring(0.5, 3)
    return Case(H, H, 4.0)


def slow_potts_magnet():
    """Three ordered states, between which the chains pass only now and then."""
    colours = [on_sites(qt.fock_dm(3, k), 5) for k in range(3)]
    bonds = sum(p[i] * p[j] for p in colours for i in range(5) for j in range(i))
    field = sum(on_sites(qt.Qobj(np.ones((3, 3)) - np.eye(3)), 5))
    return Case(-bonds - 0.15 * field - 0.05 * sum(colours[0]), sum(colours[0]) / 5, 1.25)


def fermions_in_a_flux():
    c = [qt.fdestroy(4, i) for i in range(4)]
    hop = np.exp(0.3j) * sum(c[i].dag() * c[i - 1] for i in range(4))
    H = c[0].dag() * c[0] * c[1].dag() * c[1] - hop - hop.dag()
    return Case(H, c[0].dag() * c[1], 1.0)


def spin_and_boson():
    a, x, z = qt.destroy(10) & qt.qeye(2), qt.qeye(10) & X, qt.qeye(10) & Z
    return Case(a.dag() * a + 0.5 * z + 0.6 * (a + a.dag()) * x, a.dag() * a, 2.0)


def bound_polaron():
    """A filled level that lies lowest only once its mode has moved, beside an empty one."""
    n, b = qt.num(2) & qt.qeye(24), qt.qeye(2) & qt.destroy(24)
    return Case(1.9 * n + b.dag() * b + 1.5 * n * (b + b.dag()), n, 3.0)


def three_spin_glass():
    """Eight spins in a weak field, whose low states are several flips apart."""
    z, rng = on_sites(Z, 8), np.random.default_rng(2)
    triples = [rng.choice(8, 3, replace=False) for _ in range(12)]
    H = sum(rng.choice([-1, 1]) * rng.uniform(1, 1.2) * z[i] * z[j] * z[k] for i, j, k in triples)
    return Case(H - 0.3 * sum(on_sites(X, 8)), sum(z) / 8, 3.0)


def turned_basis():
    """An antiferromagnet along x, whose sign problem goes once x is made diagonal."""
    x, z = on_sites(X, 5), on_sites(Z, 5)
    H = sum(0.8 * x[i] * x[i - 1] + 0.3 * x[i] + 0.6 * z[i] for i in range(5))
    return Case(H, z[0] * z[2], 2.0, "auto")


def integrated_mode():
    """The mode's occupation is read from the spin's worldline."""
    b, x, z = pmr.Operator(of.BosonOperator("0")), pmr.local(X, 0), pmr.local(Z, 0)
    H, n = b.dag() * b + 0.7 * z * (b + b.dag()) + x + 0.2 * z, b.dag() * b
    return Case(H, n + 0 * z, 2.0, "auto")


def measured_by_sources():
    """No term of H moves these three spins together."""
    x, z = on_sites(X, 5), on_sites(Z, 5)
    H = -sum(z[i] * z[i - 1] + 0.8 * x[i] for i in range(5))
    return Case(H, x[0] * x[1] * x[3], 2.0)


MODELS = {
    build.__name__: build
    for build in (
        spin_one_energy,
        far_correlator,
        frustrated_triangle,
        slow_potts_magnet,
        fermions_in_a_flux,
        spin_and_boson,
        bound_polaron,
        three_spin_glass,
        turned_basis,
        integrated_mode,
        measured_by_sources,
    )
}


@cache
def prepared(name):
    case = MODELS[name]()
    H, op = (x if isinstance(x, qt.Qobj) else x.to_qobj(cutoff=30) for x in case[:2])
    exact = qt.expect(op, (-case.beta * H).to("dense").expm().unit())
    return case._replace(H=pmr.Operator(case.H), op=pmr.Operator(case.op)), exact


def solve(name, method, seed, tolerance):
    (H, op, beta, basis), _ = prepared(name)
    settings = {"method": method, "seeds": seed, "chains": 4, "num_cpus": 1, "progress_bar": False}
    with warnings.catch_warnings(action="ignore"):
        return pmr.thermal_solve(H, beta, op, target_tol=tolerance, basis=basis, **settings)


@cache
def borderline_tolerance(name, method):
    """The error of a shortest run, so that some runs stop at their first chance and others not."""
    return solve(name, method, 10**9, 1e9).expect[0].stderr


def one_run(name, method, seed):
    """Return the deviation in error bars, whether the run warned, and its autocorrelation time."""
    result, exact = solve(name, method, seed, borderline_tolerance(name, method)), prepared(name)[1]
    value, stats = result.expect[0], result.stats
    return (value - exact) / value.stderr, bool(stats["warnings"]), stats["autocorrelation time"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--seeds", type=int, default=200, help="runs per row")
    parser.add_argument("--processes", type=int, help="default: one per CPU")
    args = parser.parse_args()
    print("| Model | Sampler | rms | Mean | Largest | Warned | τ (sweeps) | Seconds |")
    print("|---" * 8 + "|")
    calibrated, shares = True, []
    with ProcessPoolExecutor(args.processes) as pool:
        for name in args.models:
            for method in args.methods:
                start = time.perf_counter()
                runs = pool.map(partial(one_run, name, method), range(args.seeds))
                pulls, warned, tau = map(np.array, zip(*runs, strict=True))
                rms = np.sqrt(np.mean(np.abs(pulls) ** 2))
                calibrated &= 0.8 <= rms <= 1.15
                shares.append(warned.mean())
                print(
                    f"| {name} | {method} | {rms:.2f} | {pulls.mean().real:+.2f} "
                    f"| {np.abs(pulls).max():.1f} | {warned.mean():.1%} | {np.median(tau):.3g} "
                    f"| {time.perf_counter() - start:.0f} |",
                    flush=True,
                )
    sys.exit(0 if calibrated and np.mean(shares) < 0.02 else 1)


if __name__ == "__main__":
    main()
