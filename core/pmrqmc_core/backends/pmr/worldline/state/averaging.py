"""The average of a diagonal function over the times of a closed configuration."""

from pmrqmc_core.backends.pmr.sampling.tables import Functions, term_value, touching
from pmrqmc_core.compiled.jit import Reals, kernel

from .chain import Chain
from .kinks import TICK, apply_op, copy_state


@kernel
def time_average(chain: Chain, energy: Functions, now: Reals) -> float:
    """Return the average over τ of a sum of terms. ``now`` has room for the value of each."""
    tables, kinks, z = chain.tables, chain.kinks, chain.z
    copy_state(kinks, z)
    total, evaluated = 0.0, len(energy.owner)
    for term in range(len(energy.owner)):
        now[term] = term_value(energy, term, z).real
        total += now[term]
    for k in range(kinks.count):
        op, change = kinks.op[k], 0.0
        apply_op(tables, op, z)
        for leg in range(tables.shift_start[op], tables.shift_start[op + 1]):
            first, end = touching(energy, tables.shift_site[leg])
            evaluated += end - first
            for entry in range(first, end):
                term = energy.touch[entry]
                value = term_value(energy, term, z).real
                change += value - now[term]
                now[term] = value
        total += change * (1 - kinks.time[k] * TICK)
    chain.run.work += 4 * evaluated + 10 * kinks.count
    return total
