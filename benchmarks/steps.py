"""The time of one step of the main kernels, beside the least that its reads and branches take.

python benchmarks/steps.py
"""

import time

import numba
import numpy as np
import qutip as qt

import pmrqmc_plugin as pmr
from pmrqmc_adapters import to_terms
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.worldline import mix
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.form.merge import to_form
from pmrqmc_core.running.sampler import Order
from workloads import bonds, bose_hubbard, exchange

ENTRIES, STEPS = 1 << 14, 1 << 24
"""The probes' tables are about as large as a kernel's, which is just past the first cache."""


@numba.njit
def chase(following):
    at = 0
    for _ in range(STEPS):
        at = following[at]
    return at


@numba.njit
def branch(coins, counts):
    for k in range(len(coins)):
        if coins[k]:
            counts[k & 63] += 1


def nanoseconds(call, steps):
    call()
    start = time.process_time()
    call()
    return 1e9 * (time.process_time() - start) / steps


def probes():
    """Return the time of a read that waits for the last one, and of a branch on a fair coin."""
    rng = np.random.default_rng(0)
    order, following = rng.permutation(ENTRIES), np.zeros(ENTRIES, np.int32)
    following[order] = np.roll(order, 1)
    coins, counts = rng.random(STEPS) < 0.5, np.zeros(64, np.int64)
    return nanoseconds(lambda: chase(following), STEPS), nanoseconds(
        lambda: branch(coins, counts), STEPS
    )


def sweep(H, beta, move, amount, cutoff=None):
    """Return the nanoseconds of a sweep of one move, and the chain's tuning."""
    mix.choose_amounts = lambda moves, _: [amount * (x.name == move) for x in moves]
    sampler = WorldlineSampler(make_plan(FormProblem(to_form(to_terms([H], cutoff)[0][0]))), beta)
    state = sampler.advance(sampler.start(np.random.SeedSequence(1), 0), Order(1, 500, True)).state
    if "variates" in state.tuning:  # With no multiples, none of them is measured.
        state.tuning["variates"]["frozen"] = np.array(True)
    return nanoseconds(lambda: sampler.advance(state, Order(1, 2000)), 2000), state.tuning


def ring_exchange(size):
    a = [pmr.local(qt.destroy(2), i) for i in range(size * size)]
    hops = sum(a[i].dag() * a[j] for i, j in bonds(size, size, True))
    corners = (
        [(x + dx) % size * size + (y + dy) % size for dx, dy in ((0, 0), (1, 0), (1, 1), (0, 1))]
        for x, y in np.ndindex(size, size)
    )
    terms = 0.5 * hops + 1.5 * sum(a[i].dag() * a[j] * a[k].dag() * a[m] for i, j, k, m in corners)
    return -terms - terms.dag()


def cluster_step():
    """A kink, or a graph that is offered at the rate 1/2 on each bond."""
    taken, tuning = sweep(exchange(0.5, 16, 16, True), 8, "cluster", 1)
    return taken / (tuning["pace"]["kinks"] + 8 * 256)


def worm_step():
    """An event of the head. Two amounts tell its time from the rest of a sweep."""
    (few, _), (many, tuning) = (sweep(bose_hubbard(8), 4, "directed", x, 5) for x in (4, 12))
    return (many - few) / 8 / (tuning["pace"]["kinks"] + 64)


def loop_step():
    (few, _), (many, tuning) = (sweep(ring_exchange(12), 4, "loops", x) for x in (5, 15))
    return (many - few) / 10 / tuning["loops"]["vertices"]


KERNELS = {
    "clusters, per kink or offered graph": (cluster_step, 10, 2),
    "directed worm, per event": (worm_step, 14, 4),
    "directed loops, per vertex": (loop_step, 4, 0),
}
"""With each, a rough count of the reads that wait for each other, and of the branches on chance."""

if __name__ == "__main__":
    read, coin = probes()
    print(f"A dependent read takes {read:.1f} ns, and a branch on a coin {coin:.1f} ns.")
    print("| Step | Time (ns) | Reads | Branches | Time ÷ theirs |")
    for name, (step, reads, branches) in KERNELS.items():
        taken, least = step(), reads * read + branches * coin
        print(f"| {name} | {taken:.0f} | {reads} | {branches} | {taken / least:.1f} |")
