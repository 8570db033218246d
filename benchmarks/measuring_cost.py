"""What do a whole map of S(k) and the stiffness cost, beside the energy alone?

On the 32×32 spin-1/2 antiferromagnet, print the CPU time of a sweep of one warm chain that measures
each of them. The three take turns, and the least time of each counts. The exit code is 1 unless
both take under twice the time of the energy alone at every β.
"""

import argparse
import sys
import time

import numpy as np
import qutip as qt

import pmrqmc_plugin as pmr
from pmrqmc_core.backends.registry import choose
from pmrqmc_core.problem.measurements import Averages, Correlations, Twist, Waves
from pmrqmc_core.problem.problem import Question
from pmrqmc_core.running.sampler import Order
from pmrqmc_core.running.session import Session
from pmrqmc_plugin._solvers.call import calling

MOST, SWEEPS_PER_BIN, TURNS = 2.0, 16, 7


def requests(size):
    """Return H, and by name the operands and the quantity that each solver would ask for."""
    cells = [(x, y) for x in range(size) for y in range(size)]
    S = {cell: [pmr.local(m, cell) for m in qt.jmat(0.5)] for cell in cells}
    bonds = [((x, y), ((x + u) % size, (y + 1 - u) % size)) for x, y in cells for u in (0, 1)]
    H = sum(S[i][a] * S[j][a] for i, j in bonds for a in range(3))
    z, grid = [S[cell][2] for cell in cells], np.array(cells, float)
    everywhere = Correlations((0.0,), len(z), len(z), Waves(grid, 2 * np.pi * grid / size))
    return H, {
        "energy": ([H], Averages()),
        "all S(k)": (z + z, everywhere),
        "stiffness": ([sum(x * S[x, y][2] for x, y in cells)], Twist(size)),
    }


def seconds_per_sweep(H, wanted, beta):
    chains = {}
    for name, (operators, measurement) in wanted.items():
        with calling(H, beta, {}) as call:
            operands = call.convert(operators)
        question = Question(call.problem, measurement, operands, [beta])
        (sampler,) = (
            choose(question, Session.open(call.settings, call.clock, dict)).prepare().samplers
        )
        start = sampler.start(np.random.SeedSequence(1), 0)
        chains[name] = sampler, sampler.advance(start, Order(1, 100, tune=True)).state
    bins, best = max(int(32 / beta), 1), dict.fromkeys(wanted, np.inf)
    for _ in range(TURNS):
        for name, (sampler, state) in chains.items():
            before = time.process_time()
            step = sampler.advance(state, Order(bins, SWEEPS_PER_BIN, tune=False))
            best[name] = min(best[name], (time.process_time() - before) / bins / SWEEPS_PER_BIN)
            chains[name] = sampler, step.state
    return best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=32)
    parser.add_argument("--beta", type=float, nargs="+", default=[0.5, 2.0, 8.0, 32.0])
    arguments = parser.parse_args()
    (H, wanted), worst = requests(arguments.size), 0.0
    for beta in arguments.beta:
        times = seconds_per_sweep(H, wanted, beta)
        energy = times.pop("energy")
        ratios = ", ".join(f"{name} {each / energy:.2f} times" for name, each in times.items())
        print(f"beta = {beta:g}: energy {1e6 * energy:,.0f} µs per sweep, {ratios}", flush=True)
        worst = max(worst, *(each / energy for each in times.values()))
    sys.exit(worst >= MOST)


if __name__ == "__main__":
    main()
