"""An impurity's G(τ) beside the CT-HYB solver of pyalps, and spectra beside its maximum entropy.

python benchmarks/beside_pyalps.py [impurity] [spectra]
"""

import contextlib
import os
import sys
import tempfile
import time
import warnings

import h5py
import numpy as np
import openfermion as of
from pyalps import cthyb, maxent

import pmrqmc_plugin as pmr
from pmrqmc_core.statistics.spectra import Data, bounds, gaussian

LEVELS = 2 * np.cos(np.pi * np.arange(1, 101) / 101)
COUPLINGS = np.sqrt(2 / 101) * np.sin(np.pi * np.arange(1, 101) / 101)
"""A semicircular bath of width 4, whose squared couplings sum to 1."""
BINS, POOLED, RUNS = 400, 5, 10
"""CT-HYB bins G(τ). So many neighbouring bins are averaged, and its error is from so many runs."""


@contextlib.contextmanager
def quietly():
    """The solvers print from C++, and write their files to the working directory."""
    sys.stdout.flush()
    kept = [os.dup(1), os.dup(2)]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with open("log", "w") as log:
            os.dup2(log.fileno(), 1), os.dup2(log.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(kept[0], 1), os.dup2(kept[1], 2)


def their_green_function(U, beta, seed):
    taus = np.linspace(0, beta, BINS + 1)
    delta = -np.exp(-np.outer(taus, LEVELS) - np.logaddexp(0, -beta * LEVELS)) @ COUPLINGS**2
    model = {"N_ORBITALS": 2, "U": U, "MU": U / 2, "BETA": beta, "DELTA": "delta", "N_TAU": BINS}
    run = {"SWEEPS": 10**9, "MAX_TIME": 1, "THERMALIZATION": 200, "N_MEAS": 50, "SEED": seed}
    with quietly():
        np.savetxt("delta", np.column_stack([np.arange(BINS + 1), delta, delta]), "%d %.15g %.15g")
        cthyb.solve(model | run | {"N_MATSUBARA": 10, "N_HISTOGRAM_ORDERS": 200, "BASENAME": "run"})
        with h5py.File("run.out.h5") as saved:
            both = [-saved[f"G_tau/{spin}/mean/value"][:] for spin in range(2)]
    return np.convolve(np.mean(both, axis=0), np.full(POOLED, 1 / POOLED), "same")


def impurity(U=4.0):
    c = [pmr.Operator(of.FermionOperator(f"{k}")) for k in range(2 * len(LEVELS) + 2)]
    n = [x.dag() * x for x in c]
    H = U * (n[0] - 0.5) * (n[1] - 0.5)
    for k in range(2, len(c)):
        hop = COUPLINGS[k // 2 - 1] * c[k % 2].dag() * c[k]
        H += LEVELS[k // 2 - 1] * n[k] + hop + hop.dag()
    places = BINS * np.arange(1, 10) // 10
    for beta in (10.0, 40.0):
        start = time.process_time()
        runs = np.array([their_green_function(U, beta, seed)[places] for seed in range(RUNS)])
        theirs, variance = runs.mean(axis=0), runs.var(axis=0, ddof=1) / RUNS
        cost, taus = variance.mean() * (time.process_time() - start), beta * places / BINS
        for seconds in (1, 10):  # The first run compiles.
            start = time.process_time()
            ours = pmr.thermal_correlation(
                c[0], c[0].dag(), H, beta, taus, timeout=seconds, num_cpus=1
            )
        ratio = cost / (np.mean(ours.stderr**2) * (time.process_time() - start))
        apart = np.abs(np.asarray(ours) - theirs) / np.sqrt(variance + ours.stderr**2)
        print(f"β = {beta:g}: CT-HYB's cost ÷ ours {ratio:.2g}; at worst {apart.max():.1f}σ apart")


OMEGA, BETA, WIDTH = np.linspace(-8, 8, 801), 10.0, 0.4
SPECTRA = {
    "one band": np.sqrt(np.maximum(4 - OMEGA**2, 0)),
    "a gap": gaussian(OMEGA - 2, 0.5) + gaussian(OMEGA + 2, 0.5),
    "a resonance between bands": gaussian(OMEGA, 0.15) + 2 * gaussian(np.abs(OMEGA) - 2.5, 0.7),
    "two uneven lines": gaussian(OMEGA - 0.8, 0.05) + 0.5 * gaussian(OMEGA - 2.5, 0.05),
}


def their_spectrum(values, noise):
    """Bryan's average over α, with a flat default model. Return lines and their weights."""
    settings = {"BETA": BETA, "NDAT": len(values), "DATASPACE": "time", "KERNEL": "fermionic"}
    settings |= {"OMEGA_MAX": 8, "NFREQ": 240, "FREQUENCY_GRID": "linear", "DEFAULT_MODEL": "flat"}
    settings |= {"N_ALPHA": 20, "ALPHA_MIN": 0.2, "ALPHA_MAX": 100, "NORM": 1, "BASENAME": "run"}
    for k, value in enumerate(values):
        settings |= {f"X_{k}": -float(value), f"SIGMA_{k}": noise}
    with quietly():
        maxent.AnalyticContinuation(settings | {"MAX_TIME": 60, "MAX_IT": 300})
        with h5py.File("run.out.h5") as saved:
            lines, density = saved["spectrum/omega"][:], saved["spectrum/average"][:]
    return lines, density * np.gradient(lines)


def spectra(noise=1e-4, seeds=2):
    """Both get the same noisy G(τ). The error is ∫|estimate − truth| over ∫truth, once smoothed."""
    taus, shown = np.linspace(0, BETA, 41), np.linspace(-2, 5, 15)

    def smoothed(lines, weights):
        return gaussian(shown[:, None] - lines, WIDTH) @ (weights / (1 + np.exp(-BETA * lines)))

    for name, density in SPECTRA.items():
        weights, errors, held = density / density.sum(), [], []
        exact = np.exp(-np.outer(taus, OMEGA) - np.logaddexp(0, -BETA * OMEGA)) @ weights
        truth = smoothed(OMEGA, weights)
        for seed in range(seeds):
            values = exact + noise * np.random.default_rng(seed).normal(size=len(taus))
            ours = bounds(
                Data(taus, values, noise**2 * np.eye(len(taus))), BETA, False, shown, WIDTH
            )
            theirs = smoothed(*their_spectrum(values, noise))
            errors.append([np.abs(x - truth).sum() / truth.sum() for x in (ours.estimate, theirs)])
            held.append((ours.lower - 1e-6 <= truth) & (truth <= ours.upper + 1e-6))
        ours, theirs = np.mean(errors, axis=0)
        print(f"{name}: ours {ours:.3f}, maxent's {theirs:.3f}; {np.mean(held):.0%} within bounds")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmr.ConvergenceWarning)
    for part in sys.argv[1:] or ["impurity", "spectra"]:
        {"impurity": impurity, "spectra": spectra}[part]()
