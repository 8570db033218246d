"""Find ops by their shifts in O(1), from a hash that a move can update site by site."""

from collections.abc import Iterable

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import Tables, shift_hash
from pmrqmc_core.compiled.jit import Ints, Longs, Struct, entry, inline


class Lookup(Struct):
    """An open-addressing table. Ops with equal shifts are chained through ``following``."""

    key: Longs
    op: Ints
    following: Ints


def build_lookup(tables: Tables, ops: Iterable[int]) -> Lookup:
    chosen = np.fromiter(ops, np.int32)
    size = 4 << len(chosen).bit_length()
    lookup = Lookup(
        key=np.zeros(size, np.int64),
        op=np.full(size, -1, np.int32),
        following=np.full(len(tables.shift_start), -1, np.int32),
    )
    _fill(lookup, tables, chosen)
    return lookup


@inline
def _slot(lookup: Lookup, key: int) -> int:
    mask = len(lookup.key) - 1
    slot = key & mask
    while lookup.op[slot] >= 0 and lookup.key[slot] != key:
        slot = (slot + 1) & mask
    return slot


@inline
def find(lookup: Lookup, key: int) -> int:
    """Return the first op whose ``shift_hash`` values XOR to ``key``, or −1."""
    return int(lookup.op[_slot(lookup, key)])


@entry
def _fill(lookup: Lookup, tables: Tables, ops: Ints) -> None:
    for k in range(len(ops)):
        op, key = ops[k], 0
        for leg in range(tables.shift_start[op], tables.shift_start[op + 1]):
            key ^= shift_hash(tables.shift_site[leg], tables.shift[leg])
        slot = _slot(lookup, key)
        lookup.following[op] = lookup.op[slot]
        lookup.key[slot], lookup.op[slot] = key, op
