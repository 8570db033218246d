"""Two copies of a model, whose lines in a region can be glued to each other across τ = 0.

With the whole region glued the partition function is Z² Tr ρ², and with none of it Z².
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmrqmc_core.backends.pmr.analysis.sign.gauge import stoquastic_gauge
from pmrqmc_core.backends.pmr.modes.memory import Memory
from pmrqmc_core.backends.pmr.planning.plan import Plan, make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem, Replicas
from pmrqmc_core.form.form import Block, Form, Permutation, Term


def replica_plan(problem: FormProblem, region: Sequence[int], fermions: int) -> Plan:
    """The first sites of the problem are ``fermions``, whose reduced state is that of their modes.

    A phase means something only with all of the region glued or none. So the problem drops the
    phases, and the gluing move measures those two.
    """
    h, sites = problem.hamiltonian, len(problem.hamiltonian.dims)
    gauge = stoquastic_gauge(h)
    rows = (gauge and gauge.reordering) or {}
    outside = ~sum(1 << site for site in region)
    crossings = tuple(
        (rows.get(site, 0) ^ ((1 << site) - 1) * (site < fermions)) & outside for site in region
    )
    one = gauge.apply(h) if gauge else h
    two = _moved(one, sites)
    both = Form(
        two.dims,
        2 * h.constant,
        (*one.diagonal, *two.diagonal),
        one.permutations + two.permutations,
    )
    sector = tuple(
        (replace(_moved(charge, by), dims=both.dims), value)
        for by in (0, sites)
        for charge, value in problem.sector
    )
    replicas = Replicas(tuple(region), crossings, gauge is None or any(crossings))
    memory = problem.memory and _doubled(problem.memory, sites)
    plan = make_plan(FormProblem(both, (), replicas, sector, "moduli", (), memory), prune=False)
    assert plan.hamiltonian is both, "two gauges would not cancel where the copies meet"
    return plan


def _moved(form: Form, by: int) -> Form:
    def term(old: Term) -> Term:
        blocks = (Block(tuple(site + by for site in b.sites), b.table) for b in old.blocks)
        return Term(tuple(blocks), tuple(x._replace(site=x.site + by) for x in old.ladders))

    parts = (
        Permutation(tuple((s + by, k) for s, k in shifts), tuple(map(term, terms)), string << by)
        for shifts, terms, string in form.permutations
    )
    return Form(form.dims * 2, form.constant, tuple(map(term, form.diagonal)), tuple(parts))


def _doubled(memory: Memory, sites: int) -> Memory:
    """Each copy has modes of its own, as they are outside the region."""
    count = np.int32(len(memory.channels))
    channels = (channel._replace(site=channel.site + sites) for channel in memory.channels)
    baths = (bath._replace(channels=bath.channels + count) for bath in memory.baths)
    return Memory((*memory.channels, *channels), (*memory.baths, *baths))
