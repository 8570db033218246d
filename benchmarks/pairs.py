"""Operators that move two particles far: the bound worm beside sources, and its error bars.

python benchmarks/pairs.py [--seconds 10] [--seeds 20]
"""

import argparse
import contextlib
import warnings
from unittest import mock

import numpy as np
import openfermion as of
import qutip as qt

import pmrqmc_plugin as pmr
from pmrqmc_core.backends.pmr.worldline.moves.seam import seam_move
from workloads import bonds

RUN = {"method": "worldline", "num_cpus": 1}


def hops(a, pairs):
    forth = sum(a[i].dag() * a[j] for i, j in pairs)
    return -forth - forth.dag()


def hubbard(attraction):
    c = [[pmr.Operator(of.FermionOperator(f"{32 * s + i}")) for i in range(32)] for s in (0, 1)]
    n = [[x.dag() * x - 0.5 for x in own] for own in c]
    H = sum(hops(own, bonds(32, 1, False)) for own in c)
    H += sum(0.2 * (up + down) - attraction * up * down for up, down in zip(*n, strict=True))
    return H, 6, c[0][8] * c[1][8], c[0][12] * c[1][12]


def soft_bosons():
    b = [pmr.Operator(of.BosonOperator(f"{i}")) for i in range(64)]
    H = hops(b, bonds(8, 8, True)) + sum(5 * x.dag() ** 2 * x**2 - 3 * x.dag() * x for x in b)
    return H, 2, b[0] ** 2, b[4] ** 2


def hard_cores():
    a = [pmr.local(qt.destroy(2), i) for i in range(144)]
    return hops(a, bonds(12, 12, True)), 4, a[0] * a[12], a[4] * a[16]


MODELS = {
    "Hubbard chain of 32, U = −4": lambda: hubbard(4),
    "Bose-Hubbard, 8×8": soft_bosons,
    "hard-core bosons, 12×12": hard_cores,
}


def sampled(H, beta, one, two, **settings):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return pmr.thermal_expect(one.dag() * two, H, beta, **RUN | settings), bool(caught)


def beside_sources(seconds):
    print("| ⟨Δ†Δ⟩ four sites apart | Bound worm | Sources |")
    for name, build in MODELS.items():
        model, cells = build(), []
        for way in (contextlib.nullcontext(), mock.patch.object(seam_move, "find_routes")):
            with way as find:
                if find:
                    find.return_value = None
                sampled(*model, timeout=0.3)  # compile
                value, warned = sampled(*model, timeout=seconds, seeds=1)
            cells.append(f"{value.real:.3g} ± {value.stderr:.2g}{', warns' * warned}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def calibration(seeds):
    """Default calls on free fermions, whose pairs Wick's theorem gives."""
    model = hubbard(0)
    exact, _ = sampled(*model, method="wick")
    runs = [sampled(*model, seeds=seed) for seed in range(seeds)]
    sigmas = np.array([(x - exact).real / x.stderr for x, warned in runs if not warned])
    print(f"{len(sigmas)} of {seeds} do not warn. Their deviations, in errors:", end=" ")
    print(f"mean {sigmas.mean():.2f}, rms {np.sqrt(np.mean(sigmas**2)):.2f}", end=", ")
    print(f"largest {np.abs(sigmas).max():.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10, help="for each model and way")
    parser.add_argument("--seeds", type=int, default=20, help="of the calibration")
    options = parser.parse_args()
    beside_sources(options.seconds)
    calibration(options.seeds)
