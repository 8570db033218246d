"""A configuration as the state at τ = 0 and its off-diagonal operators (*kinks*) in time order."""

from pmrqmc_core.backends.pmr.sampling.tables import Tables, amplitude, modulus, shifted
from pmrqmc_core.compiled.jit import Ints, Longs, Struct, inline, kernel
from pmrqmc_core.compiled.rng import Generator, bits, high_bits

PERIOD = 1 << 60
"""β in ticks. Integer times compare exactly, and never collide in practice."""
TICK = 1.0 / PERIOD


class Kinks(Struct):
    z: Ints
    time: Longs
    op: Ints
    count: int


@inline
def random_time(rng: Generator) -> int:
    """Return a time that is at least two ticks away from 0 and β."""
    return min(max(high_bits(bits(rng), 60), 2), PERIOD - 2)


@inline
def wrapped(time: int) -> int:
    return time & (PERIOD - 1)


@inline
def apply_op(tables: Tables, op: int, z: Ints) -> None:
    for k in range(tables.shift_start[op], tables.shift_start[op + 1]):
        site = tables.shift_site[k]
        z[site] = shifted(z[site], tables.shift[k], tables.dims[site])


@inline
def copy_state(kinks: Kinks, z: Ints) -> None:
    for site in range(len(z)):
        z[site] = kinks.z[site]


@inline
def unit(value: complex) -> complex:
    size = modulus(value)
    return complex(value.real / size, value.imag / size)


@kernel
def walk_phase(tables: Tables, kinks: Kinks, z: Ints) -> complex:
    return 1 + 0j if tables.sign_free else kinks_phase(tables, kinks, z)


@inline
def kinks_phase(tables: Tables, kinks: Kinks, z: Ints) -> complex:
    """Return the phase of Π(−d) over the kinks; ``z`` is scratch space."""
    phase = 1 + 0j
    copy_state(kinks, z)
    for k in range(kinks.count):
        phase *= unit(-amplitude(tables, kinks.op[k], z))
        apply_op(tables, kinks.op[k], z)
    return phase


@kernel
def flip_all_sites(tables: Tables, kinks: Kinks) -> None:
    """Take each state z to d − 1 − z, which ``tables.mirrored`` says keeps the weight."""
    for site in range(len(kinks.z)):
        kinks.z[site] = tables.dims[site] - 1 - kinks.z[site]
    for k in range(kinks.count):
        kinks.op[k] = tables.mirror[kinks.op[k]]
