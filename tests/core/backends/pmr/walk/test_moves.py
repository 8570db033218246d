"""Each move leaves the exact distribution unchanged.

All short walks of a small model are listed, with weights from its dense matrix. Walks drawn from
that distribution then take one move each, and as many must enter each walk as leave it.
"""

import functools
import itertools

import numpy as np
import pytest
import qutip as qt
import scipy.linalg

from models import Dense, Lazy, plus_hc
from pmrqmc_core.backends.pmr.walk.decide import load
from pmrqmc_core.backends.pmr.walk.draws import draw_source
from pmrqmc_core.backends.pmr.walk.routes import Routes
from pmrqmc_core.backends.pmr.walk.steps import finish_move, propose_move
from pmrqmc_core.backends.pmr.walk.tuning import MOVES, PROJECTION
from pmrqmc_core.backends.pmr.walk.walker import copy_end, op_at
from pmrqmc_core.backends.pmr.walk.worm import locate, projection, shift_gap
from pmrqmc_core.compiled.jit import kernel
from pmrqmc_core.compiled.rng import load_generator
from pmrqmc_core.tempering.run import Run
from walk_support import make_sampler

BETA, DRAWS = 1.3, 400_000


def qutrit_and_qubit(sites):
    """Complex, with zero amplitudes, an op that is its own inverse, and cycles of two lengths."""
    z, x = sites.s(0, qt.jmat(1, "z")), sites.s(1, qt.sigmax())
    turn = sites.s(0, qt.Qobj(np.roll(np.diag([1, 0.8j, 0.6]), 1, axis=0)))
    exchange = sites.s(0, qt.jmat(1, "+")) * sites.s(1, qt.sigmam())
    H = 0.5 * z * z + 0.4 * z * sites.s(1, qt.sigmaz()) + 0.5 * x + plus_hc(turn + 0.6j * exchange)
    return H, [turn * x + x], []


def spin_ring(sites):
    """Flipping all sites is a symmetry, and the observable needs a route of two stages."""
    x, z = ([sites.s(i, m) for i in range(3)] for m in (qt.sigmax(), qt.sigmaz()))
    H = 0.3 * z[0] * z[1] - 0.5 * z[1] * z[2] - x[0] * x[1] + 0.7 * x[1] * x[2] - 0.8 * x[0]
    return H, [x[2] * x[0], x[2]], []


def fixed_magnetisation(sites):
    """H conserves the last spin as well."""
    z = [sites.s(i, qt.jmat(s, "z")) for i, s in enumerate((1, 0.5, 0.5))]
    hop = sites.s(0, qt.jmat(1, "+")) * sites.s(1, qt.sigmam())
    return plus_hc(hop) + 0.8 * z[0] * z[2] + 0.3 * z[1], [], [(sum(z), 0)]


MODELS = {
    "complex": (qutrit_and_qubit, (3, 2), 4),
    "ring": (spin_ring, (2, 2, 2), 5),
    "sector": (fixed_magnetisation, (3, 2, 2), 6),
}


PENALTY = np.array([0.0, -0.4, -1.0, -0.7, -1.6, -2.1, -1.2, -2.5])
STAGE_WEIGHT = -0.3


@kernel
def source_code(chain, op, strides):
    """Number the shifts of the source as basis states are numbered."""
    code = 0
    for leg in range(chain.leg_start[op], chain.leg_stop[op]):
        site = chain.leg_site[leg]
        code += chain.leg_shift[leg] % chain.tables.dims[site] * strides[site]
    return code


@kernel
def count_sources(chain, strides, counts, draws):
    for _ in range(draws):
        draw_source(chain)
        counts[source_code(chain, chain.tables.permutations, strides)] += 1


@kernel
def put(chain, row, strides):
    """A row is z₀, whether the walk is projected, q, and the ops; M + code is a source."""
    sites, source = len(strides), chain.tables.permutations
    for site in range(sites):
        chain.proposal.start[site] = row[0] // strides[site] % chain.tables.dims[site]
    for k in range(row[2]):
        chain.proposal.ops[k] = min(row[3 + k], source)
        for own in range(2 if row[3 + k] > source else 0):
            leg = chain.leg_start[source + own]
            for site in range(sites):
                shift = (row[3 + k] - source) // strides[site] % chain.tables.dims[site]
                chain.leg_site[leg], chain.leg_shift[leg] = site, -shift if own else shift
                leg += shift != 0
            chain.leg_stop[source + own] = leg
    load(chain, row[2])
    for k in range(row[2]):
        shift_gap(chain, op_at(chain, k), 1)
    locate(chain)
    chain.walk.projected = row[1] > 0


@kernel
def take(chain, strides, longest, base):
    """Empty the gap, and return the walk's row as the digits of one number, or −1 if too long."""
    source, q = chain.tables.permutations, chain.walk.q
    copy_end(chain, chain.proposal.start, False)
    number = chain.walk.projected * base + q * base**2
    for site in range(len(strides)):
        number += chain.proposal.start[site] * strides[site]
    for k in range(q):
        op = op_at(chain, k)
        shift_gap(chain, op, -1)
        number += base ** (3 + k) * (
            op if op < source else source + source_code(chain, op, strides)
        )
    if chain.gap.distance or chain.gap.key:
        raise AssertionError("the gap is not the sum of the ops")
    return number if q <= longest else -1


@kernel
def move_each(chain, move, rows, flaws, strides, base):
    numbers = np.zeros(len(rows), np.int64)
    for n in range(len(rows)):
        put(chain, rows[n], strides)
        if move == PROJECTION:
            if n % 100 < 100 * flaws[n]:
                projection(chain)
        else:
            proposed = propose_move(chain, move)
            chain.proposal.bias *= flaws[n]
            finish_move(chain, move, proposed)
        numbers[n] = take(chain, strides, rows.shape[1] - 3, base)
    return numbers


class Walks:
    """Every short walk of a model, open or closed, with at most one source."""

    base = 32

    def __init__(self, name, weights):
        model, self.dims, self.longest = MODELS[name]
        H, ops, sector = model(Lazy())
        self.sampler = make_sampler(H, BETA, ops, sector, weights=weights)
        H, _, sector = model(Dense(spins=self.dims))
        self.matrix = H.full()
        self.inside = np.all([np.ones(H.shape[0]), *(q.diag() == v for q, v in sector)], axis=0)
        self.states = np.array(list(itertools.product(*map(range, self.dims))))
        self.strides = np.cumprod([1, *self.dims[:0:-1]])[::-1].copy()
        self.sums = (self.states[:, None] + self.states) % self.dims @ self.strides
        self.negated = -self.states % self.dims @ self.strides
        plan = self.sampler.plan
        self.shifts = [self.code(p.shifts) for p in plan.hamiltonian.permutations]
        counted = zip(plan.probes, self.sampler.counted, strict=True)
        wanted = [probe.part.shifts for probe, count in counted if not count]
        routes = Routes(plan.hamiltonian, range(len(self.shifts)), wanted)
        self.stages = {self.code(gap) for gap in routes.stage if gap}
        self.source_counts = np.zeros(len(self.states), np.int64)
        count_sources(self.chain(), self.strides, self.source_counts, 2_000_000)
        found = [
            item for z in np.flatnonzero(self.inside) for item in self.extend([z], [], 1 + 0j, 0)
        ]
        self.rows = np.array([row + [0] * (3 + self.longest - len(row)) for row, _ in found])
        self.weights = np.array([weight for _, weight in found])
        self.numbers = self.rows @ self.base ** np.arange(3 + self.longest)

    def code(self, shifts):
        return sum(shift * self.strides[site] for site, shift in shifts)

    def chain(self):
        state = self.sampler.start(np.random.SeedSequence(5), 0)
        run = Run(
            rng=load_generator(state.generator),
            beta=BETA,
            sweeps=0,
            columns=0,
            bins=np.zeros(0),
            tuning=False,
            stop=np.zeros(1),
            visits=state.visits.copy(),
        )
        chain = self.sampler.chain(state, self.sampler.tables(0), run)
        chain.tuning.penalty[:] = PENALTY[: len(chain.tuning.penalty)]
        chain.tuning.stage_weight[:] = STAGE_WEIGHT
        chain.tuning.scales = 3
        return chain

    def extend(self, path, ops, product, sources):
        energies = tuple(sorted(self.matrix[z, z].real for z in path))
        weight = product * divided_difference(energies)
        gap = self.sums[path[0], self.negated[path[-1]]]
        log_g = PENALTY[2 * np.count_nonzero(self.states[gap]) + sources]
        log_g = STAGE_WEIGHT if gap in self.stages and not sources else log_g
        yield [path[0], 0, len(ops), *ops], abs(weight) * np.exp(log_g)
        if self.sampler.real_weights and gap == sources == 0:
            yield [path[0], 1, len(ops), *ops], abs(weight.real)
        if len(ops) == self.longest:
            return
        for op, shift in enumerate(self.shifts):
            z = self.sums[path[-1], shift]
            if element := self.matrix[z, path[-1]]:
                yield from self.extend([*path, z], [*ops, op], -BETA * element * product, sources)
        for shift in range(1, 0 if sources else len(self.states)):
            z, share = self.sums[path[-1], shift], self.source_counts[shift] / 2e6
            if self.inside[z]:
                yield from self.extend(
                    [*path, z], [*ops, len(self.shifts) + shift], share * product, 1
                )

    def imbalance(self, move, flaw):
        """Return by how many sigma the flows in and out differ, walk by walk or by kind."""
        rng = np.random.default_rng(0)
        before = rng.choice(len(self.rows), DRAWS, p=self.weights / self.weights.sum())
        # A flaw multiplies the acceptance ratio of the walks in one half of the list.
        flawed = (self.rows[:, 0] + self.rows[:, 1] + self.rows[:, 2] + self.rows[:, 3] // 2) % 2
        flaws = np.where(flawed, flaw, 1.0)[before]
        numbers = move_each(
            self.chain(), MOVES.index(move), self.rows[before], flaws, self.strides, self.base
        )
        order = np.argsort(self.numbers)
        after = order[np.searchsorted(self.numbers[order], numbers) % len(order)]
        assert np.all((self.numbers[after] == numbers) | (numbers < 0)), "a walk of weight 0"
        after = np.where(numbers < 0, before, after)
        assert np.count_nonzero(after != before) > 1000
        kinds = (np.arange(len(self.rows)), self.rows[:, 0], self.rows[:, 2], flawed)
        return max(excess(kind[before], kind[after]) for kind in kinds)


@functools.cache
def divided_difference(energies):
    """Opitz: exp[y] is a corner of the exponential of a bidiagonal matrix."""
    return scipy.linalg.expm(np.diag(energies) * -BETA + np.eye(len(energies), k=1))[0, -1]


def excess(before, after):
    """Return the χ² of the net flows as a normal deviate; each flow counts at both of its ends."""
    size, moved = max(before.max(), after.max()) + 1, before != after
    out, into = (np.bincount(ends[moved], minlength=size) for ends in (before, after))
    used = out + into > 0
    chi_squared = np.sum((into - out)[used] ** 2 / (into + out)[used])
    return np.sqrt(chi_squared) - np.sqrt(used.sum())


walks = functools.cache(Walks)
GENERAL = [move for move in MOVES if move not in ("mirror", "projection")]
CASES = [
    *(("complex", "abs", move) for move in GENERAL),
    *(("complex", "real", move) for move in [*GENERAL, "projection"]),
    *(("ring", "abs", move) for move in ("worm", "block swap", "pair", "loop exchange", "mirror")),
    *(("sector", "abs", move) for move in ("worm", "block swap", "source", "classical")),
]


@pytest.mark.parametrize(("name", "weights", "move"), CASES)
def test_a_move_keeps_the_exact_distribution(name, weights, move):
    assert walks(name, weights).imbalance(move, flaw=1.0) < 4


@pytest.mark.parametrize("move", MOVES)
def test_a_wrong_acceptance_ratio_would_be_noticed(move):
    name, weights = {"mirror": ("ring", "abs")}.get(move, ("complex", "real"))
    assert walks(name, weights).imbalance(move, flaw=0.7) > 4


@pytest.mark.parametrize("name", MODELS)
def test_every_source_is_drawn_and_as_often_as_its_inverse(name):
    counts, negated = walks(name, "abs").source_counts, walks(name, "abs").negated
    assert counts.min() > 100
    assert np.all(np.abs(counts - counts[negated]) < 4 * np.sqrt(2 * counts))
