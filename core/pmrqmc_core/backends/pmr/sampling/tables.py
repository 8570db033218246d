"""The PMR form as flat, read-only arrays that all chains share, and the kernels that read them.

A list of lists is two arrays: row k of ``x`` is ``x[x_start[k] : x_start[k + 1]]``.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.compiled.jit import Complexes, Ints, Longs, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.rng import high_bits
from pmrqmc_core.form.census import census_of, counted, spread
from pmrqmc_core.form.form import RESIDUE, Term
from pmrqmc_core.form.states import movers_of
from pmrqmc_core.form.terms import BOSON, ladder_amplitudes, string_sites


class Functions(Struct):
    """Functions of the basis state: each a sum of terms, each term a product of tables."""

    term_start: Ints
    owner: Ints
    """The function that each term belongs to."""
    block_start: Ints
    offset: Longs
    axis_start: Ints
    site: Ints
    stride: Ints
    values: Complexes
    touch_start: Ints
    touch: Ints
    """For each site, the terms that depend on it."""


class Tables(Struct):
    """A model. An *op* indexes ``Plan.parts``: first the permutations of H, then the probes."""

    dims: Ints
    """0 for a boson mode."""
    levels: Ints
    """How many states of each site the tables hold."""
    permutations: int
    """How many ops belong to H."""
    amplitudes: Functions
    shift_start: Ints
    shift_site: Ints
    shift: Ints
    string_start: Ints
    string: Ints
    inverse: Ints
    """The inverse of each permutation of H, or −1 if it was lost as rounding error."""
    mirrored: bool
    """Flipping all sites is a symmetry of the weights' moduli."""
    mirror: Ints
    """If so, what each permutation becomes."""
    mover_start: Ints
    mover: Ints
    """For each site, the permutations of H that shift it."""
    energy: Functions
    """One function, D₀."""
    observed: Functions
    """The diagonal part of each observable."""
    charges: Functions
    """The operators that the sector fixes; each must be within its tolerance of its target."""
    charge_target: Reals
    charge_tolerance: Reals
    sign_free: bool
    """Every amplitude of H is real and ≤ 0, so every walk has phase 1."""


def ragged(rows: Iterable[Sequence[int]]) -> tuple[Ints, Ints]:
    """Return the starts and the entries of a list of lists."""
    start, flat = [0], list[int]()
    for row in rows:
        flat += row
        start.append(len(flat))
    return np.array(start, np.int32), np.array(flat, np.int32)


def build_tables(plan: Plan, levels: int) -> Tables:
    """Lay out a plan, with ``levels`` states for each boson mode."""
    form, sector = plan.hamiltonian, plan.sector
    sites, charges = len(form.dims), sector.charges if sector else ()
    shift_start, shift_site = ragged([site for site, _ in p.shifts] for p in plan.parts)
    string_start, string = ragged(string_sites(p.string) for p in plan.parts)
    mover_start, mover = ragged(movers_of(form))
    return Tables(
        dims=np.array(form.dims, np.int32),
        levels=np.array([dim or levels for dim in form.dims], np.int32),
        permutations=len(form.permutations),
        amplitudes=build_functions([p.terms for p in plan.parts], sites, levels),
        shift_start=shift_start,
        shift_site=shift_site,
        shift=np.array([shift for p in plan.parts for _, shift in p.shifts], np.int32),
        string_start=string_start,
        string=string,
        inverse=np.array([form.index.get(form.inverse(p.shifts), -1) for p in form.permutations]),
        mirrored=plan.mirrored,
        mirror=np.zeros(0, np.int32) if plan.mirror is None else plan.mirror,
        mover_start=mover_start,
        mover=mover,
        energy=build_functions([census_of(form)], sites, levels),
        observed=build_functions(plan.diagonals, sites, levels),
        charges=build_functions([q.diagonal for q in charges], sites, levels),
        charge_target=np.array(sector.targets if sector else []),
        charge_tolerance=np.array(sector.tolerances if sector else []),
        sign_free=plan.layout.sign_free,
    )


def build_functions(functions: Sequence[Sequence[Term]], sites: int, levels: int) -> Functions:
    census = counted(functions[0] if len(functions) == 1 else [*chain.from_iterable(functions)])
    pool: list[Complexes] = [np.zeros(0, np.complex128)]
    known: dict[bytes, int] = {}
    size, blocks, offsets, axes, strides = 0, list[int](), list[int](), list[int](), list[int]()
    for term in census.kinds:
        tables = [block.table for block in term.blocks]
        tables += [ladder_amplitudes(*x[1:], levels).astype(np.complex128) for x in term.ladders]
        blocks.append(len(tables))
        for table in tables:
            if (key := table.tobytes()) not in known:
                known[key] = size
                pool.append(table.ravel())
                size += table.size
            offsets.append(known[key])
            axes.append(table.ndim)
            strides += [math.prod(table.shape[k + 1 :]) for k in range(table.ndim)]
    block_start, block = spread(blocks, census.kind)
    axis_start, axis = spread(axes, block)
    touching = census.touching(sites)
    lengths = [len(terms) for terms in functions]
    return Functions(
        term_start=np.cumsum([0, *lengths]),
        owner=np.repeat(np.arange(len(lengths), dtype=np.int32), lengths),
        block_start=block_start,
        offset=np.array(offsets, np.int64)[block],
        axis_start=axis_start,
        site=census.site,
        stride=np.array(strides, np.int32)[axis],
        values=np.concatenate(pool),
        touch_start=touching[0],
        touch=touching[1],
    )


@inline
def _block_value(functions: Functions, block: int, z: Ints) -> complex:
    at = functions.offset[block]
    for axis in range(functions.axis_start[block], functions.axis_start[block + 1]):
        at += z[functions.site[axis]] * functions.stride[axis]
    return complex(functions.values[at])


@inline
def term_value(functions: Functions, term: int, z: Ints) -> complex:
    first = functions.block_start[term]
    value = _block_value(functions, first, z)
    for block in range(first + 1, functions.block_start[term + 1]):
        value *= _block_value(functions, block, z)
    return value


@inline
def term_axes(functions: Functions, term: int) -> tuple[int, int]:
    """Return the range of ``functions.site`` that lists the sites of a term."""
    blocks = functions.block_start
    return functions.axis_start[blocks[term]], functions.axis_start[blocks[term + 1]]


@kernel
def function_value(functions: Functions, index: int, z: Ints) -> complex:
    """Sum the terms of one function; the result is exactly 0 where they cancel."""
    total, moduli = 0j, 0.0
    for term in range(functions.term_start[index], functions.term_start[index + 1]):
        value = term_value(functions, term, z)
        total += value
        moduli += abs(value.real) + abs(value.imag)
    return total if abs(total.real) + abs(total.imag) > RESIDUE * moduli else 0j


@inline
def string_sign(tables: Tables, op: int, z: Ints) -> int:
    parity = 0
    for k in range(tables.string_start[op], tables.string_start[op + 1]):
        parity ^= z[tables.string[k]]
    return 1 - 2 * parity


@inline
def amplitude(tables: Tables, op: int, z: Ints) -> complex:
    """Return ⟨z + shifts|op|z⟩. A kink of H adds minus this to the weight of a walk."""
    return function_value(tables.amplitudes, op, z) * string_sign(tables, op, z)


@inline
def modulus(value: complex) -> float:
    """Return |value| without the cost of ``hypot``."""
    if value.imag == 0:
        return abs(value.real)
    return float(np.sqrt(value.real * value.real + value.imag * value.imag))


@inline
def shifted(state: int, shift: int, dim: int) -> int:
    """Return a site's state after a shift, with |shift| < dim. A boson's can leave its table."""
    state += shift
    if dim == BOSON:
        return state
    return state - dim if state >= dim else state + dim if state < 0 else state


@inline
def shift_hash(site: int, shift: int) -> int:
    """Return a random-looking word for a site's shift (0 for none); XOR them over the sites."""
    word = np.uint64((site << 24) + shift + (1 << 23)) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return high_bits(np.int64(word ^ (word >> np.uint64(31))), 63) if shift else 0  # type: ignore[arg-type]


@inline
def touching(functions: Functions, site: int) -> tuple[int, int]:
    """Return the range of ``functions.touch`` that lists the terms on a site."""
    return functions.touch_start[site], functions.touch_start[site + 1]
