"""Apply one worldline move, and nothing else, to exact draws from a tiny model.

A right move leaves them exact and independent, whether or not it is ergodic. This is the only
module through which those tests reach the inside of the sampler.
"""

from typing import NamedTuple

import numpy as np
import pytest

from models import Dense, Lazy, forms
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.worldline.assembly import When
from pmrqmc_core.backends.pmr.worldline.state.kinks import PERIOD
from pmrqmc_core.backends.pmr.worldline.worldline_sampler import WorldlineSampler
from pmrqmc_core.compiled.jit import entry, kernel
from pmrqmc_core.compiled.program import jump, link
from pmrqmc_core.compiled.rng import load_generator
from pmrqmc_core.problem.measurements import Averages
from pmrqmc_core.running.sampler import Order
from pmrqmc_core.statistics.columns import FIRST_VALUE, PER_VALUE
from pmrqmc_core.tempering.run import RUNNING, Run
from worldline_oracle import Oracle, Paths
from worldline_support import force_mix

_WARM_UP, _SPARE_KINKS, _LEVELS = 2000, 30, 32


class Outcome(NamedTuple):
    oracle: Oracle
    before: Paths
    after: Paths
    values: np.ndarray
    """For each chain, what the move's open walks measured: the observables, then the response."""
    acceptance: dict[str, float]

    def assert_exact(self, changed):
        """Assert that the paths are still exact, and at least this share of them changed class."""
        self.oracle.assert_exact(self.after)
        share = np.not_equal(self.before.classes(), self.after.classes()).any(axis=0).mean()
        assert share > changed


def run_alone(
    model,
    dims,
    amounts,
    *,
    beta=1.5,
    chains=40_000,
    sweeps=6,
    sector=None,
    observables=lambda sites: (),
    response=None,
    mirror=False,
    routine=None,
):
    """Tune the move named in ``amounts``, then sweep exact draws with it, and return an `Outcome`.

    ``model``, ``observables`` and the charge in ``sector = (charge, value)`` are functions of a
    site builder. ``dims`` is a `Dense`, or the dimensions of some spins. A ``routine`` takes the
    place of the move's own on the lines, and gets the same struct.
    """
    dense = dims if isinstance(dims, Dense) else Dense(spins=dims)
    keep = np.isclose(sector[0](dense).diag(), sector[1]) if sector else None
    oracle = Oracle(model(dense).full(), beta, keep)
    before = oracle.draw(chains, np.random.default_rng(1))

    charges = [sector[0](Lazy())] if sector else []
    hamiltonian, *others = forms(model(Lazy()), *charges, *observables(Lazy()))
    fixed = ((others.pop(0), sector[1]),) if sector else ()
    plan = make_plan(FormProblem(hamiltonian, tuple(others), response or Averages(), fixed))
    assembly = _tuned_assembly(plan, beta, amounts, sweeps, mirror)

    calls = assembly.calls(When.ON_KINKS, When.UNLOAD)
    if routine:
        own = assembly.calls(When.WITH_PHASE, When.ON_LINES)[0]
        calls = [(routine, *call[1:]) if call is own else call for call in calls]
    after, sums = _sweep_paths(assembly, calls, before, _successors(plan, dense.dims), dense.dims)
    counts = assembly.result().counts
    acceptance = {name: accepted / tried for name, (tried, accepted) in counts.items() if tried}
    return Outcome(oracle, before, after, sums[:, FIRST_VALUE::PER_VALUE] / sweeps, acceptance)


def _tuned_assembly(plan, beta, amounts, sweeps, mirror):
    sampler = WorldlineSampler(plan, beta)
    with pytest.MonkeyPatch.context() as monkeypatch:
        force_mix(monkeypatch, **amounts)
        assert [move.name for move in sampler.mix.moves] == list(amounts)
    state = sampler.start(np.random.SeedSequence(2), 0)._replace(levels=_LEVELS)
    tables = sampler.tables(state.levels)
    tables.mirrored &= mirror
    state = sampler.advance(state, Order(1, _WARM_UP, tune=True)).state
    run = Run(
        rng=load_generator(state.generator),
        beta=beta,
        sweeps=sweeps,
        columns=sampler.columns,
        bins=np.zeros(sampler.columns),
        tuning=False,
        stop=np.zeros(1, np.int64),
        visits=state.visits.copy(),
    )
    return sampler.assemble(state, tables, run)


def _successors(plan, dims):
    """Return the row of the matrix to which each op takes each row, or −1 past a mode's cutoff."""
    form, basis = plan.hamiltonian, np.indices(dims).reshape(len(dims), -1)
    table = np.zeros((len(form.permutations), basis.shape[1]), int)
    for op, permutation in enumerate(form.permutations):
        z = basis.copy()
        for site, shift in permutation.shifts:
            z[site] = (z[site] + shift) % dims[site] if form.dims[site] else z[site] + shift
        inside = ((z >= 0) & (np.less(z.T, dims).T)).all(axis=0)
        table[op] = np.where(inside, np.ravel_multi_index(z, dims, mode="clip"), -1)
    return table


def _sweep_paths(assembly, calls, paths, successors, dims):
    """Return the paths after one bin of sweeps each, and those bins."""
    chain, size = assembly.chain, successors.shape[1]
    op_between = np.zeros((size, size + 1), np.int32)
    op_between[np.arange(size), successors] = np.arange(len(successors))[:, None]
    spare = ((0, 0), (0, _SPARE_KINKS))
    ops = np.pad(op_between[paths.states[:, :-1], paths.states[:, 1:]], spare)
    ticks = np.pad((paths.times * PERIOD).astype(np.int64), spare)
    z, counts = np.stack(np.unravel_index(paths.states[:, 0], dims), axis=1), paths.kinks
    sums = np.zeros((len(z), chain.run.columns))
    start = link(assembly.calls(When.START, When.START))
    _sweep_rows(chain, start, link(calls), z, ops, ticks, counts, sums)
    assert chain.run.status == RUNNING

    live = np.arange(counts.max()) < counts[:, None]
    states = [np.ravel_multi_index(z.T, dims)]
    for k in range(counts.max()):
        states.append(np.where(live[:, k], successors[ops[:, k], states[-1]], states[-1]))
    times = np.where(live, ticks[:, : counts.max()] / PERIOD, 1.0)
    return Paths(np.stack(states, axis=1), times), sums


@kernel
def _perform(program):
    for k in range(len(program.code)):
        jump(program.code[k], program.shared[k], program.own[k])


@entry
def _sweep_rows(chain, start, sweep, z, ops, ticks, counts, sums):
    """Overwrite each row's configuration with the one that the sweeps make of it."""
    kinks, bins = chain.kinks, chain.run.bins
    for row in range(len(z)):
        kinks.count = counts[row]
        for site in range(len(kinks.z)):
            kinks.z[site] = z[row, site]
        for k in range(kinks.count):
            kinks.op[k], kinks.time[k] = ops[row, k], ticks[row, k]
        _perform(start)
        for _ in range(chain.run.sweeps):
            _perform(sweep)
        if kinks.count > ops.shape[1]:
            raise IndexError("a path grew far longer than any exact draw")
        counts[row] = kinks.count
        for site in range(len(kinks.z)):
            z[row, site] = kinks.z[site]
        for k in range(kinks.count):
            ops[row, k], ticks[row, k] = kinks.op[k], kinks.time[k]
        for column in range(len(bins)):
            sums[row, column], bins[column] = bins[column], 0.0
